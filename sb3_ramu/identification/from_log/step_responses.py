"""The plants that a log allows: their step responses, the band that those span, and a few that stand for all."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sb3_ramu.identification.from_log.response import Response
from sb3_ramu.identification.from_log.terms import Terms

MOST_STEPS = 400
STEP_SIZE = 0.3  # standard deviations of the actuator
BAND = (0.025, 0.975)
RISEN = 0.63
# A response in standard deviations, for one of its actuator. A loop acts before that.
LEAVING_LOG = 4
MOST_SHOWN = 20  # a runaway is shown until then
MOST_WIDTH = 0.5  # of a response, for half of its band
SETTLED_CHANGE = 0.05  # of a response, over the last quarter of the time
ONSET = 0.02  # of a response
NO_EFFECT = 1e-3  # standard deviations
# Each member lies so many deviations along the three ways in which the responses vary most. The first is the best fit.
MEMBERS = 2 * np.array([[0, 0, 0], [1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1], [0, 0, 0]])
QUIET_MEMBER = 5


class Summary(NamedTuple):
    """Of one reading's response to one actuator, in standard deviations of each.

    :param steps: For how long it is shown: to the end, or until it runs away.
    :param rise_time: The steps until 63% of the most that it reaches.
    :param size: At the rise time, or when it leaves the log if that is sooner. So is `half_width`, that of its band.
    """

    steps: int
    gain: tuple[float, float, float]  # with the ends of its band
    is_settled: bool
    dead_time: int | None  # None if the band never leaves zero
    rise_time: int
    size: float
    half_width: float

    @property
    def is_fixed(self) -> bool:
        return self.size > NO_EFFECT and self.half_width < MOST_WIDTH * self.size


@dataclass(frozen=True)
class StepResponses:
    """Each array is shaped (actuators, steps, modelled readings), in standard deviations of each."""

    best: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def summary(self, actuator: int, reading: int) -> Summary:
        best, low, high = (part[actuator, :, reading] for part in (self.best, self.low, self.high))
        steps = max(int((np.abs(self.best[actuator]).max(1) < MOST_SHOWN).cumprod().sum()), 1)
        sizes = np.abs(best[:steps])
        risen = int(np.argmax(sizes >= RISEN * sizes.max()))
        judged = min(risen, int(np.argmax(np.append(sizes, np.inf) >= LEAVING_LOG)))
        has_begun = ((low * high)[:steps] > 0) & (
            sizes > max(ONSET * min(sizes.max(), 1), NO_EFFECT)
        )
        return Summary(
            steps=steps,
            gain=(best[steps - 1], low[steps - 1], high[steps - 1]),
            is_settled=bool(np.ptp(best[steps * 3 // 4 : steps]) < SETTLED_CHANGE * sizes.max()),
            dead_time=int(has_begun.argmax()) if has_begun.any() else None,
            rise_time=risen + 1,
            size=float(sizes[judged]),
            half_width=float(high[judged] - low[judged]) / 2,
        )


def plausible_plants(
    terms: Terms, best: np.ndarray, draws: np.ndarray
) -> tuple[np.ndarray, StepResponses]:
    """The members' weights, and the band of all the draws. `best` and `draws` are weights too."""
    curves = _curves(terms, terms.response(np.concatenate([best[None], draws])))
    low, high = np.quantile(curves[1:], BAND, axis=0)
    responses = StepResponses(curves[0], np.minimum(low, curves[0]), np.maximum(high, curves[0]))

    is_shown = (np.abs(curves[0]).max(2, keepdims=True, initial=0) < MOST_SHOWN).cumprod(1)
    # Each moment counts by the response so far, since a loop depends on its beginning as much as on its end.
    sizes = np.maximum.accumulate(np.abs(curves[0]), axis=1) + (high - low) + 0.05
    # So that a few wild draws do not set the principal directions.
    tamed = curves[1:].clip(2 * low - high, 2 * high - low)
    spreads = ((tamed - curves[0]) * is_shown / sizes).reshape(len(draws), -1)
    scores = np.linalg.eigh(spreads @ spreads.T)[1][:, -MEMBERS.shape[1] :]
    directions = np.tensordot(scores.T, draws - best, 1) / len(draws) ** 0.5
    return best + np.tensordot(MEMBERS, directions, 1), responses


def _curves(terms: Terms, response: Response) -> np.ndarray:
    """Shaped (models, actuators, steps, modelled readings). A curved model steps from the middle of the log."""
    signals = terms.signals
    n_readings = len(signals.modelled)
    n_actuators = len(signals.actuators)
    n_steps = min(max(terms.record.length, 2 * terms.dead_times.max(initial=0)), MOST_STEPS)
    middle = np.median(signals.table(terms.record.observations, terms.record.actions), axis=0)
    departures = response.no_departures(n_steps, n_actuators)
    departures[..., response.reach - 1 :, n_readings:] = STEP_SIZE * np.eye(n_actuators)[:, None]
    for step in range(n_steps):
        departures[..., response.reach + step, :n_readings] = response.next(
            departures, step, middle
        )
    return departures[..., response.reach :, :n_readings] / STEP_SIZE
