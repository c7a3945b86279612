"""Shows a model the observations that it trained on: normalised with frozen statistics, and stacked."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, Literal

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.running_mean_std import RunningMeanStd
from stable_baselines3.common.vec_env import (
    VecEnv,
    VecFrameStack,
    VecNormalize,
    unwrap_vec_normalize,
)

from sb3_ramu.common.data.spaces import parts_of
from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.plant.describing.inspection import layers

Normalization = tuple[dict[str, Any], Any]  # VecNormalize's settings and its `obs_rms`
_LOST_STATISTICS = (
    "This model trained under VecNormalize, and its file does not hold those statistics. Pass them: "
    "vec_normalize=VecNormalize.load(...) to sweep, or --vec-normalize FILE. If it did not, pass vec_normalize=False."
)


class Adapter:
    """Holds plain settings and statistics, since a loaded VecNormalize can be neither copied nor pickled.

    :param vec_normalize: None takes the model's own. False leaves observations as the env returns them.
    """

    def __init__(
        self,
        model: Any,
        vec_normalize: VecNormalize | Literal[False] | None = None,
        frame_stack: int | None = None,
    ) -> None:
        self._spaces = {
            kind: getattr(model, kind, None) for kind in ("observation_space", "action_space")
        }
        if {"VecFrameStack", "FrameStackObservation"} & {*getattr(model, "held_wrappers", ())}:
            frame_stack = None  # an exported file stacks them itself
        self._frame_stack = frame_stack
        self._normalization = _statistics(vec_normalize or None)
        self._last_seen: tuple[Any, Any] | None = None
        if vec_normalize is None and isinstance(model, BaseAlgorithm):
            self._normalization = _own_statistics(model)
            if (
                self._normalization is None
                and model.env is None
                and not hasattr(model.policy, "input_scaling")
            ):
                self._last_seen = model._last_obs, model._last_original_obs
                # Only VecNormalize sets both on-policy.
                if not hasattr(model, "replay_buffer") and _differ(*self._last_seen):
                    raise InputError(_LOST_STATISTICS)

    def __call__(self, env: VecEnv) -> VecEnv:
        shape = None
        if self._normalization:
            shape = getattr(self._normalization[1], "mean", np.zeros(0)).shape
        stack_first = self._frame_stack and shape not in ((0,), env.observation_space.shape)
        if stack_first:
            env = VecFrameStack(env, self._frame_stack or 1)
        if self._normalization is not None and shape in ((0,), env.observation_space.shape):
            settings, statistics = self._normalization
            env = VecNormalize(env, training=False, norm_reward=False, **settings)
            env.obs_rms = statistics
        if self._frame_stack and not stack_first:
            env = VecFrameStack(env, self._frame_stack)
        for kind, expected in self._spaces.items():
            _check_space(kind, expected, getattr(env, kind))
        return env

    def check_range(self, observations: np.ndarray) -> None:
        """An off-policy SB3 file keeps its last observation as the policy saw it, and one as the env made it.

        If only the first lies far from these, which are shaped (steps, rows, numbers), it was normalised.
        """
        if self._last_seen is None or not _differ(*self._last_seen):
            return
        low = observations.min((0, 1))
        high = observations.max((0, 1))
        seen, raw = (
            flat_numbers(last, 0, isinstance(last, dict) and list(last)) for last in self._last_seen
        )
        if seen.shape == low.shape:
            seen_gap, raw_gap = (np.maximum(low - x, x - high).clip(0) for x in (seen, raw))
            if ((high > low) & (seen_gap > 3 * (high - low)) & (seen_gap > 10 * raw_gap)).any():
                raise InputError(_LOST_STATISTICS)


def flat_numbers(observation: Any, row: Any = ..., keys: Any = None) -> np.ndarray:
    if isinstance(observation, dict):
        parts = [observation[key] for key in keys or sorted(observation)]
    else:
        parts = [observation]
    return np.concatenate([np.asarray(part, dtype=float)[row].ravel() for part in parts])


def _differ(seen: Any, raw: Any) -> bool:
    return (
        seen is not None
        and raw is not None
        and not np.array_equal(flat_numbers(seen), flat_numbers(raw))
    )


def _statistics(normalizer: VecNormalize | None) -> Normalization | None:
    if normalizer is None or not normalizer.norm_obs:
        return None
    names = ("clip_obs", "epsilon", "norm_obs_keys")
    return {name: getattr(normalizer, name) for name in names}, normalizer.obs_rms


def _own_statistics(model: BaseAlgorithm) -> Normalization | None:
    """Those of the model's VecNormalize, or those that a loaded RAMUSafe has kept."""
    scaling = getattr(model.policy, "input_scaling", None)
    if model.get_vec_normalize_env() is not None or scaling is None:
        return _statistics(model.get_vec_normalize_env())
    moments = {}
    start = 0
    for name, part in parts_of(model.observation_space).items():
        mean, std = (values[start : start + spaces.flatdim(part)] for values in scaling)
        start += len(mean)
        if isinstance(part, spaces.Box) and (
            mean.any() or (std != 1).any() or part is model.observation_space
        ):
            moments[name] = RunningMeanStd()
            moments[name].mean = mean.reshape(part.shape)
            moments[name].var = std.reshape(part.shape) ** 2
    clip = model._env_record.signal_path().clip or np.inf  # type: ignore[attr-defined]
    if isinstance(model.observation_space, spaces.Dict):
        return {"clip_obs": clip, "epsilon": 0, "norm_obs_keys": list(moments)}, moments
    return {"clip_obs": clip, "epsilon": 0}, moments["observation"]


