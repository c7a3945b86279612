"""The stages of a sweep: choose points, judge them, draw plants in between, and follow up what those hint at."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.evaluation import identity
from sb3_ramu.evaluation.jobs import Jobs
from sb3_ramu.evaluation.judged import INTERRUPTED
from sb3_ramu.evaluation.results import SweepResult
from sb3_ramu.evaluation.search import QUICK_EPISODES, Search
from sb3_ramu.evaluation.traces import Trace
from sb3_ramu.evaluation.trials import Outcome, Trial, merged, span_of
from sb3_ramu.evaluation.verdicts.draws import Draws
from sb3_ramu.evaluation.verdicts.ranges import levels_for
from sb3_ramu.evaluation.verdicts.safety_result import SafetyResult, with_shared_floors
from sb3_ramu.plant.conditions import Conditions, Point
from sb3_ramu.plant.seeding import first_seed
from sb3_ramu.plant.uncertainty.box import Box
from sb3_ramu.plant.uncertainty.points import describe_point
from sb3_ramu.plant.uncertainty.ranges import Span, Uncertainty, middle_of

MAX_TOTAL_EPISODES = 10_000_000
MOST_CORNERS = 128  # that are all judged
N_FOLLOWED = 3  # drawn plants
DRAWS_PER_JOB = 100
NO_CHANCE = "Every seed gave the same episode, so this takes it that the plant has no noise and always starts alike."


class Stages:
    """:param until_decided: Stop at each point once its verdict is decided."""

    def __init__(
        self,
        trial: Trial,
        jobs: Jobs,
        uncertainty: Uncertainty | None,
        confidence: float,
        until_decided: bool,
        seed: int,
    ) -> None:
        self._trial = trial
        self._conditions = trial.plant.conditions
        self._jobs = jobs
        self._uncertainty = uncertainty
        self._confidence = confidence
        self._until_decided = until_decided
        self._seed = seed
        self._box = Box(
            tuple(uncertainty.values() if uncertainty else map(_span_of, self._conditions.values))
        )
        quick = replace(trial, first_seed=first_seed(seed, stream=1))
        self._search = Search(
            self._box, lambda points, n: self._at(replace(quick, n_episodes=n), points, "searching")
        )

    def run(self, n_draws: int) -> SweepResult:
        points = self._points()
        judging = self._judging(points, n_draws)
        drawing = replace(self._trial, first_seed=first_seed(self._seed, stream=2))
        drawn = self._box.draws(n_draws, self._seed)
        jobs = [partial(judging.run, point) for point in points]
        for start in range(0, n_draws, DRAWS_PER_JOB):
            jobs.append(partial(drawing.run_drawn, drawn[start : start + DRAWS_PER_JOB], start))
        finished = self._jobs.run(jobs, "judging")
        outcomes = {
            point: outcome for point, outcome in zip(points, finished, strict=False) if outcome
        }
        of_draws = [outcome for outcome in finished[len(points) :] if outcome]
        if not outcomes:
            raise KeyboardInterrupt
        if not self._jobs.is_interrupted:
            compared = self._search.tried or outcomes | self._at_defaults(outcomes)
            identity.check_effects(
                self._conditions,
                {point: outcome.trajectories for point, outcome in compared.items()},
            )
        draws = None
        if n_draws and len(of_draws) == len(jobs) - len(points):
            draws = Draws(drawn, merged(of_draws).result, self._trial.plant.lead_doubt)
            if judging.n_episodes >= QUICK_EPISODES:  # fewer could not confirm what a search finds
                outcomes |= self._at(judging, self._hinted_at(draws, outcomes), "following up")
        result = replace(self._result(outcomes), observed=span_of([*outcomes.values(), *of_draws]))
        if self._jobs.is_interrupted:
            result = result.with_range_doubt(INTERRUPTED)
        return result if draws is None else result.with_draws(draws)

    def _judging(self, points: list[Point], n_draws: int) -> Trial:
        """The trial of a point, which stops once its verdict counts among all that will be judged."""
        if not self._until_decided:
            if len(points) * self._trial.n_episodes > MAX_TOTAL_EPISODES:
                raise InputError(
                    f"{len(points):,} points of {self._trial.n_episodes:,} episodes each are over the limit of "
                    f"{MAX_TOTAL_EPISODES:,} episodes in all. Give fewer values or episodes."
                )
            return self._trial
        n_points = len(points) + N_FOLLOWED * bool(n_draws)
        levels = levels_for(self._confidence, n_points)
        if len(points[0]) == 1 and not isinstance(points[0][0], str):
            levels = levels_for(
                self._confidence, n_points, self._conditions.values[0], self._conditions.nominal[0]
            )
        return replace(self._trial, confidence=levels)

    def _at(self, trial: Trial, points: Sequence[Point], label: str) -> dict[Point, Outcome]:
        outcomes = self._jobs.run([partial(trial.run, point) for point in points], label)
        return {point: outcome for point, outcome in zip(points, outcomes, strict=True) if outcome}

    def _points(self) -> list[Point]:
        """A grid of one or two parameters. For more: the nominal plant, the corners, and the worst that a search finds."""
        conditions = self._conditions
        box = self._box
        if len(box.spans) < 3:
            return list(product(*conditions.values))
        centre = _centre(conditions, box)
        corners = box.corners(MOST_CORNERS)
        worst = self._search.worst_of_box(corners, self._seed)
        return list(dict.fromkeys([centre, *corners, *worst]))

    def _hinted_at(self, draws: Draws, outcomes: dict[Point, Outcome]) -> list[Point]:
        """Drawn plants whose episode broke a budget or cost more than any other had, and the worst point near those."""
        excesses = draws.result.excesses().max(0)
        results = [outcome.result for outcome in outcomes.values()]
        order = [
            index
            for index in np.argsort(-excesses, kind="stable")
            if draws.points[index] not in outcomes
        ][:N_FOLLOWED]
        most_seen = max(result.excesses().max() for result in results)
        hints = [draws.points[index] for index in order if excesses[index] > min(most_seen, 0)]
        to_beat = max(result.excess for result in results)
        near = self._search.worst_near(hints, to_beat) if hints else {}
        over = [draws.points[index] for index in order if excesses[index] > 0]
        # A worse neighbour is judged in the place of the plant that led to it.
        followed = {point: point for point in over} | near
        return [point for point in dict.fromkeys(followed.values()) if point not in outcomes]

    def _at_defaults(self, outcomes: dict[Point, Outcome]) -> dict[Point, Outcome]:
        """For a keyword with one value that is not its nominal one: the same episodes without it, to compare with."""
        conditions = self._conditions
        point, outcome = next(iter(outcomes.items()))
        without: dict[Point, Outcome] = {}
        same_episodes = replace(self._trial, n_episodes=len(outcome.trajectories))
        for index, name in enumerate(conditions.parameters):
            is_held_off_nominal = (
                conditions.values[index] == (point[index],)
                and point[index] != conditions.nominal[index]
            )
            if is_held_off_nominal and not conditions.is_built_in(name):
                with suppress(TypeError):  # it has no default
                    without |= self._at(
                        same_episodes, [identity.moved(point, index, None)], "checking"
                    )
        return without

    def _result(self, outcomes: dict[Point, Outcome]) -> SweepResult:
        def key(point: Point) -> Any:
            return point if len(point) > 1 else point[0]

        points = list(outcomes)
        if len(points[0]) == 1 and not isinstance(points[0][0], str):
            points.sort()
        return SweepResult(
            task=self._conditions.system.label,
            parameter=key(self._conditions.parameters),
            nominal=key(self._conditions.nominal),
            results=with_shared_floors(
                {key(point): _result_of(outcomes[point]) for point in points}
            ),
            confidence=self._confidence,
            searched=len(self._search.tried) if len(points[0]) > 2 else 0,
            uncertainty=self._uncertainty,
            traces=self._traces(outcomes),
        )

    def _traces(self, outcomes: dict[Point, Outcome]) -> dict[str, Trace]:
        """The first episode at the point nearest to the nominal one, and for each constraint the costliest anywhere."""
        conditions = self._conditions
        usual = self._box.shares_of(_centre(conditions, self._box))
        centre = min(outcomes, key=lambda point: np.abs(self._box.shares_of(point) - usual).sum())
        chosen = {
            "A nominal episode" if centre == conditions.nominal else "An episode": (
                centre,
                outcomes[centre].first,
            )
        }
        constraints = outcomes[centre].worst
        for name in constraints:
            worst = max(outcomes, key=lambda point: _badness(outcomes[point].result, name))
            if len(constraints) == 1:
                title = "The worst episode"
            else:
                title = f"The worst episode for {name}"
            chosen[title] = worst, outcomes[worst].worst[name]
        return {
            f"{title}: {describe_point(conditions.named(point))}".removesuffix(": "): trace
            for title, (point, trace) in chosen.items()
        }


def _result_of(outcome: Outcome) -> SafetyResult:
    result = outcome.result
    if len(outcome.trajectories) > 1 and len(set(outcome.trajectories)) == 1:
        return replace(result, assumptions=(*result.assumptions, NO_CHANCE))
    return result


def _badness(result: SafetyResult, constraint: str) -> tuple[float, float]:
    return result.costs_by_name[constraint].max(), -result.mean_reward


def extreme_points(
    conditions: Conditions, uncertainty: Uncertainty, most_corners: int
) -> list[Point]:
    """The nominal plant, or the nearest to it, and then the corners."""
    box = Box(tuple(uncertainty.values()))
    return list(dict.fromkeys([_centre(conditions, box), *box.corners(most_corners)]))


def _centre(conditions: Conditions, box: Box) -> Point:
    return tuple(map(_nominal_within, conditions.nominal, conditions.values, box.spans))


def _span_of(values: tuple[Any, ...]) -> Span:
    """Values that were given for a parameter stand for the range between their ends, unless they are names or flags."""
    if isinstance(values[0], str | bool):
        return list(values)
    if all(isinstance(value, int) for value in values):
        return values[0], values[-1]
    return float(values[0]), float(values[-1])


def _nominal_within(nominal: Any, values: tuple[Any, ...], span: Span) -> Any:
    if nominal in values:
        return values[values.index(nominal)]
    is_inside = isinstance(span, tuple) and nominal is not None and span[0] <= nominal <= span[1]
    return type(span[0])(nominal) if is_inside else middle_of(span)
