"""A fit's figure: a row for each reading, with its response to each actuator, and a free run over the log."""

import textwrap
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from sb3_ramu.common.utils.files import PathLike, write_bytes
from sb3_ramu.evaluation.presenting.plots import COLOURS, STYLE, to_png
from sb3_ramu.evaluation.presenting.time_plots import axis_label
from sb3_ramu.evaluation.traces import MOST_ACTIONS, MOST_OBSERVATIONS

TITLE_WIDTH = 22  # characters over a response


def save_figure(quality: Any, path: PathLike) -> None:
    readings = quality.readings[:MOST_OBSERVATIONS]
    actuators = quality.actuators[:MOST_ACTIONS]
    n_rows = max(len(readings), 1)
    with matplotlib.rc_context(STYLE):
        figure = Figure(
            figsize=(6 + 2.3 * len(actuators), 1.3 + 1.5 * n_rows), layout="constrained"
        )
        widths = [1] * len(actuators) + [2.2]
        grid = figure.subplots(n_rows, len(widths), width_ratios=widths, squeeze=False)
        for reading, (name, row) in enumerate(zip(readings, grid, strict=False)):
            row[0].set_ylabel(axis_label(name), rotation=0, ha="right", va="center")
            for actuator, axes in enumerate(row[:-1]):
                _draw_response(axes, quality, actuator, reading)
            row[-1].plot(quality.logged[:, reading], color="0.55", linewidth=1, label="the log")
            row[-1].plot(quality.simulated[:, reading], color=COLOURS[0], label="the fit")
        titles = [textwrap.fill(f"after a step of 1 in {name}", TITLE_WIDTH) for name in actuators]
        for axes, title in zip(grid[0], [*titles, "a free run over the log"], strict=True):
            axes.set_title(title, fontsize=10)
        for axes in grid[-1]:
            axes.set_xlabel("step")
        handles = grid[0, -1].get_legend_handles_labels()
        figure.legend(*handles, loc="outside lower center", ncols=2, frameon=False)
    write_bytes(path, to_png(figure))


def _draw_response(axes: Any, quality: Any, actuator: int, reading: int) -> None:
    responses = quality.responses
    n_steps = responses.summary(actuator, reading).steps
    best, low, high = (
        np.append(0, quality.units[actuator, reading] * curves[actuator, :n_steps, reading])
        for curves in (responses.best, responses.low, responses.high)
    )
    axes.axhline(0, color="0.55", linewidth=0.8)
    axes.fill_between(range(len(best)), low, high, color=COLOURS[0], alpha=0.25, linewidth=0)
    axes.plot(best, color=COLOURS[0])
