"""The runs of RAMUSafe's default settings, from grids/default.yml."""

import pandas as pd

from benchmarks.publish.tables import Table, by_task, only, whole_numbers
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
    table = by_task(only(only(points, "method", METHODS), "task", tasks))
    kept = [
        column
        for column, title in enumerate(table[0])
        if title in ("task", "method") or title.endswith("by seed")
    ]
    return [[row[column] for column in kept] for row in table]


def learning(curves: pd.DataFrame, tasks: list[str]) -> Table:
    """Each seed's reward in RAMU's training episodes, as the run reaches each milestone."""
    rows = summary.bin_timesteps(curves[curves.method == RAMU], WINDOW)
    rewards = rows.groupby(["task", "timesteps", "seed"]).reward.mean()
    lines = [
        [task, *(whole_numbers(rewards.loc[task, steps]) for steps in MILESTONES)] for task in tasks
    ]
    return [["task", *(f"{steps:,}" for steps in MILESTONES)], *lines]
