"""A log as arrays, and the stretches of it that serve as episodes."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from sb3_ramu.common.utils.validation import InputError

LEAST_STEPS = 100
LEAST_LENGTH = 9
LEAST_RUNS = 3  # that show how long an episode is
WHOLE_SHARE = 0.9  # of the usual length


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
        """:param length: Of an episode. With None, each run is one."""
        edges = np.unique([0, *(1 + np.flatnonzero(ends)), len(ends)])
        windows = _whole_runs(edges) if length is None else _cut(edges, length)
        if len(ends) < LEAST_STEPS or not len(windows) or np.diff(windows).max() < LEAST_LENGTH:
            raise InputError(
                f"The log holds {len(ends)} steps, in {len(windows)} whole episode(s). A fit needs {LEAST_STEPS} steps, and "
                f"episodes of {LEAST_LENGTH + 1} or more. Record for longer, or pass a shorter episode_length."
            )
        return cls(observations, actions, following, np.repeat(edges[:-1], np.diff(edges)), windows)

    def __len__(self) -> int:
        return len(self.actions)

    @cached_property
    def length(self) -> int:
        """Of an episode."""
        return int(np.diff(self.windows).max())

    @cached_property
    def ages(self) -> np.ndarray:
        """For each step, how many came before it in its run."""
        return np.arange(len(self)) - self.firsts

    @cached_property
    def stops(self) -> np.ndarray:
        """For each step, the one after the last of its run."""
        return np.searchsorted(self.firsts, self.firsts, side="right")

    @cached_property
    def is_cut(self) -> bool:
        """Whether most episodes begin in the middle of a run."""
        return bool(np.median(self.ages[self.windows[:, 0]]) > 0)

    def earlier(self, rows: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """Shaped (rows, lags): the steps so many before these, or the first of the run if it began later."""
        return np.maximum(rows[:, None] - lags, self.firsts[rows, None])


def _whole_runs(edges: np.ndarray) -> np.ndarray:
    """A short one would seem cheap."""
    lengths = np.diff(edges)
    if len(lengths) < LEAST_RUNS:
        raise InputError(
            "The log is one long record, so it does not say how many steps a budget covers. Pass episode_length."
        )
    is_whole = lengths >= WHOLE_SHARE * np.quantile(lengths, 0.75)
    return np.column_stack([edges[:-1], edges[1:]])[is_whole]


def _cut(edges: np.ndarray, length: int) -> np.ndarray:
    """An episode with no next observation at its end is a step short."""
    windows = [
        (start, min(start + length, stop))
        for first, stop in pairwise(edges)
        for start in range(first, stop - max(length - 2, 0), length)
    ]
    return np.array(windows, int).reshape(-1, 2)
