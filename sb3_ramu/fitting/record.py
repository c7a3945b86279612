"""A log as arrays: each step with the steps before it, and the stretches that serve as episodes."""

import warnings
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from sb3_ramu.common.utils.validation import InputError

LEAST_WINDOWS = 10
LEAST_LENGTH = 10
USUAL_LENGTH = 200
HELD_BACK = 5  # one window in so many


@dataclass(frozen=True)
class Record:
    """A row for each step. Observations are flat, and actions run from -1 to 1, or are one-hot.

    :param firsts: For each step, the first one of the unbroken run that it is in.
    :param windows: The first step of each episode of the fit, and the step after its last.
    """

    observations: np.ndarray
    actions: np.ndarray
    following: np.ndarray
    firsts: np.ndarray
    windows: np.ndarray

    @classmethod
    def of(
        cls,
        observations: np.ndarray,
        actions: np.ndarray,
        following: np.ndarray,
        ends: np.ndarray,
        length: int | None,
    ) -> "Record":
        edges = np.unique([0, *(1 + np.flatnonzero(ends)), len(ends)])
        if length is None and len(edges) <= LEAST_WINDOWS:
            length = max(min(USUAL_LENGTH, len(ends) // (2 * LEAST_WINDOWS)), LEAST_LENGTH)
            warnings.warn(
                f"The log has too few episodes, so it is cut into episodes of {length} steps, and a budget covers that many. "
                "Pass episode_length to choose.",
                stacklevel=4,
            )
        if length is None:  # a short piece would seem cheap
            windows = np.column_stack([edges[:-1], edges[1:]])[
                np.diff(edges) >= np.median(np.diff(edges)) / 2
            ]
        else:  # an episode with no next observation at its end is a step short
            starts = [
                (at, end)
                for first, end in pairwise(edges)
                for at in range(first, end - max(length - 2, 0), length)
            ]
            windows = np.array(
                [(start, min(start + length, end)) for start, end in starts], int
            ).reshape(-1, 2)
        if len(windows) < LEAST_WINDOWS or np.median(np.diff(windows)) < LEAST_LENGTH - 1:
            raise InputError(
                f"The log holds {len(windows)} whole episode(s), and a fit needs {LEAST_WINDOWS} of {LEAST_LENGTH} steps or "
                "more. Record for longer, or pass a shorter episode_length."
            )
        return cls(observations, actions, following, np.repeat(edges[:-1], np.diff(edges)), windows)

    def __len__(self) -> int:
        return len(self.actions)

    def rows(self, held_back: bool) -> np.ndarray:
        is_held = np.zeros(len(self), bool)
        for start, stop in self.held_back:
            is_held[start:stop] = True
        return np.flatnonzero(is_held == held_back)

    @property
    def held_back(self) -> np.ndarray:
        return self.windows[HELD_BACK - 1 :: HELD_BACK]

    def history(self, rows: np.ndarray, order: int) -> np.ndarray:
        """Shaped (rows, 1 + order, numbers): each step's observation and action, and then those of the steps before it.
        Before a run's start, the plant is taken to have rested."""
        steps = np.maximum(rows[:, None] - np.arange(1 + order), self.firsts[rows, None])
        return np.concatenate([self.observations[steps], self.actions[steps]], 2)
