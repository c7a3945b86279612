"""Several controllers' responses to the same steps: one column for each step, and one row for each signal."""

import textwrap
from collections.abc import Mapping

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from sb3_ramu.evaluation.loops.responses import Curves
from sb3_ramu.evaluation.loops.results import Margins
from sb3_ramu.evaluation.presenting.plots import COLOURS, STYLE, to_png
from sb3_ramu.evaluation.presenting.time_plots import axis_label
from sb3_ramu.evaluation.traces import MOST_ACTIONS, MOST_OBSERVATIONS
from sb3_ramu.plant.describing.labels import Labels

TITLE_WIDTH = 100  # characters


def step_pngs(margins: Mapping[str, Margins]) -> dict[str, bytes]:
    """Of the nominal plant, by the figure's name."""
    first = next(iter(margins.values()))
    loops = {controller: measured.nominal for controller, measured in margins.items()}
    load_steps = {controller: loop.load_steps for controller, loop in loops.items()}
    readings = [first.labels.observations.index(name) for name in first.errors]
    if not readings:
        responses = [curves.readings for steps in load_steps.values() for curves in steps.values()]
        readings = sorted(
            {int(index) for rows in responses for index in np.flatnonzero(rows.any(0))}
        )
    kinds = {
        "set-point-steps": (
            "The change after a step of 1 in an error, as a new set point gives",
            {controller: loop.set_point_steps for controller, loop in loops.items()},
        ),
        "load-steps": ("The change after a load of 1 on an actuator", load_steps),
    }
    return {
        name: _png(title, steps, readings[:MOST_OBSERVATIONS], first.labels)
        for name, (title, steps) in kinds.items()
        if any(steps.values())
    }


def _png(
    title: str, steps: Mapping[str, Mapping[str, Curves]], readings: list[int], labels: Labels
) -> bytes:
    """:param steps: By controller, and then by the signal that steps."""
    stepped = list(dict.fromkeys(name for curves in steps.values() for name in curves))
    stepped = stepped[:MOST_ACTIONS]
    names = [*(labels.observations[index] for index in readings), *labels.actions[:MOST_ACTIONS]]
    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=(10, 1.5 + 1.15 * len(names)), layout="constrained")
        grid = figure.subplots(len(names), len(stepped), sharex=True, squeeze=False)
        legend = {}
        for column, signal in zip(grid.T, stepped, strict=True):
            for (controller, curves), colour in zip(steps.items(), COLOURS, strict=False):
                if signal not in curves:
                    continue
                rows = np.hstack([curves[signal].readings[:, readings], curves[signal].commands])
                times = np.arange(len(rows)) * (labels.dt or 1)
                for axes, values in zip(column, rows.T, strict=False):
                    (legend[controller],) = axes.plot(times, values, color=colour, linewidth=1.2)
            column[0].set_title(textwrap.fill(signal, TITLE_WIDTH // len(stepped)), fontsize=10)
            column[-1].set_xlabel("time (s)" if labels.dt else "step")
            column[-1].locator_params("x", nbins=4)
        for axes, name in zip(grid[:, 0], names, strict=True):
            axes.set_ylabel(axis_label(name), rotation=0, ha="right", va="center")
        figure.suptitle(f"{title}.")
        figure.legend(
            legend.values(), legend, loc="outside lower center", ncols=len(legend), frameon=False
        )
    return to_png(figure)
