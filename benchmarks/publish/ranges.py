"""The tables and the figure about a stated range, from results/suite/ranges.jsonl."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.publish import RESULTS
from benchmarks.publish.tables import Table, number, numbers
from benchmarks.suite import SHARES, SUITE
from sb3_ramu.evaluation.presenting.plots import COLOURS

SEEDS = (11, 12, 13)  # those that every plant has. The comparison of methods has more
PICTURED = ("extraction", "series-motor", "reacher", "lander")


def runs(method: str, prefix: str = "") -> pd.DataFrame:
    """`lead` is the reward over the classical controller's, as a share of that one's distance from an untrained policy.

    :param prefix: "unstated_" scores the test of the parameter that was not stated, on the plants that have one.
    """
    rows = pd.read_json(RESULTS / "suite/ranges.jsonl", lines=True).dropna(subset=f"{prefix}rewards")
    rows["reward"], costs = rows[f"{prefix}rewards"].map(np.mean), rows[f"{prefix}costs"]
    rows["safe"] = [np.mean(np.array(own) <= SUITE[name].budget) for name, own in zip(rows.plant, costs, strict=True)]
    rows["holds"] = rows.safe == 1
    for name in ("classical", "untrained"):
        rows[name] = rows.plant.map(rows[rows.method == name].set_index("plant").reward)
    rows["lead"] = (rows.reward - rows.classical) / (rows.classical - rows.untrained).abs()
    return rows[rows.method.str.fullmatch(method)].sort_values("seed")


def _stated() -> pd.DataFrame:
    return runs("range").query("seed in @SEEDS")


def _held(rows: pd.DataFrame) -> str:
    return f"{rows.holds.sum()} of {len(rows)}"


def _by_plant(set_aside: bool) -> Table:
    ours, classical = _stated(), runs("classical").set_index("plant")
    lines = [["plant", "uncertain", "untrained", "classical", "`auto`, by seed", "lead", "runs that hold", "seconds"]]
    for name, plant in SUITE.items():
        if plant.set_aside == set_aside:
            own, theirs = ours[ours.plant == name], classical.loc[name]
            rewards = [number(theirs.untrained), number(theirs.reward) + " †" * (not theirs.holds), numbers(own.reward)]
            has_scale = not np.isclose(theirs.reward, theirs.untrained, rtol=0.05)
            figures = [f"{own.lead.mean():+.0%}" if has_scale else "", _held(own), f"{own.seconds.median():.0f}"]
            lines.append([name + ", with memory" * plant.memory, plant.parameter.replace("_", " "), *rewards, *figures])
    return lines


def set_aside() -> Table:
    return _by_plant(True)


def tuned_on() -> Table:
    return _by_plant(False)


def memory() -> Table:
    usual, lines = runs("range").set_index(["plant", "seed"]), []
    for row in runs("range-other-memory").sort_values("plant").itertuples():
        pair = (row, usual.loc[row.plant, row.seed])
        without, with_it = pair if SUITE[row.plant].memory else pair[::-1]
        cells = (f"{run.lead:+.0%}, {'holds' if run.holds else 'over budget'}" for run in (without, with_it))
        lines.append([row.plant, *cells, "yes" if without.advised_memory else "no"])
    return [["plant", "without memory", "with memory", "`auto` advised it"], *lines]


def ablation() -> Table:
    removed, whole = runs("without-.*"), runs("range")
    plants = sorted(set(removed.plant))
    rows = pd.concat([whole[whole.seed.isin(removed.seed)].assign(method="nothing"), removed])
    lines = [["taken out", *plants]]
    for method, own in rows.groupby("method", sort=False):
        cells = own.assign(cell=own.lead.map("{:+.0%}".format) + own.holds.map({True: "", False: " over budget"}))
        by_plant = (", ".join(cells.cell[cells.plant == name]) for name in plants)
        lines.append([method.removeprefix("without-").replace("-", " "), *by_plant])
    return lines


def save(path: Path) -> None:
    figure, percent = Figure(figsize=(9.5, 4.2), layout="constrained"), [100 * (share - 1) for share in SHARES]
    methods = {"sb3-ramu, each seed": _stated(), "tuned classical controller": runs("classical")}
    grid, legend = figure.subplots(2, len(PICTURED), sharex=True), {}
    for (reward_axes, cost_axes), name in zip(grid.T, PICTURED, strict=True):
        for (label, rows), colour in zip(methods.items(), COLOURS, strict=False):
            for row in rows[rows.plant == name].itertuples():
                legend[label] = reward_axes.plot(percent, row.rewards, color=colour)[0]
                cost_axes.plot(percent, row.costs, color=colour)
        legend["budget"] = cost_axes.axhline(SUITE[name].budget, color="#444444", linestyle="--", linewidth=1)
        reward_axes.set_title(name)
        cost_axes.set(xlabel=f"{SUITE[name].parameter.replace('_', ' ')}, % off", ylim=0)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
    grid[0, 0].set_ylabel("episode reward")
    grid[1, 0].set_ylabel("episode cost")
    figure.legend(legend.values(), legend.keys(), loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110, metadata={"Software": None})
