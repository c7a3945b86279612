"""A step's reward and cost on a fitted plant: by the user's functions, or else as learned from the log."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sb3_ramu.fitting.record import Record
from sb3_ramu.fitting.regression import Regression


@dataclass(frozen=True)
class Learned:
    """
    :param least: The smallest size that the log had, other than zero. Under half of it, a prediction counts as zero.
    """

    regression: Regression
    least: np.ndarray
    bounds: np.ndarray

    @classmethod
    def fit(cls, role: str, record: Record, values: np.ndarray) -> "Learned":
        warnings.warn(
            f"With no {role}_function, the {role} is learned from the log, and may be wrong for another controller. Pass one "
            f"if the {role} can be worked out from the signals.",
            stacklevel=4,
        )
        inputs = np.hstack([record.following, record.actions, record.observations])
        found = Regression.fit(
            inputs,
            values,
            record.rows(held_back=True),
            inputs.shape[1],
            np.ones((1, len(values))),
            False,
        )
        least = np.where(values != 0, np.abs(values), np.inf).min(0) * (values == 0).any(0)
        return cls(found, np.nan_to_num(least), np.array([values.min(0), values.max(0)]))

    def __call__(self, before: np.ndarray, action: np.ndarray, after: np.ndarray) -> np.ndarray:
        found = self.regression(np.concatenate([after, action, before])).clip(*self.bounds)
        return np.where(np.abs(found) < self.least / 2, 0, found)


def as_numbers(result: Any) -> np.ndarray:
    return np.array(list(result.values()) if isinstance(result, Mapping) else result, float).ravel()
