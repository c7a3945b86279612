"""Presets, and `preset="auto"` above all."""

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
import torch as th
from stable_baselines3.common.env_util import make_vec_env
from toys import Dial, Edit, Keypad, Switch, assert_same_state, dict_dial, tiny_auto

from sb3_ramu import RAMUSafe, evaluate_safety
from sb3_ramu.auto import constants, notices
from sb3_ramu.auto.exploration import Lengths, next_noise, noise_size
from sb3_ramu.auto.measurements import MeasuredCosts
from sb3_ramu.auto.multiplier import Multiplier, setpoints
from sb3_ramu.auto.plants import Plants
from sb3_ramu.auto.selection import Snapshot, best_of, final_choice, largest_costs
from sb3_ramu.budget import BudgetWarning
from sb3_ramu.callbacks import SafeCheckpointCallback
from sb3_ramu.core.gradient_step import gradient_step
from sb3_ramu.core.update import split_notes
from sb3_ramu.experiments.hyperparams import PRESETS, apply_method, preset_settings
from sb3_ramu.export import export_onnx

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
    ("env", "chosen"), [(Dial(20), (0.95, 1)), (Dial(150), (0.9667, 1)), ("velocity/Hopper-v0", (0.99, 3))]
)
def test_it_reads_the_length_of_episodes_and_says_what_it_chose(env, chosen, capsys):
    model = tiny_auto(env, gradient_steps=1).learn(400, log_interval=None)
    assert (model.gamma, model.n_steps) == chosen
    assert model.logger.name_to_value["auto/gamma"] == chosen[0]
    assert capsys.readouterr().err.count("preset='auto' trains with gamma=") == 1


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

    model = tiny_auto(cost_budget=14, gradient_steps=1, learning_rate=0.0).learn(1000, spoil)
    assert model._preset._result.step < 800
    assert model.num_timesteps == 1000
    assert evaluate_safety(model, Dial(), seed=0).within_budget


def test_it_says_loudly_when_nothing_was_within_budget():
    with pytest.warns(BudgetWarning, match="NO POLICY WAS WITHIN BUDGET"):
        tiny_auto(Edit(Dial(), lambda *_: {"info": {"cost": 1}}), gradient_steps=1).learn(400)
    with pytest.warns(BudgetWarning, match="No episode finished"):
        tiny_auto(Dial(10**6), gradient_steps=0).learn(100)


@pytest.mark.parametrize(("burst", "warns"), [(15, False), (500, True)])
def test_it_warns_when_its_trial_was_too_short_for_a_cost_that_comes_in_bursts(burst, warns, recwarn):
    lucky, unlucky = snapshot([], [0], [(0, 1, 0)] * 20), snapshot([], [0], [(0, 1, 0), (0, 1, burst)])
    notices.announce_result(lucky, Plants(), {"cost": 1}, largest_costs([unlucky, lucky]))
    assert ["one episode of it cost 500" in str(one.message) for one in recwarn] == [True] * warns


def test_that_warning_quotes_the_cost_that_raised_it():
    tried = Snapshot(0, [], np.zeros((1, 2)), [], [np.array([0, 1, 0, 0])] * 20)
    with pytest.warns(BudgetWarning, match="one episode of it cost 30,"):
        notices.announce_result(tried, Plants(), {"fuel": 1000, "heat": 1}, np.array([900, 30]))


@pytest.mark.parametrize(("spread", "warns"), [(0.1, False), (0.8, True)])
def test_it_warns_when_a_policy_is_within_budget_by_no_more_than_chance(spread, warns, recwarn):
    tried = snapshot([], [0], [(0, 1, 0.8 - spread), (0, 1, 0.8 + spread)] * 10)
    notices.announce_result(tried, Plants(), {"cost": 1}, largest_costs([tried]))
    assert ["two standard errors" in str(one.message) for one in recwarn] == [True] * warns


def snapshot(rewards, costs, trial=()):
    return Snapshot(0, [], np.array(costs, float)[:, None], rewards, [np.array(row) for row in trial])


def test_selection_prefers_the_newest_unless_it_fails_or_is_clearly_worse():
    lucky, good, plants = snapshot([12, 9], [0, 0]), snapshot([11, 9], [0.1, 0.9]), [0, 1]
    assert best_of([lucky, good], ONE, plants) is good
    assert best_of([good, snapshot([1, 2], [0, 0])], ONE, plants) is good
    assert best_of([good, snapshot([20, 21], [0, 1.5])], ONE, plants) is good  # on average it is within budget
    failed, tried = snapshot([11, 9], [0, 0], [(1, 10, 1.5)] * 2), snapshot([5], [0, 0], [(0, 5, 0.2), (1, 5, 0.2)])
    assert final_choice([tried, good, failed], ONE, plants) is tried


