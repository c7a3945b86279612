"""The classical controller, MPC and `design` side by side, from results/suite/mpc.jsonl and designs.jsonl."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from benchmarks.publish import designs
from benchmarks.publish.suite import lines_of
from benchmarks.publish.tables import Table
from sb3_ramu.evaluation.presenting.plots import COLOURS

NAMES = {"pid": "classical", "mpc": "MPC", "design": "design"}


def _rows() -> pd.DataFrame:
    """One for each plant, controller and seed."""
    ours, rows = designs.runs(), []
    for mpc in sorted(lines_of("mpc"), key=lambda row: row["plant"]):
        own = ours[(ours.plant == mpc["plant"]) & ours.has_baseline]
        found = [("pid", 0.0, "", own.baseline_move.mean())]
        found += [
            (
                "mpc",
                mpc["lead"][0],
                f"{mpc['verdict']}, at {mpc['cost']:.0%} of the budget",
                mpc["move"],
            )
        ]
        found += [("design", run.lead[0], run.new_verdict, run.move) for run in own.itertuples()]
        rows += [(mpc["plant"], *row, 1e6 * mpc["seconds"][row[0]]) for row in found]
    return pd.DataFrame(
        rows, columns=["plant", "controller", "lead", "verdict", "move", "microseconds"]
    )


def beside_mpc() -> Table:
    lines = [["plant", "controller", "lead in reward", "verdict", "mean move", "µs per step"]]
    for (plant, controller), own in _rows().groupby(["plant", "controller"], sort=False):
        leads = (
            ""
            if controller == "pid"
            else ", ".join(f"{float(f'{lead:.3g}'):+g}" for lead in own.lead)
        )
        figures = f"{own.move.mean():.2%}", f"{float(f'{own.microseconds.mean():.2g}'):,g}"
        lines.append(
            [
                plant * (controller == "pid"),
                NAMES[controller],
                leads,
                ", ".join(own.verdict),
                *figures,
            ]
        )
    return lines


def save(path: Path) -> None:
    figure, plants = Figure(figsize=(9.5, 4.4), layout="constrained"), _rows().groupby("plant")
    for (lead_axes, move_axes), (plant, rows) in zip(
        figure.subplots(2, len(plants), sharex=True).T, plants, strict=True
    ):
        for (controller, label), colour, marker in zip(NAMES.items(), COLOURS, "sDo", strict=False):
            own = rows[rows.controller == controller]
            lead_axes.plot(own.microseconds, own.lead, marker, color=colour, label=label)
            move_axes.plot(own.microseconds, 100 * own.move, marker, color=colour)
        lead_axes.axhline(0, color="#444444", linewidth=0.5)
        lead_axes.set_title(plant)
        move_axes.set(xscale="log", xlabel="µs per step", ylim=(0, 115 * rows.move.max()))
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set_ylabel("lead in reward")
    figure.axes[len(plants)].set_ylabel("mean move, % of range")
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=3,
        frameon=False,
    )
    figure.savefig(path, dpi=110, metadata={"Software": None})
