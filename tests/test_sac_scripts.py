"""What a script written for SAC relies on."""

import copy
import os
import stat
import threading

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from stable_baselines3.common.callbacks import EvalCallback, StopTrainingOnNoModelImprovement
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import configure
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize
from toys import Dial, Edit, assert_same_state, dict_dial, tiny_model

from sb3_ramu import RAMUSafe, evaluate_safety, sweep
from sb3_ramu.buffers import CostReplayBuffer
from sb3_ramu.callbacks import SafeEvalCallback
from sb3_ramu.common.utils import machine
from sb3_ramu.common.utils.files import write_bytes


def shifted(offset=300):
    return gym.wrappers.TransformObservation(
        Dial(), lambda x: x + offset, gym.spaces.Box(0, 999, (2,))
    )


@pytest.mark.slow
@pytest.mark.parametrize("through", ["dict", "file", "format 1"])
def test_set_parameters_carries_the_normaliser(through, tmp_path):
    teacher, pupil = tiny_model(shifted()).learn(400), tiny_model(shifted(280), learning_rate=0.0)
    teacher.save(tmp_path / "teacher")
    parameters = teacher.get_parameters()
    if through == "format 1":
        parameters["policy"] = {
            name: value for name, value in parameters["policy"].items() if "normalizer" not in name
        }
    pupil.set_parameters(str(tmp_path / "teacher") if through == "file" else parameters)
    assert pupil.learn(60).policy.observation_mean.min() > 295


def test_short_runs_that_never_update_say_why(tmp_path):
    tiny_model().learn(60).save(tmp_path / "model")
    for reset in (False, True):
        model = RAMUSafe.load(tmp_path / "model", Dial())
        with pytest.warns(UserWarning, match="made no update"):
            model.learn(20, reset_num_timesteps=reset)


def test_the_buffer_keeps_sb3s_contract_and_feeds_the_normaliser():
    model = tiny_model(cost_budget={"a": 1}, episode_length=4)
    rows = np.arange(10, dtype=np.float32).reshape(5, 1, 2)
    infos = [[{"costs": {"a": 3.0}}]] * 5
    model.replay_buffer.extend(
        rows, rows + 2, np.zeros((5, 1, 1)), np.ones((5, 1)), np.zeros((5, 1)), infos
    )
    samples = model.replay_buffer.sample(7)
    assert (samples.costs.tolist(), samples.rewards.shape, samples.dones.shape) == (
        [[3]] * 7,
        (7, 1),
        (7, 1),
    )
    model.train(1, 8)
    assert model.policy.observation_mean.tolist() == [4, 5]
    with pytest.raises(ValueError, match="has no 'costs'"):
        model.replay_buffer.add(rows[0], rows[0], np.zeros(1), np.ones(1), np.zeros(1), [{}])

    env = make_vec_env(dict_dial)
    alone, observation = CostReplayBuffer(9, env.observation_space, env.action_space), env.reset()
    alone.add(observation, observation, np.zeros((1, 1)), np.ones(1), np.zeros(1), [{"cost": 2}])
    assert (alone.sample(1).costs.item(), alone.sample(1).observations.max()) == (2, 5e6)


@pytest.mark.parametrize("n_envs", [1, 2])
def test_n_step_returns_stop_at_episode_ends_resets_and_the_newest_row(n_envs):
    def counting():
        return Edit(
            Dial(5, terminates=True), lambda step, _: {"reward": 1.0, "info": {"cost": 2.0}}
        )

    model = tiny_model(make_vec_env(counting, n_envs), train_freq=1, buffer_size=12 * n_envs)
    # Holds steps 3 4 | 0 1 2 | 0 1 2 3 4 | 0 1.
    buffer = model.learn(13 * n_envs).learn(7 * n_envs).replay_buffer
    batch = buffer.sample_batch(2000, 0.5, None, n_steps=3)
    times = (5 * th.stack([batch.observations[:, 1], batch.next_observations[:, 1]], 1)).round()
    assert set(map(tuple, times.tolist())) == {
        (0, 3),
        (1, 4),
        (2, 5),
        (3, 5),
        (4, 5),
        (1, 3),
        (2, 3),
        (0, 2),
        (1, 2),
    }
    steps = times[:, 1] - times[:, 0]
    th.testing.assert_close(batch.rewards, 2 - 2 * 0.5**steps)
    th.testing.assert_close(batch.costs[:, 0], 2 * batch.rewards)
    th.testing.assert_close(batch.discounts, 0.5**steps * (times[:, 1] < 5))


