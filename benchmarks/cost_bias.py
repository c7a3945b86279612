"""Where the cost critic's overestimate comes from, with the paper's settings at a small size. Prints a line of
results/cost-bias.jsonl.

The actor is held at its first policy, so every variant values the same one, and its true value is known.

Usage: python -m benchmarks.cost_bias VARIANT SEED
"""

import json
import sys
from typing import Any

import numpy as np
import torch as th

from sb3_ramu import RAMUSafe

TASK = "rwrl/walker-walk-v0"
STEPS = 20_000
UPDATES = 15_000
MEASURED_UPDATES = 2000  # the last ones
# Targets follow four times as fast as the paper's, so the bias has settled by the end.
SMALL = {"batch_size": 128, "tau": 0.02, "n_action_samples": 2}
HELD_ACTOR = {"max_grad_norm": 1e-30}  # far under Adam's epsilon
NETWORKS = {"net_arch": [64, 64]}
VARIANTS: dict[str, dict[str, Any]] = {
    "the paper's": {},
    "one critic": {"policy_kwargs": {"n_critics": 1}},
    "shared action noise": {"shared_action_noise": True},
    "no perturbation": {"perturbation_scale": 0},
    "one critic, no perturbation": {"perturbation_scale": 0, "policy_kwargs": {"n_critics": 1}},
    "a value scale of 10 or more": {"policy_kwargs": {"min_value_scale": 10}},
    "returns of five steps": {"n_steps": 5},
}


def run(variant: str, seed: int) -> dict[str, Any]:
    settings = SMALL | HELD_ACTOR | VARIANTS[variant]
    settings["policy_kwargs"] = NETWORKS | settings.get("policy_kwargs", {})
    model = RAMUSafe(
        "MlpPolicy", TASK, preset="paper", learning_starts=STEPS, seed=seed, **settings
    )
    model.learn(STEPS, progress_bar=False)
    model.train(UPDATES - MEASURED_UPDATES, model.batch_size)
    model.logger.dump()
    model.train(MEASURED_UPDATES, model.batch_size)
    return {
        "variant": variant,
        "seed": seed,
        "estimate": float(model.logger.name_to_value["train/cost_estimate"]),
        "true_value": float(np.mean(model.replay_buffer.costs[:STEPS]) / (1 - model.gamma)),
    }


if __name__ == "__main__":
    th.set_num_threads(1)
    print(json.dumps(run(sys.argv[1], int(sys.argv[2]))), flush=True)
