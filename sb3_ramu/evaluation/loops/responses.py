"""Reads an episode's signals as an engineer reads a trend: limit cycles, offset, overshoot and settling time."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

LEAST_CYCLES = 3
LEAST_LIKENESS = 0.7
LEAST_SWING = 1e-3  # of the action's range
SETTLED_SHARE = 0.05  # of a step
JUMP_SPREADS = 8
JUMP_SHARE = 0.1
LEAST_STRETCH = 12


class LimitCycle(NamedTuple):
    amplitude: float  # as a share of the action's range
    period: int  # in steps


class StepResponse(NamedTuple):
    """
    :param offset: The size of the mean error over the last quarter of the time before the next step
    :param overshoot: As a share of the step
    :param settling_time: The steps until the error stays within 5% of the step, or within its noise. Infinite if it does not
    """

    offset: float
    overshoot: float
    settling_time: float


def steady_oscillation(shares: np.ndarray) -> LimitCycle | None:
    """The largest one among the columns that lasts through the second half of the episode."""
    from scipy.signal import correlate, detrend

    found = []
    for signal in detrend(shares[len(shares) // 2 :].astype(float), axis=0).T:
        first, last = (half.std() for half in np.array_split(signal, 2))
        if last < max(LEAST_SWING, 0.8 * first):
            continue
        lags = np.arange(len(signal) // LEAST_CYCLES + 1)
        likeness = (
            correlate(signal, signal)[len(signal) - 1 + lags] / (len(signal) - lags) / signal.var()
        )
        repeats = np.where(np.minimum.accumulate(likeness) < 0, likeness, 0)
        if repeats.max() > LEAST_LIKENESS:
            rising = np.append(np.diff(repeats) > 0, False)
            found.append(
                LimitCycle(
                    float(2**0.5 * signal.std()),
                    int(np.argmax((repeats > LEAST_LIKENESS) & ~rising)),
                )
            )
    return max(found, default=None)


def step_responses(error: np.ndarray) -> list[StepResponse]:
    """One from the episode's start, and one from each jump of the error, which is taken for a change of the set point."""
    noise = 1.4826 * np.median(np.abs(np.diff(error, 2))) / 6**0.5
    changes = np.abs(np.diff(error))
    beside = np.maximum(np.append(changes[1:], 0), np.append(0, changes[:-1]))
    is_jump = (
        (changes > JUMP_SHARE * np.abs(error).max())
        & (changes > JUMP_SPREADS * noise)
        & (changes > 3 * beside)
    )
    found = []
    for start, stop in pairwise([0, *(1 + np.flatnonzero(is_jump)), len(error)]):
        stretch = error[start:stop]
        if len(stretch) < LEAST_STRETCH:
            continue
        offset = float(abs(stretch[-len(stretch) // 4 :].mean()))
        step = stretch[0]
        # There was no step to respond to.
        if abs(step) <= max(JUMP_SPREADS * noise, JUMP_SHARE * np.abs(stretch).max()):
            found.append(StepResponse(offset, np.nan, np.nan))
            continue
        # A mean of a few readings, where noise would count as overshoot.
        width = 1 if noise < 0.002 * abs(step) else 5
        smooth = np.convolve(np.pad(stretch, width // 2, "edge"), np.ones(width) / width, "valid")
        settling = 1 + np.flatnonzero(
            np.abs(smooth) > max(SETTLED_SHARE * abs(step), 2 * noise)
        ).max(initial=-1)
        found.append(
            StepResponse(
                offset,
                max(float((-smooth / step).max()), 0),
                settling if settling < len(smooth) else np.inf,
            )
        )
    return found
