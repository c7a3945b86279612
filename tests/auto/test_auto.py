"""Presets, and `preset="auto"` above all."""

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
import torch as th
from stable_baselines3.common.env_util import make_vec_env
from toys import Dial, Edit, Lag, Switch, assert_same_state, dict_dial, log_of, low, tiny_auto

from sb3_ramu import RAMUSafe, evaluate_safety
from sb3_ramu.auto.choices import LARGE, SMALL
from sb3_ramu.budget import BudgetWarning
from sb3_ramu.callbacks import SafeCheckpointCallback
from sb3_ramu.experiments.hyperparams import PRESETS, apply_method, preset_settings
from sb3_ramu.export import export_onnx

pytestmark = pytest.mark.filterwarnings("ignore:NO POLICY")


def test_an_argument_wins_over_the_preset_even_at_its_default():
    model = RAMUSafe(
        "MlpPolicy", Dial(), 1e-4, preset="SMALL", tau=0.005, policy_kwargs={"n_critics": 2}
    )
    assert (model.learning_rate, model.tau, model.batch_size) == (1e-4, 0.005, 128)
    assert (model.policy.n_critics, model.policy.net_arch) == (2, [64, 64])
    auto = tiny_auto(gamma=0.5, learning_rate=1e-3).learn(300, log_interval=None)
    assert (auto.gamma, auto.logger.name_to_value["train/learning_rate"]) == (0.5, 1e-3)


def test_small_is_the_same_in_python_and_in_the_zoo():
    settings = preset_settings(PRESETS["small"], "any")
    del settings["n_timesteps"]
    by_file, by_name = (
        RAMUSafe(env=Dial(), preset="paper", **settings),
        RAMUSafe("MlpPolicy", Dial(), preset="small"),
    )
    assert vars(by_file._read_settings()) | {"preset": "small"} == vars(by_name._read_settings())
    assert by_file.policy_kwargs == by_name.policy_kwargs


def test_naming_auto_sets_a_shipped_presets_learner_aside():
    task = "rwrl/cartpole-swingup-v0"
    settings = apply_method("ramu-auto", task, preset_settings(PRESETS["small"], task))
    assert settings == {
        "n_timesteps": 30000,
        "policy": "MlpPolicy",
        "env_kwargs": {"action_repeat": 10},
        "preset": "auto",
    }


@pytest.mark.parametrize(
    ("env", "chosen"),
    [
        (Dial(20), (0.95, 2)),
        (Dial(150), (0.9667, SMALL.n_steps)),
        (Dial(50, terminates=True), (0.98, min(5, SMALL.n_steps))),
        ("velocity/Hopper-v0", (0.99, LARGE.n_steps)),
    ],
)
def test_it_reads_the_length_of_episodes_and_says_what_it_chose(env, chosen, capsys):
    model = tiny_auto(env, gradient_steps=1).learn(400, log_interval=None)
    assert (model.gamma, model.n_steps) == chosen
    assert model.logger.name_to_value["auto/gamma"] == chosen[0]
    assert capsys.readouterr().err.count("preset='auto' trains with gamma=") == 1


@pytest.mark.slow
def test_it_spends_most_of_a_steady_budget():
    """A reward that flattens, as most do, so that each price of cost has one best level."""
    units = 1e3
    env = Edit(Dial(price=units), lambda step, _: {"reward": step["reward"] ** 0.5 / units})
    model = tiny_auto(env, cost_budget=6 * units, gradient_steps=3, tau=0.2, gamma=0.5).learn(8000)
    assert 0.4 < evaluate_safety(model, env, 30, seed=0).costs.mean() / (6 * units) <= 1


