"""The loop's responses to a step of a set point and to a step of load, from twins that differ only by that step."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sb3_ramu.evaluation.loops.twins import Probe, Twins

SETTLED_SHARE = 0.05  # of a step
MOST_JUMP_SHARE = 0.1  # of the steps


class StepResponse(NamedTuple):
    """
    :param offset: The error that is left at the end, as a share of the step
    :param overshoot: As a share of the step
    :param settling_time: The steps until it stays within 5% of where it ends. It is infinite if it is still moving then
    """

    offset: float
    overshoot: float
    settling_time: float


NO_STEP = StepResponse(math.nan, math.nan, math.nan)


class Curves(NamedTuple):
    """The response to a step of size 1, in the signals' own units. Both are shaped (steps, numbers)."""

    readings: np.ndarray
    commands: np.ndarray


def set_point_step(twins: Twins, error: int, size: float) -> Curves:
    """A step of the error, and of the set point too if that is among the readings."""
    biases = {reading: sign * size for reading, sign in _set_point_of(twins, error).items()}
    return _mean_response(twins, np.zeros(twins.n_actuators), biases | {error: size}, size)


def _set_point_of(twins: Twins, error: int) -> dict[int, float]:
    """The reading that seldom jumps, and then takes the error with it one for one, with the sign of that."""
    changes = np.concatenate([np.diff(one.observations, axis=0) for one in twins.samples])
    squares = (changes.astype(float) ** 2).sum(0)
    slopes = changes[:, error] @ changes / np.maximum(squares, 1e-300)
    is_set_point = ((changes != 0).mean(0) < MOST_JUMP_SHARE) & (np.abs(np.abs(slopes) - 1) < 0.2)
    return {int(index): float(np.sign(slopes[index])) for index in np.flatnonzero(is_set_point)}


def load_step(twins: Twins, actuator: int, share: float) -> Curves:
    """:param share: Of the actuator's range. The step is toward the middle of that."""
    actions = np.concatenate([episode.actions[:, actuator] for episode in twins.usual])
    middle = np.ravel(twins.space.low + twins.space.high)[actuator] / 2
    share = -share if actions.mean() > middle else share
    loads = share * np.eye(twins.n_actuators)[actuator]
    return _mean_response(twins, loads, {}, share * twins.spans[actuator])


def _mean_response(
    twins: Twins, loads: np.ndarray, biases: dict[int, float], size: float
) -> Curves:
    probes = [
        Probe(episode, np.tile(loads, (len(window), 1)), biases)
        for episode, window in enumerate(twins.windows)
    ]
    differences = twins.differences(probes)
    n_steps = int(np.median([len(one.commands) for one in differences]))

    def mean(responses: Sequence[np.ndarray]) -> np.ndarray:
        return np.mean([rows[:n_steps] for rows in responses if len(rows) >= n_steps], 0) / size

    return Curves(
        readings=mean([one.readings for one in differences]),
        commands=mean([one.commands for one in differences]) * twins.spans,
    )


def resolution(twins: Twins, reading: int) -> float:
    """The sensor's step, or 0 if it has none. A coarse sensor returns to values that it has read before."""
    values = np.concatenate([episode.observations[:, reading] for episode in twins.usual])
    levels = np.unique(values)
    return float(np.diff(levels).min()) if 1 < len(levels) < len(values) / 2 else 0.0


def measure(error: np.ndarray, blur: float) -> StepResponse:
    """
    :param error: It starts at 1.
    :param blur: What the sensor cannot tell from zero, as a share of the step.
    """
    if len(error) < 4:
        return NO_STEP
    band = max(SETTLED_SHARE, 1.001 * blur)
    tail = error[-len(error) // 4 :]
    offset = float(tail[len(tail) // 2 :].mean())
    has_offset = abs(offset) > band and np.ptp(tail) < max(SETTLED_SHARE / 5, 2.001 * blur)
    distances = error - offset if has_offset else error
    settling_time = 1 + np.flatnonzero(np.abs(distances) > band).max(initial=-1)
    return StepResponse(
        offset=abs(offset),
        overshoot=max(float(-distances.min()) - blur, 0),
        settling_time=int(settling_time)
        if settling_time < len(error) - len(tail) / 2
        else math.inf,
    )
