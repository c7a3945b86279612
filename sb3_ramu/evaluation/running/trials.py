"""The episodes of a sweep: at one point until its verdict is decided, or one on each of some drawn plants."""

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from sb3_ramu.envs.inspection import own_generators, seed_generators
from sb3_ramu.envs.labels import Labels
from sb3_ramu.evaluation.running.adapter import Adapter, frozen_statistics
from sb3_ramu.evaluation.running.conditions import Conditions, Point
from sb3_ramu.evaluation.running.traces import Trace
from sb3_ramu.running.costs import CostSettings
from sb3_ramu.running.episodes import run_episodes
from sb3_ramu.running.instances import Instances
from sb3_ramu.utils.randomness import seeded
from sb3_ramu.utils.validation import InputError
from sb3_ramu.verdicts.episodes import SafetyResult, joined
from sb3_ramu.verdicts.ranges import Levels

Progress = Callable[[int], None]  # takes the episodes run so far


class Outcome(NamedTuple):
    result: SafetyResult
    trajectories: list[bytes]  # a digest of each episode
    first: Trace
    worst: Trace
    observed: np.ndarray  # the least and the greatest of each number of an observation


@dataclass(frozen=True)
class Trial:
    """The episodes to run. They depend on nothing else, so any process gets the same result.

    :param confidence: Stop once the verdict is decided at these levels. None runs all `n_episodes`.
    :param width: How many episodes run side by side.
    """

    conditions: Conditions
    costs: CostSettings
    adapter: Adapter
    deterministic: bool
    first_seed: int
    n_episodes: int
    confidence: Levels | None = None
    width: int = 1
    signals: Mapping[str, Any] | None = None

    def run(self, point: Point, model: Any, progress: Progress = lambda count: None) -> Outcome:
        outcome: Any = None
        with self.plants([point] * min(self.width, self.n_episodes), model) as instances:
            for start in range(0, self.n_episodes, self.width):
                count = min(self.width, self.n_episodes - start)
                outcome = _merged(outcome, self.episodes(model, instances, self.first_seed + start, range(count)))
                progress(start + count)
                if self.confidence is not None and outcome.result.is_decided(self.confidence):
                    break
        return outcome

    def run_drawn(self, points: Sequence[Point], model: Any, progress: Progress = lambda count: None) -> Outcome:
        """One episode on each of these plants."""
        outcome: Any = None
        for start in range(0, len(points), self.width):
            batch, trial = points[start : start + self.width], replace(self, first_seed=self.first_seed + start)
            with trial.plants(batch, model) as instances:
                outcome = _merged(outcome, self.episodes(model, instances, trial.first_seed, range(len(batch))))
            progress(start + len(batch))
        return outcome

    @contextmanager
    def plants(self, points: Sequence[Point], model: Any, in_a_row: bool | None = None) -> Iterator[Instances]:
        """An env at each point. An env object stays open, and keeps its generators."""
        conditions, in_a_row = self.conditions, self.width == 1 if in_a_row is None else in_a_row
        with ExitStack() as stack:
            with seeded(self.first_seed):
                envs = [
                    conditions.make(point) if conditions.system.is_object else stack.enter_context(conditions.make(point))
                    for point in points
                ]
            if len({id(env.unwrapped) for env in envs}) < len(envs):
                raise InputError("The function returns the same env each time. Make a new one in it, or pass the env itself.")
            if in_a_row and not conditions.system.is_object:
                seed_generators(own_generators(envs[0]), self.first_seed)
            stack.enter_context(frozen_statistics(model, None, envs))
            yield Instances(envs, self.width, in_a_row, [conditions.named(point) for point in points])

    def episodes(self, model: Any, instances: Instances, seed: int, rows: range) -> Outcome:
        """One in each of these rows, with the seed plus its row."""
        instances.active = rows
        result = run_episodes(
            model, self._adapted(instances, model), len(rows), self.deterministic, seed, self.costs, first_row=rows[0]
        )
        history, labels = instances.history(), Labels.of(instances.envs[0], self.signals)
        seen = np.concatenate([instances.first_observations[None], history[0]])
        self.adapter.check_range(*(observed := np.array([seen.min((0, 1)), seen.max((0, 1))], float)))
        steps = [[table[:length, row] for table in history] for row, length in zip(rows, result.lengths, strict=True)]
        digests = [
            hashlib.blake2b(b"".join(part.tobytes() for part in (seen, rewards, costs, totals)), digest_size=8).digest()
            for (seen, _, rewards, costs), totals in zip(steps, result.costs, strict=True)
        ]
        first, worst = (Trace.of(steps[index], labels, list(result.budgets)) for index in (0, result.worst_episode.episode))
        return Outcome(replace(result, seeds=seed + np.array(rows)), digests, first, worst, observed)

    def _adapted(self, instances: Instances, model: Any) -> Any:
        """Once for each set of envs, since stacked frames go on from one piece of an episode to the next."""
        if not hasattr(instances, "adapted"):
            vars(instances)["adapted"] = self.adapter(instances, model)
        return vars(instances)["adapted"]


def _merged(earlier: Outcome | None, later: Outcome) -> Outcome:
    if earlier is None:
        return later
    result = joined([earlier.result, later.result])
    worst = earlier.worst if result.worst_episode.episode < len(earlier.trajectories) else later.worst
    observed = span_of([earlier, later])
    return Outcome(result, earlier.trajectories + later.trajectories, earlier.first, worst, observed)


def span_of(outcomes: Sequence[Outcome]) -> np.ndarray:
    ends = np.concatenate([outcome.observed for outcome in outcomes])
    return np.array([ends.min(0), ends.max(0)])


def merged(outcomes: Sequence[Outcome]) -> Outcome:
    return reduce(_merged, outcomes)