def _check_space(kind: str, expected: spaces.Space | None, actual: spaces.Space) -> None:
    if expected is None:
        return
    wanted, got = (
        {name: part.shape for name, part in parts_of(space).items()} for space in (expected, actual)
    )
    if wanted == got and np.array_equal(getattr(expected, "n", 0), getattr(actual, "n", 0)):
        return
    remedy = "Name the env it trained on."
    if kind == "observation_space" and wanted.keys() == got.keys():
        frames, rest = divmod(spaces.flatdim(expected), spaces.flatdim(actual))
        if frames > 1 and not rest:
            remedy += f" If it trained on stacked frames, pass frame_stack={frames}, or wrap the env in VecFrameStack."
    raise InputError(f"The model's {kind} is {expected}, but the env's is {actual}. {remedy}")


@contextmanager
def frozen_statistics(
    model: Any, vec_env: VecEnv | None, envs: Sequence[gym.Env]
) -> Iterator[None]:
    """Stop the env's own normalisers from learning for a while. One that has learnt nothing is not the model's."""
    with ExitStack() as undo:
        normalizer = None if vec_env is None else unwrap_vec_normalize(vec_env)
        if normalizer is not None and normalizer.norm_obs:
            if isinstance(normalizer.obs_rms, dict):
                moments = normalizer.obs_rms.values()
            else:
                moments = [normalizer.obs_rms]
            if (
                isinstance(model, BaseAlgorithm)
                and model.num_timesteps
                and all(moment.count < 1 for moment in moments)
            ):
                raise InputError(
                    "The env's VecNormalize has no statistics. Load or copy those that the model trained under."
                )
            undo.callback(setattr, normalizer, "training", normalizer.training)
            normalizer.training = False
        for layer in (layer for env in envs for layer in layers(env)):
            if isinstance(layer, gym.wrappers.NormalizeObservation) and layer.update_running_mean:
                if layer.obs_rms.count < 1:
                    raise InputError(
                        "The env's NormalizeObservation would start again from zero, and show the model other observations "
                        "than in training. Set its obs_rms to the training env's."
                    )
                undo.callback(setattr, layer, "update_running_mean", True)
                layer.update_running_mean = False
        yield
