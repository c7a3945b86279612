"""The tables and the figure about a stated range, from results/suite/ranges.jsonl."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.publish import RESULTS
from benchmarks.publish.tables import Table, number
from benchmarks.suite import SHARES, SUITE
from sb3_ramu.evaluation.presenting.plots import COLOURS

MARKS = {"safe": "", "undecided": " ?", "unsafe": " †"}
PICTURED = ("tanks", "column", "reacher", "heater")


def runs(method: str) -> pd.DataFrame:
    """`lead` is the reward over the reference controller's, as a share of that one's distance from an untrained policy."""
    rows = pd.read_json(RESULTS / "suite/ranges.jsonl", lines=True)
    rows["reward"] = rows.rewards.map(np.mean)
    rows["safe"] = [
        np.mean(np.array(own) <= SUITE[name].budget)
        for name, own in zip(rows.plant, rows.costs, strict=True)
    ]
    for name in ("classical", "untrained"):
        rows[name] = rows.plant.map(rows[rows.method == name].set_index("plant").reward)
    rows["lead"] = (rows.reward - rows.classical) / (rows.classical - rows.untrained).abs()
    return rows[rows.method.str.fullmatch(method)].sort_values("seed")


def _by_plant(set_aside: bool) -> Table:
    ours, classical = runs("range"), runs("classical").set_index("plant")
    lines = [["plant", "untrained", "reference", "`auto`, by seed", "move, × reference", "seconds"]]
    for name in (name for name, plant in SUITE.items() if plant.set_aside == set_aside):
        own, theirs = ours[ours.plant == name], classical.loc[name]
        rewards = [", ".join(number(row.reward) + MARKS[row.verdict] for row in own.itertuples())]
        rewards.insert(0, number(theirs.reward) + MARKS[theirs.verdict])
        figures = f"{own.move.median() / theirs.move:.2g}", f"{own.seconds.median():.0f}"
        lines.append([name, number(theirs.untrained), *rewards, *figures])
    return lines


def set_aside() -> Table:
    return _by_plant(True)


def tuned_on() -> Table:
    return _by_plant(False)


def overall() -> Table:
    ours, classical = runs("range"), runs("classical").set_index("plant")
    lines = [
        [
            "plants",
            "runs verified safe",
            "runs over budget",
            "plants ahead",
            "median move, × reference",
            "median seconds",
        ]
    ]
    for title, is_aside in (("set aside", True), ("tuned on", False)):
        own = ours[[SUITE[name].set_aside == is_aside for name in ours.plant]]
        leads, moves = (
            own.groupby("plant").lead.mean(),
            own.groupby("plant").move.median() / classical.move,
        )
        counts = (
            f"{flags.sum()} of {len(flags)}"
            for flags in (own.verdict == "safe", own.safe < 1, leads > 0)
        )
        lines.append([title, *counts, f"{moves.median():.2f}", f"{own.seconds.median():.0f}"])
    return lines


def save(path: Path) -> None:
    figure, percent = (
        Figure(figsize=(9.5, 4.2), layout="constrained"),
        [100 * (share - 1) for share in SHARES],
    )
    methods = {"sb3-ramu, each seed": runs("range"), "reference controller": runs("classical")}
    grid, legend = figure.subplots(2, len(PICTURED), sharex=True), {}
    for (reward_axes, cost_axes), name in zip(grid.T, PICTURED, strict=True):
        for (label, rows), colour in zip(methods.items(), COLOURS, strict=False):
            for row in rows[rows.plant == name].itertuples():
                legend[label] = reward_axes.plot(percent, row.rewards, color=colour)[0]
                cost_axes.plot(percent, row.costs, color=colour)
        legend["budget"] = cost_axes.axhline(
            SUITE[name].budget, color="#444444", linestyle="--", linewidth=1
        )
        reward_axes.set_title(name)
        cost_axes.set(xlabel=f"{SUITE[name].parameter.replace('_', ' ')}, % off", ylim=0)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
    grid[0, 0].set_ylabel("episode reward")
    grid[1, 0].set_ylabel("episode cost")
    figure.legend(
        legend.values(), legend.keys(), loc="outside lower center", ncols=3, frameon=False
    )
    figure.savefig(path, dpi=110, metadata={"Software": None})
