"""Tunes each plant's reference controller for the whole range, and prints the lines of results/suite/controllers.jsonl.

Usage: python -m benchmarks.references [PLANT ...]
"""

import json
import sys

import numpy as np
from scipy.optimize import differential_evolution

from benchmarks.controllers import Classical
from benchmarks.suite import PLANTS, Plant
from sb3_ramu import evaluate_safety
from sb3_ramu.plant.uncertainty.box import Box

MARGIN = 0.8  # of the budget, so that the gains also hold on episodes that they were not tuned on


def tune(plant: Plant) -> list[float]:
    """The gains that earn most over the ends and the middle of the range, while each of those keeps the budget."""
    corners = Box(tuple(plant.uncertainty.values())).corners(8)
    envs = [
        plant.make(**dict(zip(plant.uncertainty, corner, strict=True))) for corner in corners
    ] + [plant.make()]

    def loss(gains: np.ndarray) -> float:
        controller = Classical(plant.law, gains.tolist())
        results = [
            evaluate_safety(controller, env, plant.episodes // 5, seed=seed)
            for seed, env in enumerate(envs)
        ]
        rewards, costs = np.transpose(
            [(result.mean_reward, result.costs.mean()) for result in results]
        )
        return (
            -rewards.mean()
            if costs.max() <= MARGIN * plant.budget
            else 1e9 * costs.max() / plant.budget
        )

    found = differential_evolution(
        loss, plant.gain_ranges, maxiter=11, popsize=4, tol=0, polish=False, seed=0
    )
    return [float(f"{gain:.5g}") for gain in found.x]


if __name__ == "__main__":
    for name in sys.argv[1:] or PLANTS:
        print(json.dumps({"plant": name, "gains": tune(PLANTS[name])}), flush=True)
