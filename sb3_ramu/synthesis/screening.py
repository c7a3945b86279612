"""Runs fresh episodes of a candidate, for as long as it takes to foresee whether a sweep will verify it."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from sb3_ramu.plant.conditions import Point
from sb3_ramu.synthesis.candidates import Candidate
from sb3_ramu.synthesis.collection import Cases, Collector, Episodes
from sb3_ramu.synthesis.prices import SPREAD_WEIGHT
from sb3_ramu.synthesis.witness import Witness

MOST_SHARE = 0.9  # of the budget, for the upper limit on a plant's cost
STANDARD_ERRORS = 1.5
UNSEEN_BUDGETS = 2  # the cost of episodes too rare to have come yet, in all
# Further batches, each as large as the survey.
LEAST_BATCHES = 2
MOST_BATCHES = 4
N_FOLLOWED = 3  # groups at a time


class Screening:
    """Further episodes go to the groups that are most in doubt, and in each to its costliest plant.

    :param shared: The cases of the candidate's score.
    :param survey: Fresh episodes of its law, in every group.
    """

    def __init__(
        self,
        candidate: Candidate,
        shared: Cases,
        survey: Episodes,
        collector: Collector,
        witness: Witness,
    ) -> None:
        problem = collector.problem
        cases = survey.cases
        self._law = candidate.law
        self._collector = collector
        self._witness = witness
        self._batch_size = len(cases.points)
        # Each episode's costs as shares of the budgets, by group and plant.
        self._shares: dict[int, dict[Point, list[np.ndarray]]] = defaultdict(dict)
        # Each with its share of a budget, its plant, its group and its seed.
        self._costly: list[tuple[float, Point, int, int]] = []
        self._add(cases.points, cases.groups.tolist(), survey.runs.result.costs)
        self._add(shared.points, shared.groups.tolist(), candidate.score.costs)
        # A sweep always judges the nominal plant, so it is a group of its own.
        if problem.centre not in problem.corners:
            n_each = self._batch_size // problem.n_groups
            self._run([problem.centre] * n_each, [problem.n_groups] * n_each)

    def passes(self) -> bool:
        """Whether it is likely to be verified."""
        for batch in range(MOST_BATCHES + 1):
            limits = [_limits(np.vstack(list(plants.values()))) for plants in self._shares.values()]
            lows, highs = np.transpose(limits)
            is_clear = highs.max() <= MOST_SHARE and batch >= LEAST_BATCHES
            if is_clear or lows.max() > MOST_SHARE or batch == MOST_BATCHES:
                break
            groups = self._most_in_doubt(highs)
            points = [self._costliest_plant(group) for group in groups]
            n_each = math.ceil(self._batch_size / len(groups))
            self._run(points * n_each, groups * n_each)
        return bool(highs.max() <= MOST_SHARE)

    def costliest_cases(self, count: int) -> Cases:
        """Among the further episodes that cost more than a budget. The nominal plant joins the last group."""
        chosen = sorted(self._costly, key=lambda case: -case[0])[:count]
        last_group = self._collector.problem.n_groups - 1
        return Cases(
            points=[point for _, point, _, _ in chosen],
            groups=np.array([min(group, last_group) for _, _, group, _ in chosen]),
            seeds=np.array([seed for *_, seed in chosen]),
        )

    def _most_in_doubt(self, highs: np.ndarray) -> list[int]:
        """The highest, and those where other laws have had costs too, since a rare cost is likeliest there."""
        groups = list(self._shares)
        records = [np.mean(list(map(self._record, plants))) for plants in self._shares.values()]
        order = dict.fromkeys([highs.argmax(), *np.argsort(-highs - records, kind="stable")])
        return [groups[index] for index in order][:N_FOLLOWED]

    def _costliest_plant(self, group: int) -> Point:
        plants = self._shares[group]
        return max(plants, key=lambda point: (np.mean(plants[point], 0).max(), self._record(point)))

    def _record(self, point: Point) -> float:
        """The share of a budget that it has cost under any law."""
        return (self._witness.mean_costs(point) / self._collector.problem.budgets).max()

    def _run(self, points: list[Point], groups: list[int]) -> None:
        seeds = self._collector.draw_seeds(len(points))
        runs = self._collector.run(self._law, points, seeds)
        self._witness.add(points, runs)
        shares = self._add(points, groups, runs.result.costs)
        cases = zip(shares.max(1), points, groups, seeds, strict=True)
        self._costly += [case for case in cases if case[0] > 1]

    def _add(self, points: Sequence[Point], groups: list[int], costs: np.ndarray) -> np.ndarray:
        """It returns the costs as shares."""
        shares = costs.reshape(len(points), -1) / self._collector.problem.budgets
        for point, group, episode_shares in zip(points, groups, shares, strict=True):
            self._shares[group].setdefault(point, []).append(episode_shares)
        return shares


def _limits(shares: np.ndarray) -> tuple[float, float]:
    """On the mean cost with its allowance for spread, for the constraint where that is highest."""
    n_episodes = len(shares)
    load = shares.mean(0) + SPREAD_WEIGHT * shares.std(0)
    error = shares.std(0) / n_episodes**0.5
    return (load - error - 1 / n_episodes).max(), (
        load + STANDARD_ERRORS * error + UNSEEN_BUDGETS / n_episodes
    ).max()
