"""One way to ask any controller for actions: an SB3 model, an exported file, or a plain function."""

import copy
import inspect
import warnings
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv

from sb3_ramu.envs.system import has_attribute
from sb3_ramu.policies import RAMUPolicy
from sb3_ramu.utils.validation import InputError

NOISE_BLOCK = 128  # steps, drawn at a time


class Controller(Protocol):
    def act(self, observations: Any, state: Any, starts: np.ndarray, rows: Sequence[int]) -> tuple[np.ndarray, Any]:
        """The actions of a batch, and the state to pass back. Only `rows` are in use; `starts` marks new episodes."""


def check_controller(model: Any) -> Any:
    """A class stands for its instance."""
    if isinstance(model, type) and not hasattr(model, "predict"):
        try:
            model = model()
        except TypeError as error:
            raise InputError(
                f"The class {model.__name__} cannot be made with no arguments ({error}). Pass an instance."
            ) from None
    if not (hasattr(model, "predict") or callable(model)):
        raise InputError(
            "A controller is an SB3 model, an exported file, or a function from one observation to one action. "
            f"A {type(model).__name__} has no predict method, and cannot be called."
        )
    return model


def can_run_side_by_side(model: Any, deterministic: bool) -> bool:
    """Whether its actions in an episode are meant not to depend on which others share the batch."""
    if not hasattr(model, "predict"):
        try:
            copy.deepcopy(model)
        except Exception:  # it may hold anything
            return False
        return True
    if isinstance(model, BaseAlgorithm):
        return deterministic or _is_ours(model)
    return getattr(model, "is_deterministic", False) or (deterministic and hasattr(model, "is_deterministic"))


def controller_for(model: Any, env: VecEnv, deterministic: bool, seeds: Sequence[int] | None) -> Controller:
    """:param seeds: Of each row's episode, if each has its own."""
    if hasattr(model, "controller_on"):  # it is made of others
        return model.controller_on(env)
    if not hasattr(model, "predict"):
        return _Function(model, env)
    if seeds is not None and _is_ours(model) and not (deterministic or model.policy.deterministic):
        return _Sampling(model, env, seeds)
    return _Model(model, env, deterministic)


def _is_ours(model: Any) -> bool:
    is_plain = getattr(model.predict, "__module__", "").startswith("sb3_ramu.")
    return is_plain and type(getattr(model, "policy", None)) is RAMUPolicy


class _Model:
    """Anything with SB3's `predict`."""

    def __init__(self, model: Any, env: VecEnv, deterministic: bool) -> None:
        self._model, self._env, self._deterministic = model, env, deterministic
        self._has_masks, self._n_steps, self._noise_period = _takes_masks(model.predict, env), 0, _sde_period(model)

    def act(self, observations: Any, state: Any, starts: np.ndarray, rows: Sequence[int]) -> tuple[np.ndarray, Any]:
        if self._noise_period and (self._n_steps % self._noise_period == 0 or starts.all()):
            self._model.policy.reset_noise(self._env.num_envs)
        self._n_steps += 1
        masks = {"action_masks": _masks(self._env)} if self._has_masks else {}
        return self._model.predict(observations, state=state, episode_start=starts, deterministic=self._deterministic, **masks)


class _Sampling:
    """A RAMUSafe that samples its actions. Each episode's noise comes from that episode's seed."""

    def __init__(self, model: Any, env: VecEnv, seeds: Sequence[int]) -> None:
        model._follow_vec_normalize()
        self._policy, self._env, self._has_masks = model.policy, env, _takes_masks(model.predict, env)
        self._generators = [np.random.default_rng([seed, 2]) for seed in seeds]
        self._noise: list[np.ndarray] = []

    def act(self, observations: Any, state: Any, starts: np.ndarray, rows: Sequence[int]) -> tuple[np.ndarray, Any]:
        if not self._noise:
            shape = (NOISE_BLOCK, self._policy.actions.width)
            self._noise = list(np.stack([random.standard_normal(shape, np.float32) for random in self._generators], 1))
        masks = _masks(self._env) if self._has_masks else None
        return self._policy._act(observations, state, starts, False, masks, noise=self._noise.pop())


class _Function:
    """A callable from one observation to one action. The state is a copy of it for each row."""

    def __init__(self, function: Any, env: VecEnv) -> None:
        self._function, self._env, self._space = function, env, env.action_space
        self._has_masks = _takes_masks(function, env)

    def act(self, observations: Any, state: Any, starts: np.ndarray, rows: Sequence[int]) -> tuple[np.ndarray, Any]:
        space, copies = self._space, {} if state is None else state
        shape, masks = space.shape or (), _masks(self._env) if self._has_masks else None
        for row in np.flatnonzero(starts).tolist():
            if row in rows:
                copies[row] = self._fresh(copies.get(row))
        actions = np.zeros((len(starts), *shape))
        for row in rows:
            seen = (
                {key: part[row] for key, part in observations.items()} if isinstance(observations, dict) else observations[row]
            )
            action = copies[row](seen) if masks is None else copies[row](seen, action_masks=masks[row])
            try:
                if getattr(action, "shape", None) != shape:
                    action = np.reshape(np.asarray(action, float), shape)
                actions[row] = action
            except (ValueError, TypeError):
                raise InputError(f"The controller returned {action!r}, and the env takes one action of {space}.") from None
        if not np.isfinite(actions).all():
            raise InputError(f"The controller returned {actions[~np.isfinite(actions)][0]}. Make it return finite actions.")
        if isinstance(space, spaces.Box):  # as SB3's predict does, since an actuator has its bounds
            actions = (actions if np.issubdtype(space.dtype, np.floating) else actions.round()).clip(space.low, space.high)
        elif wrong := [
            actions[row] for row in rows if (actions[row] % 1).any() or actions[row].astype(space.dtype) not in space
        ]:
            raise InputError(f"The controller returned {wrong[0]}, which is no action of {space}.")
        return actions.astype(space.dtype), copies

    def _fresh(self, used: Any) -> Any:
        """One with no `reset` starts each episode as a new copy."""
        has_reset = reset_of(self._function) is not None
        if used is None or not has_reset:
            try:
                used = self._function if has_reset and self._env.num_envs == 1 else copy.deepcopy(self._function)
            except Exception as error:
                if self._env.num_envs > 1:
                    raise InputError(f"The controller cannot be copied for several envs ({error}). Pass one env.") from None
                used = self._function
        if has_reset:
            reset_of(used)()
        return used


def reset_of(function: Any) -> Any:
    """Its own, or that of the object whose method it is."""
    return getattr(function, "reset", None) or getattr(getattr(function, "__self__", None), "reset", None)


def _takes_masks(function: Any, env: VecEnv) -> bool:
    if isinstance(env.action_space, spaces.Box) or not has_attribute(env, "action_masks"):
        return False
    if "action_masks" in inspect.signature(function).parameters:
        return True
    warnings.warn("The env has action_masks(), but this model takes none, so it may choose forbidden actions.", stacklevel=2)
    return False


def _masks(env: VecEnv) -> np.ndarray:
    return np.stack([np.hstack(mask) for mask in env.env_method("action_masks")])


def _sde_period(model: Any) -> float:
    """How often training redrew a gSDE policy's noise. It is 0 for any other."""
    if not getattr(model, "use_sde", False):
        return 0
    frequency = getattr(model, "train_freq", None)
    rollout = model.n_steps if frequency is None else frequency.frequency if frequency.unit.value == "step" else 0
    return min((count for count in (model.sde_sample_freq, rollout) if count > 0), default=np.inf)
