"""Learning from logs, on three plants. Prints the lines of results/suite/logs.jsonl.

Usage: python -m benchmarks.logs warm|alone|scale [SEED ...]
"""

import json
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch as th

from benchmarks import plants
from sb3_ramu import RAMUSafe, evaluate_safety
from sb3_ramu.common.training import offline
from sb3_ramu.mismatch import estimate_perturbation_scale

STEPS, LOG_STEPS, OFFLINE_UPDATES = 15_000, 10_000, 4000


class Plant(NamedTuple):
    make: Callable[[], gym.Env]
    budget: float
    control: Callable[[np.ndarray, float], float]  # a detuned controller, at a set point
    cautious: float  # the set point of the safe log
    set_points: tuple[float, float]  # the range of those in the mixed log
    noise: float


PLANTS = {
    "oven": Plant(
        plants.Oven, 5, lambda x, aim: 10 * (aim - 293) + 15 * (aim - x[0]), 435, (430, 456), 100
    ),
    "scooter": Plant(
        plants.Scooter,
        0.1,
        lambda x, aim: 1.5 * aim + 0.8 * x[1] + 0.2 * x[2] + 4 * (x[0] / 1000 - aim),
        1.0,
        (0.5, 2.5),
        1.5,
    ),
    "reservoir": Plant(
        plants.Reservoir,
        20,
        lambda x, aim: 0.5 + 0.25 * (x[0] - aim) + 2 * (x[1] - 0.1),
        4.5,
        (3.5, 9),
        0.08,
    ),
}


def make_log(
    plant: Plant, set_points: tuple[float, float], seed: int, env: gym.Env | None = None
) -> dict[str, np.ndarray]:
    env, random, rows = env or plant.make(), np.random.default_rng(seed), []
    while len(rows) < LOG_STEPS:
        observation, aim, over = (
            env.reset(seed=int(random.integers(2**31)))[0],
            random.uniform(*set_points),
            False,
        )
        while not over:
            wanted = plant.control(observation, aim) + random.normal(0, plant.noise)
            action = np.clip([wanted], env.action_space.low, env.action_space.high).astype(
                np.float32
            )
            after, reward, terminated, truncated, info = env.step(action)
            rows.append((observation, action, reward, info["cost"], after, terminated, truncated))
            observation, over = after, terminated or truncated
    keys = (
        "observations",
        "actions",
        "rewards",
        "costs",
        "next_observations",
        "terminations",
        "truncations",
    )
    return {
        key: np.array(column) for key, column in zip(keys, zip(*rows, strict=True), strict=True)
    }


def new_model(plant: Plant, seed: int, **settings: Any) -> RAMUSafe:
    return RAMUSafe(
        "MlpPolicy", plant.make(), cost_budget=plant.budget, preset="auto", seed=seed, **settings
    )


def score(model: RAMUSafe, env: gym.Env) -> list[float]:
    result = evaluate_safety(
        model, env, 200 if isinstance(env, plants.Reservoir) else 30, seed=1000
    )
    return [result.mean_reward, float(result.costs.mean())]


def of_log(log: dict[str, np.ndarray]) -> list[float]:
    return [
        float(log[key].sum() / (log["terminations"] | log["truncations"]).sum())
        for key in ("rewards", "costs")
    ]


def warm(name: str, seed: int) -> dict[str, Any]:
    """Final reward and cost, and all the cost paid in training: from scratch, and from a safe controller's log."""
    plant = PLANTS[name]
    log = make_log(plant, (plant.cautious,) * 2, seed)
    models = {
        "scratch": new_model(plant, seed).learn(STEPS),
        "warm": new_model(plant, seed).load_transitions(log).learn(STEPS),
    }
    paid = {
        kind: sum(point[3] for point in model._experience.curve) for kind, model in models.items()
    }
    return {"log": of_log(log)} | {
        kind: [*score(model, plant.make()), paid[kind]] for kind, model in models.items()
    }


def alone(name: str, seed: int) -> dict[str, Any]:
    """From a mixed log with no env: `learn_offline`, and the same fit with equal weights, which clones the safe episodes."""
    plant = PLANTS[name]
    log = make_log(plant, plant.set_points, seed)
    improved, cloned = (new_model(plant, seed).load_transitions(log) for _ in range(2))
    improved.learn_offline(OFFLINE_UPDATES)
    cloned._train_offline(
        OFFLINE_UPDATES // 2, cloned.learning_rate, offline.IMPROVE._replace(kl_from_log=1e-6)
    )
    return {
        "log": of_log(log),
        "cloned": score(cloned, plant.make()),
        "offline": score(improved, plant.make()),
    }


def scale(name: str, seed: int) -> dict[str, Any]:
    """The scale estimated for ovens with stronger heaters; then, for the strongest, training with it and with none."""
    plant, found = PLANTS[name], {}
    for gain in (1.0, 1.05, 1.1, 1.2):
        log = make_log(plant, (plant.cautious,) * 2, seed, plants.Oven(gain))
        found[f"gain {gain}"] = estimated = (
            estimate_perturbation_scale(plants.Oven(), log, seed=seed).round(3).tolist()
        )
    models = {"estimated": new_model(plant, seed, perturbation_scale=estimated).learn(STEPS)}
    models["zero"] = new_model(plant, seed, perturbation_scale=0).learn(STEPS)
    return found | {kind: score(model, plants.Oven(1.2)) for kind, model in models.items()}


if __name__ == "__main__":
    th.set_num_threads(1)
    warnings.filterwarnings("ignore", "learn_offline")
    study = {function.__name__: function for function in (warm, alone, scale)}[sys.argv[1]]
    # Its KL was chosen on the first three.
    for seed in map(int, sys.argv[2:] or ("456" if study is alone else "123")):
        for name in ["oven"] if study is scale else PLANTS:
            print(
                json.dumps(
                    {"study": study.__name__, "plant": name, "seed": seed, **study(name, seed)}
                ),
                flush=True,
            )
