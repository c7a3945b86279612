"""A step's reward and cost on a fitted plant: by the user's functions, or else from the log's most alike steps."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from sb3_ramu.identification.from_log.record import Record
from sb3_ramu.identification.records import Scale

MOST_ROWS = 20_000
MOST_TRIED_ROWS = 2000
N_NEIGHBOURS = 3
MOST_SIGNALS = 4
LEAST_GAIN = 0.9  # times the squared error without a signal
HELD_BACK_EVERY = 5  # blocks
BLOCK_ROWS = 20


@dataclass(frozen=True)
class Lookup:
    """One number of a step: a linear part, and what that leaves at the nearest logged steps, in the signals that tell most.

    A number that is often zero has no linear part, so that it stays zero where the log has only zeros.

    :param unexplained: The share of its variance that is left, on steps held back.
    """

    scale: Scale
    linear: np.ndarray
    signals: list[int]
    tree: Any
    rests: np.ndarray
    unexplained: float

    @classmethod
    def fit(cls, record: Record, values: np.ndarray) -> "Lookup":
        rows = np.arange(0, len(values), -(-len(values) // MOST_ROWS))
        inputs = np.hstack(
            [record.following[rows], record.actions[rows], record.observations[rows]]
        )
        scale = Scale.of(inputs)
        inputs = np.c_[scale.standardize(inputs), np.ones(len(rows))]
        values = values[rows].astype(float)
        linear = np.linalg.lstsq(inputs, values, rcond=1e-4)[0] * ((values == 0).mean() < 0.1)
        rests = values - inputs @ linear
        signals, error = _most_telling(inputs, rests)
        tree = KDTree(inputs[:, signals])
        return cls(scale, linear, signals, tree, rests, error / (values.var() + 1e-300))

    def __call__(self, before: np.ndarray, action: np.ndarray, after: np.ndarray) -> float:
        inputs = np.append(self.scale.standardize(np.concatenate([after, action, before])), 1)
        nearest = self.tree.query(inputs[self.signals], N_NEIGHBOURS)[1]
        return float(inputs @ self.linear + self.rests[nearest].mean())


def _most_telling(inputs: np.ndarray, values: np.ndarray) -> tuple[list[int], float]:
    """They are added one at a time. It also returns their mean squared error."""
    is_held = np.arange(len(values)) // BLOCK_ROWS % HELD_BACK_EVERY == 1
    tried = np.flatnonzero(is_held)[:: -(-is_held.sum() // MOST_TRIED_ROWS)]

    def error_with(signals: list[int]) -> float:
        tree = KDTree(inputs[~is_held][:, signals])
        nearest = tree.query(inputs[tried][:, signals], N_NEIGHBOURS)[1]
        return float(((values[~is_held][nearest].mean(1) - values[tried]) ** 2).mean())

    chosen: list[int] = []
    error = np.inf
    while len(chosen) < MOST_SIGNALS:
        errors = [error_with([*chosen, signal]) for signal in range(inputs.shape[1] - 1)]
        if min(errors) >= LEAST_GAIN * error:
            break
        chosen.append(int(np.argmin(errors)))
        error = min(errors)
    return chosen, error


def as_numbers(cost: Any) -> np.ndarray:
    return np.array(list(cost.values()) if isinstance(cost, Mapping) else cost, float).ravel()


def shaped_like(cost: Any, numbers: np.ndarray) -> Any:
    if isinstance(cost, Mapping):
        return dict(zip(cost, numbers.tolist(), strict=True))
    return numbers.reshape(np.shape(cost))[()]
