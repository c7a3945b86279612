"""What every SB3 algorithm is expected to do."""

import csv
import io

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from stable_baselines3.common.callbacks import (
    CheckpointCallback,
    EvalCallback,
    StopTrainingOnMaxEpisodes,
)
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import configure
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.policies import BasePolicy
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from toys import Dial, assert_same_state, dict_dial, state_of, tiny_model

from sb3_ramu import RAMUSafe
from sb3_ramu.policies import RAMUPolicy

OBSERVATIONS = np.linspace(-1, 1, 12, dtype=np.float32).reshape(6, 2)


def act(model):
    return model.predict(OBSERVATIONS, deterministic=True)[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "n_updates"),
    [
        ({"train_freq": 1}, 40),
        ({"train_freq": (1, "episode")}, 40),
        ({"gradient_steps": 3}, 6),
        ({"action_noise": NormalActionNoise(np.zeros(1), np.ones(1))}, 40),
        ({"policy_kwargs": {"net_arch": {"pi": [8], "qf": [8, 4, 8]}, "n_critics": 3}}, 40),
        ({"learning_starts": 0, "episode_length": 20, "train_freq": 1, "buffer_size": 1e3}, 80),
        ({"mixed_precision": True}, 40),
    ],
)
def test_run(changes, n_updates):
    model = tiny_model(**changes)
    before = act(model)
    assert model.learn(80, progress_bar=True)._n_updates == n_updates
    assert not np.allclose(act(model), before)
    assert np.abs(model.replay_buffer.actions).max() <= 1


@pytest.mark.slow
def test_defaults_work_from_an_id():
    model = RAMUSafe("MlpPolicy", "rwrl/cartpole-swingup-v0").learn(300)
    assert model._n_updates > 0
    # The first policy; uniform gives 0.58.
    assert model.replay_buffer.actions[:300].std() == pytest.approx(0.48, abs=0.05)


def test_one_update_per_transition_with_several_envs():
    assert tiny_model(make_vec_env(Dial, 4), train_freq=5).learn(100)._n_updates == 60


def test_deterministic():
    assert_same_state(tiny_model(seed=3).learn(100), tiny_model(seed=3).learn(100))
    assert not np.allclose(act(tiny_model(seed=3).learn(100)), act(tiny_model(seed=4).learn(100)))


def test_predict_shapes_and_sampling():
    model = tiny_model()
    assert model.predict(OBSERVATIONS[0])[0].shape == (1,)
    assert model.predict(OBSERVATIONS)[0].shape == (6, 1)
    assert not np.array_equal(model.predict(OBSERVATIONS)[0], model.predict(OBSERVATIONS)[0])


@pytest.mark.parametrize("deterministic", [False, True])
@pytest.mark.parametrize("observation", [OBSERVATIONS[0], OBSERVATIONS[:1].astype(float)])
def test_the_quick_path_for_one_observation_gives_what_sb3s_does(observation, deterministic):
    policy = (
        tiny_model(gym.wrappers.RescaleAction(Dial(dials=2), 0, 5), cost_budget=[3, 9])
        .learn(80)
        .policy
    )
    actions = []
    for predict in (type(policy).predict, BasePolicy.predict):
        th.manual_seed(0)
        actions.append(predict(policy, observation, deterministic=deterministic)[0])
    np.testing.assert_allclose(*actions, atol=1e-5, strict=True)


def test_train_and_eval_mode_act_alike_and_acting_changes_nothing():
    model = tiny_model().learn(80)
    before, actions = state_of(model), []
    for mode in (True, False):
        model.policy.set_training_mode(mode)
        actions.append(model.policy(th.as_tensor(OBSERVATIONS), deterministic=True))
    th.testing.assert_close(*actions, rtol=0, atol=0)
    model.gradient_steps = 0
    th.testing.assert_close(
        state_of(model.learn(60, reset_num_timesteps=False)), before, rtol=0, atol=0
    )


