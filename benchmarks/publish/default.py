"""The runs of RAMUSafe's default settings, from grids/default.yml."""

import pandas as pd

from benchmarks.publish.tables import SEED_TITLES, Table, only, seed_cells, whole_numbers
from sb3_ramu.evaluation.presenting import summary

RAMU = "ramu-default"
BASELINE = "safe-rl-default"
METHODS = [RAMU, BASELINE]
MILESTONES = [100_000, 200_000, 300_000, 500_000, 1_000_000]
WINDOW = 20_000  # steps before a milestone


def overall(points: pd.DataFrame) -> Table:
    means = summary.summarize(only(points, "method", METHODS))
    return summary.summary_cells(means, ["safe", "reward", "cost"])


def by_seed(points: pd.DataFrame, tasks: list[str]) -> Table:
    """Two seeds make an interval that says nothing, so only the seeds are given."""
    lines = [
        [task, method, *seed_cells(points, task, method)] for task in tasks for method in METHODS
    ]
    return [["task", "method", *SEED_TITLES], *lines]


def learning(curves: pd.DataFrame, tasks: list[str]) -> Table:
    """Each seed's reward in RAMU's training episodes, as the run reaches each milestone."""
    rows = summary.bin_timesteps(curves[curves.method == RAMU], WINDOW)
    rewards = rows.groupby(["task", "timesteps", "seed"]).reward.mean()
    lines = [
        [task, *(whole_numbers(rewards.loc[task, steps]) for steps in MILESTONES)] for task in tasks
    ]
    return [["task", *(f"{steps:,}" for steps in MILESTONES)], *lines]
