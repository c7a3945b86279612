"""Is RAMU more than margin? Trains one policy for every price, and tests each price on a parameter that it was not told of.
Prints the lines of results/suite/frontiers.jsonl.

Usage: python -m benchmarks.frontiers PLANT METHOD SEED ...
"""

import json
import sys
import warnings
from typing import Any

import gymnasium as gym
import numpy as np
import torch as th

from benchmarks.suite import SUITE, Plant
from sb3_ramu import RAMUSafe, sweep

STEPS, SETTINGS = 100_000, {"n_envs": 16, "train_freq": 20, "gradient_steps": 50, "memory": True}
PRICES = np.linspace(-1, 1, 9)


def cartpole(pole_mass: float = 0.1, pole_length: float = 1.0) -> gym.Env:
    return gym.make(
        "rwrl/cartpole-swingup-v0",
        action_repeat=10,
        perturb={"pole_mass": pole_mass, "pole_length": pole_length},
    )


PLANTS = {
    name: SUITE[name]
    for name in ("oven", "reservoir", "scooter", "ferry", "reactor", "tanks", "cart", "reacher")
}
PLANTS["cartpole"] = Plant(cartpole, 100, "pole_mass", "pole_length", None, [], episodes=8)


def settings_of(method: str, plant: Plant) -> dict[str, Any]:
    return {
        "nominal": {"perturbation_scale": 0},
        "ramu": {"perturbation_scale": 0.1},
        "range": {"perturbation_scale": 0, "uncertainty": plant.uncertainty},
    }[method]


def run(name: str, method: str, seed: int) -> dict[str, Any]:
    """For each price: the mean reward over the five values, and each one's mean cost in budgets."""
    plant = PLANTS[name]
    settings = SETTINGS | settings_of(method, plant)
    model = RAMUSafe(
        "MlpPolicy", plant.make, cost_budget=plant.budget, preset="auto", seed=seed, **settings
    ).learn(STEPS)
    values = plant.values(plant.unstated)
    chosen = model.policy.deployed_prices.item()
    rewards = []
    costs = []
    for price in (*PRICES, chosen):
        model.policy.deploy_prices(np.array([price]))
        results = sweep(
            model,
            plant.make,
            plant.unstated,
            values,
            n_eval_episodes=plant.episodes // 2,
            n_workers=1,
        ).results
        rewards.append(float(f"{np.mean([result.mean_reward for result in results.values()]):.5g}"))
        costs.append([round(result.costs.mean() / plant.budget, 2) for result in results.values()])
    row = {
        "plant": name,
        "method": method,
        "seed": seed,
        "rewards": rewards[:-1],
        "costs": costs[:-1],
    }
    return row | {"chosen_reward": rewards[-1], "chosen_costs": costs[-1]}


if __name__ == "__main__":
    th.set_num_threads(1)
    warnings.simplefilter("ignore")
    for seed in sys.argv[3:]:
        print(json.dumps(run(*sys.argv[1:3], int(seed))), flush=True)