@pytest.mark.parametrize("in_memory", [False, True])
def test_save_load(tmp_path, in_memory):
    model = tiny_model(
        risk_measure=lambda u: u**0.5, learning_rate=lambda left: 1e-3 * left, mixed_precision=True
    ).learn(80)
    path = io.BytesIO() if in_memory else tmp_path / "new" / "model"
    model.save(path)
    loaded = RAMUSafe.load(path)
    assert_same_state(model, loaded)
    np.testing.assert_array_equal(act(loaded), act(model))
    assert loaded.lr_schedule(0.5) == 5e-4
    assert loaded._replay_buffer is None
    assert RAMUSafe.load(path, cost_budget=3, tau=0.5).cost_budget == 3
    model.save(tmp_path / "all", include=["replay_buffer"])
    assert RAMUSafe.load(tmp_path / "all").replay_buffer.size() == 80


def test_save_load_policy_alone_and_set_parameters(tmp_path):
    model = tiny_model().learn(80)
    model.policy.save(tmp_path / "policy.pt")
    np.testing.assert_array_equal(act(RAMUPolicy.load(tmp_path / "policy.pt")), act(model))
    other = tiny_model(seed=1)
    assert not np.array_equal(act(other), act(model))
    other.set_parameters(model.get_parameters())
    np.testing.assert_array_equal(act(other), act(model))
    other.policy.load_from_vector(np.zeros_like(model.policy.parameters_to_vector()))
    assert not act(other).any()


def test_dict_env(tmp_path):
    env = dict_dial()
    model = tiny_model(env, "MultiInputPolicy", unperturbed=["tiny"]).learn(80)
    assert model._perturbable.sum() == 2  # the entries of "huge"
    model.save(tmp_path / "model")
    observation, _ = env.reset()
    expected, _ = model.predict(observation, deterministic=True)
    np.testing.assert_array_equal(
        RAMUSafe.load(tmp_path / "model").predict(observation, deterministic=True)[0], expected
    )


def test_stock_callbacks(tmp_path):
    callbacks = [
        CheckpointCallback(40, str(tmp_path), save_replay_buffer=True),
        EvalCallback(Monitor(Dial()), eval_freq=40, best_model_save_path=str(tmp_path), verbose=0),
        StopTrainingOnMaxEpisodes(5),
    ]
    assert tiny_model().learn(1000, callbacks).num_timesteps == 100
    loaded = RAMUSafe.load(tmp_path / "rl_model_80_steps")
    loaded.load_replay_buffer(tmp_path / "rl_model_replay_buffer_80_steps")
    assert loaded.replay_buffer.size() == 79
    assert (tmp_path / "best_model.zip").exists()


def test_logs_and_schedule(tmp_path):
    model = tiny_model(
        Dial(dials=2), cost_budget={"a": 0, "b": 60}, learning_rate=lambda left: left * 1e-3
    )
    model.set_logger(configure(str(tmp_path), ["csv"]))
    model.learn(200, log_interval=1)
    with open(tmp_path / "progress.csv") as file:
        last = {key: float(value) for key, value in list(csv.DictReader(file))[-1].items()}
    assert last["train/learning_rate"] == pytest.approx(1e-4)
    assert last["train/cost_threshold/b"] == pytest.approx(60 / 20 / (1 - 0.8), rel=0.02)
    assert (last["train/cost_update_share/a"], last["train/cost_update_share/b"]) == (1, 0)
    assert last["rollout/ep_cost_mean/a"] == pytest.approx(
        model.replay_buffer.costs[:, 0, 0].sum() / 10
    )
    assert 0 < last["train/cost_estimate/b"] < last["train/cost_threshold/b"]


def test_tensorboard(tmp_path):
    tiny_model(tensorboard_log=str(tmp_path)).learn(100, log_interval=1)
    tags = EventAccumulator(str(tmp_path / "RAMU_1")).Reload().Tags()["scalars"]
    names = "cost_estimate cost_threshold cost_update_share temperature penalty_temperature kl_mean kl_std dual_mean dual_std"
    assert {"rollout/ep_cost_mean", *(f"train/{name}" for name in names.split())} <= set(tags)
