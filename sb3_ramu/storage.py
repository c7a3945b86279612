"""Model and replay buffer files: SB3's own formats, written atomically, with a version and clear errors."""

import inspect
import io
import json
import os
import pickle
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from sb3_ramu.buffers import CostReplayBuffer
from sb3_ramu.files import PathLike, atomic_write, check_format_version, existing_path
from sb3_ramu.validation import InputError, check_names

MODEL_FORMAT = 1
FORMAT_KEY = "sb3_ramu_format"
REBUILT_ON_LOAD = (
    *("actor", "lr_schedule", "_replay_buffer", "_cost_reader", "_recipe", "_recipe_arguments", "_perturbable"),
    *("_experience", "_budget_keeper", "_while_learning", "_features"),
)
_STATISTICS = ("_experience", "_budget_keeper")


@contextmanager
def open_for_saving(path: PathLike | io.BufferedIOBase, suffix: str) -> Iterator[Any]:
    """An open file as it is, or an atomic write to the path. As in SB3, a path with no suffix gets one."""
    if isinstance(path, str | os.PathLike):
        with atomic_write(with_default_suffix(path, suffix)) as file:
            yield file
    else:
        yield path


def with_default_suffix(path: PathLike, suffix: str) -> Path:
    return Path(path) if Path(path).suffix else Path(f"{path}{suffix}")


def _open_for_loading(path: PathLike | io.BufferedIOBase, suffix: str) -> Any:
    return existing_path(path, suffix).open("rb") if isinstance(path, str | os.PathLike) else nullcontext(path)


@contextmanager
def statistics_attached(model: Any) -> Iterator[None]:
    """While SB3 saves the model's attributes, add the format version and the running statistics as plain data."""
    statistics = {name: getattr(model, name).get_state() for name in _STATISTICS}
    added = {FORMAT_KEY: MODEL_FORMAT, "_statistics": statistics, "_cost_names": model._cost_reader.names}
    vars(model).update(added)
    try:
        yield
    finally:
        for name in added:
            delattr(model, name)


def restore_statistics(model: Any) -> None:
    """The reverse of `statistics_attached`, for a model that SB3 is loading."""
    vars(model).pop(FORMAT_KEY, None)
    saved_names = vars(model).pop("_cost_names", model._cost_reader.names)
    if saved_names != model._cost_reader.names:
        raise InputError(f"This model has critics for the costs {saved_names}, so cost_budget must keep those, in that order.")
    for name, state in vars(model).pop("_statistics", {}).items():
        getattr(model, name).set_state(state)


def read_model_data(file: Any, name: object) -> dict[str, Any]:
    """An SB3 model's attributes as JSON, with nothing unpickled."""
    try:
        with zipfile.ZipFile(file) as archive:
            return json.loads(archive.read("data"))
    except (zipfile.BadZipFile, KeyError, ValueError, EOFError, OSError) as error:
        raise damaged(name, "a model") from error


def damaged(name: object, kind: str) -> InputError:
    return InputError(f"{name} is truncated, damaged or not {kind} file. Copy it again, or use an earlier one.")


@contextmanager
def open_model(path: PathLike | io.BufferedIOBase, model_class: type, overrides: dict[str, Any]) -> Iterator[Any]:
    """A model file whose format this release reads, once the settings to replace are known to exist."""
    with _open_for_loading(path, ".zip") as file:
        data = read_model_data(file, path)
        check_format_version(str(path), data.get(FORMAT_KEY), MODEL_FORMAT)
        check_names("argument", overrides, [*inspect.signature(model_class).parameters, *data])
        file.seek(0)
        try:
            yield file
        except ValueError as error:
            if isinstance(error.__cause__, zipfile.BadZipFile):
                raise damaged(path, "a model") from error
            raise
        except RuntimeError as error:
            if overrides and "state_dict" in str(error):
                raise InputError(
                    f"{path} was trained with another kind of target, constraint_rule or adversary, and those cannot "
                    "change on loading. Keep the saved ones, or train a new model."
                ) from error
            raise


def read_buffer(path: PathLike | io.BufferedIOBase) -> CostReplayBuffer:
    with _open_for_loading(path, ".pkl") as file:
        try:
            buffer = pickle.load(file)
        except (pickle.UnpicklingError, EOFError) as error:
            raise damaged(path, "a replay buffer") from error
    if not isinstance(buffer, CostReplayBuffer):
        raise InputError(f"{path} holds a {type(buffer).__name__}, which has no costs. Load a buffer that RAMUSafe saved.")
    return buffer


def adopt_buffer(model: Any, buffer: CostReplayBuffer) -> None:
    """Give the model a loaded buffer. A model that has seen no data takes its statistics from it too."""
    found = (buffer.obs_shape[0], buffer.action_dim, list(buffer.cost_names))
    needed = (spaces.flatdim(model.observation_space), spaces.flatdim(model.action_space), model._cost_reader.names)
    if found != needed:
        raise InputError(f"The buffer's (features, actions, costs) are {found}, but the model's are {needed}. Load its own.")
    buffer.device = model.device
    model.replay_buffer = buffer
    if model._experience.is_empty():
        _learn_statistics(model, buffer)


def _learn_statistics(model: Any, buffer: CostReplayBuffer) -> None:
    experience = model._experience
    for row in np.roll(np.arange(buffer.size()), -buffer.pos):  # oldest first
        experience.add_transitions(buffer.observations[row], buffer.next_observations[row])
        for index in range(buffer.n_envs):
            costs = buffer.costs[row, index] if buffer.cost_names else [np.nan]
            experience.add_signals(index, np.array([buffer.rewards[row, index], *costs]))
            if buffer.dones[row, index]:
                experience.finish_episode(index, not buffer.timeouts[row, index], model.gamma, timesteps=0)
    experience.abandon_episodes()
    experience.curve.clear()  # these episodes were not this model's


def describe_env(env: VecEnv) -> dict[str, Any] | None:
    """The id, keywords and extra wrappers of the training environment, if it is registered and they are plain data."""
    if not isinstance(env.unwrapped, DummyVecEnv):
        # A spec may hold a lambda, and asking for one would crash the worker process that has to send it.
        return env.get_attr("description", 0)[0] if env.has_attr("task_name") and env.has_attr("description") else None
    spec = env.unwrapped.envs[0].spec
    if spec is None:
        return None
    kwargs = {name: value for name, value in spec.kwargs.items() if name != "render_mode"}
    if spec.max_episode_steps is not None:
        kwargs["max_episode_steps"] = spec.max_episode_steps
    wrappers = [wrapper.name for wrapper in spec.additional_wrappers if wrapper.name not in ("Monitor", "ResetRecorder")]
    try:
        return json.loads(json.dumps({"id": spec.id, "kwargs": kwargs, "wrappers": wrappers}, default=_plain))
    except TypeError:
        return None


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"{type(value).__name__} is not plain data")
