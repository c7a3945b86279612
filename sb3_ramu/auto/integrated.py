"""Finds the features that `integrate` names."""

from collections.abc import Sequence

from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv

from sb3_ramu.common.data.spaces import parts_of
from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.plant.describing.inspection import signal_index
from sb3_ramu.plant.describing.system import has_attribute


def error_features(
    named: Sequence[int | str] | None, space: spaces.Space, env: VecEnv | None
) -> list[int] | None:
    """An index counts the policy's features. A name is among the env's `observation_names`, or is a Dict's key."""
    if not named:
        return None
    names = []
    is_real = []
    for key, part in parts_of(space).items():
        size = spaces.flatdim(part)
        names += [key] if size == 1 else [f"{key}[{index}]" for index in range(size)]
        is_real += [isinstance(part, spaces.Box)] * size
    labels = []
    if env and has_attribute(env, "observation_names"):
        labels = list(env.get_attr("observation_names", 0)[0] or ())
    features = []
    for name in named:
        is_label = len(labels) == len(names) and name not in names
        features.append(signal_index("integrate", name, labels if is_label else names))
    if len(set(features)) < len(features) or not all(is_real[index] for index in features):
        raise InputError(
            f"integrate must list continuous observations, each once, not {list(named)}."
        )
    return features
