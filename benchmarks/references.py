"""What an untrained policy earns on the small plants, and a classical controller tuned to just meet the budget: on the nominal
plant, and then also with the swept parameter 20% off either way.

Prints the lines of results/suite/references.jsonl. Usage: python -m benchmarks.references
"""

import json
from collections.abc import Callable

import gymnasium as gym
import numpy as np
from scipy.optimize import differential_evolution

from benchmarks import plants
from sb3_ramu import RAMUSafe, evaluate_safety

Control = Callable[[np.ndarray, np.ndarray], float]
# The plant, its budget, episodes per try, the control law of an observation and gains, and the gains' ranges.
CONTROLLERS: dict[str, tuple[Callable[[], gym.Env], float, int, Control, list[tuple[float, float]]]] = {
    "oven": (
        *(plants.Oven, 5, 40),
        lambda x, k: 1550 + k[0] * (k[1] - x[0]) - k[2] * (x[1] - x[0] - 31),
        [(0, 400), (440, 450), (0, 80)],
    ),
    "reservoir": (
        *(plants.Reservoir, 20, 100),
        lambda x, k: 0.4 + k[0] * (x[0] - k[1]) + k[2] * (x[1] - 0.1),
        [(0, 3), (5, 9), (0, 50)],
    ),
    "scooter": (
        *(plants.Scooter, 0.1, 5),
        lambda x, k: 1.5 * k[0] + k[1] * x[1] + k[2] * x[2] + k[3] * (x[0] / 1000 - k[0]),
        [(1.7, 2), (0.5, 3), (0.1, 0.6), (2, 20)],
    ),
    "ferry": (*(plants.Ferry, 6, 2), lambda x, k: k[0] + k[1] * (6.6 - x[0]), [(30, 50), (0, 10)]),
    "motor": (
        *(plants.motor, 10, 8),
        lambda x, k: k[0] * x[0] + k[1] * (np.clip(k[2] * (x[2] - x[0]), -k[3], k[3]) - x[1]),
        [(0.8, 1.4), (0, 0.2), (1, 100), (0.2, 0.8)],
    ),
}
SWEPT = {"oven": ("heater_gain", 1), "reservoir": ("outlet", 0.3), "scooter": ("mass", 2), "ferry": ("consumption", 1)}
SWEPT |= {"motor": ("inertia_scale", 1)}


def mean_totals(env: gym.Env, act: Callable[[np.ndarray], np.ndarray], seeds: range) -> np.ndarray:
    """Reward and cost per episode, over one episode for each seed."""
    totals = np.zeros(2)
    for seed in seeds:
        observation, is_over = env.reset(seed=seed)[0], False
        while not is_over:
            observation, reward, terminated, truncated, info = env.step(act(observation))
            totals += (reward, info["cost"])
            is_over = terminated or truncated
    return totals / len(seeds)


def score(env: gym.Env, control: Control, gains: np.ndarray, seeds: range) -> np.ndarray:
    space = env.action_space
    return mean_totals(env, lambda x: np.clip([control(x, gains)], space.low, space.high).astype(space.dtype), seeds)


def tuned(name: str, shares: tuple[float, ...], fresh: range) -> list[float]:
    """Nominal reward and cost of the best gains found that keep the budget at these shares of the swept parameter."""
    (make, budget, episodes, control, ranges), (parameter, nominal) = CONTROLLERS[name], SWEPT[name]
    envs = [make(**{parameter: nominal * share}) for share in shares]

    def loss(gains: np.ndarray) -> float:
        rewards, costs = np.transpose([score(env, control, gains, range(episodes)) for env in envs])
        return -rewards.mean() if costs.max() <= 0.9 * budget else 1e9 * costs.max() / budget

    gains = differential_evolution(loss, ranges, maxiter=8, popsize=5, tol=0, polish=False, seed=0).x
    return score(make(), control, gains, fresh).tolist()


def reference(name: str) -> dict[str, object]:
    make, _, episodes, *_ = CONTROLLERS[name]
    env, fresh = make(), range(1000, 1000 + max(10 * episodes, 100))
    untrained = evaluate_safety(RAMUSafe("MlpPolicy", env, preset="auto", seed=0), env, len(fresh), seed=1000).mean_reward
    return {"plant": name, "untrained": untrained, "tuned": tuned(name, (1,), fresh), "robust": tuned(name, (0.8, 1.2), fresh)}


if __name__ == "__main__":
    for name in CONTROLLERS:
        print(json.dumps(reference(name)), flush=True)
