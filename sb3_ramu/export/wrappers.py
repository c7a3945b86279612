"""Which of training's wrappers an exported file holds, and what its user is told of the rest."""

import warnings

import numpy as np
from gymnasium import spaces

from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.plant.describing.inspection import default_signal_names
from sb3_ramu.plant.describing.signals import SignalPath
from sb3_ramu.policies import RAMUPolicy
from sb3_ramu.ramu import RAMUSafe

SATURATION = 1e6  # standard deviations


def signal_path(model: RAMUSafe) -> SignalPath:
    """From the model's env as it is now, or else as it was saved."""
    model._env_record.observe_signals(model.env)
    model._follow_vec_normalize()
    path = model._env_record.signal_path()
    if "NormalizeObservation" in path.held and not np.any(path.offset):
        raise InputError(
            "The env's NormalizeObservation has no statistics, so a file cannot hold it. Train the model again."
        )
    return path


def feature_bounds(policy: RAMUPolicy, path: SignalPath) -> np.ndarray:
    """What each feature of an observation is clipped to: where training's VecNormalize did, and so that no sum overflows."""
    n_features = spaces.flatdim(policy.observation_space)
    mean = policy.observation_mean[:n_features].numpy()
    reach = SATURATION * policy.observation_std[:n_features].numpy()
    bounds = np.array([mean - reach, mean + reach])
    if path.clip is None or policy.input_scaling is None:
        return bounds
    mean, std = policy.input_scaling
    is_normalized = (mean != 0) | (std != 1)
    return np.where(
        is_normalized, np.clip(bounds, mean - path.clip * std, mean + path.clip * std), bounds
    )


def raw_signal_names(model: RAMUSafe, path: SignalPath) -> list[list[str]]:
    """Of the file's inputs, and of its outputs."""
    defaults = default_signal_names(*path.raw_spaces(model.observation_space, model.action_space))
    return [
        recorded if len(recorded) == len(default) else default
        for recorded, default in zip(
            model._env_record.signal_names or defaults, defaults, strict=True
        )
    ]


def caution(path: SignalPath) -> str:
    if not path.others:
        return ""
    return (
        f"The model trained inside {', '.join(path.others)}, which this file does not hold. Its inputs are the observations "
        "as that returns them, and its outputs are the actions as that takes them. If it changes either, do the same in your "
        "own code."
    )


def warn_of_others(path: SignalPath) -> None:
    if path.others:
        warnings.warn(caution(path), stacklevel=4)
