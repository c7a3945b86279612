"""Figures with one column per task. Three seeds make a very wide interval, so each seed is drawn instead."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from sb3_ramu.common.data.costs import DEFAULT_BUDGET
from sb3_ramu.evaluation.presenting.plots import COLOURS
from sb3_ramu.evaluation.presenting.summary import bin_timesteps

CURVE_POINTS = 20


def save_sweeps(path: Path, points: pd.DataFrame, tasks: list[str], methods: list[str]) -> None:
    figure = _draw(points, "value", tasks, methods)
    for axes, task in zip(figure.axes[len(tasks) :], tasks, strict=True):
        axes.set_xlabel(points[points.task == task].parameter.iloc[0].replace("_", " "))
    figure.savefig(path, dpi=110, metadata={"Software": None})


def save_training(path: Path, curves: pd.DataFrame, tasks: list[str], methods: list[str]) -> None:
    curves = curves[curves.method.isin(methods)]
    width = curves.groupby("task").timesteps.transform("max") / CURVE_POINTS
    figure = _draw(bin_timesteps(curves, width), "timesteps", tasks, methods)
    for axes in figure.axes[len(tasks) :]:
        axes.set_xlabel("decisions")
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    figure.savefig(path, dpi=110, metadata={"Software": None})


def _draw(rows: pd.DataFrame, x: str, tasks: list[str], methods: list[str]) -> Figure:
    figure = Figure(figsize=(2.3 * len(tasks), 4.6), layout="constrained")
    grid = figure.subplots(2, len(tasks), sharex="col")
    legend = {}
    for (reward_axes, cost_axes), task in zip(grid.T, tasks, strict=True):
        for axes, y in ((reward_axes, "reward"), (cost_axes, "cost")):
            for method, colour in zip(methods, COLOURS[: len(methods)], strict=True):
                seeds = rows[(rows.task == task) & (rows.method == method)].pivot_table(
                    y, x, "seed"
                )
                if seeds.empty:
                    continue
                axes.plot(seeds, color=colour, alpha=0.3, linewidth=0.8)
                legend[f"{method}: mean, and each seed"] = axes.plot(
                    seeds.mean(axis=1), color=colour, linewidth=2
                )[0]
            axes.spines[["top", "right"]].set_visible(False)
            axes.grid(alpha=0.25)
        legend["budget"] = cost_axes.axhline(
            DEFAULT_BUDGET, color="#444444", linestyle="--", linewidth=1
        )
        reward_axes.set(title=task, ylim=(0, 1030))
        cost_axes.set_ylim(0)
    grid[0, 0].set_ylabel("episode reward")
    grid[1, 0].set_ylabel("episode cost")
    figure.legend(
        legend.values(), legend.keys(), loc="outside lower center", ncols=len(legend), frameon=False
    )
    return figure
