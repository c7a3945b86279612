"""How the plant departs from its log, when the actions do.

A departure is a signal less its logged value, in standard deviations. So the log's noise and loads stay as they were.
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from sb3_ramu.identification.from_log.record import Record
from sb3_ramu.identification.from_log.signals import Signals

MOST_PAIRED_SIGNALS = 12
MOST_DEPARTURE = 100.0  # against overflow, where a model is unstable


@dataclass(frozen=True)
class Curvature:
    """Products of two signals, and cubes. An actuator counts as it was a dead time ago.

    :param bounds: The signals are held within the log's, since a polynomial says nothing beyond them.
    :param factors: Shaped (3, products): the signals in each. The one after the last is a constant 1.
    """

    lags: np.ndarray
    bounds: np.ndarray
    factors: np.ndarray

    @classmethod
    def of(cls, record: Record, signals: Signals, dead_times: np.ndarray) -> "Curvature":
        table = signals.table(record.observations, record.actions)
        count = table.shape[1]
        lags = np.zeros(count, int)
        lags[len(signals.modelled) : signals.n_driven] = dead_times
        pairs = [
            (first, second, count)
            for first, second in combinations_with_replacement(range(count), 2)
            if first < signals.n_driven
            and not signals.is_set_point[second]
            and (count <= MOST_PAIRED_SIGNALS or first == second)
        ]
        cubes = [(signal,) * 3 for signal in range(signals.n_driven)]
        return cls(lags, np.array([table.min(0), table.max(0)]), np.transpose(pairs + cubes))

    @property
    def size(self) -> int:
        return int(self.factors.shape[1])

    def logged(self, record: Record, signals: Signals, rows: np.ndarray) -> np.ndarray:
        """Its signals at these steps."""
        earlier = record.earlier(rows, self.lags[len(signals.modelled) : signals.n_driven])
        actions = record.actions[rows]
        actions[:, signals.actuators] = record.actions[earlier, signals.actuators]
        return signals.table(record.observations[rows], actions)

    def products(self, values: np.ndarray) -> np.ndarray:
        padded = np.ones((*values.shape[:-1], values.shape[-1] + 1))
        padded[..., :-1] = np.minimum(np.maximum(values, self.bounds[0]), self.bounds[1])
        return np.asarray(padded[..., self.factors].prod(-2))


@dataclass(frozen=True)
class Response:
    """The arrays may have a leading dimension, for several models at once.

    :param taps: Shaped (past steps, driven signals, modelled readings), with the oldest step first.
    :param of_products: Shaped (products, modelled readings).
    """

    taps: np.ndarray
    curvature: Curvature | None
    of_products: np.ndarray

    @classmethod
    def of(
        cls, taps: np.ndarray, curvature: Curvature | None, of_products: np.ndarray
    ) -> "Response":
        """:param taps: With the latest step first."""
        is_used = np.moveaxis(taps, -3, 0).reshape(taps.shape[-3], -1).any(1)
        reach = 1 + max(
            np.flatnonzero(is_used).max(initial=0), curvature.lags.max() if curvature else 0
        )
        return cls(np.flip(taps[..., :reach, :, :], -3).copy(), curvature, of_products)

    @property
    def reach(self) -> int:
        return int(self.taps.shape[-3])

    def at(self, index: int) -> "Response":
        return replace(self, taps=self.taps[index], of_products=self.of_products[index])

    def no_departures(self, n_steps: int, *n_runs: int) -> np.ndarray:
        """Room for those of so many steps, after the ones that the model reads before the first."""
        leading = self.taps.shape[:-3]
        return np.zeros((*leading, *n_runs, self.reach + n_steps, self.taps.shape[-2]))

    def next(self, departures: np.ndarray, step: int, logged: np.ndarray | None) -> np.ndarray:
        """Of the modelled readings, after this step.

        :param departures: As `no_departures` made them, and filled up to this step's action.
        :param logged: The signals of `curvature` in the log, at this step.
        """
        now = self.reach - 1 + step
        count = min(step + 1, self.reach)
        past = departures[..., now + 1 - count : now + 1, :]
        taps = self.taps[..., -count:, :, :]
        n_readings = taps.shape[-1]
        size = count * past.shape[-1]
        readings = past.reshape(*past.shape[:-2], size) @ taps.reshape(
            *taps.shape[:-3], size, n_readings
        )
        if self.curvature is not None and logged is not None:
            driven = np.arange(past.shape[-1])
            values = np.zeros((2, *past.shape[:-2], logged.shape[-1])) + logged
            values[1, ..., : len(driven)] += departures[
                ..., now - self.curvature.lags[driven], driven
            ]
            before, after = self.curvature.products(values)
            readings += (after - before) @ self.of_products
        return np.asarray(np.minimum(np.maximum(readings, -MOST_DEPARTURE), MOST_DEPARTURE))
