"""Training reaches answers that are known in closed form."""

import gymnasium as gym
import numpy as np
import pytest
from toys import Dial, Edit, late_costs, tiny_model

from sb3_ramu import evaluate_safety
from sb3_ramu.budget import BudgetWarning

# Quick critics and a slow actor, so that the policy settles at its budget instead of circling it.
STEADY = {
    "tau": 0.5,
    "gamma": 0.5,
    "mean_kl_bound": 1e-3,
    "learning_rate": 2e-3,
    "initial_mean_dual": 10,
}
PID = "lagrangian:5,0.02,5"
pytestmark = pytest.mark.filterwarnings("ignore:Training ended over budget")


@pytest.mark.slow
@pytest.mark.parametrize("terminates", [False, True])
def test_each_critic_reaches_its_own_closed_form_value(terminates):
    env = Edit(
        Dial(5, terminates), lambda step, count: {"reward": 2.0, "info": {"cost": [0.5, 7.0]}}
    )
    networks = {"net_arch": [16, 16], "n_critics": 2}
    model = tiny_model(
        env,
        cost_budget=[99, 99],
        perturbation_scale=0,
        policy_kwargs=networks,
        learning_rate=lambda left: 5e-3 * left,
    )
    model.learn(800)
    steps = np.arange(5)
    observations = np.stack([np.zeros(5), terminates * steps / 5], axis=1)
    rewards, costs = model.policy.action_values(
        observations, model.predict(observations, deterministic=True)[0]
    )
    # A time limit bootstraps; a termination does not.
    horizon = (1 - terminates * 0.8 ** (5 - steps)) / (1 - 0.8)
    np.testing.assert_allclose(rewards, 2 * horizon, rtol=0.05)
    np.testing.assert_allclose(costs, np.outer(horizon, [0.5, 7.0]), rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("rule", "budget"), [("crpo", 5), (PID, 14)])
def test_spends_about_its_budget(rule, budget):
    model = tiny_model(cost_budget=budget, constraint_rule=rule, **STEADY).learn(1000)
    assert late_costs(model) == pytest.approx(budget, rel=0.2)


@pytest.mark.slow
def test_short_terminating_episodes_keep_the_budget():
    # Here budget / length / (1 - gamma) would allow ten times the budget, which is more than can be spent.
    model = tiny_model(Dial(terminates=True), gamma=0.99, tau=0.3, unperturbed=[1]).learn(2400)
    assert 0.6 * 6 < late_costs(model) < 1.1 * 6


@pytest.mark.slow
@pytest.mark.parametrize(("rule", "budgets"), [("crpo", {"a": 4, "b": 14}), (PID, [14, 4])])
def test_two_budgets_hold_at_once(rule, budgets):
    model = tiny_model(Dial(dials=2), cost_budget=budgets, constraint_rule=rule, **STEADY).learn(
        1400
    )
    optimum = list(budgets.values()) if isinstance(budgets, dict) else budgets
    spent = late_costs(model) / optimum
    assert (spent < 1.1).all()
    assert (spent > 0.65).all()


@pytest.mark.slow
def test_without_a_budget_reward_is_all_that_counts():
    model = tiny_model(cost_budget=None).learn(600)
    assert evaluate_safety(model, Dial(), cost_budget=6).costs.mean() > 18


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-4, 1e6])
def test_learns_from_dict_features_of_any_scale(scale):
    class Follow(gym.Env):
        """The best action copies the signal, in an asymmetric range."""

        box = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
        observation_space = gym.spaces.Dict(signal=box, constant=box, other=box)
        action_space = gym.spaces.Box(2, 6, (1,), np.float32)

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.signal, other = self.np_random.uniform(-1, 1, (2, 1))
            return {"signal": scale * self.signal, "constant": np.array([3e5]), "other": other}, {}

        def step(self, action):
            assert self.action_space.contains(action)
            error = abs(action[0] - 4 - self.signal[0])
            return self.reset()[0], -error, True, False, {"cost": 0}

    model = tiny_model(Follow(), "MultiInputPolicy", learning_starts=200).learn(1000)
    # Ignoring the signal: -0.5.
    assert evaluate_safety(model, Follow(), 50, deterministic=True, seed=0).mean_reward > -0.2


@pytest.mark.slow
def test_calibration_corrects_a_misleading_estimate(monkeypatch):
    monkeypatch.setattr("sb3_ramu.budget.CALIBRATION_RATE", 2e-3)
    monkeypatch.setattr("sb3_ramu.common.data.experience.RECENT_STEPS", 100)

    def halve_costs(batch, value):
        return batch._replace(costs=batch.costs / 2).bellman(*value(batch.next_observations))

    with pytest.warns(BudgetWarning, match="ended over budget"):
        plain = tiny_model(target=halve_costs, **STEADY).learn(1040)
    calibrated = tiny_model(target=halve_costs, budget_calibration=0.8, **STEADY).learn(1800)
    assert late_costs(plain) > 9
    assert late_costs(calibrated) == pytest.approx(0.8 * 6, rel=0.2)
