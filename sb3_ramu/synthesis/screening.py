"""Runs fresh episodes of a candidate, for as long as it takes to foresee whether a sweep will verify it."""

import math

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
N_FOLLOWED = 3  # plants at a time


class Screening:
    """Further episodes go to the plants that are most in doubt.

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
        self._groups = dict(zip(cases.points, cases.groups, strict=True))
        self._shares: dict[Point, list[np.ndarray]] = {point: [] for point in self._groups}
        # Each with its share of a budget, its plant and its seed.
        self._costly: list[tuple[float, Point, int]] = []
        self._add(cases.points, survey.runs.result.costs)
        self._add(shared.points, candidate.score.costs)
        # A sweep always judges it, and a cost may peak inside the range.
        if problem.centre not in self._groups:
            self._groups[problem.centre] = problem.n_groups - 1
            self._shares[problem.centre] = []
            self._run([problem.centre] * (self._batch_size // problem.n_groups))

    def passes(self) -> bool:
        """Whether it is likely to be verified."""
        for batch in range(MOST_BATCHES + 1):
            lows, highs = np.transpose([_limits(np.array(rows)) for rows in self._shares.values()])
            is_clear = highs.max() <= MOST_SHARE and batch >= LEAST_BATCHES
            if is_clear or lows.max() > MOST_SHARE or batch == MOST_BATCHES:
                break
            in_doubt = self._most_in_doubt(highs)
            self._run(in_doubt * math.ceil(self._batch_size / len(in_doubt)))
        return bool(highs.max() <= MOST_SHARE)

    def costliest_cases(self, count: int) -> Cases:
        """Among the further episodes that cost more than a budget."""
        chosen = sorted(self._costly, key=lambda case: -case[0])[:count]
        return Cases(
            points=[point for _, point, _ in chosen],
            groups=np.array([self._groups[point] for _, point, _ in chosen]),
            seeds=np.array([seed for *_, seed in chosen]),
        )

    def _most_in_doubt(self, highs: np.ndarray) -> list[Point]:
        """The highest, and those where other laws have had costs too, since a rare cost is likeliest there."""
        points = list(self._shares)
        budgets = self._collector.problem.budgets
        records = [(self._witness.mean_costs(point) / budgets).max() for point in points]
        order = dict.fromkeys([highs.argmax(), *np.argsort(-highs - records, kind="stable")])
        return [points[index] for index in order][:N_FOLLOWED]

    def _run(self, points: list[Point]) -> None:
        seeds = self._collector.draw_seeds(len(points))
        runs = self._collector.run(self._law, points, seeds)
        self._witness.add(points, runs)
        self._add(points, runs.result.costs)
        shares = runs.result.costs.reshape(len(points), -1) / self._collector.problem.budgets
        cases = zip(shares.max(1), points, seeds, strict=True)
        self._costly += [case for case in cases if case[0] > 1]

    def _add(self, points: list[Point], costs: np.ndarray) -> None:
        for point, episode_costs in zip(points, costs, strict=True):
            if point in self._shares:
                self._shares[point].append(episode_costs / self._collector.problem.budgets)


def _limits(shares: np.ndarray) -> tuple[float, float]:
    """On the mean cost with its allowance for spread, for the constraint where that is highest."""
    n_episodes = len(shares)
    load = shares.mean(0) + SPREAD_WEIGHT * shares.std(0)
    error = shares.std(0) / n_episodes**0.5
    return (load - error - 1 / n_episodes).max(), (
        load + STANDARD_ERRORS * error + UNSEEN_BUDGETS / n_episodes
    ).max()
