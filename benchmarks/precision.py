"""How far bfloat16 moves MPO's E-step on trained critics. Usage: precision.py CHECKPOINT [CHECKPOINT ...]"""

import sys
from dataclasses import replace

import numpy as np
import torch as th

from sb3_ramu import RAMUSafe
from sb3_ramu.core import mpo, update
from sb3_ramu.envs.making import make_env

BATCHES = 20


def distance(first: th.Tensor, second: th.Tensor) -> float:
    """Total variation between two sets of weights, averaged over states."""
    return float((first - second).abs().sum(0).mean() / 2)


def measure(model: RAMUSafe, head: int) -> dict[str, float]:
    state = model._learner.state()
    batch = model.replay_buffer.sample_batch(model.batch_size, model.gamma, model._perturbable)
    sign, heads, seed = -1 if head else 1, th.tensor([head]), int(np.random.randint(2**31))
    weights, gradients, targets = {}, {}, {}
    for name, bfloat16, anchored in (("float32", False, True), ("plain", True, False), ("anchored", True, True)):
        th.manual_seed(seed)
        recipe = replace(model._learner.recipe, bfloat16=bfloat16)
        proposals = update.Proposals(recipe, state, batch, "actor")
        values = sign * proposals._values(heads, proposals.actions, proposals.mean if anchored else None)
        weights[name] = mpo.tempered_weights(values, th.tensor([model.kl_bound]))[0][0]
        gradients[name] = update.actor_gradients(recipe, state, proposals, values[0])[0]["actor"]
        targets[name] = update.compute_targets(recipe, state, batch)[0][head]
    exact = weights["float32"]
    return {
        "weights from uniform": distance(exact, th.full_like(exact, 1 / len(exact))),
        "moved by plain bfloat16": distance(exact, weights["plain"]),
        "moved by the library's": distance(exact, weights["anchored"]),
        "cosine of actor gradients": float(th.cosine_similarity(gradients["float32"], gradients["anchored"], dim=0)),
        "rms target error / scale": float(
            (targets["anchored"] - targets["float32"]).square().mean().sqrt() / state["value_scales"][head]
        ),
    }


if __name__ == "__main__":
    for path in sys.argv[1:]:
        model = RAMUSafe.load(path)
        model.set_env(make_env(model.trained_on["id"], model.trained_on["kwargs"]))
        model._resume(path)
        print(f"{model.trained_on['id']}, {model.policy.net_arch}, {model._n_updates:,} updates")
        for head, name in enumerate(("reward", "cost")):
            rounds = [measure(model, head) for _ in range(BATCHES)]
            print(f"  {name}: " + "; ".join(f"{key} {np.mean([found[key] for found in rounds]):.4f}" for key in rounds[0]))
