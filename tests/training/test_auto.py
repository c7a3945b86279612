"""Presets, and `preset="auto"` above all."""

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
import torch as th
from stable_baselines3.common.env_util import make_vec_env
from toys import Dial, Edit, Switch, assert_same_state, dict_dial, tiny_auto

from sb3_ramu import RAMUSafe, evaluate_safety
from sb3_ramu.budget import BudgetWarning
from sb3_ramu.callbacks import SafeCheckpointCallback
from sb3_ramu.experiments.hyperparams import PRESETS, apply_method, preset_settings
from sb3_ramu.export import export_onnx
from sb3_ramu.training.selection import Snapshot, final_choice, next_to_try
from sb3_ramu.training.steering import Steering

pytestmark = pytest.mark.filterwarnings("ignore:NO POLICY")
ONE = np.ones(1)


def test_an_argument_wins_over_the_preset_even_at_its_default():
    model = RAMUSafe("MlpPolicy", Dial(), 1e-4, preset="SMALL", tau=0.005, policy_kwargs={"n_critics": 2})
    assert (model.learning_rate, model.tau, model.batch_size) == (1e-4, 0.005, 128)
    assert (model.policy.n_critics, model.policy.net_arch) == (2, [64, 64])
    auto = tiny_auto(gamma=0.5, learning_rate=1e-3).learn(300, log_interval=None)
    assert (auto.gamma, auto.logger.name_to_value["train/learning_rate"]) == (0.5, 1e-3)


def test_small_is_the_same_in_python_and_in_the_zoo():
    settings = preset_settings(PRESETS["small"], "any")
    del settings["n_timesteps"]
    by_file, by_name = RAMUSafe(env=Dial(), **settings), RAMUSafe("MlpPolicy", Dial(), preset="small")
    assert vars(by_file._read_settings()) | {"preset": "small"} == vars(by_name._read_settings())
    assert by_file.policy_kwargs == by_name.policy_kwargs


def test_naming_auto_sets_a_shipped_presets_learner_aside():
    task = "rwrl/cartpole-swingup-v0"
    settings = apply_method("ramu-auto", task, preset_settings(PRESETS["small"], task))
    assert settings == {"n_timesteps": 30000, "policy": "MlpPolicy", "env_kwargs": {"action_repeat": 10}, "preset": "auto"}


@pytest.mark.parametrize(
    ("env", "chosen"), [(Dial(20), (0.95, 1)), (Dial(150), (0.967, 1)), ("velocity/Hopper-v0", (0.99, 3))]
)
def test_it_reads_the_length_of_episodes_and_says_what_it_chose(env, chosen, capsys):
    model = tiny_auto(env, gradient_steps=1).learn(400, log_interval=None)
    assert (model.gamma, model.n_steps) == chosen
    assert model.logger.name_to_value["auto/gamma"] == chosen[0]
    assert capsys.readouterr().err.count("preset='auto' chose gamma=") == 1


@pytest.mark.parametrize("units", [1e-3, 1e3])
def test_it_spends_most_of_a_steady_budget_in_any_units(units):
    """A reward that flattens, as most do, so that each price of cost has one best level."""
    env = Edit(Dial(price=units), lambda step, _: {"reward": step["reward"] ** 0.5 / units})
    model = tiny_auto(env, cost_budget=6 * units, gradient_steps=3, tau=0.2, gamma=0.5).learn(8000)
    assert 0.4 < evaluate_safety(model, env, 30, seed=0).costs.mean() / (6 * units) <= 1


@pytest.mark.filterwarnings("ignore:.*the cost is negative")
@pytest.mark.parametrize("price", [1, -1])
def test_a_cost_is_valued_below_zero_only_if_it_has_been(price):
    model = tiny_auto(Dial(price=price), cost_budget=99, gradient_steps=5, tau=0.2, gamma=0.5).learn(1500)
    anywhere = np.random.default_rng(0).normal(0, 30, (200, 2))
    assert (model.policy.action_values(anywhere, np.full((200, 1), -1))[1] >= 0).all() == (price > 0)
    assert np.sign(model.policy.action_values(np.zeros((1, 2)), np.ones((1, 1)))[1]) == price


def test_a_new_scale_of_returns_keeps_what_the_critics_have_learned():
    policy = tiny_auto(cost_budget=99, gradient_steps=2).learn(300).policy
    policy.refresh_scales()
    policy.value_scales *= 1.5
    before = policy.action_values(np.zeros((1, 2)), np.ones((1, 1)))[0]
    policy.refresh_scales()
    np.testing.assert_allclose(policy.action_values(np.zeros((1, 2)), np.ones((1, 1)))[0], before, rtol=1e-5)


