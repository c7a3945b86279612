"""Copies finished grids into results/. Usage: python -m benchmarks.publish.collect [--suite] FOLDER [FOLDER ...]

A policy that is already listed is replaced. All others stay. With --suite, each grid becomes suite/NAME.csv instead.
"""

import sys
from pathlib import Path

import pandas as pd

from benchmarks.publish import RESULTS
from sb3_ramu.evaluation.presenting import summary
from sb3_ramu.evaluation.presenting.loading import load_results
from sb3_ramu.evaluation.presenting.tables import CURVE, MEANS, write_table

LEAST_CURVE_BIN = 500  # steps
MOST_CURVE_POINTS = 200


def merge(name: str, new: pd.DataFrame, versioned: bool) -> None:
    old = pd.read_csv(RESULTS / name)[new.columns]
    replaced = old.set_index(summary.POLICY).index.isin(new.set_index(summary.POLICY).index)
    rows = pd.concat([old[~replaced], new]).sort_values(summary.POLICY, kind="stable")
    write_table(RESULTS / name, rows.to_dict("records"), versioned)


if sys.argv[1] == "--suite":
    for folder in map(Path, sys.argv[2:]):
        rounded = summary.policy_means(load_results([folder])[0]).round(5)
        write_table(RESULTS / "suite" / f"{folder.name}.csv", rounded.to_dict("records"))
    sys.exit()

episodes, curves, _ = load_results(sys.argv[1:])
means = summary.policy_means(episodes)
if not summary.has_default_budget(means):
    sys.exit(
        f"{MEANS} holds only policies with one budget of 100. Keep other studies in a folder of their own."
    )
merge(MEANS, means[[*summary.POINT, "reward", "cost"]].round(6), versioned=False)

run_steps = curves.groupby(summary.POLICY).timesteps.transform("max")
binned = summary.bin_timesteps(curves, (run_steps / MOST_CURVE_POINTS).clip(lower=LEAST_CURVE_BIN))
binned = binned.groupby(
    [*summary.POLICY, "timesteps", "constraint"], sort=False, as_index=False
).mean()
merge(CURVE, binned[curves.columns].round(2), versioned=True)
