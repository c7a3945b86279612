"""Every expected value in one_update.npz, through the library's own update."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch as th

from sb3_ramu import RAMUSafe, update
from sb3_ramu.common.networks.agent import Agent
from sb3_ramu.risk import Wang
from sb3_ramu.targets import Batch

REFERENCE = {
    name: th.as_tensor(value)
    for name, value in np.load(Path(__file__).parent / "data/one_update.npz").items()
}
ORDER = [
    f"{layer}.{kind}"
    for layer in ("fc0", "fc1", "fc2", "out", "norm")
    for kind in ("weight", "bias")
]


def flat(prefix):
    return th.cat([REFERENCE[f"{prefix}/{name}"].t().flatten() for name in ORDER])


def stacked(pattern):
    return th.stack(
        [
            th.stack([flat(pattern.format(f"{head}_critic{i}")) for i in (0, 1)])
            for head in ("reward", "cost")
        ]
    )


def assert_matches(actual, expected, tolerance=1e-5):
    expected = REFERENCE[expected] if isinstance(expected, str) else expected
    th.testing.assert_close(
        actual.reshape(expected.shape),
        expected,
        rtol=0,
        atol=tolerance * float(expected.abs().max()),
    )


@pytest.fixture
def case(monkeypatch):
    env = gym.make("rwrl/walker-walk-v0")
    model = RAMUSafe(
        "MlpPolicy",
        env,
        preset="paper",
        policy_kwargs={"net_arch": [16] * 3},
        n_cost_samples=None,
        device="cpu",
    )
    state = model._learner.state() | {
        "learning_rate": th.zeros(()),
        "actor": flat("params/actor"),
        "actor_target": flat("params/actor_target"),
        "critics": stacked("params/{}"),
        "critics_target": stacked("params/{}_target"),
        "actor_duals": REFERENCE["raw_duals"],
        "observation_mean": REFERENCE["obs_mean"],
        "observation_std": REFERENCE["obs_std"],
        "value_scales": th.stack([REFERENCE["reward_scale"], REFERENCE["cost_scale"]]),
    }
    transitions = [REFERENCE[name] for name in ("obs", "action", "next_obs", "reward")]
    batch = Batch(
        *transitions,
        REFERENCE["cost"][:, None],
        model.gamma * ~REFERENCE["terminated"],
        th.ones(24),
    )
    monkeypatch.setattr(th, "rand", lambda *shape, device: REFERENCE["latent"] / 0.4 + 0.5)
    noise = {1: REFERENCE["next_action_noise"].flatten(0, 1), 3: REFERENCE["action_noise"]}
    monkeypatch.setattr(th, "randn", lambda *shape, device: noise[len(shape)])
    return model._learner.recipe, state, batch


@pytest.fixture
def gradients(monkeypatch):
    """All that the update takes, by the name of the weights, before any clipping."""
    taken = {}
    original = Agent.gradients

    def recorded(*args, **kwargs):
        slopes, extra = original(*args, **kwargs)
        taken.update(slopes)
        return slopes, extra

    monkeypatch.setattr(Agent, "gradients", recorded)
    return taken


def test_risk_weights():
    assert_matches(th.tensor(Wang(0.75).weights(5)).float(), "risk_weights")


def test_targets(case):
    recipe, state, batch = case
    reward_targets, cost_targets = recipe.target(
        batch, recipe.next_values(recipe.agent.at(state, batch))
    )
    assert_matches(reward_targets, "reward_target")
    assert_matches(cost_targets, "cost_target")


@pytest.mark.parametrize(("branch", "threshold"), [("within_budget", 10.0), ("over_budget", 0.05)])
def test_one_update(case, gradients, branch, threshold):
    recipe, state, batch = case
    _, metrics = update.update(recipe, state | {"thresholds": th.tensor([threshold])}, batch)
    assert_matches(metrics["critic_loss"], "reward_critic_loss")
    assert_matches(metrics["cost_critic_loss"], "cost_critic_loss")
    assert_matches(gradients["critics"], stacked("grad/{}"))
    assert_matches(metrics["cost_estimate"], "cost_estimate")
    assert metrics["cost_update_share"] == (branch == "over_budget")

    # The reference's temperatures come from an iterative solver, so they and what follows agree to its tolerance.
    assert_matches(metrics["temperature"], f"{branch}/temperature", 1e-4)
    assert_matches(metrics["penalty_temperature"], f"{branch}/penalty_temperature", 1e-4)
    assert_matches(gradients["actor"], flat(f"{branch}/grad/actor"), 1e-4)
    assert_matches(gradients["actor_duals"], f"{branch}/grad/raw_duals")


@pytest.mark.parametrize(("branch", "threshold"), [("within_budget", 10.0), ("over_budget", 0.05)])
def test_weights_of_the_e_step(case, branch, threshold):
    recipe, state, batch = case
    agent = recipe.agent.at(state | {"thresholds": th.tensor([threshold])}, batch)
    proposals = update.propose(recipe, agent, batch, "actor")
    objective, _ = update.choose_objective(recipe, agent, proposals)
    weights, _ = update.e_step(objective, proposals.actions, recipe.kl_bounds)
    assert_matches(weights, f"{branch}/weights", 1e-4)
