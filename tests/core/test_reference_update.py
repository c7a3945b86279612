"""Every expected value in one_update.npz, through the library's own update."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch as th

from sb3_ramu import RAMUSafe
from sb3_ramu.core import mpo, update
from sb3_ramu.risk import Wang
from sb3_ramu.targets import Batch

REFERENCE = {name: th.as_tensor(value) for name, value in np.load(Path(__file__).parents[1] / "data/one_update.npz").items()}
ORDER = [f"{layer}.{kind}" for layer in ("fc0", "fc1", "fc2", "out", "norm") for kind in ("weight", "bias")]


def flat(prefix):
    return th.cat([REFERENCE[f"{prefix}/{name}"].t().flatten() for name in ORDER])


def stacked(pattern):
    return th.stack([th.stack([flat(pattern.format(f"{head}_critic{i}")) for i in (0, 1)]) for head in ("reward", "cost")])


def assert_matches(actual, expected, tolerance=1e-5):
    expected = REFERENCE[expected] if isinstance(expected, str) else expected
    th.testing.assert_close(actual.reshape(expected.shape), expected, rtol=0, atol=tolerance * float(expected.abs().max()))


@pytest.fixture
def case(monkeypatch):
    env = gym.make("rwrl/walker-walk-v0")
    model = RAMUSafe("MlpPolicy", env, policy_kwargs={"net_arch": [16] * 3}, n_cost_samples=None, device="cpu")
    state = model._learner.state() | {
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
    batch = Batch(*transitions, REFERENCE["cost"][:, None], model.gamma * ~REFERENCE["terminated"], th.ones(24))
    monkeypatch.setattr(th, "rand", lambda *shape, device: REFERENCE["latent"] / 0.4 + 0.5)
    noise = {1: REFERENCE["next_action_noise"].flatten(0, 1), 3: REFERENCE["action_noise"]}
    monkeypatch.setattr(th, "randn", lambda *shape, device: noise[len(shape)])
    return model._learner.recipe, state, batch


def test_risk_weights():
    assert_matches(th.tensor(Wang(0.75).weights(5)).float(), "risk_weights")


def test_targets_and_critic_gradients(case):
    targets, _ = update.compute_targets(*case)
    assert_matches(targets[0], "reward_target")
    assert_matches(targets[1], "cost_target")
    gradient, metrics = update.critic_gradients(*case, targets)
    assert_matches(metrics["critic_loss"], "reward_critic_loss")
    assert_matches(metrics["cost_critic_loss"], "cost_critic_loss")
    assert_matches(gradient, stacked("grad/{}"))


@pytest.mark.parametrize(("branch", "threshold"), [("within_budget", 10.0), ("over_budget", 0.05)])
def test_policy_step(case, branch, threshold):
    recipe, state, batch = case
    state["thresholds"] = th.tensor([threshold])
    proposals = update.Proposals(recipe, state, batch, "actor")
    objective, _, decision = update.choose_objective(recipe, state, proposals)
    assert_matches(decision["cost_estimate"], "cost_estimate")
    assert decision["cost_update_share"] == (branch == "over_budget")

    # The reference's temperatures come from an iterative solver, so they and what follows agree to its tolerance.
    weights, temperatures = mpo.e_step(objective, proposals.actions, recipe.kl_bounds)
    assert_matches(temperatures[0], f"{branch}/temperature", 1e-4)
    assert_matches(temperatures[1], f"{branch}/penalty_temperature", 1e-4)
    assert_matches(weights, f"{branch}/weights", 1e-4)
    gradients, _ = update.actor_gradients(recipe, state, proposals, objective)
    assert_matches(gradients["actor"], flat(f"{branch}/grad/actor"), 1e-4)
    assert_matches(gradients["duals"], f"{branch}/grad/raw_duals")