def test_the_multiplier_follows_the_costliest_plant_and_cannot_wind_up():
    def after(costs_by_plant):
        measured, multiplier = MeasuredCosts.none_yet(2, 1), Multiplier.starting_at(0, 1)
        for episode in range(200):
            measured.add(episode % 2, np.array([costs_by_plant[episode % 2]]), episode, 10)
            multiplier.advance(measured, ONE, 0.01)
        return multiplier.integrals[0]

    assert (after([0.5, 0.5]), after([0, 1.5])) == constants.LOG_MULTIPLIER_RANGE
    assert after([0, 1e9]) == after([0, 1.5])


def test_the_multiplier_does_not_outrun_its_measurements():
    always_over = Edit(Dial(200), lambda *_: {"info": {"cost": 1}})
    risen = tiny_auto(always_over, gradient_steps=1).learn(2000)._preset.multiplier.integrals[0]
    assert 0 < risen - constants.LOG_MULTIPLIER_RANGE[0] <= 5 * constants.LARGEST_MOVE


def test_evaluation_keeps_to_its_share_of_the_steps_when_noise_ends_episodes_early():
    class Fragile(Dial):
        def step(self, action):
            observation, reward, _, truncated, info = super().step(action)
            return observation, reward, abs(action[0]) > 0.05, truncated, info

    model = tiny_auto(Fragile(100), learning_starts=20, learning_rate=1e-9, perturbation_scale=0, gradient_steps=1)
    model.learn(4000, lambda *_: model.num_timesteps < 1500)
    lengths = [len(rows) for rows in model.replay_buffer.episodes(1500, 0)]
    assert 0.4 < 100 * lengths.count(100) / sum(lengths) < 0.65


@pytest.mark.parametrize(("noisy_length", "share"), [(100, 1), (300, 1), (40, 0.4), (1, 0.1)])
def test_noise_shrinks_as_much_as_it_shortens_recent_episodes(noisy_length, share):
    lengths = Lengths()
    for length in [5] * 20 + [noisy_length] * 8:
        lengths.add(length, True, 2)
        lengths.add(100, False, 2)
    assert noise_size(0, lengths.survival) == pytest.approx(share * constants.NOISE[0])


@pytest.mark.parametrize(("n_actions", "weight"), [(1, 1), (25, 1), (40, 0.4), (60, 0)])
def test_replayed_actions_count_for_less_among_many_actuators(n_actions, weight):
    model = tiny_auto(Keypad(gym.spaces.Box(-1, 1, (n_actions,))), gradient_steps=1).learn(200)
    assert model._learner.secant_weight.item() == pytest.approx(weight)


@pytest.mark.parametrize(("task", "n_steps"), [("Swimmer", 3), ("Walker2d", 3), ("HalfCheetah", 1)])
def test_among_many_actuators_returns_sum_steps_only_if_one_shows_little(task, n_steps):
    model = tiny_auto(gym.make(f"velocity/{task}-v0"), learning_starts=2000, gradient_steps=1)
    assert model.learn(20_000, lambda *_: model.num_timesteps < 2100).n_steps == n_steps


def test_an_old_measurement_does_not_vouch_for_a_new_policy():
    measured = MeasuredCosts.none_yet(3, 1)
    for plant, cost, step in [(0, 0.0, 10), (1, 9.0, 50), (2, 7.0, 60)]:
        measured.add(plant, np.array([cost]), step, 100)
    assert measured.since(20).ravel().tolist() == [7, 9, 7]
    assert measured.since(0).ravel().tolist() == [0, 9, 7]


def test_a_policy_with_more_to_learn_meets_the_price_of_cost_later():
    small, large = (tiny_auto(env)._preset for env in (Dial(), gym.make("velocity/Walker2d-v0")))
    for preset in (small, large):
        preset.schedule.plan(range(1000), True)
        preset.schedule.step = 250
    assert small.slack() == 1 < large.slack()


@pytest.mark.parametrize(
    ("time_scale", "patience", "correlation"), [(1, 0.02, 0.8), (10, 0.02, 0.98), (1, 0.5, 0.5), (10, 1, 0)]
)
def test_noise_lasts_longer_on_a_slow_plant_and_whitens_on_one_with_many_actuators(time_scale, patience, correlation):
    np.random.seed(0)
    before = np.random.standard_normal(50_000)
    after = next_noise(before, time_scale, patience)
    assert (after.std(), np.corrcoef(before, after)[0, 1]) == pytest.approx((1, correlation), abs=0.02)


