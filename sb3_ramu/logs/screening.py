"""Finds the cells that hold a number which cannot be a reading: sentinels, and actions out of bounds."""

import warnings
from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_ramu.common.data.spaces import parts_of

CLIPPED_SHARE = 0.01  # of an action's range: so far beyond a bound, it is clipped
# What loggers write for "no reading". Where the space allows them, they count only if they lie far from all else.
SENTINELS = np.array(
    [999, 999.25, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 32767, 32768, 65535, 2**31],
    np.float32,
)
HUGE = 1e30
LEAST_GAP = 0.1  # between a sentinel and the other values, as a share of their span
FAR_SPANS = 3  # the same for one or two values of any size
LEAST_DISTINCT = 10


def bounds_of(space: spaces.Space) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each column: its least value, its greatest, and whether it numbers a choice."""
    bounds = []
    for part in parts_of(space).values():
        if isinstance(part, spaces.Box):
            low = part.low.ravel()
            high = part.high.ravel()
        else:
            if isinstance(part, spaces.MultiBinary):
                counts: Any = np.full(part.shape or 1, 2)
            else:
                counts = getattr(part, "nvec", None)
            counts = np.ravel(part.n if counts is None else counts)  # type: ignore[attr-defined]
            low = np.ravel(getattr(part, "start", 0 * counts))
            high = low + counts - 1
        bounds.append(
            np.array([low, high, np.full(len(low), not isinstance(part, spaces.Box))], float)
        )
    low, high, is_choice = np.hstack(bounds)
    return low, high, is_choice > 0


def impossible_actions(actions: np.ndarray, space: spaces.Space) -> tuple[np.ndarray, int]:
    """Which cells cannot be actions, and how many others will be clipped."""
    low, high, is_choice = bounds_of(space)
    slack = np.where(is_choice, 0, np.maximum(CLIPPED_SHARE * (high - low), 1e-6 * np.abs(high)))
    wrong = (actions < low - slack) | (actions > high + slack)
    wrong[:, is_choice] |= actions[:, is_choice] % 1 > 0
    rounding = 1e-4 * slack
    is_beyond = (actions < low - rounding) | (actions > high + rounding)
    return wrong, int((is_beyond & ~wrong).sum())


def impossible_readings(
    readings: np.ndarray,
    space: spaces.Space | None,
    may_be_marks: np.ndarray,
    headings: list[str],
    notes: list[str],
) -> np.ndarray:
    """A reading outside the space is kept, with a warning, if it is in line with the others. Spaces are often too tight.

    :param may_be_marks: The rows in which a value far from all others is taken for a logger's mark.
    """
    unbounded = np.full(readings.shape[1], np.inf)
    if space is None:
        lows = -unbounded
        highs = unbounded
        are_choices = unbounded < 0
    else:
        lows, highs, are_choices = bounds_of(space)
    wrong = np.zeros(readings.shape, bool)
    for index, (column, low, high) in enumerate(zip(readings.T, lows, highs, strict=True)):
        column = column.astype(np.float32, copy=False)
        is_outside = (column < low) | (column > high)
        if are_choices[index]:
            wrong[:, index] = is_outside | (column % 1 > 0)
            continue
        wrong[:, index] = sentinels_in(column, is_outside)
        if not (np.isfinite(low) and np.isfinite(high)):  # bounds that include a value vouch for it
            wrong[:, index] |= (
                lie_apart(np.where(wrong[:, index], np.nan, column), FAR_SPANS) & may_be_marks
            )
        if is_outside.any():
            wrong[:, index] |= _cut_off(column, high, wrong[:, index]) | _cut_off(
                -column, -low, wrong[:, index]
            )
        count = (is_outside & ~wrong[:, index] & np.isfinite(column)).sum()
        if count:
            notes.append(
                f"{headings[index]!r} has {count:,} value(s) outside the observation space, [{low:g}, {high:g}]."
            )
            warnings.warn(
                f"{notes[-1]} They were kept. Check the log's units and the order of its columns.",
                stacklevel=2,
            )
    return wrong


def sentinels_in(column: np.ndarray, is_outside: np.ndarray | bool = False) -> np.ndarray:
    sizes = np.abs(column)
    if not (sizes >= SENTINELS[0]).any():
        return np.zeros(len(column), bool)
    is_known = np.isin(sizes, SENTINELS) | (sizes >= HUGE)
    others = column[~is_known & np.isfinite(column)]
    if not len(others):
        return is_known & is_outside
    if len(np.unique(others[:1000])) < 3:  # too few to say how large a reading may be
        is_known &= is_outside | (column < 0)
    reach = max(LEAST_GAP * np.ptp(others), np.diff(np.sort(others)).max(initial=0))
    return is_known & (
        is_outside | (column < others.min() - reach) | (column > others.max() + reach)
    )


def lie_apart(column: np.ndarray, n_spans: float) -> np.ndarray:
    """One or two values at either end, that are so many times the span of all the others away from those."""
    distinct = np.unique(column[np.isfinite(column)]).astype(float)
    if len(distinct) < LEAST_DISTINCT:
        return np.zeros(len(column), bool)
    low = distinct[2]
    high = distinct[-3]
    return np.abs(column - (low + high) / 2) > (n_spans + 0.5) * (high - low)


def _cut_off(column: np.ndarray, bound: float, is_known: np.ndarray) -> np.ndarray:
    """The values over the bound that an empty stretch, wider than all below it, parts from the rest."""
    values = column[np.isfinite(column) & ~is_known].astype(float)
    inside = values[values <= bound]
    over = np.unique(values[values > bound])
    if not len(inside) or not len(over):
        return np.zeros(len(column), bool)
    below = np.append(inside.max(), over[:-1])
    is_apart = over - below > np.maximum(below - inside.min(), CLIPPED_SHARE * abs(bound))
    return column >= over[is_apart].min(initial=np.inf)