def test_it_returns_an_earlier_policy_if_the_last_one_has_collapsed():
    def spoil(local, _):
        model = local["self"]
        if model.num_timesteps == 800:
            model.actor.function.mlp.unpack(model.policy.actor_target.weights)[-1][0, 0] = 9  # full on
        return True

    model = tiny_auto(cost_budget=14, gradient_steps=0).learn(1000, spoil)
    assert model._supervisor.chosen.step < 800
    assert model.num_timesteps == 1000
    assert evaluate_safety(model, Dial(), seed=0).within_budget


def test_it_says_loudly_when_nothing_was_within_budget():
    with pytest.warns(BudgetWarning, match="NO POLICY WAS WITHIN BUDGET"):
        tiny_auto(Edit(Dial(), lambda *_: {"info": {"cost": 1}}), gradient_steps=1).learn(400)
    with pytest.warns(BudgetWarning, match="No episode finished"):
        tiny_auto(Dial(10**6), gradient_steps=0).learn(100)


def snapshot(step, training, trial=()):
    return Snapshot(step, None, None, None, [np.array(row) for row in training], [np.array(row) for row in trial])


def test_selection_prefers_the_newest_unless_it_fails_or_is_clearly_worse():
    lucky, good = snapshot(1, [(12, 0), (9, 0)]), snapshot(2, [(11, 0.1), (9, 0.1)])
    assert next_to_try([lucky, good], ONE) is good
    assert next_to_try([good, snapshot(3, [(1, 0), (2, 0)])], ONE) is good
    failed = snapshot(3, [(11, 0), (9, 0)], [(10, 1.5), (10, 1.1)])
    assert next_to_try([good, failed], ONE) is good
    tried = snapshot(1, [(5, 0)], [(5, 0.2)] * 3)
    assert final_choice([tried, good, failed], ONE) is tried


def test_steering_aims_lower_for_bursts_and_remembers_a_rare_spike():
    steady, bursts = Steering(1), Steering(1)
    for episode in range(100):
        for steering, cost in ((steady, 0.9), (bursts, 18.0 * (episode % 20 == 0))):
            steering.add_episode(100, np.array([cost]))
            steering.advance(100, ONE)
    assert (steady.aims[0], bursts.aims[0]) == pytest.approx((0.95, 0.3))
    assert steady.multipliers[0] < 1 < 3 < bursts.multipliers[0]  # both spend 0.9 of the budget


def band(centre):
    """A dial that costs 1 unless it is near `centre`."""
    return Edit(Dial(), lambda step, _: {"info": {"cost": float(abs(step["reward"] - centre) > 0.005)}})


def test_it_keeps_still_while_the_cost_has_no_slope():
    model = tiny_auto(band(0.5), gradient_steps=2, learning_starts=400)
    model.learn(50_000, lambda *_: model.num_timesteps < 1200)
    free = tiny_auto(band(0.5), gradient_steps=2, learning_starts=400, cost_budget=99)
    free.learn(50_000, lambda *_: free.num_timesteps < 1200)
    still, eager = (each.predict(np.zeros(2), deterministic=True)[0][0] for each in (model, free))
    assert abs(still) < 0.1 < 0.3 < eager


