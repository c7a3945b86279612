"""Sorts a log's readings: those that repeat the log, those that follow from others, and those that need a model."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sb3_ramu.identification.from_log.record import Record
from sb3_ramu.identification.records import Scale

MOST_SAMPLED_ROWS = 50_000
SELDOM = 0.1  # of the steps
LEAP = 0.15  # of a reading's span
LEAST_DRAGGED_SHARE = 0.7  # of a reading's squared changes, on the steps when a set point jumps
# Of a reading's usual change. Under this, what is left of it is the rounding of a file.
DERIVED_ERROR = 0.03
TRIMMINGS = 4


@dataclass(frozen=True)
class Signals:
    """The model's signals are the modelled readings, then the actuators, and then the exogenous readings.

    :param actuators: The columns of the actions. The first choice of a discrete action is left out: it is the lack of others.
    :param set_points: Those of the exogenous readings that rest and leap.
    :param unmixing: From the readings to the plant's own. It takes the set point out of an error.
    :param derivation: How each reading changes with the modelled readings and the actuators, which are standardised.
        It is shaped (those, readings).
    :param quanta: The least change of each modelled reading, in its standard deviations.
    """

    modelled: np.ndarray
    actuators: np.ndarray
    exogenous: np.ndarray
    set_points: np.ndarray
    unmixing: np.ndarray
    derivation: np.ndarray
    scale: Scale
    quanta: np.ndarray

    @classmethod
    def of(cls, record: Record, is_exogenous: np.ndarray, groups: tuple[int, ...]) -> "Signals":
        """:param groups: The number of choices in each group of discrete actions."""
        first_choices = np.cumsum([0, *groups])[:-1]
        actuators = np.setdiff1d(np.arange(record.actions.shape[1]), first_choices)
        changes = record.following - record.observations
        n_readings = changes.shape[1]
        set_points = np.flatnonzero([_is_set_point(record, changes, i) for i in range(n_readings)])
        exogenous = np.union1d(np.flatnonzero(is_exogenous), set_points)
        modelled, derivation = _without_derived(record, changes, actuators, exogenous)
        unmixing = np.eye(n_readings, dtype=np.float32)
        for index in set_points.tolist():
            unmixing[index, modelled] = -_dragged(changes, index)[modelled]
        raw = cls(
            modelled,
            actuators,
            exogenous,
            set_points,
            unmixing,
            derivation,
            Scale(0, 1),
            np.zeros(0),
        )
        scale = Scale.of(raw.table(record.observations, record.actions))
        sizes = np.abs(changes[:, modelled])
        return replace(
            raw,
            derivation=derivation * scale.std[: len(derivation), None],
            scale=scale,
            quanta=np.where(sizes > 0, sizes, np.inf).min(0) / scale.std[: len(modelled)],
        )

    @property
    def n_driven(self) -> int:
        """The signals that another controller changes."""
        return len(self.modelled) + len(self.actuators)

    @cached_property
    def is_set_point(self) -> np.ndarray:
        """For each signal."""
        return np.append(np.zeros(self.n_driven, bool), np.isin(self.exogenous, self.set_points))

    @property
    def is_predicted(self) -> np.ndarray:
        """For each reading."""
        return np.asarray(self.derivation.any(0))

    def table(self, observations: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """The standardised signals of these steps."""
        readings = observations @ self.unmixing[:, self.modelled]
        table = np.hstack([readings, actions[:, self.actuators], observations[:, self.exogenous]])
        return self.scale.standardize(table)


def _dragged(changes: np.ndarray, index: int) -> np.ndarray:
    """For each reading, by how much it jumps with this one, or 0 if it does not."""
    jumping = changes[changes[:, index] != 0].astype(float)
    products = jumping[:, index] @ jumping
    squares = (jumping**2).sum(0) + 1e-300
    slopes = products / squares[index]
    slopes = np.where(np.abs(np.abs(slopes) - 1) < 0.1, np.sign(slopes), slopes)
    return np.asarray(slopes * (products**2 > LEAST_DRAGGED_SHARE * squares * squares[index]))


def _is_set_point(record: Record, changes: np.ndarray, index: int) -> bool:
    """It rests, and then leaps. A coarse sensor rests too, and then ticks by the same small amount each time."""
    jumps = changes[:, index][changes[:, index] != 0].astype(float)
    if not len(jumps):
        return True
    usual = np.median(np.abs(jumps))
    span = np.ptp(record.following[:, index])
    if len(jumps) > SELDOM * len(changes) or usual < LEAP * span:
        return False
    if usual > 1.5 * np.abs(jumps).min():
        return True
    # Between two levels it may be either. A set point takes an error with it, one for one.
    return usual > 0.9 * span and bool(
        (np.abs(np.delete(_dragged(changes, index), index)) == 1).any()
    )


def _without_derived(
    record: Record, changes: np.ndarray, actuators: np.ndarray, exogenous: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """An error is its set point less its reading, and a valve's position is the last action. Such sums must stay true.

    The set point need not be logged, so a sum may jump now and then. The reading that jumps is the one that is derived.
    """
    rows = np.flatnonzero(record.ages > 0)
    rows = rows[:: -(-len(rows) // MOST_SAMPLED_ROWS)]
    changes = changes[rows].astype(float)
    moves = (record.actions[rows] - record.actions[rows - 1])[:, actuators]
    n_readings = changes.shape[1]
    of_readings = np.zeros((n_readings, n_readings))
    of_actuators = np.zeros((len(actuators), n_readings))
    jumpiness = changes.std(0) / (np.abs(changes).mean(0) + 1e-300)
    modelled: list[int] = []
    for index in np.argsort(jumpiness.round(1), kind="stable"):
        if index in exogenous:
            continue
        known = np.hstack([changes[:, modelled], moves, changes[:, exogenous]])
        weights = _usual_sum(known, changes[:, index])
        if weights is None:
            modelled.append(index)
            of_readings[index, index] = 1
        else:
            of_readings[modelled, index] = weights[: len(modelled)]
            of_actuators[:, index] = weights[len(modelled) :][: len(actuators)]
    modelled.sort()
    return np.array(modelled, int), np.vstack([of_readings[modelled], of_actuators])


def _usual_sum(known: np.ndarray, target: np.ndarray) -> np.ndarray | None:
    """The weights with which the known changes give the target on all but a few of the steps that it moves in."""
    sizes = known.std(0) + 1e-300
    is_usual = np.ones(len(target), bool)
    for _ in range(TRIMMINGS):
        weights = np.linalg.lstsq(known[is_usual] / sizes, target[is_usual], rcond=1e-4)[0] / sizes
        errors = np.abs(target - known @ weights)
        is_usual = errors <= np.quantile(errors, 1 - SELDOM)
    moves = target != 0
    if not moves.any():
        return None
    error, change = np.quantile([errors[moves], np.abs(target[moves])], 1 - SELDOM, axis=1)
    return weights if error < DERIVED_ERROR * change else None