@pytest.mark.parametrize("activation", [th.nn.ReLU, th.nn.Tanh, th.nn.SiLU])
@pytest.mark.parametrize("net_arch", [[], {"pi": [4], "qf": [8, 8]}])
def test_network_settings(activation, net_arch, tmp_path):
    networks = {
        "net_arch": net_arch,
        "activation_fn": activation,
        "log_std_init": -3,
        "share_features_extractor": False,
    }
    model = tiny_model(policy_kwargs=networks, n_steps=3, ent_coef="auto").learn(60)
    model.save(tmp_path / "model")
    observations = np.random.default_rng(0).normal(size=(9, 2)).astype(np.float32)
    loaded = RAMUSafe.load(tmp_path / "model")
    th.manual_seed(0)
    collected = model.policy.sample_actions(model.actor, observations)
    th.manual_seed(0)
    np.testing.assert_allclose(loaded.predict(observations)[0], collected, atol=1e-5)
    assert type(loaded.actor.function.mlp.activation) is activation


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "policy"), [(shifted, "MlpPolicy"), (dict_dial, "MultiInputPolicy")]
)
def test_vec_normalize_changes_nothing_but_what_predict_takes(make, policy, tmp_path):
    keys = {"norm_obs_keys": ["huge"]} if make is dict_dial else {}
    env = VecNormalize(make_vec_env(make), **keys)
    plain, model = tiny_model(make(), policy).learn(100), tiny_model(env, policy).learn(100)
    assert_same_state(model, plain, rtol=1e-3, atol=1e-3)
    model.save_checkpoint(tmp_path / "model")
    loaded, raw = RAMUSafe.load(tmp_path / "model"), env.get_original_obs()
    expected = plain.predict(raw, deterministic=True)[0]
    for trained in (model, loaded):
        np.testing.assert_allclose(
            trained.predict(env.normalize_obs(raw), deterministic=True)[0], expected, atol=1e-3
        )
        for run in (
            lambda m: evaluate_safety(m, make(), 2, seed=0),
            lambda m: sweep(m, make, "action_noise", [0], n_eval_episodes=2).results[0],
        ):
            np.testing.assert_allclose(run(trained).costs, run(plain).costs, rtol=1e-2)
    unbroken = tiny_model(VecNormalize(make_vec_env(make), **keys), policy).learn(140)
    resumed = RAMUSafe.load_checkpoint(tmp_path / "model", VecNormalize(make_vec_env(make), **keys))
    assert_same_state(resumed.learn(40, reset_num_timesteps=False), unbroken)


def test_a_reward_in_an_array_and_an_action_with_equal_bounds():
    env = Edit(Dial(dials=2), lambda step, _: {"reward": np.array([step["reward"]])})
    env.action_space = gym.spaces.Box(np.float32([-1, 0.5]), np.float32([1, 0.5]))
    model = tiny_model(env, cost_budget=[9, 99]).learn(60)
    action, _ = model.predict(np.zeros(2))
    assert action[1] == 0.5
    assert np.isfinite(model.policy.action_values(np.zeros(2), action)[0]).all()
    with pytest.raises(ValueError, match="reward must be one number"):
        tiny_model(Edit(Dial(), lambda *_: {"reward": np.ones(2)})).learn(5)


def test_safe_eval_callback_stands_in_and_counts_less_cost_as_progress(tmp_path):
    costs = iter([50, 40, 30, 20, 20, 20, 20])
    env = Edit(Dial(1), lambda *_: {"info": {"cost": next(costs), "is_success": True}})
    callback = SafeEvalCallback(
        env, None, StopTrainingOnNoModelImprovement(1), 1, 10, str(tmp_path), None, True
    )
    model = tiny_model().learn(1000, callback)
    assert (
        callback.evaluations_timesteps
        == [10, 20, 30, 40, 50, 60]
        == list(range(10, model.num_timesteps + 1, 10))
    )
    assert np.load(tmp_path / "evaluations.npz")["successes"].all()
    assert set(vars(EvalCallback(Dial()))) <= set(vars(callback))