@pytest.mark.slow
def test_other_units_of_reward_and_cost_change_nothing():
    def actions(reward_unit, cost_unit):
        def edit(step, _):
            return {
                "reward": reward_unit * step["reward"],
                "info": {"cost": cost_unit * step["info"]["cost"]},
            }

        model = tiny_auto(Edit(Lag(), edit), cost_budget=2 * cost_unit, gradient_steps=2).learn(
            1500
        )
        return model.predict(np.linspace(-1, 1, 9)[:, None])[0]

    usual = actions(1, 1)
    assert np.ptp(usual) > 0.01
    for units in ((1024, 1), (1, 1024), (1 / 1024, 1 / 1024)):
        np.testing.assert_allclose(actions(*units), usual, atol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*the cost is negative")
@pytest.mark.parametrize("price", [1, -1])
def test_a_cost_is_valued_below_zero_only_if_it_has_been(price):
    model = tiny_auto(
        Dial(price=price), cost_budget=99, gradient_steps=5, tau=0.2, gamma=0.5
    ).learn(1500)
    anywhere = np.random.default_rng(0).normal(0, 30, (200, 2))
    assert (model.policy.action_values(anywhere, np.full((200, 1), -1))[1] >= 0).all() == (
        price > 0
    )
    assert np.sign(model.policy.action_values(np.zeros((1, 2)), np.ones((1, 1)))[1]) == price


def concave(env):
    return Edit(env, lambda step, _: {"reward": float(np.sqrt(step["info"]["cost"]).sum())})


@pytest.mark.slow
def test_the_frontier_shows_what_safety_costs_and_is_saved(tmp_path):
    model = tiny_auto(
        lambda: concave(Dial()), n_envs=4, gradient_steps=8, tau=0.2, gamma=0.5
    ).learn(8000)
    cheapest, *_, dearest = frontier = model.frontier
    (chosen,) = [point for point in frontier if point.is_chosen]
    assert cheapest.price["cost"] < chosen.price["cost"] < dearest.price["cost"]
    assert cheapest.reward > chosen.reward > dearest.reward
    assert cheapest.cost["cost"] > 6 > chosen.cost["cost"]
    assert evaluate_safety(model, Dial(), 30, seed=0).costs.mean() == pytest.approx(
        chosen.cost["cost"], rel=0.05
    )
    model.save(tmp_path / "model")
    assert RAMUSafe.load(tmp_path / "model").frontier == frontier
    assert str(frontier).split()[:4] == ["price", "reward", "cost", "episodes"]


@pytest.mark.slow
def test_each_of_two_costs_gets_a_price_of_its_own():
    model = tiny_auto(
        lambda: concave(Dial(dials=2)),
        cost_budget=[3, 12],
        n_envs=4,
        gradient_steps=8,
        tau=0.2,
        gamma=0.5,
    )
    shares = evaluate_safety(model.learn(12_000), Dial(dials=2), 20, seed=0).costs.mean(0) / [3, 12]
    assert ((shares > 0.3) & (shares <= 1)).all()


@pytest.mark.slow
def test_it_warns_if_the_only_safe_policy_has_given_up():
    env = Edit(
        Dial(),
        lambda step, _: {"reward": max(step["reward"] - 0.4, 0) - 0.01 * (1 - step["reward"])},
    )
    with pytest.warns(BudgetWarning, match="given up its task"):
        tiny_auto(env, cost_budget=2, gradient_steps=4, tau=0.2, gamma=0.5).learn(5000)


@pytest.mark.slow
def test_copies_of_a_function_take_the_steps_asked_for_and_no_more_updates(tmp_path, monkeypatch):
    monkeypatch.setattr("sb3_ramu.auto.choices.SMALL", SMALL._replace(n_updates=200))
    models = [
        RAMUSafe("MlpPolicy", Dial, preset="auto", n_envs=16, compile=False).learn(steps)
        for steps in (1600, 3200)
    ]
    assert [model.num_timesteps for model in models] == [1600, 3200]
    assert all(100 < model._n_updates <= 250 for model in models)
    models[0].save_checkpoint(tmp_path / "run")
    assert (
        RAMUSafe.load_checkpoint(tmp_path / "run", Dial).learn(32, reset_num_timesteps=False).n_envs
        == 16
    )
    assert RAMUSafe.load(tmp_path / "run", Dial, n_envs=2).env.num_envs == 2
    with pytest.raises(ValueError, match="Pass a function"):
        tiny_auto(Dial(), n_envs=2)


def test_after_a_log_prices_come_down_from_the_cautious_end(monkeypatch):
    monkeypatch.setattr("sb3_ramu.common.training.offline.WARM_START_UPDATES", 5)
    model = (
        tiny_auto(cost_budget=99, gradient_steps=1)
        .load_transitions(log_of(Dial(), low, 5))
        .learn(2000)
    )
    prices = model.replay_buffer.prices[100:1600, 0, 0]
    assert prices[:100].min() > 0.7
    assert prices.min() < -0.5


def test_it_says_loudly_when_nothing_was_within_budget():
    with pytest.warns(BudgetWarning, match="NO POLICY WAS WITHIN BUDGET"):
        tiny_auto(Edit(Dial(), lambda *_: {"info": {"cost": 1}}), gradient_steps=1).learn(400)
    with pytest.warns(BudgetWarning, match="No episode finished"):
        tiny_auto(Dial(10**6), gradient_steps=0).learn(100)


def test_it_warns_when_validation_was_too_short_for_a_cost_that_comes_in_bursts():
    env = Edit(Dial(), lambda _, count: {"info": {"cost": 30.0 * (count % 200 == 0)}})
    with pytest.warns(BudgetWarning, match="too short to show|NO POLICY"):
        tiny_auto(env, gradient_steps=1).learn(3000)


def test_the_policy_that_is_priced_is_the_one_that_is_deployed():
    model, observations = (
        tiny_auto(gradient_steps=1).learn(200),
        np.random.default_rng(0).normal(size=(9, 2)),
    )
    np.testing.assert_array_equal(
        model.predict(observations)[0], model.predict(observations, deterministic=True)[0]
    )


def test_short_calls_update_as_often_as_one_long_call():
    whole, pieces = (tiny_auto(learning_starts=100, gradient_steps=2) for _ in range(2))
    for _ in range(15):
        pieces.learn(40, reset_num_timesteps=False)
    assert pieces._n_updates >= whole.learn(600)._n_updates > 0


def test_a_run_that_a_callback_stopped_goes_on_where_it_was():
    model = tiny_auto(gradient_steps=1).learn(
        1000, lambda local, _: local["self"].num_timesteps < 700
    )
    assert not model.frontier
    assert model.learn(300, reset_num_timesteps=False).frontier
    assert model._n_updates < 35  # the last quarter still went to validation


def test_what_it_chose_it_chooses_again_and_what_the_user_set_stays(tmp_path):
    RAMUSafe("MlpPolicy", Dial(), preset="auto", compile=False, gradient_steps=1, tau=0.3).learn(
        200
    ).save(tmp_path / "model")
    moved = RAMUSafe.load(
        tmp_path / "model", make_vec_env(lambda: gym.wrappers.TimeLimit(Dial(10**6), 400), 5)
    ).learn(100)
    assert (moved.gamma, moved.train_freq.frequency, moved.tau) == (0.9875, 10, 0.3)


def test_the_scale_of_rewards_follows_an_episode_that_never_ends():
    env = Edit(Dial(10**6), lambda step, _: {"reward": 1e5 * step["reward"]})
    assert (
        tiny_auto(env, cost_budget=None, gradient_steps=1).learn(400).policy.value_scales[0] > 1e4
    )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "name",
    ["Pendulum-v1", "Acrobot-v1", "LunarLander-v3", "BipedalWalker-v3", "Reacher-v5", "Taxi"],
)
def test_it_trains_on_every_gymnasium_family(name):
    name = next(known for known in gym.registry if known.startswith(name))
    assert tiny_auto(gym.make(name), missing_cost=0, gradient_steps=1).learn(160)._n_updates > 0


