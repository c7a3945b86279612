"""Observations of any supported space as flat float32 rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.preprocessing import is_image_space

from sb3_ramu.validation import InputError, check_integer, check_names

_DISCRETE = (spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)


def parts_of(space: spaces.Space) -> dict[str, spaces.Space]:
    """A Dict space's entries in feature order, or any other space under the name "observation"."""
    return dict(space.spaces) if isinstance(space, spaces.Dict) else {"observation": space}


def check_observation_space(space: spaces.Space) -> None:
    for name, part in parts_of(space).items():
        if not isinstance(part, (spaces.Box, *_DISCRETE)):
            raise InputError(f"{name!r} is a {type(part).__name__} space. Wrap the env in gymnasium's FlattenObservation.")
        if is_image_space(part):
            raise InputError(
                f"{name!r} is an image. RAMU perturbs the change in each state variable, which means nothing for pixels: "
                "observe the state itself, or features computed from the image."
            )


def flatten(space: spaces.Space, observations: Any) -> np.ndarray:
    """A batch of observations as new rows. Discrete entries become one-hot."""
    if isinstance(space, spaces.Dict):
        return np.concatenate([flatten(part, observations[name]) for name, part in space.spaces.items()], axis=1)
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        values = np.reshape(observations, (-1, *(space.shape or ()))).astype(space.dtype)
        return np.array([spaces.flatten(space, value) for value in values], dtype=np.float32)
    return np.array(observations, dtype=np.float32).reshape(len(observations), -1)


def feature_names(space: spaces.Space) -> list[str]:
    return [f"{name}[{index}]" for name, part in parts_of(space).items() for index in range(spaces.flatdim(part))]


def perturbable_mask(space: spaces.Space, unperturbed: Sequence[int | str] | None) -> np.ndarray:
    """1 for each feature that may be perturbed; 0 for discrete ones and those listed by index or Dict key."""
    if isinstance(unperturbed, str | int):
        raise InputError(f"unperturbed is a list of feature indices or Dict keys, such as [{unperturbed!r}].")
    listed = [] if unperturbed is None else list(unperturbed)
    parts = parts_of(space)
    keys = [entry for entry in listed if isinstance(entry, str)]
    check_names("observation key in unperturbed", keys, parts)
    mask = np.concatenate(
        [
            np.full(spaces.flatdim(part), name not in keys and np.issubdtype(part.dtype, np.floating), dtype=np.float32)
            for name, part in parts.items()
        ]
    )
    for index in listed:
        if not isinstance(index, str):
            mask[check_integer("An index in unperturbed", index, -len(mask), len(mask) - 1)] = 0
    return mask
