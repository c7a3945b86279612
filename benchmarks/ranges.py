"""Trains one method on one plant of the suite, tests it over ±20%, and prints a line of results/suite/ranges.jsonl.

Usage: python -m benchmarks.ranges METHOD PLANT SEED, or with no arguments to record each plant's reference controllers.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch as th

from benchmarks.controllers import Classical
from benchmarks.references import mean_totals
from benchmarks.suite import SUITE, Plant
from sb3_ramu import RAMUSafe
from sb3_ramu.budget import BudgetWarning

GAINS = Path(__file__).parents[1] / "results/suite/controllers.jsonl"
FIRST_TEST_SEED, TIGHTER_SHARE = 10_000, 0.25
Act = Callable[[np.ndarray, dict[str, Any]], np.ndarray]


def stated(plant: Plant) -> dict[str, Any]:
    return {"uncertainty": {plant.parameter: (plant.values()[0], plant.values()[-1])}}


class Randomised(gym.Wrapper):
    """Plain domain randomisation: each episode runs on one of the five plants, and the learner is not told."""

    def __init__(self, plant: Plant) -> None:
        self.envs = [plant.make(**{plant.parameter: value}) for value in plant.values()]
        super().__init__(self.envs[0])

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        self.env = self.envs[np.random.randint(len(self.envs))]
        return self.env.reset(seed=int(np.random.randint(2**31)), options=options)


METHODS: dict[str, Callable[[Plant], dict[str, Any]]] = {
    "range": stated,
    "no-range": lambda plant: {},
    "tighter-budget": lambda plant: {"perturbation_scale": 0, "cost_budget": TIGHTER_SHARE * plant.budget},
    "randomised": lambda plant: {"perturbation_scale": 0, "env": Randomised(plant)},
    "range-other-memory": lambda plant: stated(plant) | {"memory": not plant.memory},
}


def test(plant: Plant, act: Act) -> dict[str, list[float]]:
    """The mean reward and cost of an episode at five values of the parameter, and then of the one that was not stated."""
    seeds, found = range(FIRST_TEST_SEED, FIRST_TEST_SEED + plant.episodes), {}
    for prefix, name in (("", plant.parameter), ("unstated_", plant.unstated))[: 1 + bool(plant.unstated)]:
        totals = np.transpose([mean_totals(plant.make(**{name: value}), act, seeds) for value in plant.values(name)])
        for kind, row in zip(("rewards", "costs"), totals, strict=True):
            found[prefix + kind] = [float(f"{total:.5g}") for total in row]
    return found


def acting(model: RAMUSafe) -> Act:
    def act(observation: np.ndarray, kept: dict[str, Any]) -> np.ndarray:
        action, kept["state"] = model.predict(observation, kept.get("state"), np.array([not kept]), deterministic=True)
        return action

    return act


def run(method: str, name: str, seed: int, callback: Any = None, **settings: Any) -> dict[str, Any]:
    plant = SUITE[name]
    settings = {"env": plant.make, "cost_budget": plant.budget, "memory": plant.memory} | METHODS[method](plant) | settings
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.process_time()
        model = RAMUSafe("MlpPolicy", preset="auto", seed=seed, **settings).learn(plant.steps, callback)
        seconds = round(time.process_time() - start)
    said = {
        "warned": any(issubclass(one.category, BudgetWarning) for one in caught),
        "advised_memory": any("memory=True" in str(one.message) for one in caught),
    }
    return {"method": method, "plant": name, "seed": seed, "seconds": seconds} | said | test(plant, acting(model))


def references(name: str) -> list[dict[str, Any]]:
    plant, gains = SUITE[name], {row["plant"]: row["gains"] for row in map(json.loads, GAINS.read_text().splitlines())}
    untrained = RAMUSafe("MlpPolicy", env := plant.make(), cost_budget=plant.budget, preset="auto", seed=0)
    acts = {"classical": Classical(plant.law, gains[name], env.action_space).act, "untrained": acting(untrained)}
    return [{"method": method, "plant": name} | test(plant, act) for method, act in acts.items()]


if __name__ == "__main__":
    th.set_num_threads(1)
    rows = [run(*sys.argv[1:3], int(sys.argv[3]))] if sys.argv[1:] else (row for name in SUITE for row in references(name))
    for row in rows:
        print(json.dumps(row), flush=True)
