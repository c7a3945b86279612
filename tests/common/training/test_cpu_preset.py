import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.callbacks import ConvertCallback
from toys import assert_same_state

from sb3_ramu import RAMUSafe
from sb3_ramu.common.training import cpu_preset

LENGTH = 200


def dial(length=LENGTH):
    return gym.make("Dial-v0", length=length, max_episode_steps=length)


def default_model(env=None, **changes):
    sizes = {
        "cost_budget": 150,
        "batch_size": 16,
        "buffer_size": 5000,
        "train_freq": LENGTH,
        "gradient_steps": 2,
        "learning_starts": 0,
        "policy_kwargs": {"net_arch": [8, 8]},
        "compile": False,
    }
    return RAMUSafe("MlpPolicy", env or dial(), seed=0, **(sizes | changes))


def persistence(actions):
    return np.corrcoef(actions[:-1], actions[1:])[0, 1]


@pytest.fixture
def short_calls_settle(monkeypatch):
    monkeypatch.setattr(cpu_preset, "LEAST_SETTLING_CALL", 1000)
    monkeypatch.setattr(cpu_preset, "SETTLING_SHARE", 0.75)


def test_it_follows_the_run_and_yields_to_the_user():
    model = RAMUSafe("MlpPolicy", dial(1000), cost_budget=6, batch_size=16, buffer_size=1000)
    model.learn(callback=lambda *_: False)
    assert model.gradient_steps / model.train_freq.frequency == 0.25
    assert (model.n_steps, model.batch_size) == (3, 16)
    model.learn(2000, callback=lambda *_: False)
    assert (model.learning_starts, model.gradient_steps / model.train_freq.frequency) == (200, 1)


@pytest.mark.parametrize(("n_steps", "expected"), [(None, 2 / 3), (1, 0)])
def test_exploration_lasts_as_long_as_a_return_and_keeps_the_policys_spread(n_steps, expected):
    actions = default_model(n_steps=n_steps).learn(2000).replay_buffer.actions[:2000].ravel()
    assert persistence(actions) == pytest.approx(expected, abs=0.06)
    assert actions.std() == pytest.approx(0.48, abs=0.05)


@pytest.mark.usefixtures("short_calls_settle")
@pytest.mark.parametrize(("given", "last_rate"), [(None, 3e-5), (2e-3, 2e-3)])
def test_a_long_call_settles_on_the_policy_as_it_will_be_used(given, last_rate):
    model = default_model(learning_rate=given).learn(2000)
    actions = model.replay_buffer.actions[:2000].ravel()
    assert persistence(actions[:500]) > 0.55 and persistence(actions[-200:]) < 0.2
    assert model.logger.name_to_value["train/learning_rate"] == pytest.approx(last_rate)
    model.learn(LENGTH, reset_num_timesteps=False)
    assert model.logger.name_to_value["train/learning_rate"] == (given or 1e-3)


@pytest.mark.usefixtures("short_calls_settle")
def test_a_run_that_is_resumed_while_it_settles_equals_an_unbroken_one(tmp_path):
    class SaveOnce(ConvertCallback):
        def _on_rollout_start(self):
            if self.model.num_timesteps == 600:
                self.model.save_checkpoint(tmp_path / "checkpoint")

    unbroken = default_model().learn(1200, callback=SaveOnce(None))
    resumed = RAMUSafe.load_checkpoint(tmp_path / "checkpoint", dial())
    assert_same_state(resumed.learn(600, reset_num_timesteps=False), unbroken)


def test_a_call_that_goes_on_in_mid_episode_explores_by_its_own_settings():
    model = default_model(dial(1000), train_freq=100).learn(100)
    model.n_steps = 1
    actions = model.learn(800, reset_num_timesteps=False).replay_buffer.actions[:900].ravel()
    assert persistence(actions[:100]) > 0.45
    assert persistence(actions[100:]) == pytest.approx(0, abs=0.1)


@pytest.mark.parametrize(
    ("length", "given", "expected"),
    [
        (50, {}, 0.1),
        (1000, {}, 0.17),
        (1000, {"n_steps": 1}, 0.1),
        (1000, {"perturbation_scale": 0.05}, 0.05),
    ],
)
def test_the_perturbation_follows_the_length_of_a_return(length, given, expected):
    model = default_model(dial(length), **given).learn(LENGTH)
    assert model._learner.recipe.target.perturbation_scale == expected


@pytest.mark.parametrize(("n_actions", "expected"), [(1, 0.5), (6, 0.5), (12, 0.25)])
def test_many_actions_each_start_with_less_noise(n_actions, expected):
    actions = gym.spaces.Box(-1, 1, (n_actions,))
    env = gym.wrappers.TransformAction(dial(), lambda action: action[:1], actions)
    model = default_model(env, n_steps=1, gradient_steps=0).learn(1000)
    assert model.replay_buffer.actions[:1000].std() == pytest.approx(expected, rel=0.1)
