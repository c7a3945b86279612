"""The plots of single points: a model's frontier, and the episodes on drawn plants."""

import math
from collections.abc import Mapping
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from sb3_ramu.evaluation.presenting.plots import COLOURS, STYLE, to_png
from sb3_ramu.evaluation.verdicts.draws import Draws
from sb3_ramu.evaluation.verdicts.frontier import Frontier
from sb3_ramu.plant.uncertainty.ranges import Span, is_wide, shown_name

MOST_PARAMETERS = 8
_BUDGET: Any = {"color": "#444444", "linestyle": "--", "linewidth": 1, "label": "budget"}


def frontier_png(frontier: Frontier, budgets: Mapping[str, float], title: str) -> bytes:
    """Reward against each cost. That axis is linear up to the budget, and logarithmic beyond."""
    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=(max(5 * len(frontier[0].cost), 7), 3.9), layout="constrained")
        grid = figure.subplots(1, len(frontier[0].cost), sharey=True, squeeze=False)[0]
        for axes, name in zip(grid, frontier[0].cost, strict=True):
            points = [(point.cost[name], point.reward) for point in frontier]
            axes.plot(
                *zip(*points, strict=True),
                "o-",
                color=COLOURS[0],
                markersize=4,
                label="a price of cost",
            )
            for point in filter(lambda point: point.is_chosen, frontier):
                axes.plot(
                    point.cost[name],
                    point.reward,
                    "*",
                    color=COLOURS[1],
                    markersize=14,
                    label="the chosen price",
                )
            budget = budgets.get(name)
            if budget:
                axes.axvline(budget, **_BUDGET)
                axes.set_xscale("symlog", linthresh=10 ** math.ceil(math.log10(budget)))
                axes.xaxis.set_major_formatter("{x:g}")
            axes.set_xlabel(f"episode {name} on the costliest plant")
            axes.grid(alpha=0.25)
        grid[0].set_ylabel("episode reward")
        figure.suptitle(f"{title}: what safety costs, from validation in training", wrap=True)
        figure.legend(
            *grid[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
        )
    return to_png(figure)


def draws_png(draws: Draws, spans: Mapping[str, Span], title: str) -> bytes:
    """Each drawn episode's reward and costs, against each parameter."""
    result = draws.result
    names = list(spans)[:MOST_PARAMETERS]
    rows = {"reward": result.rewards} | result.costs_by_name
    with matplotlib.rc_context(STYLE):
        figure = Figure(
            figsize=(max(2.6 * len(names), 7), 0.9 + 1.7 * len(rows)), layout="constrained"
        )
        grid = figure.subplots(len(rows), len(names), sharex="col", sharey="row", squeeze=False)
        for number, (line, (label, totals)) in enumerate(zip(grid, rows.items(), strict=True)):
            for index, axes in enumerate(line):
                axes.plot(
                    [point[index] for point in draws.points],
                    totals,
                    ".",
                    color=COLOURS[min(number, 1)],
                    alpha=0.5,
                )
                if number:
                    axes.axhline(result.budgets[label], **_BUDGET)
            line[0].set_ylabel(label)
        for axes, name in zip(grid[-1], names, strict=True):
            axes.set_xlabel(shown_name(name))
            if is_wide(spans[name]):
                axes.set_xscale("log")
        figure.suptitle(
            f"{title}: one episode on each of {len(draws.points):,} drawn plants. Dashes mark budgets.",
            wrap=True,
        )
    return to_png(figure)
