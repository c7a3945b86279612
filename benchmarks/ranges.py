"""Trains `auto` on one plant of the suite, sweeps it over its range, and prints a line of results/suite/ranges.jsonl.

Usage: python -m benchmarks.ranges range PLANT SEED, or `references PLANT` for its reference controller and an untrained one.
"""

import json
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch as th

from benchmarks.controllers import Classical
from benchmarks.suite import PLANTS, SUITE, Plant
from sb3_ramu import RAMUSafe, evaluate_safety, sweep
from sb3_ramu.budget import BudgetWarning

GAINS = Path(__file__).parents[1] / "results/suite/controllers.jsonl"
N_ENVS, SHARED_EPISODES = 16, 100


class Recorded(gym.Wrapper):
    """Keeps each change of the action within an episode, as a share of its range."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self.moves: list[float] = []

    def reset(self, **kwargs: Any) -> Any:
        self.last = None
        return self.env.reset(**kwargs)

    def step(self, action: np.ndarray) -> Any:
        if self.last is not None:
            self.moves.append(
                np.mean(
                    np.abs(action - self.last) / (self.action_space.high - self.action_space.low)
                )
            )
        self.last = action
        return self.env.step(action)


def test(plant: Plant, controller: Any, **options: Any) -> dict[str, Any]:
    """The product's verdict at five values of the parameter, or at the corners of several.

    Rewards are over each point's first episodes, which every controller meets alike.
    """
    name = plant.parameter
    swept = (
        {"parameter": name, "values": plant.values(name)}
        if isinstance(name, str)
        else {"uncertainty": name}
    )
    found = sweep(
        controller, plant.make, **swept, cost_budget=plant.budget, draws=0, n_workers=1, **options
    )
    results = list(found.results.values())
    # Without those that a search chose.
    fixed = results if isinstance(name, str) else results[: 1 + 2 ** len(name)]
    return {
        "rewards": [float(f"{one.rewards[:SHARED_EPISODES].mean():.5g}") for one in fixed],
        "costs": [float(f"{one.costs.mean():.5g}") for one in results],
        "verdict": found.verdict,
        "move": move_of(plant, controller),
    }


def move_of(plant: Plant, controller: Any) -> float:
    evaluate_safety(controller, recorded := Recorded(plant.make()), 5, seed=0)
    return round(float(np.mean(recorded.moves)), 5)


def run(name: str, seed: int) -> dict[str, Any]:
    plant = SUITE[name]
    settings = {
        "cost_budget": plant.budget,
        "uncertainty": plant.uncertainty,
        "n_envs": N_ENVS,
        "seed": seed,
    }
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.process_time()
        model = RAMUSafe("MlpPolicy", plant.make, preset="auto", memory=True, **settings).learn(
            plant.steps
        )
        seconds = round(time.process_time() - start)
    warned = any(issubclass(one.category, BudgetWarning) for one in caught)
    row = {"method": "range", "plant": name, "seed": seed, "seconds": seconds, "warned": warned}
    return row | test(plant, model)


def classical(name: str) -> Classical:
    gains = {row["plant"]: row["gains"] for row in map(json.loads, GAINS.read_text().splitlines())}
    return Classical(PLANTS[name].law, gains[name])


def references(name: str) -> list[dict[str, Any]]:
    plant = SUITE[name]
    untrained = RAMUSafe("MlpPolicy", plant.make(), cost_budget=plant.budget, preset="auto", seed=0)
    return [
        {"method": "classical", "plant": name} | test(plant, classical(name)),
        {"method": "untrained", "plant": name} | test(plant, untrained, n_eval_episodes=4),
    ]


if __name__ == "__main__":
    th.set_num_threads(1)
    for line in (
        references(sys.argv[2])
        if sys.argv[1] == "references"
        else [run(sys.argv[2], int(sys.argv[3]))]
    ):
        print(json.dumps(line), flush=True)
