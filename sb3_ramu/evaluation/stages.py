"""The stages of a sweep: choose points, judge them, draw plants in between, and follow up what those hint at."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from sb3_ramu.evaluation.results import SweepResult
from sb3_ramu.evaluation.running import identity
from sb3_ramu.evaluation.running.conditions import Conditions, Point
from sb3_ramu.evaluation.running.jobs import Jobs
from sb3_ramu.evaluation.running.search import Search
from sb3_ramu.evaluation.running.traces import Trace
from sb3_ramu.evaluation.running.trials import Outcome, Trial, merged, span_of
from sb3_ramu.running.instances import first_seed
from sb3_ramu.uncertainty.box import Box
from sb3_ramu.uncertainty.points import describe_point
from sb3_ramu.uncertainty.ranges import Span, Uncertainty, middle_of
from sb3_ramu.utils.validation import InputError
from sb3_ramu.verdicts.draws import Draws
from sb3_ramu.verdicts.episodes import with_shared_floors
from sb3_ramu.verdicts.ranges import levels_for

MAX_TOTAL_EPISODES = 10_000_000
MOST_CORNERS = 128  # that are all judged
N_FOLLOWED = 3  # drawn plants
DRAWS_PER_JOB = 100


class Stages:
    """:param until_decided: Stop at each point once its verdict is decided."""

    def __init__(
        self, trial: Trial, jobs: Jobs, uncertainty: Uncertainty | None, confidence: float, until_decided: bool, seed: int
    ) -> None:
        self._trial, self._conditions, self._jobs, self._uncertainty = trial, trial.conditions, jobs, uncertainty
        self._confidence, self._until_decided, self._seed = confidence, until_decided, seed
        self._box = Box(tuple(uncertainty.values() if uncertainty else map(_span_of, trial.conditions.values)))
        quick = replace(trial, first_seed=first_seed(seed, stream=1))
        self._search = Search(self._box, lambda points, n: self._at(replace(quick, n_episodes=n), points, "searching"))

    def run(self, n_draws: int) -> SweepResult:
        conditions, points = self._conditions, self._points()
        if len(points) * (1 if self._until_decided else self._trial.n_episodes) > MAX_TOTAL_EPISODES:
            raise InputError(
                f"{len(points):,} points of {self._trial.n_episodes:,} episodes each are over the limit of "
                f"{MAX_TOTAL_EPISODES:,} episodes in all. Give fewer values or episodes."
            )
        line = (
            (conditions.values[0], conditions.nominal[0]) if len(points[0]) == 1 and not isinstance(points[0][0], str) else ()
        )
        levels = levels_for(self._confidence, len(points) + (N_FOLLOWED + 1) * bool(n_draws), *line)
        judging, drawn = (
            replace(self._trial, confidence=levels if self._until_decided else None),
            self._box.draws(n_draws, self._seed),
        )
        drawing = replace(self._trial, first_seed=first_seed(self._seed, stream=2))
        size = DRAWS_PER_JOB - DRAWS_PER_JOB % self._trial.width
        jobs = [partial(judging.run, point) for point in points] + [
            partial(replace(drawing, first_seed=drawing.first_seed + start).run_drawn, drawn[start : start + size])
            for start in range(0, n_draws, size)
        ]
        found = self._jobs.run(jobs, "judging")
        outcomes = {point: outcome for point, outcome in zip(points, found, strict=False) if outcome}
        if not outcomes:
            raise KeyboardInterrupt
        parts, draws = [outcome for outcome in found[len(points) :] if outcome], None
        if not self._jobs.is_interrupted:
            compared = self._search.tried or outcomes | self._at_defaults(outcomes)
            identity.check_effects(conditions, {point: outcome.trajectories for point, outcome in compared.items()})
        if n_draws and len(parts) == len(jobs) - len(points):
            draws = Draws(drawn, merged(parts).result)
            outcomes |= self._at(judging, self._hinted_at(draws, outcomes), "following up")
        return replace(self._result(outcomes, draws), observed=span_of([*outcomes.values(), *parts]))

    def _at(self, trial: Trial, points: Sequence[Point], label: str) -> dict[Point, Outcome]:
        found = self._jobs.run([partial(trial.run, point) for point in points], label)
        return {point: outcome for point, outcome in zip(points, found, strict=True) if outcome}

    def _points(self) -> list[Point]:
        """A grid of one or two parameters. For more: the nominal plant, the corners, and the worst that a search finds."""
        conditions, box = self._conditions, self._box
        if len(box.spans) < 3:
            return list(product(*conditions.values))
        centre, corners = _centre(conditions, box), box.corners(MOST_CORNERS)
        worst = self._search.worst_of_box(corners, self._seed)
        return list(dict.fromkeys([centre, *corners, *worst]))

    def _hinted_at(self, draws: Draws, outcomes: dict[Point, Outcome]) -> list[Point]:
        """Drawn plants whose episode broke a budget or cost more than any other had, and the worst point near those."""
        excesses, results = draws.result.excesses().max(0), [outcome.result for outcome in outcomes.values()]
        order = [index for index in np.argsort(-excesses, kind="stable") if draws.points[index] not in outcomes][:N_FOLLOWED]
        most_seen = max(result.excesses().max() for result in results)
        hints = [draws.points[index] for index in order if excesses[index] > min(most_seen, 0)]
        near = self._search.worst_near(hints, max(result.excess for result in results)) if hints else []
        over = [draws.points[index] for index in order if excesses[index] > 0]
        return [point for point in dict.fromkeys([*near, *over]) if point not in outcomes]

    def _at_defaults(self, outcomes: dict[Point, Outcome]) -> dict[Point, Outcome]:
        """For a keyword with one value that is not its nominal one: the same episodes without it, to compare with."""
        conditions, (point, outcome) = self._conditions, next(iter(outcomes.items()))
        found: dict[Point, Outcome] = {}
        same_episodes = replace(self._trial, n_episodes=len(outcome.trajectories))
        for index, name in enumerate(conditions.parameters):
            if conditions.values[index] == (point[index],) != (conditions.nominal[index],) and not conditions.is_built_in(
                name
            ):
                with suppress(TypeError):  # it has no default
                    found |= self._at(same_episodes, [identity.moved(point, index, None)], "checking")
        return found

    def _result(self, outcomes: dict[Point, Outcome], draws: Draws | None) -> SweepResult:
        def key(point: Point) -> Any:
            return point if len(point) > 1 else point[0]

        conditions, points = self._conditions, list(outcomes)
        if len(points[0]) == 1 and not isinstance(points[0][0], str):
            points.sort()
        results = with_shared_floors({key(point): outcomes[point].result for point in points})
        swept = (conditions.system.label, key(conditions.parameters), key(conditions.nominal), results, self._confidence)
        is_fresh = draws is not None and self._trial.width == 1 and not conditions.system.is_object
        searched = len(self._search.tried) * (len(points[0]) > 2)
        return SweepResult(
            *swept, searched, self._uncertainty, self._traces(outcomes), draws, is_fresh, self._jobs.is_interrupted
        )

    def _traces(self, outcomes: dict[Point, Outcome]) -> dict[str, Trace]:
        """The first episode at the point nearest to the nominal one, and the costliest episode anywhere."""
        conditions, box = self._conditions, self._box
        usual = box.shares_of(_centre(conditions, box))

        def worst_share(point: Point) -> tuple[float, float]:
            return outcomes[point].result.excesses().max(), -outcomes[point].result.mean_reward

        centre, worst = (
            min(outcomes, key=lambda point: np.abs(box.shares_of(point) - usual).sum()),
            max(outcomes, key=worst_share),
        )
        chosen = {"A nominal episode" if centre == conditions.nominal else "An episode": (centre, outcomes[centre].first)}
        chosen["The worst episode"] = worst, outcomes[worst].worst
        return {
            f"{title}: {describe_point(conditions.named(point))}".removesuffix(": "): trace
            for title, (point, trace) in chosen.items()
        }


def extreme_points(conditions: Conditions, uncertainty: Uncertainty, most_corners: int) -> list[Point]:
    """The nominal plant, or the nearest to it, and then the corners."""
    box = Box(tuple(uncertainty.values()))
    return list(dict.fromkeys([_centre(conditions, box), *box.corners(most_corners)]))


def _centre(conditions: Conditions, box: Box) -> Point:
    return tuple(map(_nominal_within, conditions.nominal, conditions.values, box.spans))


def _span_of(values: tuple[Any, ...]) -> Span:
    """Values that were given for a parameter stand for the range between their ends, unless they are names or flags."""
    if isinstance(values[0], str | bool):
        return list(values)
    return (
        (values[0], values[-1]) if all(isinstance(value, int) for value in values) else (float(values[0]), float(values[-1]))
    )


def _nominal_within(nominal: Any, values: tuple[Any, ...], span: Span) -> Any:
    if nominal in values:
        return values[values.index(nominal)]
    is_inside = isinstance(span, tuple) and nominal is not None and span[0] <= nominal <= span[1]
    return type(span[0])(nominal) if is_inside else middle_of(span)
