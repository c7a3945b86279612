"""Runs real episodes for the learner: on which plants, with what dither, and in what form they are kept."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from sb3_ramu.common.data.spaces import flatten, parts_of
from sb3_ramu.common.networks.memory import Memory
from sb3_ramu.identification.history import History
from sb3_ramu.identification.records import Steps
from sb3_ramu.plant.conditions import Point
from sb3_ramu.plant.runner import Driving, Runner, Runs
from sb3_ramu.ramu import RAMUSafe
from sb3_ramu.synthesis.dither import Driver
from sb3_ramu.synthesis.law import Law
from sb3_ramu.synthesis.problem import Problem

# A sweep's seeds lie above it, so a verdict never meets an episode that was learned from.
SEED_LIMIT = 2**28


class Cases(NamedTuple):
    """Each episode's plant, the number of that plant's group, and its seed."""

    points: list[Point]
    groups: np.ndarray
    seeds: np.ndarray


@dataclass(frozen=True)
class Episodes:
    """
    :param owners: For each piece of `steps`, the number of its episode.
    :param labels: What the baseline would have done, if it was asked. They are shaped as the actions of `steps`.
    :param labelled_states: The states that go with those.
    """

    cases: Cases
    runs: Runs
    steps: Steps
    owners: np.ndarray
    labels: np.ndarray | None = None
    labelled_states: np.ndarray | None = None

    def pairs_with(self, twins: "Episodes") -> np.ndarray:
        """Two rows, with the pieces of each that cover the same time. One twin may last for more pieces than the other."""
        counts = np.array([np.bincount(self.owners), np.bincount(twins.owners)])
        firsts = counts.cumsum(1) - counts
        return np.hstack(
            [firsts[:, [episode]] + np.arange(count) for episode, count in enumerate(counts.min(0))]
        )


class Collector:
    """
    :param model: Lends its policy to each law that is run.
    :param count_steps: Is told of the steps that the plant takes, and of the seconds that they took.
    """

    def __init__(
        self,
        problem: Problem,
        runner: Runner,
        model: RAMUSafe,
        random: np.random.Generator,
        count_steps: Callable[[int, float], None],
    ) -> None:
        self.problem = problem
        self.model = model
        self._runner = runner
        self._random = random
        self._count_steps = count_steps
        policy = model.policy
        self.history = History(
            policy.memory or Memory(len(policy.observation_mean), policy.actions.width)
        )

    def draw_cases(self, n_episodes: int) -> Cases:
        """As many in each group. The plants inside the range are drawn anew.

        A cost may peak in a narrow part of the range, so each env that runs beside others gets a plant of its own.
        """
        problem = self.problem
        n_groups = problem.n_groups
        n_slices = n_groups - len(problem.corners)
        n_each = n_episodes // n_groups
        n_distinct = min(max(problem.driving.width // n_groups, 1), n_each)
        inside = []
        if n_slices:
            inside = sorted(problem.box.spread(n_slices * n_distinct, self.draw_seeds(1)[0]))
        points = []
        for index in range(n_each):
            points += problem.corners + inside[index % n_distinct :: n_distinct]
        return Cases(points, np.tile(np.arange(n_groups), n_each), self.draw_seeds(len(points)))

    def draw_seeds(self, count: int) -> np.ndarray:
        return self._random.integers(SEED_LIMIT, size=count)

    def run(self, law: Law, points: Sequence[Point], seeds: np.ndarray) -> Runs:
        return self._run(self._controller(law), points, seeds, self.problem.driving)

    def collect(
        self,
        law: Law | None,
        cases: Cases,
        calm_twins: Episodes | None = None,
        asks_baseline: bool = False,
    ) -> Episodes:
        """With no law, the baseline drives.

        :param calm_twins: The same cases, as they went with no dither. If they are given, these episodes get dither.
            The baseline is never shown false readings, which it may not be made for.
        """
        problem = self.problem
        teacher = problem.baseline if asks_baseline and law is not None else None
        reading_std = None
        if (
            calm_twins is not None
            and law is not None
            and _is_real_valued(problem.observation_space)
        ):
            reading_std = (
                calm_twins.runs.observations().std(0).reshape(problem.observation_space.shape)
            )
        dithers = calm_twins is not None and problem.is_continuous
        driver = Driver(
            self._controller(law),
            teacher,
            self.model.policy.actions,
            dithers,
            reading_std,
            self._random,
        )
        driving = problem.driving
        if problem.baseline_driving is not None and (law is None or asks_baseline):
            width = driving.width if problem.baseline_driving.width > 1 else 1
            driving = (problem.baseline_driving if law is None else driving)._replace(width=width)
        runs = self._run(driver, cases.points, cases.seeds, driving)
        return self._episodes(
            cases, runs, driver.labels(runs.result.lengths) if asks_baseline else None
        )

    def _run(
        self, controller: Any, points: Sequence[Point], seeds: np.ndarray, driving: Driving
    ) -> Runs:
        start = time.perf_counter()
        runs = self._runner.run(controller, driving, points, seeds)
        self._count_steps(int(runs.result.lengths.sum()), time.perf_counter() - start)
        return runs

    def _controller(self, law: Law | None) -> Any:
        if law is None:
            return self.problem.baseline
        law.write_to(self.model.policy)
        return self.model

    def _episodes(self, cases: Cases, runs: Runs, labels: list[np.ndarray] | None) -> Episodes:
        problem = self.problem
        lengths = runs.result.lengths
        n_steps = math.ceil(lengths.max() / problem.piece_length) * problem.piece_length
        times = np.arange(n_steps)
        alive = times < lengths[:, None]
        is_kept = alive[:, :: problem.piece_length].ravel()

        def in_pieces(table: np.ndarray) -> np.ndarray:
            return table.reshape(len(is_kept), problem.piece_length, -1)[is_kept].astype(np.float32)

        episodes = runs.episodes
        readings = _padded(
            [_features(problem.observation_space, one.observations) for one in episodes],
            n_steps + 1,
            "edge",
        )
        actions = _padded([self._rows(one.actions) for one in episodes], n_steps, "edge")
        places = np.array([2 * problem.box.shares_of(point) - 1 for point in cases.points])
        clock = np.broadcast_to(times / problem.length, alive.shape)
        steps = Steps(
            states=in_pieces(self.history.along(readings, actions)),
            actions=in_pieces(actions),
            context=in_pieces(np.dstack([places[:, None].repeat(n_steps, 1), clock])),
            changes=in_pieces(np.diff(readings, axis=1)),
            rewards=in_pieces(_padded([one.rewards for one in episodes], n_steps, "constant")),
            costs=in_pieces(_padded([one.costs for one in episodes], n_steps, "constant")),
            ends=in_pieces(
                (times == lengths[:, None] - 1)
                & np.array([[one.is_terminated] for one in episodes])
            ),
            alive=in_pieces(alive),
        )
        owners = np.arange(len(lengths)).repeat(n_steps // problem.piece_length)[is_kept]
        if labels is None:
            return Episodes(cases, runs, steps, owners)
        advice = _padded([self._rows(taken) for taken in labels], n_steps, "edge")
        # A regulator's move is from its own last action, whatever was applied in its place.
        if self.model.integrate:
            states = in_pieces(self.history.along(readings, advice))
        else:
            states = steps.states
        return Episodes(cases, runs, steps, owners, in_pieces(advice), states)

    def _rows(self, taken: np.ndarray) -> np.ndarray:
        kind = self.model.policy.actions
        return kind.to_rows(kind.from_env(taken.reshape(-1, *kind.shape)))


def _is_real_valued(space: spaces.Space) -> bool:
    return isinstance(space, spaces.Box) and np.issubdtype(space.dtype, np.floating)


def _features(space: spaces.Space, rows: np.ndarray) -> np.ndarray:
    """From an observation's numbers to the policy's, in which a discrete one is one-hot."""
    parts = list(parts_of(space).values())
    columns = np.split(
        rows, np.cumsum([math.prod(part.shape or ()) for part in parts[:-1]], dtype=int), axis=1
    )
    return np.hstack([flatten(part, numbers) for part, numbers in zip(parts, columns, strict=True)])


def _padded(episodes: list[np.ndarray], length: int, mode: Any) -> np.ndarray:
    return np.array(
        [np.pad(rows, ((0, length - len(rows)), (0, 0)), mode) for rows in episodes], np.float32
    )
