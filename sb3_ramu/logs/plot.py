"""Draws a log as it was read, so that a wrong column or a jump can be seen."""

import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from sb3_ramu.common.utils.files import atomic_write
from sb3_ramu.common.utils.validation import check_names
from sb3_ramu.logs.reader import Log
from sb3_ramu.logs.request import SIGNALS

MOST_PER_ROLE = 8
MOST_POINTS = 4000
MOST_MARKED_ENDS = 200


def plot_log(log: Log, path: Path) -> None:
    """A long log is drawn as the band between its extremes, which keeps every spike."""
    columns, episodes = log
    shown = [
        (role, index)
        for role in SIGNALS[:4]
        for index in range(len(columns.headings.get(role, [])[:MOST_PER_ROLE]))
    ]
    figure = Figure(figsize=(10, 0.6 + 1.3 * len(shown)), layout="constrained")
    kind = path.suffix[1:].lower() or "png"
    check_names("kind of picture", [kind], figure.canvas.get_supported_filetypes())
    starts = np.arange(0, len(columns), math.ceil(len(columns) / MOST_POINTS))
    ends = np.flatnonzero(episodes.ends)
    for axes, (role, index) in zip(figure.subplots(len(shown), sharex=True), shown, strict=True):
        values = np.where(episodes.usable, columns.values[role][:, index], np.nan)
        low = np.fmin.reduceat(values, starts)
        high = np.fmax.reduceat(values, starts)
        axes.fill_between(starts, low, high, color=f"C{SIGNALS.index(role)}", linewidth=1)
        for end in ends if len(ends) <= MOST_MARKED_ENDS else ():
            axes.axvline(end + 1, color="0.8", linewidth=0.5, zorder=0)
        axes.set_title(
            f"{columns.headings[role][index][:60]} ({role})",
            loc="left",
            fontsize=9,
            parse_math=False,
        )
    axes.set_xlabel(
        "Step of the log. Grey lines end episodes."
        if len(ends) <= MOST_MARKED_ENDS
        else "Step of the log"
    )
    with atomic_write(path) as file:
        figure.savefig(file, format=kind, dpi=110)
