"""The terms from which a model of the next readings may be made, and the structures that pick among them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sb3_ramu.identification.from_log.record import Record
from sb3_ramu.identification.from_log.response import Curvature, Response
from sb3_ramu.identification.from_log.signals import Signals

ORDERS = (1, 2, 4, 8, 16, 32)
MOST_LAGGED_TERMS = 400
MOST_DEAD_TIME = 200
MOST_DEAD_TIME_TERMS = 400
SLOW_TIME_CONSTANTS = (4, 16, 64)  # in steps
MOST_REACH = 256
# A run's start is told by its age, since what the plant did before it is not known.
AGE_EDGES = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32, 48, 64)
LEAST_STARTS = 8
CHUNK_ROWS = 2000


class Structure(NamedTuple):
    """
    :param order: How many steps of each signal it reads.
    :param is_coupled: A reading depends on the past of the other readings, and not only on its own and the actuators'.
    :param has_dead_times: The steps that it reads of an actuator lie about that one's dead time.
    :param has_slow_terms: It also reads each signal through slow filters, which see past a coarse sensor.
    :param is_curved: It has products of signals.
    :param reads_set_points: What looks like a set point acts on the plant itself, as a load does. Otherwise it acts only
        through the controller, and so is a test signal.
    :param is_robust: Steps on which a reading leaps, as at a change of set point, are left out.
    """

    order: int
    is_coupled: bool = True
    has_dead_times: bool = False
    has_slow_terms: bool = False
    is_curved: bool = False
    reads_set_points: bool = False
    is_robust: bool = False


@dataclass(frozen=True)
class Terms:
    """In order: each signal's lags and slow filters; the next exogenous readings, the age and a constant; and products.

    :param dead_times: Shaped (actuators, modelled readings).
    """

    record: Record
    signals: Signals
    dead_times: np.ndarray
    curvature: Curvature | None = None

    @property
    def orders(self) -> list[int]:
        n_signals = len(self.signals.scale.mean)
        most = min(min(MOST_LAGGED_TERMS, len(self.record) / 8) / n_signals, self._longest_run / 2)
        return [order for order in ORDERS if order <= max(most, 1)]

    @property
    def most_dead_time(self) -> int:
        n_terms = min(MOST_DEAD_TIME_TERMS, len(self.record) / 8) / len(self.signals.actuators)
        return int(min(MOST_DEAD_TIME, n_terms, self._longest_run / 2))

    @cached_property
    def _longest_run(self) -> int:
        return int(self.record.ages.max()) + 1

    @cached_property
    def _table(self) -> np.ndarray:
        return self.signals.table(self.record.observations, self.record.actions)

    @cached_property
    def _bases(self) -> list[np.ndarray]:
        """For each signal, the weight of each past step in each of its terms."""
        reach = min(MOST_REACH, self._longest_run + 1)
        constants = np.array(SLOW_TIME_CONSTANTS)
        slow = (1 - 1 / constants) ** np.arange(reach)[:, None] / constants
        n_lags = np.full(self._table.shape[1], self.orders[-1])
        n_lags[self._actuators] += self.most_dead_time
        return [np.hstack([np.eye(reach, count), slow]).astype(np.float32) for count in n_lags]

    @property
    def _actuators(self) -> range:
        return range(len(self.signals.modelled), self.signals.n_driven)

    @cached_property
    def _firsts(self) -> np.ndarray:
        """The first term of each signal, and then the first of the others."""
        return np.cumsum([0, *(basis.shape[1] for basis in self._bases)])

    @cached_property
    def _age_edges(self) -> np.ndarray:
        has_many_runs = (self.record.ages == 0).sum() >= LEAST_STARTS
        return np.array([edge for edge in AGE_EDGES if has_many_runs and edge < self._longest_run])

    @property
    def _first_product(self) -> int:
        return int(self._firsts[-1]) + len(self.signals.exogenous) + len(self._age_edges) + 1

    @property
    def size(self) -> int:
        return self._first_product + (self.curvature.size if self.curvature else 0)

    def values(self, rows: np.ndarray) -> np.ndarray:
        """Of every term at these steps, followed by the next modelled readings."""
        values = np.empty((len(rows), self.size + len(self.signals.modelled)), np.float32)
        for start in range(0, len(rows), CHUNK_ROWS):
            values[start : start + CHUNK_ROWS] = self._values(rows[start : start + CHUNK_ROWS])
        return values

    def _values(self, rows: np.ndarray) -> np.ndarray:
        record = self.record
        lags = np.arange(len(self._bases[0]))
        earlier = record.earlier(rows, lags)
        is_known = lags <= record.ages[rows, None]
        parts = []
        for signal, basis in enumerate(self._bases):
            past = self._table[earlier, signal]
            parts.append((past * is_known if signal in self._actuators else past) @ basis)
        following = self.signals.table(record.following[rows], record.actions[rows])
        parts.append(following[:, self.signals.n_driven :])
        parts.append(record.ages[rows, None] < self._age_edges)
        parts.append(np.ones((len(rows), 1)))
        if self.curvature is not None:
            parts.append(self.curvature.products(self.curvature.logged(record, self.signals, rows)))
        return np.hstack([*parts, following[:, : len(self.signals.modelled)]])

    def chosen(self, structure: Structure, reading: int, dead_times: np.ndarray) -> np.ndarray:
        """The terms of one modelled reading, with these dead times of the actuators."""
        is_read = structure.reads_set_points | ~self.signals.is_set_point
        n_exogenous = len(self.signals.exogenous)
        terms = [*(self._firsts[-1] + np.flatnonzero(is_read[self.signals.n_driven :]))]
        terms += range(
            self._firsts[-1] + n_exogenous,
            self.size if structure.is_curved else self._first_product,
        )
        for signal, (first, stop) in enumerate(zip(self._firsts, self._firsts[1:], strict=False)):
            is_other_reading = signal < self._actuators.start and signal != reading
            if not is_read[signal] or (is_other_reading and not structure.is_coupled):
                continue
            if signal in self._actuators and structure.has_dead_times:
                first += max(dead_times[signal - self._actuators.start] - structure.order // 4, 0)
            terms += range(first, first + structure.order)
            if structure.has_slow_terms:
                terms += range(stop - len(SLOW_TIME_CONSTANTS), stop)
        return np.array(terms)

    def response(self, weights: np.ndarray) -> Response:
        """:param weights: Shaped (..., terms, modelled readings)."""
        of_signals = np.split(weights, self._firsts[1:], axis=-2)[: self.signals.n_driven]
        taps = np.stack(
            [basis @ part for basis, part in zip(self._bases, of_signals, strict=False)], -2
        )
        of_products = weights[..., self._first_product :, :]
        return Response.of(taps, self.curvature if of_products.any() else None, of_products)
