"""What a log shows of its plant, and so where a fit may be believed."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from sb3_ramu.identification.from_log.record import Record
from sb3_ramu.identification.records import Scale

ROOM = 0.1  # of the span, on either side
LEAST_ROOM = 0.3  # standard deviations, across a direction in which the log is thin
HELD_STEPS = 8  # over which an action counts as held


@dataclass(frozen=True)
class Coverage:
    """A step is a row: the next readings, the actions, and the actions as they have been held.

    It is covered if it lies within the log's span of each signal, and of each principal axis. Two actuators that have
    always moved together show nothing of what happens when they part.

    :param axes: Shaped (numbers, axes), and scaled so that the span runs from -1 to 1 about the `middles`.
    """

    axes: np.ndarray
    middles: np.ndarray

    @classmethod
    def of(cls, record: Record) -> "Coverage":
        steps = np.hstack([record.following, record.actions, _held(record)])
        scale = Scale.of(steps)
        n_readings = record.following.shape[1]
        n_plain = n_readings + record.actions.shape[1]
        slow = [*range(n_readings), *range(n_plain, steps.shape[1])]
        standardized = scale.standardize(steps)[:, slow]
        principal = np.zeros((steps.shape[1], len(slow)))
        principal[slow] = np.linalg.eigh(standardized.T @ standardized)[1]
        axes = np.hstack([np.eye(steps.shape[1], n_plain), principal]) / scale.std[:, None]
        ends = np.array([(places.min(), places.max()) for places in map(steps.dot, axes.T)])
        spans = np.ptp(ends, axis=1)
        least_rooms = np.where(np.arange(len(spans)) < n_plain, 1e-4, LEAST_ROOM)
        reaches = spans / 2 + np.maximum(ROOM * spans, least_rooms)
        return cls(axes / reaches, ends.mean(1) / reaches)

    def covers(self, readings: np.ndarray, action: np.ndarray, held: np.ndarray) -> bool:
        places = np.concatenate([readings, action, held]) @ self.axes
        return bool(np.abs(places - self.middles).max() <= 1)


def held_after(held: np.ndarray, action: np.ndarray) -> np.ndarray:
    return held + (action - held) / HELD_STEPS


def held_before(record: Record, row: int) -> np.ndarray:
    """A run's first action is taken to have been held before it."""
    earlier = record.earlier(np.array([row]), np.arange(8 * HELD_STEPS, 0, -1))[0]
    return _filtered(record.actions[earlier])[-1]


def _held(record: Record) -> np.ndarray:
    runs = np.split(record.actions, np.flatnonzero(record.ages == 0)[1:])
    return np.concatenate([_filtered(actions) for actions in runs])


def _filtered(actions: np.ndarray) -> np.ndarray:
    changes = lfilter([1 / HELD_STEPS], [1, 1 / HELD_STEPS - 1], actions - actions[0], axis=0)
    return np.asarray(actions[0] + changes, np.float32)
