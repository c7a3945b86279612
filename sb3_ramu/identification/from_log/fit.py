"""The stages of a fit, in order."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sb3_ramu.common.data.actions import actions_of
from sb3_ramu.identification.from_log import doubts
from sb3_ramu.identification.from_log.controller import LoggedLaw
from sb3_ramu.identification.from_log.coverage import Coverage
from sb3_ramu.identification.from_log.free_runs import FreeRuns
from sb3_ramu.identification.from_log.log import Log
from sb3_ramu.identification.from_log.quality import Quality
from sb3_ramu.identification.from_log.regression import MOST_VALUES, Regression
from sb3_ramu.identification.from_log.response import Curvature, Response
from sb3_ramu.identification.from_log.scoring import Lookup, as_numbers
from sb3_ramu.identification.from_log.signals import Signals
from sb3_ramu.identification.from_log.step_responses import plausible_plants
from sb3_ramu.identification.from_log.terms import Structure, Terms
from sb3_ramu.logs.transitions import of_three

N_DRAWS = 60  # for each of two structures
PROBED_ROWS = 2000
NEAR = 0.25  # a limit is near if so much of the log's span further would cost


@dataclass(frozen=True)
class Fit:
    """
    :param members: The plausible plants, of which the first fits best.
    :param errors: Of the best, one step ahead, at each step while that was held back. They are 0 but for `fitted_rows`.
    :param reward: What stands in for a function that was not given, as do `costs`.
    :param worst_costs: The most that a step is known to cost, by constraint.
    """

    log: Log
    signals: Signals
    members: Response
    errors: np.ndarray
    fitted_rows: np.ndarray
    law: LoggedLaw
    coverage: Coverage
    reward: Lookup | None
    costs: list[Lookup]
    worst_costs: np.ndarray
    quality: Quality

    def __deepcopy__(self, memo: dict[int, Any]) -> "Fit":
        return self

    @cached_property
    def extremes(self) -> tuple[np.ndarray, np.ndarray]:
        """Of each feature in the log."""
        parts = self.log.record.observations, self.log.record.following
        low = np.min([part.min(0) for part in parts], 0)
        high = np.max([part.max(0) for part in parts], 0)
        return low, high

    @cached_property
    def fitted_windows(self) -> np.ndarray:
        """The episodes whose errors are best known. Only a very long log has others."""
        windows = self.log.record.windows
        shares = np.diff(np.searchsorted(self.fitted_rows, windows))[:, 0] / np.diff(windows)[:, 0]
        return np.asarray(windows[shares >= shares.max()])

    @cached_property
    def least_reward(self) -> float:
        return float(self.log.rewards.min())

    @classmethod
    def of(cls, log: Log) -> "Fit":
        record = log.record
        groups = getattr(actions_of(log.action_space), "groups", ())
        signals = Signals.of(record, log.is_exogenous, groups)
        law = LoggedLaw.fit(record)
        regression = Regression.of(_terms(log, signals))
        free_runs = FreeRuns(regression, law.feedback(signals))
        structure = free_runs.best()

        random = np.random.default_rng(log.seed)
        # A model that is too simple can seem sure of what the log never tested. A richer one cannot.
        structures = structure, _richer(structure, regression.terms)
        draws = np.concatenate([regression.draws(one, N_DRAWS, random) for one in structures])
        members, responses = plausible_plants(
            regression.terms, regression.weights(structure), draws
        )
        if structure.is_curved:
            # Products can invent a gain where the log is thin, and every draw shares it. A linear model does not.
            straight = regression.weights(structure._replace(is_curved=False))
            members = np.concatenate([members, straight[None]])

        errors = np.zeros((len(record), len(signals.modelled)), np.float32)
        errors[regression.rows] = regression.held_back_errors(structure)

        costs = [] if log.costs is None else [Lookup.fit(record, column) for column in log.costs.T]
        worst_costs = _worst_costs(log, signals)
        quality = Quality.of(log, signals, structure, free_runs, responses)
        return cls(
            log=log,
            signals=signals,
            members=regression.terms.response(members),
            errors=errors,
            fitted_rows=regression.rows,
            law=law,
            coverage=Coverage.of(record),
            reward=None if log.reward_function else Lookup.fit(record, log.rewards),
            costs=costs,
            worst_costs=np.array(list(worst_costs.values())),
            quality=replace(quality, doubts=doubts.of(log, quality, costs, worst_costs)),
        )


def _terms(log: Log, signals: Signals) -> Terms:
    """With the dead times that a part of the log shows."""
    no_dead_times = np.zeros((len(signals.actuators), len(signals.modelled)), int)
    terms = Terms(log.record, signals, no_dead_times)
    dead_times = Regression.of(terms, MOST_VALUES // 4).dead_times()
    soonest = dead_times.min(1, initial=dead_times.max(initial=0))
    return replace(
        terms, dead_times=dead_times, curvature=Curvature.of(log.record, signals, soonest)
    )


def _richer(structure: Structure, terms: Terms) -> Structure:
    return structure._replace(order=min(2 * structure.order, terms.orders[-1]))


def _worst_costs(log: Log, signals: Signals) -> dict[str, float]:
    """By constraint. A function is also tried at each reading's extremes, pushed a little further."""
    if log.costs is not None:
        return dict(zip(log.cost_names, log.costs.max(0).tolist(), strict=True))
    assert log.cost_function is not None
    record = log.record
    function = of_three(log.cost_function)
    actions = actions_of(log.action_space)
    probes: list[tuple[Any, Any]] = [
        (row, 0.0) for row in range(0, len(record), -(-len(record) // PROBED_ROWS))
    ]
    for index in np.flatnonzero(signals.is_predicted):
        column = record.following[:, index]
        push = NEAR * np.ptp(column) * np.eye(record.following.shape[1])[index]
        probes += [(column.argmax(), 0.0), (column.argmax(), push)]
        probes += [(column.argmin(), 0.0), (column.argmin(), -push)]
    costs = []
    for row, push in probes:
        before = log.shaped(record.observations[row] + push)
        after = log.shaped(record.following[row] + push)
        costs.append(function(before, actions.nearest(record.actions[[row]])[0], after))
    worst = np.max([as_numbers(cost) for cost in costs], axis=0)
    names = ["cost"] if len(worst) == 1 else [f"cost {index}" for index in range(len(worst))]
    return dict(zip(costs[0] if isinstance(costs[0], Mapping) else names, worst, strict=True))
