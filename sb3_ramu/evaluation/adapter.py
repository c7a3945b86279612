"""Puts the wrappers that a model trained under around a test environment."""

from typing import Any

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecFrameStack, VecNormalize

from sb3_ramu.utils.validation import InputError


class Adapter:
    """Holds plain settings and statistics, since a loaded VecNormalize can be neither copied nor pickled."""

    def __init__(self, model: Any, vec_normalize: VecNormalize | None, frame_stack: int | None) -> None:
        if vec_normalize is None and isinstance(model, BaseAlgorithm):
            vec_normalize = model.get_vec_normalize_env()
        self._frame_stack = frame_stack
        self._normalization: tuple[dict[str, Any], Any] | None = None
        if vec_normalize is not None and vec_normalize.norm_obs:
            settings = {name: getattr(vec_normalize, name) for name in ("clip_obs", "epsilon", "norm_obs_keys")}
            self._normalization = (settings, vec_normalize.obs_rms)

    def __call__(self, env: VecEnv, model: Any) -> VecEnv:
        if self._normalization is not None:
            settings, statistics = self._normalization
            env = VecNormalize(env, training=False, norm_reward=False, **settings)
            env.obs_rms = statistics
        if self._frame_stack:
            env = VecFrameStack(env, self._frame_stack)
        for kind in ("observation_space", "action_space"):
            expected, found = getattr(model, kind, None), getattr(env, kind)
            if expected is not None and expected.shape != found.shape:
                raise InputError(f"The model's {kind} is {expected}, but the env's is {found}. Name the env it trained on.")
        return env