@pytest.mark.parametrize("kind", [EvalCallback, SafeEvalCallback])
def test_evaluating_on_the_training_env_warns(kind):
    env = Dial()
    with pytest.warns(UserWarning, match="evaluates on the training env"):
        tiny_model(env).learn(20, [kind(env)])


def test_evaluating_between_runs_does_not_merge_episodes():
    env = Dial()
    model = tiny_model(env, train_freq=10).learn(30)
    evaluate_safety(model, env, 1)
    assert [
        episode.length for episode in model.learn(20, reset_num_timesteps=False)._experience.recent
    ] == [20, 20]


def test_long_constraint_names_log(capsys):
    names = [f"temperature_of_the_winding_in_motor_number_{number}" for number in (1, 2)]
    env = Edit(Dial(), lambda *_: {"info": {"costs": dict.fromkeys(names, 1.0)}})
    model = tiny_model(env, cost_budget=dict.fromkeys(names, 99))
    model.set_logger(configure(None, ["stdout"]))
    model.learn(80, SafeEvalCallback(copy.deepcopy(env), eval_freq=80, n_eval_episodes=1))
    assert f"mean_cost/{names[1]}" in capsys.readouterr().out


@pytest.mark.parametrize(("repeat", "steps"), [(1, 1000), (10, 100)])
def test_a_tasks_spec_states_its_time_limit(repeat, steps):
    assert (
        gym.make("rwrl/cartpole-swingup-v0", action_repeat=repeat).spec.max_episode_steps == steps
    )


def test_a_write_keeps_the_mode_and_goes_through_a_pipe(tmp_path):
    private, pipe, received = tmp_path / "private", tmp_path / "pipe", []
    private.touch(0o600)
    write_bytes(private, b"new")
    os.mkfifo(pipe)
    reader = threading.Thread(target=lambda: received.append(pipe.read_bytes()), daemon=True)
    reader.start()
    tiny_model().save(pipe)
    reader.join(10)
    assert (stat.S_IMODE(private.stat().st_mode), pipe.is_fifo(), received[0][:2]) == (
        0o600,
        True,
        b"PK",
    )


@pytest.mark.parametrize(
    "files",
    [
        {"memory.max": "4096", "cpu.max": "50000 100000"},
        {
            "memory/memory.limit_in_bytes": "4096",
            "cpu/cpu.cfs_quota_us": "50000",
            "cpu/cpu.cfs_period_us": "100000",
        },
    ],
)
def test_a_containers_limits_count(files, tmp_path, monkeypatch):
    for name, text in files.items():
        write_bytes(tmp_path / name, text.encode())
    monkeypatch.setattr(machine, "CGROUP", tmp_path)
    assert (machine.memory_limit(), machine.available_cores()) == (4096, 1)


def test_the_actor_can_be_called_as_a_module():
    model, observations = tiny_model().learn(100), np.float32([[0.5, 0], [-0.5, 0]])
    actions = model.policy.actor(th.as_tensor(observations), deterministic=True).detach()
    np.testing.assert_allclose(
        actions, model.predict(observations, deterministic=True)[0], atol=1e-6
    )


def test_the_evaluation_callback_takes_the_monitors_reward():
    env = gym.wrappers.TransformReward(Monitor(Dial()), lambda reward: 0.01 * reward)
    tiny_model().learn(
        20, callback := SafeEvalCallback(env, eval_freq=20, n_eval_episodes=2, verbose=0)
    )
    assert callback.last_mean_reward == pytest.approx(10, abs=2)


def test_it_resumes_under_a_new_vec_normalize():
    model = tiny_model().learn(60)
    model.set_env(VecNormalize(model.get_env()), force_reset=False)
    assert model.learn(60, reset_num_timesteps=False).num_timesteps == 120


def test_a_vec_env_with_no_attributes_trains():
    class Sealed(DummyVecEnv):
        def get_attr(self, attr_name, indices=None):
            if attr_name != "render_mode":
                raise NotImplementedError
            return [None] * self.num_envs

    assert tiny_model(Sealed([Dial] * 2)).learn(120)._n_updates > 0
