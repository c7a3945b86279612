"""Recorded steps, in pieces of one length, so that a compiled function takes any of them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sb3_ramu.common.networks.primitives import Array


class Steps(NamedTuple):
    """Each field is shaped (pieces, steps, numbers), unless it has been indexed. Actions run from -1 to 1.

    :param states: See `History`.
    :param context: What no action changes: the plant's place in the uncertainty, and the time.
    :param changes: Of the readings.
    :param ends: 1 where the episode terminates.
    :param alive: 1 for a real step, and 0 for the padding after an episode.
    """

    states: Array
    actions: Array
    context: Array
    changes: Array
    rewards: Array
    costs: Array
    ends: Array
    alive: Array

    def at(self, index: Any) -> "Steps":
        return Steps(*(field[index] for field in self))

    def real(self) -> "Steps":
        """As rows, without the padding."""
        return self.at(self.alive[..., 0] > 0)


def joined(parts: Sequence[Steps]) -> Steps:
    return Steps(*(np.concatenate(fields) for fields in zip(*parts, strict=True)))


class Scale(NamedTuple):
    mean: Array
    std: Array

    @classmethod
    def of(cls, rows: np.ndarray) -> "Scale":
        """A column that is constant, to float32's precision, is left unscaled."""
        mean = rows.mean(0, dtype=float)
        std = rows.std(0, dtype=float)
        is_constant = std <= np.maximum(2e-7 * np.abs(mean), 1e-12)
        return cls(mean.astype(np.float32), np.where(is_constant, 1, std).astype(np.float32))

    def standardize(self, values: Array) -> Array:
        return (values - self.mean) / self.std
