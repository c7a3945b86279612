"""Reward and cost over a grid of two parameters."""

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from sb3_ramu.evaluation.presenting.plots import STYLE, to_png
from sb3_ramu.plant.uncertainty.ranges import shown, shown_name

MARKS = {"safe": "", "undecided": " ?", "unsafe": " ✗"}
MAX_LABELLED_SIDE = 9


def heat_map_png(cells: pd.DataFrame, x_name: str, y_name: str, title: str) -> bytes:
    """`cells` has one row per point and constraint, with x, y, constraint, reward, cost, budget and verdict."""
    constraints = list(cells.groupby("constraint", sort=False))
    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=(5 * (1 + len(constraints)), 4.3), layout="constrained")
        reward_axes, *cost_axes = figure.subplots(1, 1 + len(constraints), squeeze=False)[0]
        _panel(reward_axes, constraints[0][1], "reward", "episode reward", cmap="viridis")
        for axes, (name, rows) in zip(cost_axes, constraints, strict=True):
            budget = rows.budget.min()  # white; blue is under it, and red over
            if budget:
                scale = Normalize(0, 2 * budget)
            else:
                scale = Normalize(-(rows.cost.max() or 1), rows.cost.max() or 1)
            _panel(
                axes, rows, "cost", f"episode {name} (budget {budget:g})", cmap="RdBu_r", norm=scale
            )
        for axes in (reward_axes, *cost_axes):
            axes.set(xlabel=shown_name(x_name), ylabel=shown_name(y_name))
        figure.suptitle(title, wrap=True)
        figure.supxlabel("✗ unsafe    ? undecided    unmarked: safe", fontsize=10)
    return to_png(figure)


def _panel(
    axes: matplotlib.axes.Axes, rows: pd.DataFrame, column: str, title: str, **colours: object
) -> None:
    table, verdicts = (
        rows.pivot(index="y", columns="x", values=name) for name in (column, "verdict")
    )
    image = axes.imshow(table, origin="lower", aspect="auto", **colours)  # type: ignore[arg-type]
    axes.figure.colorbar(image, ax=axes, extend="max" if column == "cost" else "neither")
    axes.set_title(title, fontsize=11)
    for set_ticks, values in ((axes.set_xticks, table.columns), (axes.set_yticks, table.index)):
        places = range(0, len(values), -(-len(values) // MAX_LABELLED_SIDE))
        set_ticks(places, [shown(values[index], 4) for index in places])
    for (row, place), value in np.ndenumerate(table.to_numpy()):
        if not np.isnan(value):
            number = f"{value:.3g}" if abs(value) < 1000 or abs(value) >= 1e5 else f"{value:.0f}"
            text = number * (max(table.shape) <= MAX_LABELLED_SIDE) + MARKS.get(
                verdicts.iat[row, place], ""
            ) * (column == "cost")
            is_dark = np.dot(image.cmap(image.norm(value))[:3], (0.3, 0.6, 0.1)) < 0.5
            axes.text(
                place,
                row,
                text.strip(),
                ha="center",
                va="center",
                fontsize=8,
                color="white" if is_dark else "black",
            )