def test_a_cost_that_comes_in_bursts_gets_a_lower_setpoint():
    steady, bursts = MeasuredCosts.none_yet(1, 1), MeasuredCosts.none_yet(1, 1)
    for episode in range(20):
        steady.add(0, np.array([0.9]), episode, 10)
        bursts.add(0, np.array([4.5 * (episode % 5 == 0)]), episode, 10)
    assert (setpoints(bursts)[0], setpoints(steady)[0]) == constants.SETPOINTS


def test_the_default_faults_persist_and_follow_epsilon():
    def faults(scale):
        env = Keypad(Dial().action_space)
        model = tiny_auto(env, cost_budget=99, perturbation_scale=scale, gradient_steps=1).learn(1000)
        return np.abs(np.ravel(env.received) - model.replay_buffer.actions[:1000].ravel()).reshape(-1, 20)

    assert faults(0).max() < 1e-6
    assert np.isclose(faults(0.2), 0.2, atol=1e-5).all(1).any()  # an offset, for a whole episode


@pytest.mark.parametrize(("log_multiplier", "is_heeded"), [(0, True), (constants.LOG_MULTIPLIER_RANGE[1], False)])
def test_the_actor_heeds_stored_faults_only_until_they_have_given_way(log_multiplier, is_heeded):
    def after_a_step(context):
        model = tiny_auto(gradient_steps=1).learn(200)
        model._preset.multiplier.integrals[:] = log_multiplier
        learner, settings = model._learner, model._settings_for_updates()
        state = learner.prepared_state(settings, model._controls(settings))
        state, batch = split_notes(learner.recipe, state, next(model._batches(settings, 1, 32)))
        return gradient_step(learner.recipe, state | {"context": th.full_like(state["context"], context)}, batch)[0]["actor"]

    assert th.equal(after_a_step(0), after_a_step(1)) != is_heeded


def test_the_policy_that_is_priced_is_the_one_that_is_deployed():
    model, observations = tiny_auto(gradient_steps=1).learn(200), np.random.default_rng(0).normal(size=(9, 2))
    np.testing.assert_array_equal(model.predict(observations)[0], model.predict(observations, deterministic=True)[0])


def test_short_calls_update_as_often_as_one_long_call():
    whole, pieces = (tiny_auto(learning_starts=100, gradient_steps=2) for _ in range(2))
    for _ in range(15):
        pieces.learn(40, reset_num_timesteps=False)
    assert pieces._n_updates >= whole.learn(600)._n_updates > 0


def test_a_run_that_a_callback_stopped_goes_on_where_it_was():
    model = tiny_auto(gradient_steps=1).learn(1000, lambda local, _: local["self"].num_timesteps < 700)
    noise, snapshots = model._preset._noise_size, list(model._preset.snapshots)
    model.learn(300, lambda local, _: local["self"].num_timesteps < 720, reset_num_timesteps=False)
    assert model._preset._noise_size <= noise < constants.NOISE[0] / 4
    assert model._preset.snapshots[: len(snapshots)] == snapshots != []


def test_what_it_chose_it_chooses_again_and_what_the_user_set_stays(tmp_path):
    RAMUSafe("MlpPolicy", Dial(), preset="auto", compile=False, gradient_steps=1, tau=0.3).learn(200).save(tmp_path / "model")
    moved = RAMUSafe.load(tmp_path / "model", make_vec_env(lambda: gym.wrappers.TimeLimit(Dial(10**6), 400), 5)).learn(100)
    assert (moved.gamma, moved.train_freq.frequency, moved.tau) == (0.9875, 10, 0.3)


def test_the_scale_of_rewards_follows_an_episode_that_never_ends():
    env = Edit(Dial(10**6), lambda step, _: {"reward": 1e5 * step["reward"]})
    assert tiny_auto(env, cost_budget=None, gradient_steps=1).learn(400).policy.value_scales[0] > 1e4


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["Pendulum-v1", "Acrobot-v1", "LunarLander-v3", "BipedalWalker-v3", "Reacher-v5", "Taxi"])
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


@pytest.mark.parametrize("stop", [200, 560])  # in training, and in the trial
@pytest.mark.parametrize(
    ("make", "changes"), [(Switch, {}), (lambda: make_vec_env(lambda: Dial(dials=2), 2), {"cost_budget": [12, 14]})]
)
def test_a_resumed_run_equals_an_unbroken_one(make, changes, stop, tmp_path):
    class Keeper(SafeCheckpointCallback):
        def _save(self):
            if self.model.num_timesteps == stop:
                super()._save()

    unbroken = tiny_auto(make(), gradient_steps=2, **changes).learn(640, Keeper(tmp_path / "checkpoint", save_freq=40))
    resumed = RAMUSafe.load_checkpoint(tmp_path / "checkpoint", make()).learn(640 - stop, reset_num_timesteps=False)
    assert_same_state(resumed, unbroken)
    assert len(resumed._preset._result.trial) == len(unbroken._preset._result.trial) > 0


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
