"""Nothing is lost: saving, resuming, signals, kills and damaged files."""

import errno
import json
import multiprocessing
import os
import pickle
import random
import resource
import signal
import time
import tracemalloc
import zipfile

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.callbacks import ConvertCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize
from toys import Dial, Edit, assert_same_state, tiny_model

from sb3_ramu import RAMUSafe
from sb3_ramu.callbacks import SafeCheckpointCallback

# Spares each child the seconds that importing torch takes.
FORK = multiprocessing.get_context("fork")
pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")


def randomised_cartpole():
    return gym.make(
        "rwrl/cartpole-swingup-v0", action_repeat=50, perturb={"pole_length": (0.8, 1.2)}
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "changes"),
    [
        (Dial, {}),
        (
            randomised_cartpole,
            {"target": "otp", "constraint_rule": "lagrangian", "adversary_prob": 0.2},
        ),
        (lambda: make_vec_env(Dial, 2), {"budget_calibration": 0.5, "buffer_size": 100}),
    ],
)
def test_resumed_run_equals_an_unbroken_one(make, changes, tmp_path):
    unbroken = tiny_model(make(), **changes).learn(160)
    tiny_model(make(), **changes).learn(80).save_checkpoint(tmp_path / "checkpoint")
    np.random.seed(99)
    resumed = RAMUSafe.load_checkpoint(tmp_path / "checkpoint", make()).learn(
        80, reset_num_timesteps=False
    )
    assert_same_state(resumed, unbroken)
    np.testing.assert_array_equal(
        resumed.replay_buffer.observations, unbroken.replay_buffer.observations
    )
    np.testing.assert_array_equal(resumed._budget_keeper.factors, unbroken._budget_keeper.factors)


def test_resuming_mid_episode_starts_a_new_episode(tmp_path):
    first = tiny_model(train_freq=10).learn(70)
    first.save_checkpoint(tmp_path / "checkpoint")
    resumed = RAMUSafe.load_checkpoint(tmp_path / "checkpoint", Dial()).learn(
        40, reset_num_timesteps=False
    )
    assert [episode.length for episode in resumed._experience.recent] == [20] * 5
    observations = resumed.replay_buffer.observations[:110, 0, 0]
    assert len(set(observations)) == 110  # not the first episodes over again


@pytest.mark.slow
def test_a_model_loaded_without_its_buffer_collects_before_it_updates(tmp_path):
    model = tiny_model(cost_budget=99).learn(400)
    model.save(tmp_path / "model")
    loaded = RAMUSafe.load(tmp_path / "model", Dial()).learn(40, reset_num_timesteps=False)
    assert_same_state(loaded, model)
    loaded.learn(100, reset_num_timesteps=False)
    assert loaded._n_updates == model._n_updates + 100
    rewards = [episode["r"] for episode in loaded.ep_info_buffer]
    assert np.mean(rewards[-7:]) >= 0.95 * np.mean(rewards[-10:-7]) > 14


def test_a_fresh_model_takes_its_statistics_from_a_loaded_buffer(tmp_path):
    model, fresh = tiny_model().learn(100), tiny_model()
    model.save_replay_buffer(tmp_path / "buffer")
    assert (tmp_path / "buffer.pkl").stat().st_size < 10_000  # only the filled rows
    fresh.load_replay_buffer(tmp_path / "buffer")
    fresh.train(1, 32)
    np.testing.assert_allclose(fresh.policy.value_scales, model.policy.value_scales, rtol=1e-5)
    with pytest.raises(ValueError, match="Load its own"):
        tiny_model(cost_budget={"a": 1}).load_replay_buffer(tmp_path / "buffer")


def test_loading_to_act_allocates_no_buffer(tmp_path):
    tiny_model(buffer_size=10**7).save(tmp_path / "model")
    tracemalloc.start()
    RAMUSafe.load(tmp_path / "model", Dial()).predict(np.zeros(2))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**7


def train_on(path):
    model = RAMUSafe.load_checkpoint(path, Dial())
    model.learn(10**6, SafeCheckpointCallback(path, save_freq=20), reset_num_timesteps=False)


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.0005)


@pytest.mark.slow
def test_survives_kill_9_at_20_random_moments(tmp_path):
    path, moments, steps, torn_writes = tmp_path / "checkpoint.zip", random.Random(0), 60, 0
    tiny_model(gradient_steps=2).learn(steps).save_checkpoint(path)
    for kill in range(20):
        child = FORK.Process(target=train_on, args=(path,))
        child.start()
        partial = tmp_path / f".checkpoint.zip.{child.pid}.partial"
        time.sleep(moments.uniform(0, 0.3))
        if kill % 2:
            wait_until(partial.exists)
        child.kill()
        child.join()
        assert child.exitcode == -signal.SIGKILL
        torn_writes += partial.exists()
        model = RAMUSafe.load_checkpoint(path, Dial())
        assert model.replay_buffer.size() == min(model.num_timesteps, 5000) >= min(steps, 5000)
        steps = model.num_timesteps
    assert torn_writes >= 3
    assert steps > 60
    assert_same_state(model, tiny_model(gradient_steps=2).learn(steps))
    model.save_checkpoint(path)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "error"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, SystemExit)]
)
def test_a_signal_saves_before_exit(number, error, tmp_path):
    handler = signal.getsignal(number)
    model = tiny_model(
        Edit(Dial(), lambda _, count: os.kill(os.getpid(), number) if count == 65 else None)
    )
    with pytest.raises(error):
        model.learn(1000, SafeCheckpointCallback(tmp_path / "checkpoint"))
    assert signal.getsignal(number) is handler
    assert_same_state(
        RAMUSafe.load_checkpoint(tmp_path / "checkpoint", Dial()).learn(
            40, reset_num_timesteps=False
        ),
        tiny_model().learn(120),
    )


