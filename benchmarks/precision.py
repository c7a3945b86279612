"""How far bfloat16 moves MPO's E-step on trained critics. Usage: precision.py CHECKPOINT [CHECKPOINT ...]"""

import sys
from dataclasses import replace

import numpy as np
import torch as th

from sb3_ramu import RAMUSafe, update
from sb3_ramu.common.networks.agent import Agent
from sb3_ramu.plant.describing.making import make_env

BATCHES = 20


def distance(first: th.Tensor, second: th.Tensor) -> float:
    """Total variation between two sets of weights, averaged over states."""
    return float((first - second).abs().sum(0).mean() / 2)


def actor_gradient(
    recipe: update.Recipe, agent: Agent, proposals: update.Proposals, objective: th.Tensor
) -> th.Tensor:
    weights, _ = update.e_step(objective, proposals.actions, recipe.kl_bounds)

    def loss(agent: Agent) -> tuple[th.Tensor, dict[str, th.Tensor]]:
        policy = agent.policy("actor", proposals.observations)
        duals = agent.state["actor_duals"]
        return update.m_step_loss(
            policy, proposals.policy, proposals.actions, weights, duals, recipe.kl_bounds
        )

    return agent.gradients("actor", loss)[0]["actor"]


def measure(model: RAMUSafe, head: int) -> dict[str, float]:
    state = model._learner.state()
    batch = model.replay_buffer.sample_batch(model.batch_size, model.gamma, model._perturbable)
    sign, heads, seed = -1 if head else 1, th.tensor([head]), int(np.random.randint(2**31))
    weights, gradients, targets = {}, {}, {}
    for name, bfloat16, anchored in (
        ("float32", False, True),
        ("plain", True, False),
        ("anchored", True, True),
    ):
        th.manual_seed(seed)
        recipe = model._learner.recipe
        agent = replace(recipe.agent, bfloat16=bfloat16).at(state, batch)
        proposals = update.propose(recipe, agent, batch, "actor")
        anchor = proposals.policy[0] if anchored else None
        values = sign * agent.values(
            agent.outputs("critics_target", batch.observations, proposals.actions, heads, anchor),
            heads,
        )
        weights[name] = update.tempered_weights(values, th.tensor([model.kl_bound]))[0][0]
        gradients[name] = actor_gradient(recipe, agent, proposals, values[0])
        targets[name] = recipe.target(batch, recipe.next_values(agent))[head].flatten()
    exact = weights["float32"]
    return {
        "weights from uniform": distance(exact, th.full_like(exact, 1 / len(exact))),
        "moved by plain bfloat16": distance(exact, weights["plain"]),
        "moved by the library's": distance(exact, weights["anchored"]),
        "cosine of actor gradients": float(
            th.cosine_similarity(gradients["float32"], gradients["anchored"], dim=0)
        ),
        "rms target error / scale": float(
            (targets["anchored"] - targets["float32"]).square().mean().sqrt()
            / state["value_scales"][head]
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
            print(
                f"  {name}: "
                + "; ".join(
                    f"{key} {np.mean([found[key] for found in rounds]):.4f}" for key in rounds[0]
                )
            )
