"""Checkpoints: one zip file that is a saved model, plus the replay buffer and every random generator's state."""

import pickle
import random
import zipfile
from typing import Any

import gymnasium as gym
import numpy as np
import torch as th
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from sb3_ramu.buffers import CostReplayBuffer
from sb3_ramu.data.spaces import flatten
from sb3_ramu.saving import formats
from sb3_ramu.utils.files import PathLike, check_format_version, existing_path
from sb3_ramu.utils.validation import InputError

CHECKPOINT_FORMAT = 1


class ResetRecorder(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Remembers the random state before each reset. A VecEnv resets at once, so afterwards is too late to ask."""

    def __init__(self, env: gym.Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self.state_before_reset: Any = None

    def reset(self, **kwargs: Any) -> tuple[Any, dict[str, Any]]:
        generator = getattr(self.np_random, "bit_generator", None)
        self.state_before_reset = None if generator is None else generator.state
        return self.env.reset(**kwargs)


def record_resets(env: VecEnv) -> list[ResetRecorder]:
    """The recorder of each environment in this process, inserted under its Monitor if it has none yet."""
    if not isinstance(env.unwrapped, DummyVecEnv):
        return []
    recorders = []
    for monitor in env.unwrapped.envs:
        if isinstance(monitor, Monitor):
            if not isinstance(monitor.env, ResetRecorder):
                monitor.env = ResetRecorder(monitor.env)
            recorders.append(monitor.env)
    return recorders


def save(model: OffPolicyAlgorithm, path: PathLike) -> None:
    at_boundary = model._last_obs is not None and bool(np.all(model._last_episode_starts))
    progress = {
        "format_version": CHECKPOINT_FORMAT,
        "python": random.getstate(),
        "numpy": np.random.get_state(),
        "torch": th.get_rng_state().numpy(),
        "cuda": th.cuda.get_rng_state(model.device).numpy() if model.device.type == "cuda" else None,
        "observations": model._last_obs,
        "envs": [recorder.state_before_reset for recorder in record_resets(model.env)] if model.env and at_boundary else [],
    }
    with formats.open_for_saving(path, ".zip") as file:
        model.save(file)
        with zipfile.ZipFile(file, "a") as archive:
            for name, content in (("progress.pkl", progress), ("replay_buffer.pkl", model.replay_buffer)):
                with archive.open(name, "w", force_zip64=True) as entry:
                    pickle.dump(content, entry, protocol=5)


def is_checkpoint(path: PathLike) -> bool:
    with zipfile.ZipFile(existing_path(path, ".zip")) as archive:
        return "progress.pkl" in archive.namelist()


def restore(model: OffPolicyAlgorithm, path: PathLike) -> CostReplayBuffer:
    """Put back the episodes and random state of a model that was just loaded from `path`. Returns its buffer."""
    assert model.env is not None
    if not is_checkpoint(path):
        raise InputError(f"{path} is a saved model, not a checkpoint. Open it with RAMUSafe.load.")
    try:
        with zipfile.ZipFile(existing_path(path, ".zip")) as archive:
            progress = pickle.loads(archive.read("progress.pkl"))
            check_format_version(str(path), progress["format_version"], CHECKPOINT_FORMAT)
            with archive.open("replay_buffer.pkl") as entry:
                buffer = formats.read_buffer(entry)  # type: ignore[arg-type]
    except zipfile.BadZipFile as error:
        raise formats.damaged(path, "a checkpoint") from error

    model._last_obs = progress["observations"]
    if not _repeat_last_reset(model.env, model._last_obs, progress["envs"]):
        model._last_obs = None
        if model.seed is not None:  # new episodes, not those that the run began with
            model.env.seed((model.seed + model.num_timesteps) % 2**31)
    random.setstate(progress["python"])
    np.random.set_state(progress["numpy"])
    th.set_rng_state(th.from_numpy(progress["torch"].copy()))
    if progress["cuda"] is not None and model.device.type == "cuda":
        th.cuda.set_rng_state(th.from_numpy(progress["cuda"].copy()), model.device)
    return buffer


def _repeat_last_reset(env: VecEnv, observations: Any, states: list[Any]) -> bool:
    """Start the episodes that had just begun at the checkpoint. Returns whether they are the same ones."""
    recorders = record_resets(env)
    if not len(states) == len(recorders) == env.num_envs or None in states:
        return False
    env.reset()  # uses up the seed that loading set
    for recorder, state in zip(recorders, states, strict=True):
        generator = getattr(recorder.np_random, "bit_generator", None)
        if type(generator).__name__ != state["bit_generator"]:
            return False
        recorder.np_random.bit_generator.state = state
    return np.array_equal(flatten(env.observation_space, env.reset()), flatten(env.observation_space, observations))
