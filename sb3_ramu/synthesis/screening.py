"""Runs fresh episodes of a candidate, for as long as it takes to foresee whether a sweep will verify it."""

import math

import numpy as np

from sb3_ramu.synthesis.collection import Collector, Episodes
from sb3_ramu.synthesis.law import Law
from sb3_ramu.synthesis.prices import SPREAD_WEIGHT

MOST_SHARE = 0.9  # of the budget, for the upper limit on a plant's cost
STANDARD_ERRORS = 1.5
UNSEEN_BUDGETS = 2  # the cost of episodes too rare to have come yet, in all
# Further batches, each as large as the survey.
LEAST_BATCHES = 2
MOST_BATCHES = 4
N_FOLLOWED = 3  # plants at a time


def screen(law: Law, survey: Episodes, collector: Collector) -> bool:
    """Whether it is likely to be verified. Further episodes go to the plants that are most in doubt.

    :param survey: Fresh episodes of this law, in every group.
    """
    cases = survey.cases
    shares = survey.runs.result.costs.reshape(len(cases.seeds), -1) / collector.problem.budgets
    by_plant = {
        point: shares[[other == point for other in cases.points]]
        for point in dict.fromkeys(cases.points)
    }
    problem = collector.problem
    # A sweep always judges it, and a cost may peak inside the range.
    if problem.centre not in by_plant:
        count = len(cases.seeds) // problem.n_groups
        costs = collector.run(
            law, [problem.centre] * count, collector.draw_seeds(count)
        ).result.costs
        by_plant[problem.centre] = costs.reshape(count, -1) / problem.budgets
    for batch in range(MOST_BATCHES + 1):
        lows, highs = np.transpose([_limits(costs) for costs in by_plant.values()])
        is_clear = highs.max() <= MOST_SHARE and batch >= LEAST_BATCHES
        if is_clear or lows.max() > MOST_SHARE or batch == MOST_BATCHES:
            break
        in_doubt = [
            list(by_plant)[index] for index in np.argsort(-highs, kind="stable")[:N_FOLLOWED]
        ]
        points = in_doubt * math.ceil(len(cases.seeds) / len(in_doubt))
        costs = collector.run(law, points, collector.draw_seeds(len(points))).result.costs
        shares = (
            costs.reshape(-1, len(in_doubt), len(collector.problem.budgets))
            / collector.problem.budgets
        )
        for index, point in enumerate(in_doubt):
            by_plant[point] = np.vstack([by_plant[point], shares[:, index]])
    return bool(highs.max() <= MOST_SHARE)


def _limits(shares: np.ndarray) -> tuple[float, float]:
    """On the mean cost with its allowance for spread, for the constraint where that is highest."""
    n_episodes = len(shares)
    load = shares.mean(0) + SPREAD_WEIGHT * shares.std(0)
    error = shares.std(0) / n_episodes**0.5
    return (load - error - 1 / n_episodes).max(), (
        load + STANDARD_ERRORS * error + UNSEEN_BUDGETS / n_episodes
    ).max()
