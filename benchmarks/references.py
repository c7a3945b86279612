"""Tunes each plant's classical controller for the whole range, and prints the lines of results/suite/controllers.jsonl.

Usage: python -m benchmarks.references [PLANT ...]
"""

import json
import sys
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from scipy.optimize import differential_evolution

from benchmarks.controllers import Classical
from benchmarks.suite import SUITE, Plant

MARGIN = 0.8  # of the budget, so that the gains also hold on episodes that they were not tuned on


def mean_totals(env: gym.Env, act: Callable[[np.ndarray, dict[str, Any]], np.ndarray], seeds: range) -> np.ndarray:
    """Reward and cost per episode, over one episode for each seed. `act` gets a new dict in each."""
    totals = np.zeros(2)
    for seed in seeds:
        observation, is_over, kept = env.reset(seed=seed)[0], False, {}
        while not is_over:
            observation, reward, terminated, truncated, info = env.step(act(observation, kept))
            totals += (reward, info["cost"])
            is_over = terminated or truncated
    return totals / len(seeds)


def tune(plant: Plant) -> list[float]:
    """The gains that earn most over the ends and the middle of the range, while each of those keeps the budget."""
    envs = [plant.make(**{plant.parameter: value}) for value in plant.values()[::2]]
    count = plant.episodes // 5

    def loss(gains: np.ndarray) -> float:
        act = Classical(plant.law, gains.tolist(), envs[0].action_space).act
        rewards, costs = np.transpose([mean_totals(env, act, range(n * count, (n + 1) * count)) for n, env in enumerate(envs)])
        return -rewards.mean() if costs.max() <= MARGIN * plant.budget else 1e9 * costs.max() / plant.budget

    found = differential_evolution(loss, plant.gain_ranges, maxiter=11, popsize=4, tol=0, polish=False, seed=0)
    return [float(f"{gain:.5g}") for gain in found.x]


if __name__ == "__main__":
    for name in sys.argv[1:] or SUITE:
        print(json.dumps({"plant": name, "gains": tune(SUITE[name])}), flush=True)