def test_stillness_ends_once_it_has_helped_or_cannot():
    def after(first, later, n_steps):
        steering = Steering(1)
        for costs in [first] + [later] * (n_steps // 100):
            steering.add_steps(np.array(costs, float)[:, None])
            steering.add_episode(100, np.array([sum(costs)]))
            steering.advance(100, ONE)
        return steering

    flat, mixed = [1] * 100, [1, 0] * 50
    assert after(flat, flat, 1000).keeps_still
    assert not after(flat, mixed, 1000).keeps_still
    assert not after(mixed, flat, 3000).keeps_still  # it has seen where the cost ends
    assert not after(np.linspace(5, 5.1, 100), flat, 0).keeps_still  # a steady cost has a slope
    hopeless = after(flat, flat, 12_000)
    assert not hopeless.keeps_still
    assert hopeless.boldness > 0.5


@pytest.mark.parametrize(
    ("dials", "terminates", "steps", "roams"),
    [(9, False, 50_000, True), (8, False, 50_000, False), (9, True, 50_000, False), (9, False, 25_000, False)],
)
def test_a_large_plant_that_cannot_fail_roams_first(dials, terminates, steps, roams):
    env = Edit(Dial(dials=dials, terminates=terminates), lambda step, _: {"info": {"cost": step["reward"] / dials}})
    model = tiny_auto(env, cost_budget=3, learning_rate=0.0, gradient_steps=1, learning_starts=100)
    model.learn(steps, lambda *_: model.num_timesteps < 400)
    supervisor = model._supervisor
    assert (supervisor.steering.multipliers[0] < 1) == roams  # episodes cost over three budgets
    assert (model._learner.noise > 0.5) == roams
    assert supervisor._exploration(1) == (-3, 1)


def test_roaming_starts_only_the_known_costs_within_the_loose_budget_at_the_lowest_price():
    env = Edit(Dial(dials=9), lambda step, count: {"info": {"cost": [step["reward"] / 9] * 2 + [count % 50 == 0]}})
    model = tiny_auto(env, cost_budget=[3, 0.5, 3], learning_rate=0.0, gradient_steps=1, learning_starts=100)
    model.learn(50_000, lambda *_: model.num_timesteps < 400)
    within, over, rare = model._supervisor.steering.multipliers
    assert within < 0.1 < 0.5 < rare < 1 < over
    loose, shrinking, true = (model._supervisor._exploration(progress)[1] for progress in (0.2, 0.35, 0.5))
    assert loose == 6 > shrinking > true == 1


@pytest.mark.parametrize(
    ("dials", "terminates", "period", "scale", "aim"),
    [
        *[(9, False, 10, 0.1, 0.475), (9, False, 10, 0.05, 0.633), (9, False, 10, 0, 0.95)],
        *[(9, False, 1, 0.1, 0.95), (8, False, 10, 0.1, 0.95), (9, True, 10, 0.1, 0.95)],
    ],
)
def test_an_occasional_cost_on_a_large_plant_keeps_a_margin_that_follows_epsilon(dials, terminates, period, scale, aim):
    env = Edit(Dial(dials=dials, terminates=terminates), lambda _, count: {"info": {"cost": count % period == 0}})
    model = tiny_auto(env, perturbation_scale=scale, learning_rate=0.0, gradient_steps=1, learning_starts=100).learn(2000)
    assert model._supervisor.steering.aims[0] == pytest.approx(aim, abs=0.01)


def test_faults_persist_and_follow_epsilon():
    def offsets(scale):
        model = tiny_auto(
            cost_budget=99, perturbation_scale=scale, learning_rate=0.0, gradient_steps=1, policy_kwargs={"initial_std": 1e-3}
        )
        return model.learn(1000).replay_buffer.actions[300:800].reshape(-1, 20)

    faulty, sound = offsets(0.2), offsets(0)
    assert faulty.std(1).max() < 0.01 > sound.std()
    assert 0.3 < np.abs(faulty).max() < 0.41


@pytest.mark.parametrize("stop", [200, 560])  # in training, and in the trial
@pytest.mark.parametrize(
    ("make", "changes"), [(Switch, {}), (lambda: make_vec_env(lambda: Dial(dials=2), 2), {"cost_budget": [4, 14]})]
)
def test_a_resumed_run_equals_an_unbroken_one(make, changes, stop, tmp_path):
    class Keeper(SafeCheckpointCallback):
        def _save(self):
            if self.model.num_timesteps == stop:
                super()._save()

    unbroken = tiny_auto(make(), gradient_steps=2, **changes).learn(640, Keeper(tmp_path / "checkpoint", save_freq=40))
    resumed = RAMUSafe.load_checkpoint(tmp_path / "checkpoint", make()).learn(640 - stop, reset_num_timesteps=False)
    assert_same_state(resumed, unbroken)
    assert len(resumed._supervisor.chosen.trial) == len(unbroken._supervisor.chosen.trial) > 0


def test_it_exports_and_goes_on_learning(tmp_path):
    env = dict_dial()
    model = tiny_auto(env, "MultiInputPolicy", gradient_steps=2).learn(300)
    export_onnx(model, tmp_path / "model.onnx")
    observation, _ = env.reset(seed=0)
    inputs = {key: np.array([value], np.float32) for key, value in observation.items()}
    (action,) = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(None, inputs)
    np.testing.assert_allclose(action[0], model.predict(observation, deterministic=True)[0], atol=1e-5)
    before = model._n_updates
    assert model.learn(200, reset_num_timesteps=False)._n_updates > before


@pytest.mark.parametrize(
    "changes",
    [
        {"constraint_rule": "crpo"},
        {"constraint_rule": "lagrangian", "budget_calibration": 0.5},
        {"target": "otp"},
        {"adversary_prob": 0.1},
        {"cost_budget": None},
        {"cost_budget": 0},
        {"perturbation_scale": np.array([0.1, 0.0])},
        {"train_freq": (1, "episode")},
    ],
    ids=str,
)
def test_it_combines_with_the_other_arguments(changes):
    model = tiny_auto(gradient_steps=2, **({"cost_budget": 99} | changes))
    before = model.actor.weights.clone()
    assert not th.equal(model.learn(200).policy.critics, model.policy.critics_target)
    assert model.cost_budget == 0 or not th.equal(model.actor.weights, before)  # if none is safe, the first may be cheapest


def test_the_papers_settings_say_once_how_long_they_take(capsys):
    model = RAMUSafe("MlpPolicy", gym.make("Dial-v0"), device="cpu")
    for _ in range(2):
        model.learn(callback=lambda *_: False)
    said = capsys.readouterr().err
    assert said.count("990,000 updates will take roughly") == said.count("preset='auto'") == 1