def test_a_signal_that_kills_the_env_workers_too_still_saves(tmp_path):
    env = SubprocVecEnv([Dial, Dial], "fork")

    def preempt(local_variables, _):
        if local_variables["self"].num_timesteps == 50:
            for pid in (*(process.pid for process in env.processes), os.getpid()):
                os.kill(pid, signal.SIGTERM)
            env.processes[0].join()
        return True

    with pytest.raises(SystemExit):
        tiny_model(env).learn(
            1000, [ConvertCallback(preempt), SafeCheckpointCallback(tmp_path / "checkpoint")]
        )
    assert RAMUSafe.load(tmp_path / "checkpoint").num_timesteps == 50


def test_a_non_finite_update_stops_and_leaves_the_last_good_checkpoint(tmp_path):
    def explode(batch, value):
        return batch.rewards / (batch.rewards.max() < 100), batch.costs

    env = Edit(Dial(), lambda _, count: {"reward": 1000.0} if count > 80 else {})
    model, path = tiny_model(env, target=explode), tmp_path / "checkpoint"
    with pytest.raises(FloatingPointError, match=r"step 100.*non-finite"):
        model.learn(200, SafeCheckpointCallback(path, save_freq=20))
    with pytest.raises(FloatingPointError, match="left as it was"):
        model.save_checkpoint(path)
    assert_same_state(RAMUSafe.load(path), tiny_model(target=explode).learn(80))


def test_a_full_disk_leaves_the_previous_checkpoint(tmp_path):
    model, path = tiny_model().learn(60), tmp_path / "checkpoint.zip"
    model.save_checkpoint(path)
    before, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)

    def save_with_no_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2, limits[1]))
        try:
            model.learn(20).save_checkpoint(path)
        except OSError as error:
            os._exit(error.errno)

    child = FORK.Process(target=save_with_no_room)
    child.start()
    child.join()
    assert child.exitcode == errno.EFBIG
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], before)


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as archive:
        entries = {entry: archive.read(entry) for entry in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for entry, content in (entries | {name: change(entries[name])}).items():
            archive.writestr(entry, content)


def test_damaged_and_newer_files_say_so(tmp_path, monkeypatch):
    model, path, buffer = tiny_model().learn(60), tmp_path / "model.zip", tmp_path / "buffer.pkl"
    model.save(path)
    model.save_replay_buffer(buffer)
    with pytest.raises(ValueError, match="not a checkpoint"):
        RAMUSafe.load_checkpoint(path, Dial())
    with pytest.raises(FileNotFoundError, match=r"Did you mean 'model\.zip'"):
        RAMUSafe.load(tmp_path / "modle.zip")
    with pytest.raises(ValueError, match="Did you mean 'cost_budget'"):
        RAMUSafe.load(path, cost_budgit=1)
    with pytest.raises(ValueError, match="cannot change on loading"):
        RAMUSafe.load(path, target="otp")
    for file, load in ((path, RAMUSafe.load), (buffer, model.load_replay_buffer)):
        file.write_bytes(file.read_bytes()[:-200])
        with pytest.raises(ValueError, match="truncated"):
            load(file)

    model.save_checkpoint(path)
    rewrite(
        path,
        "progress.pkl",
        lambda content: pickle.dumps(pickle.loads(content) | {"format_version": 2}),
    )
    with pytest.raises(ValueError, match="newer format 2"):
        RAMUSafe.load_checkpoint(path, Dial())
    rewrite(path, "data", lambda content: json.dumps(json.loads(content) | {"sb3_ramu_format": 99}))
    with pytest.raises(ValueError, match="newer format 99"):
        RAMUSafe.load(path)
    with monkeypatch.context() as patch:
        patch.setattr("sb3_ramu.buffers.BUFFER_FORMAT", 99)
        model.save_replay_buffer(buffer)
    with pytest.raises(ValueError, match="newer format 99"):
        model.load_replay_buffer(buffer)


@pytest.mark.parametrize(
    "env", [Dial(fail_at=175), Edit(Dial(), lambda _, count: count == 175 and {"reward": np.nan})]
)
def test_an_env_that_fails_late_leaves_a_checkpoint_to_go_on_from(env, tmp_path):
    with pytest.raises((RuntimeError, ValueError), match=r"broke|nan"):
        tiny_model(env, gradient_steps=1).learn(200, SafeCheckpointCallback(tmp_path / "run"))
    model = RAMUSafe.load_checkpoint(tmp_path / "run", Dial())
    assert model.replay_buffer.size() == 174
    assert model.learn(20, reset_num_timesteps=False).replay_buffer.size() == 194


def test_a_checkpoint_that_cannot_be_written_names_its_file(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(RAMUSafe, "save_checkpoint", full)
    with pytest.raises(OSError, match=r"No space left.*run\.zip"):
        tiny_model().learn(60, SafeCheckpointCallback(tmp_path / "run", save_freq=20))


def test_a_model_goes_on_under_a_vec_normalize_that_it_was_saved_without(tmp_path):
    tiny_model().learn(30).save(tmp_path / "model")
    model = RAMUSafe.load(tmp_path / "model", VecNormalize(DummyVecEnv([Dial])), force_reset=False)
    assert np.abs(model.learn(20, reset_num_timesteps=False).replay_buffer.observations).max() <= 1
