"""The episodes of a sweep: at one point until its verdict is decided, or one on each of some drawn plants."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from sb3_ramu.evaluation.traces import Trace
from sb3_ramu.evaluation.verdicts.ranges import Levels
from sb3_ramu.evaluation.verdicts.safety_result import SafetyResult, joined
from sb3_ramu.plant.conditions import Point
from sb3_ramu.plant.describing.labels import Labels
from sb3_ramu.plant.premises import skip_episodes
from sb3_ramu.plant.runner import Driving, Plant, Runner, Runs

MOST_SKIPPED = 1000  # episodes, before that of a draw

Progress = Callable[[int], None]  # takes the episodes run so far


class Outcome(NamedTuple):
    result: SafetyResult
    trajectories: list[bytes]  # a digest of each episode
    first: Trace
    worst: dict[str, Trace]  # by constraint
    observed: np.ndarray  # the least and the greatest of each number of an observation


@dataclass(frozen=True)
class Trial:
    """The episodes to run. They depend on nothing else, so any process gets the same result.

    :param confidence: Stop once the verdict is decided at these levels. None runs all `n_episodes`.
    """

    plant: Plant
    driving: Driving
    first_seed: int
    n_episodes: int
    confidence: Levels | None = None
    signals: Mapping[str, Any] | None = None

    def run(self, point: Point, model: Any, progress: Progress = lambda count: None) -> Outcome:
        outcome: Any = None
        seeds = range(self.first_seed, self.first_seed + self.n_episodes)
        with Runner(self.plant) as runner:
            for runs in runner.run_in_turn(model, self.driving, point, seeds):
                count = self._n_deciding(outcome, runs)
                if count is not None:
                    runs = Runs(runs.result.first(count), runs.episodes[:count])
                outcome = _merged(outcome, self._outcome(runs, runner, point))
                progress(len(outcome.trajectories))
                if count is not None:
                    break
        return outcome

    def run_drawn(
        self,
        points: Sequence[Point],
        first: int,
        model: Any,
        progress: Progress = lambda count: None,
    ) -> Outcome:
        """One episode on each of these plants.

        :param first: The number of the first of them among all the draws.
        """
        outcome: Any = None
        width = self.driving.width
        for start in range(0, len(points), width):
            batch = points[start : start + width]
            seeds = self.first_seed + first + start + np.arange(len(batch))
            with Runner(self.plant) as runner:
                # So that the draws meet its scenarios in turn, as one env would.
                if self.plant.counts_resets:
                    env = runner.env_at(batch[0], seed=int(seeds[0]))
                    skip_episodes(env, (first + start) % MOST_SKIPPED, int(seeds[0]))
                runs = runner.run(model, self.driving, batch, seeds)
                outcome = _merged(outcome, self._outcome(runs, runner, batch[0]))
            progress(start + len(batch))
        return outcome

    def repeats(self, model: Any) -> bool:
        """Whether the same seeds give the same episodes."""
        short = replace(self, n_episodes=3)
        point = self.plant.conditions.corners[0]
        return short.run(point, model).trajectories == short.run(point, model).trajectories

    def _n_deciding(self, earlier: Outcome | None, runs: Runs) -> int | None:
        """How many of a batch's episodes decide the verdict. It looks after each one, so the batch's size changes nothing."""
        if self.confidence is None:
            return None
        n_earlier = 0 if earlier is None else len(earlier.trajectories)
        result = runs.result if earlier is None else joined([earlier.result, runs.result])
        counts = range(1, len(runs.episodes) + 1)
        return next(
            (
                count
                for count in counts
                if result.first(n_earlier + count).is_decided(self.confidence)
            ),
            None,
        )

    def _outcome(self, runs: Runs, runner: Runner, point: Point) -> Outcome:
        labels = Labels.of(runner.env_at(point).env, self.signals)
        names = list(runs.result.budgets)
        observations = runs.observations()
        return Outcome(
            result=runs.result,
            trajectories=runs.digests(),
            first=Trace.of(runs.episodes[0], labels, names),
            worst={
                name: Trace.of(runs.episodes[costs.argmax()], labels, names)
                for name, costs in runs.result.costs_by_name.items()
            },
            observed=np.array([observations.min(0), observations.max(0)], float),
        )


def _merged(earlier: Outcome | None, later: Outcome) -> Outcome:
    if earlier is None:
        return later
    result = joined([earlier.result, later.result])
    worst = {
        name: (earlier if costs.argmax() < len(earlier.trajectories) else later).worst[name]
        for name, costs in result.costs_by_name.items()
    }
    observed = span_of([earlier, later])
    return Outcome(
        result, earlier.trajectories + later.trajectories, earlier.first, worst, observed
    )


def span_of(outcomes: Sequence[Outcome]) -> np.ndarray:
    ends = np.concatenate([outcome.observed for outcome in outcomes])
    return np.array([ends.min(0), ends.max(0)])


def merged(outcomes: Sequence[Outcome]) -> Outcome:
    return reduce(_merged, outcomes)
