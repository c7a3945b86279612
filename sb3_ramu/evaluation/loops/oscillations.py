"""Finds what a loop does that no linear model shows: it oscillates by itself, rests on its bounds, or runs away."""

from typing import Any, NamedTuple

import numpy as np

from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.evaluation.loops.twins import Difference, Probe, Twins

PULSE = 0.01  # of the action's range
PULSE_SHARE = 0.02  # of the window's length
GONE = 0.01 * PULSE
RUNAWAY_GROWTH = 10  # of the readings' response, from its first third to its last
LEAST_FREE_SHARE = 0.1  # of the second half of an episode
LEAST_CYCLES = 3
LEAST_LIKENESS = 0.7
LEAST_SWING = 1e-3  # of the action's range


class LimitCycle(NamedTuple):
    amplitude: float  # as a share of the action's range
    period: int  # in steps


def check_repeats(twins: Twins) -> None:
    probes = [
        Probe(episode, np.zeros((len(window), twins.n_actuators)), {})
        for episode, window in enumerate(twins.windows)
    ]
    if any(np.abs(one.commands).max(initial=0) > GONE for one in twins.differences(probes)):
        raise InputError(
            "The same seed gave different episodes, so the loop's response cannot be told from chance. Make the env "
            "draw only from its np_random, and give the controller a reset()."
        )


def pulse_responses(twins: Twins) -> list[Difference]:
    """For each usual episode, to a small pulse on all actuators, toward the middle of their ranges."""
    probes = []
    for number, (episode, window) in enumerate(zip(twins.usual, twins.windows, strict=True)):
        loads = np.zeros((len(episode.actions) - window.start, twins.n_actuators))
        is_high = 2 * episode.actions[window.start] > np.ravel(twins.space.low + twins.space.high)
        loads[: max(round(PULSE_SHARE * len(loads)), 1)] = np.where(is_high, -PULSE, PULSE)
        probes.append(Probe(number, loads, {}))
    return twins.differences(probes)


def rests_on_bounds(twins: Twins) -> bool:
    """Whether no actuator is free as the episodes end, so that there is no loop."""
    late = [twins.is_free(episode)[len(episode.actions) // 2 :] for episode in twins.usual]
    return _is_usual([is_free.any(1).mean() < LEAST_FREE_SHARE for is_free in late])


def runs_away(twins: Twins, pulsed: list[Difference]) -> bool:
    """Whether a reading's response grows while an actuator rests on a bound, where the linear model cannot see it."""
    findings = []
    for episode, response in zip(twins.usual, pulsed, strict=True):
        early, middle, late = _sizes_by_third(response.readings)
        grows = (late > RUNAWAY_GROWTH * early) & (late > middle) & (middle > early) & (early > 0)
        is_resting = ~twins.is_free(episode)[len(episode.actions) // 2 :].any(0)
        findings.append(grows.any() and is_resting.any())
    return _is_usual(findings)


def limit_cycle(twins: Twins, pulsed: list[Difference] | None) -> LimitCycle | None:
    """An oscillation that a pulse does not shift is forced from outside, unless the bounds lock it."""
    cycles = []
    for number, episode in enumerate(twins.usual):
        cycle = _steady_oscillation(episode.actions / twins.spans)
        meets_bounds = not twins.is_free(episode)[len(episode.actions) // 2 :].all()
        if cycle and (pulsed is None or meets_bounds or _persists(pulsed[number])):
            cycles.append(cycle)
    return max(cycles) if 2 * len(cycles) >= len(twins.usual) else None


def _is_usual(findings: list[Any]) -> bool:
    return 2 * sum(findings) >= len(findings)


def _persists(response: Difference) -> bool:
    _, middle, late = _sizes_by_third(response.commands).max(1)
    return late > max(GONE, middle / 2)


def _sizes_by_third(signals: np.ndarray) -> np.ndarray:
    """A quantile, so that one switch that comes a step sooner does not count."""
    if len(signals) < 3:
        return np.zeros((3, signals.shape[1]))
    thirds = np.array_split(np.abs(signals), 3)
    return np.array([np.quantile(third, 0.7, axis=0) for third in thirds])


def _steady_oscillation(shares: np.ndarray) -> LimitCycle | None:
    """The largest one among the columns that lasts through the second half of the episode."""
    from scipy.signal import correlate, detrend

    if len(shares) < 8 * LEAST_CYCLES:
        return None
    cycles = []
    for signal in detrend(shares[len(shares) // 2 :], axis=0).T:
        first, last = (half.std() for half in np.array_split(signal, 2))
        if last < max(LEAST_SWING, 0.8 * first):
            continue
        lags = np.arange(len(signal) // LEAST_CYCLES + 1)
        covariances = correlate(signal, signal)[len(signal) - 1 + lags] / (len(signal) - lags)
        likeness = covariances / signal.var()
        repeats = np.where(np.minimum.accumulate(likeness) < 0, likeness, 0)
        if repeats.max() > LEAST_LIKENESS:
            is_rising = np.append(np.diff(repeats) > 0, False)
            period = np.argmax((repeats > LEAST_LIKENESS) & ~is_rising)
            cycles.append(LimitCycle(float(2**0.5 * signal.std()), int(period)))
    return max(cycles, default=None)