def test_an_env_may_hold_what_resists_inspection():
    class Proxy:
        def __getattribute__(self, name):
            raise ConnectionError(name)

    env = Dial()
    env.things = {"pointer": eval("type('Pointer', (), {})", {})(), "connection": Proxy()}
    assert tiny_auto(env, gradient_steps=1).learn(160)._n_updates > 0


@pytest.mark.slow
@pytest.mark.parametrize("stop", [200, 560])  # in training, and in validation
@pytest.mark.parametrize(
    ("make", "changes"),
    [
        (Switch, {}),
        (lambda: make_vec_env(lambda: Dial(dials=2), 2), {"cost_budget": [12, 14]}),
        (lambda: Lag, {"uncertainty": {"gain": (0.8, 1.2)}, "n_envs": 2, "memory": True}),
    ],
)
def test_a_resumed_run_equals_an_unbroken_one(make, changes, stop, tmp_path):
    class Keeper(SafeCheckpointCallback):
        def _save(self):
            if self.model.num_timesteps == stop:
                super()._save()

    unbroken = tiny_auto(make(), gradient_steps=2, **changes).learn(
        640, Keeper(tmp_path / "checkpoint", save_freq=40)
    )
    resumed = RAMUSafe.load_checkpoint(tmp_path / "checkpoint", make()).learn(
        640 - stop, reset_num_timesteps=False
    )
    assert_same_state(resumed, unbroken)
    assert resumed.frontier == unbroken.frontier != ()


@pytest.mark.slow
def test_it_exports_and_goes_on_learning(tmp_path):
    env = dict_dial()
    model = tiny_auto(env, "MultiInputPolicy", gradient_steps=2).learn(300)
    export_onnx(model, tmp_path / "model.onnx")
    observation, _ = env.reset(seed=0)
    inputs = {key: np.array([value], np.float32) for key, value in observation.items()}
    (action,) = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(None, inputs)
    np.testing.assert_allclose(
        action[0], model.predict(observation, deterministic=True)[0], atol=1e-5
    )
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
    first_critics = model.critic.weights.detach().clone()
    model.learn(200)
    assert not th.equal(model.critic.weights, first_critics)
    # Validation may well keep the first actor, so its optimiser shows that it was trained.
    assert model._learner.actor_momentum.any()
    assert model.actor.weights.isfinite().all()
