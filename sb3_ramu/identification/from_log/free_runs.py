"""Judges a structure by free runs on steps that were held back, and finds the best.

Where the log's controller had feedback, so have the runs. Given the logged actions alone, a model with no response at all
would win: those actions cancelled loads that no model knows of.
"""

from itertools import pairwise

import numpy as np

from sb3_ramu.identification.from_log.regression import Regression
from sb3_ramu.identification.from_log.response import MOST_DEPARTURE, Response
from sb3_ramu.identification.from_log.terms import Structure

USUAL_HORIZON = 50
MOST_RUN_STEPS = 60_000  # in all
LEAST_ERROR = 1e-4  # standard deviations. Below this, one structure is as good as another
LEAST_GAIN = 0.002  # of the error, for which a structure with more terms is taken
LEAST_SQUARES_ORDER = 16
N_PASSES = 2
N_SHOWN_EPISODES = 4
MOST_SHOWN_STEPS = 3000


class FreeRuns:
    """:param feedback: How the logged controller's actions depart, as the taps of a `Response`."""

    def __init__(self, regression: Regression, feedback: Response | None) -> None:
        self._regression = regression
        self._feedback = feedback
        self._errors: dict[Structure, np.ndarray] = {}
        terms = regression.terms
        rows = regression.rows
        is_broken = (np.diff(rows) > 1) | (terms.record.ages[rows[1:]] == 0)
        edges = [0, *(1 + np.flatnonzero(is_broken | (np.diff(regression.folds) != 0))), len(rows)]
        longest = np.quantile(np.diff(edges), 0.75)
        wanted = max(USUAL_HORIZON, 2 * terms.dead_times.max(initial=0))
        self.horizon = max(int(min(wanted, 0.75 * longest)), 1)
        starts = np.concatenate(
            [np.arange(first, stop - self.horizon + 1) for first, stop in pairwise(edges)]
        )
        stride = max(len(starts) * self.horizon // MOST_RUN_STEPS, self.horizon // 8, 1)
        self._steps = starts[::stride, None] + np.arange(self.horizon)

    def errors(self, structure: Structure) -> np.ndarray:
        """The root mean square, shaped (steps ahead, modelled readings), in standard deviations."""
        if structure not in self._errors:
            folds = self._regression.folds[self._steps[:, 0]]
            runs = [
                self._run(structure, fold, self._steps[folds == fold]) for fold in np.unique(folds)
            ]
            self._errors[structure] = np.sqrt((np.concatenate(runs) ** 2).mean(0))
        return self._errors[structure]

    def long_run(self, structure: Structure, length: int) -> tuple[np.ndarray, np.ndarray]:
        """The steps of the log that it covers, and its departures from them. The model is the one that has seen them all."""
        regression = self._regression
        rows = regression.rows[: min(max(N_SHOWN_EPISODES * length, 1000), MOST_SHOWN_STEPS)]
        is_start = np.append(
            True, (np.diff(rows) > 1) | (regression.terms.record.ages[rows[1:]] == 0)
        )
        runs = np.split(np.arange(len(rows)), np.flatnonzero(is_start)[1:])[:N_SHOWN_EPISODES]
        departures = np.concatenate([self._run(structure, None, steps[None])[0] for steps in runs])
        return rows[: len(departures)], departures

    @property
    def has_feedback(self) -> bool:
        return self._feedback is not None

    def errors_of_no_change(self) -> np.ndarray:
        record = self._regression.terms.record
        signals = self._regression.terms.signals
        rows = self._regression.rows[self._steps]
        changes = (record.following[rows] - record.observations[rows[:, :1]])[..., signals.modelled]
        return np.sqrt((changes.astype(float) ** 2).mean(0)) / signals.scale.std[: changes.shape[2]]

    @property
    def least_squares(self) -> Structure:
        """The plain linear model that the best is never worse than."""
        return Structure(min(LEAST_SQUARES_ORDER, self._regression.terms.orders[-1]))

    def best(self) -> Structure:
        """From plain least squares, it changes one thing at a time for as long as that helps."""
        terms = self._regression.terms
        best = self.least_squares
        flags = ["is_robust", "has_slow_terms", "is_coupled", "is_curved"]
        flags += ["has_dead_times"] * bool(terms.dead_times.any())
        flags += ["reads_set_points"] * bool(len(terms.signals.set_points))
        for _ in range(N_PASSES):
            for flag in flags:
                best = self._better(best, best._replace(**{flag: not getattr(best, flag)}))
            for order in terms.orders:
                best = self._better(best, best._replace(order=order))
        return best

    def score(self, structure: Structure) -> float:
        """The mean logarithm of the errors, over horizons that double."""
        horizons = np.unique(np.geomspace(1, self.horizon, 7).round().astype(int))
        errors = self.errors(structure)[horizons - 1]
        return float(np.log(errors + LEAST_ERROR).mean()) if errors.size else 0.0

    def _better(self, old: Structure, new: Structure) -> Structure:
        terms = self._regression.terms
        sizes = [
            len(terms.chosen(one, 0, np.zeros(len(terms.dead_times), int))) for one in (old, new)
        ]
        needed = LEAST_GAIN if sizes[1] >= sizes[0] else 0
        return new if self.score(new) <= self.score(old) - needed else old

    def _run(self, structure: Structure, fold: int | None, steps: np.ndarray) -> np.ndarray:
        """A free run is the departure from the log that taking out the model's one-step errors gives."""
        regression = self._regression
        terms = regression.terms
        weights = regression.weights(structure, held_back=fold)
        response = terms.response(weights)
        unique, places = np.unique(steps, return_inverse=True)
        errors = regression.errors(weights, unique)[places]
        logged = None
        if response.curvature is not None:
            logged = response.curvature.logged(
                terms.record, terms.signals, regression.rows[unique]
            )[places]
        n_readings = errors.shape[2]
        departures = response.no_departures(steps.shape[1], len(steps))
        for step in range(steps.shape[1]):
            now = response.reach - 1 + step
            if self._feedback is not None:
                past = departures[:, response.reach - 1 : now + 1][:, -self._feedback.reach :]
                actions = np.tensordot(past, self._feedback.taps[-past.shape[1] :], 2)
                departures[:, now, n_readings:] = actions.clip(-MOST_DEPARTURE, MOST_DEPARTURE)
            readings = response.next(departures, step, None if logged is None else logged[:, step])
            departures[:, now + 1, :n_readings] = readings - errors[:, step]
        return departures[:, response.reach :, :n_readings]
