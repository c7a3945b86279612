"""Observations of any supported space as flat float32 rows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.preprocessing import is_image_space
from stable_baselines3.common.vec_env import VecNormalize

from sb3_ramu.common.networks.primitives import Array, concatenate, constant
from sb3_ramu.common.utils.validation import InputError, check_integer, check_names

_DISCRETE = (spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)


def parts_of(space: spaces.Space) -> dict[str, spaces.Space]:
    """A Dict space's entries in feature order, or any other space under the name "observation"."""
    return dict(space.spaces) if isinstance(space, spaces.Dict) else {"observation": space}


def check_observation_space(space: spaces.Space) -> None:
    for name, part in parts_of(space).items():
        if not isinstance(part, (spaces.Box, *_DISCRETE)):
            raise InputError(
                f"{name!r} is a {type(part).__name__} space. Wrap the env in gymnasium's FlattenObservation."
            )
        if is_image_space(part):
            raise InputError(
                f"{name!r} is an image. RAMU perturbs the change in each state variable, which means nothing for pixels: "
                "observe the state itself, or features computed from the image."
            )


def batch_of_one(observation: Any) -> Any:
    if isinstance(observation, dict):
        return {key: [value] for key, value in observation.items()}
    return [observation]


def flatten(space: spaces.Space, observations: Any) -> Array:
    """A batch of observations, as arrays or tensors, as rows. Discrete entries become one-hot."""
    if isinstance(space, spaces.Dict):
        return concatenate(
            [flatten(part, observations[name]) for name, part in space.spaces.items()]
        )
    if isinstance(observations, th.Tensor):
        values: Any = observations.float()
    else:
        values = np.array(observations, dtype=np.float32)
    rows = values.reshape(values.shape[0], -1)
    if not isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        return rows
    sizes = np.ravel(space.n if isinstance(space, spaces.Discrete) else space.nvec)
    choices = np.concatenate(
        [start + np.arange(size) for start, size in zip(np.ravel(space.start), sizes, strict=True)]
    )
    entry_of_choice = np.repeat(range(len(sizes)), sizes).tolist()
    chosen = rows[:, entry_of_choice] == constant(choices, rows)
    if isinstance(chosen, np.ndarray) and chosen.sum() != rows.size:
        raise InputError(
            f"An observation lies outside its space, {space}. Make the space hold all that the env returns."
        )
    return chosen.astype(np.float32) if isinstance(chosen, np.ndarray) else chosen.float()


def feature_names(space: spaces.Space) -> list[str]:
    return [
        f"{name}[{index}]"
        for name, part in parts_of(space).items()
        for index in range(spaces.flatdim(part))
    ]


def perturbable_mask(space: spaces.Space, unperturbed: Sequence[int | str] | None) -> np.ndarray:
    """1 for each feature that may be perturbed; 0 for discrete ones and those listed by index or Dict key."""
    if isinstance(unperturbed, str | int):
        raise InputError(
            f"unperturbed is a list of feature indices or Dict keys, such as [{unperturbed!r}]."
        )
    listed = [] if unperturbed is None else list(unperturbed)
    parts = parts_of(space)
    keys = [entry for entry in listed if isinstance(entry, str)]
    check_names("observation key in unperturbed", keys, parts)
    flags = []
    for name, part in parts.items():
        flags += [name not in keys and np.issubdtype(part.dtype, np.floating)] * spaces.flatdim(
            part
        )
    mask = np.array(flags, np.float32)
    for index in listed:
        if not isinstance(index, str):
            mask[check_integer("An index in unperturbed", index, -len(mask), len(mask) - 1)] = 0
    return mask


class Standardization(NamedTuple):
    """What a VecNormalize does to each feature, apart from clipping it."""

    mean: np.ndarray
    std: np.ndarray

    @classmethod
    def of(
        cls, vec_normalize: VecNormalize | None, space: spaces.Space
    ) -> "Standardization | None":
        if vec_normalize is None or not vec_normalize.norm_obs:
            return None
        if isinstance(vec_normalize.obs_rms, dict):
            moments = vec_normalize.obs_rms
        else:
            moments = {"observation": vec_normalize.obs_rms}
        means = []
        stds = []
        for name, part in parts_of(space).items():
            of_part = moments.get(name)
            size = spaces.flatdim(part)
            means.append(np.zeros(size) if of_part is None else of_part.mean.ravel())
            stds.append(
                np.ones(size)
                if of_part is None
                else np.sqrt(of_part.var.ravel() + vec_normalize.epsilon)
            )
        return cls(np.concatenate(means), np.concatenate(stds))

    def undo(self, features: Array) -> Array:
        return features * constant(self.std, features) + constant(self.mean, features)
