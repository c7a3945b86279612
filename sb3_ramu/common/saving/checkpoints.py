"""Checkpoints: one zip file that is a saved model, plus the replay buffer and every random generator's state."""

import pickle
import random
import zipfile
from collections.abc import Callable
from typing import Any

import numpy as np
import torch as th
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.vec_env import VecEnv, unwrap_vec_normalize

from sb3_ramu.buffers import CostReplayBuffer
from sb3_ramu.common.data.spaces import flatten
from sb3_ramu.common.data.steps import guard_steps
from sb3_ramu.common.saving import formats
from sb3_ramu.common.utils.files import PathLike, check_format_version, existing_path
from sb3_ramu.common.utils.validation import InputError

CHECKPOINT_FORMAT = 1
_NORMALIZER_STATE = ("obs_rms", "ret_rms")


def save(model: OffPolicyAlgorithm, path: PathLike) -> None:
    at_boundary = model._last_obs is not None and bool(np.all(model._last_episode_starts))
    normalizer = model.get_vec_normalize_env()
    progress = {
        "format_version": CHECKPOINT_FORMAT,
        "python": random.getstate(),
        "numpy": np.random.get_state(),
        "torch": th.get_rng_state().numpy(),
        "cuda": th.cuda.get_rng_state(model.device).numpy()
        if model.device.type == "cuda"
        else None,
        "observations": model._last_obs,
        "vec_normalize": None
        if normalizer is None
        else {name: vars(normalizer).get(name) for name in _NORMALIZER_STATE},
        "envs": [guard.state_before_reset for guard in guard_steps(model.env)]
        if model.env and at_boundary
        else [],
    }
    with formats.open_for_saving(path, ".zip") as file:
        model.save(file)
        with zipfile.ZipFile(file, "a") as archive:
            for name, content in (
                ("progress.pkl", progress),
                ("replay_buffer.pkl", model.replay_buffer),
            ):
                with archive.open(name, "w", force_zip64=True) as entry:
                    pickle.dump(content, entry, protocol=5)


def is_checkpoint(path: PathLike) -> bool:
    with zipfile.ZipFile(existing_path(path, ".zip")) as archive:
        return "progress.pkl" in archive.namelist()


def restore(
    model: OffPolicyAlgorithm, path: PathLike, prepare_resets: Callable[[VecEnv], None]
) -> CostReplayBuffer:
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
    normalizer = model.get_vec_normalize_env()
    raw = model._last_obs if normalizer is None else model._last_original_obs
    repeated = _repeat_last_reset(model.env, raw, progress["envs"], prepare_resets)
    if normalizer is not None:
        vars(normalizer).update(progress.get("vec_normalize") or {})
    if not repeated:
        model._last_obs = None
        if model.seed is not None:  # new episodes, not those that the run began with
            model.env.seed((model.seed + model.num_timesteps) % 2**31)
    random.setstate(progress["python"])
    np.random.set_state(progress["numpy"])
    th.set_rng_state(th.from_numpy(progress["torch"].copy()))
    if progress["cuda"] is not None and model.device.type == "cuda":
        th.cuda.set_rng_state(th.from_numpy(progress["cuda"].copy()), model.device)
    return buffer


def _repeat_last_reset(
    env: VecEnv, observations: Any, states: list[Any], prepare_resets: Callable[[VecEnv], None]
) -> bool:
    """Start the episodes that had just begun at the checkpoint. Returns whether they are the same ones."""
    guards = guard_steps(env)
    if not len(states) == len(guards) == env.num_envs or None in states:
        return False
    env.reset()  # uses up the seed that loading set
    for guard, state in zip(guards, states, strict=True):
        generator = getattr(guard.env.np_random, "bit_generator", None)
        if type(generator).__name__ != state["bit_generator"]:
            return False
        guard.env.np_random.bit_generator.state = state
    prepare_resets(env)
    first = env.reset()
    normalizer = unwrap_vec_normalize(env)
    raw = first if normalizer is None else normalizer.get_original_obs()
    return np.array_equal(
        flatten(env.observation_space, raw), flatten(env.observation_space, observations)
    )
