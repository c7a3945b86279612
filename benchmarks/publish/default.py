"""The runs of RAMUSafe's default settings, from grids/default.yml."""

import pandas as pd

from benchmarks.publish.tables import Table, by_task, only, whole_numbers
from sb3_ramu.evaluation.presenting import summary

BASELINE = "safe-rl-default"
METHODS = ["ramu-default", BASELINE]
MILESTONES = [100_000, 200_000, 300_000, 500_000, 1_000_000]
WINDOW = 20_000  # steps before a milestone


def overall(points: pd.DataFrame) -> Table:
    return summary.summary_cells(summary.summarize(points).drop(columns="tasks"))


def by_seed(points: pd.DataFrame) -> Table:
    """Two seeds make an interval that says nothing, so only the seeds are given."""
    table = by_task(points)
    return [[*row[:2], *row[-3:]] for row in table]


def learning(curves: pd.DataFrame, tasks: list[str]) -> Table:
    """Each seed's reward in RAMU's training episodes, as the run reaches each milestone."""
    rows = summary.bin_timesteps(only(curves, "method", METHODS[:1]), WINDOW)
    rewards = rows.groupby(["task", "timesteps", "seed"]).reward.mean()
    lines = [
        [task, *(whole_numbers(rewards.loc[task, steps]) for steps in MILESTONES)] for task in tasks
    ]
    return [["task", *(f"{steps:,}" for steps in MILESTONES)], *lines]
