"""Sweep plots and learning curves. They use no pyplot, so they need no display and leave its state alone."""

import io
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from sb3_ramu.evaluation.presenting.summary import bin_timesteps
from sb3_ramu.evaluation.verdicts.statistics import cost_interval, mean_interval
from sb3_ramu.plant.uncertainty.ranges import shown_name

# Okabe and Ito's palette, which survives colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
_DASHES = ("-", "-.", ":")
STYLE: Any = {"text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False}
CURVE_POINTS = 40
MAX_METHODS_WITH_BANDS = 4


def sweep_png(episodes: pd.DataFrame, methods: list[str], confidence: float = 0.95) -> bytes:
    """Reward and cost against the swept value, for one task and parameter.

    :param methods: Every method of the report, so that each keeps its colour from plot to plot.
    """
    budgets = episodes.groupby("constraint").budget.unique().to_dict()
    first = episodes.iloc[0]
    figure = _draw(
        episodes, "value", first.parameter, first.task, methods, budgets, first.nominal, confidence
    )
    labels = episodes.groupby("value").label.first().dropna()
    if len(labels):
        for axes in figure.axes:
            axes.set_xticks(labels.index, labels)
    return to_png(figure)


def curve_png(
    curves: pd.DataFrame, methods: list[str], budgets: dict[str, Any], confidence: float = 0.95
) -> bytes:
    """Reward and cost of training episodes against steps, for one task."""
    binned = bin_timesteps(curves, max(curves.timesteps.max() / CURVE_POINTS, 1))
    figure = _draw(
        binned,
        "timesteps",
        "training steps",
        f"{curves.task.iloc[0]}: training",
        methods,
        budgets,
        None,
        confidence,
    )
    for axes in figure.axes:  # written in full, six-digit steps run into each other
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    return to_png(figure)


def _draw(
    rows: pd.DataFrame,
    x: str,
    x_label: str,
    title: str,
    methods: list[str],
    budgets: dict[str, Any],
    nominal: float | None,
    confidence: float,
) -> Figure:
    constraints = list(rows.dropna(subset="cost").constraint.unique())
    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=(4.6 * (1 + len(constraints)), 3.9), layout="constrained")
        reward_axes, *cost_axes = figure.subplots(1, 1 + len(constraints), squeeze=False)[0]
        legend: dict[str, Any] = {}
        has_bands = rows.method.nunique() <= MAX_METHODS_WITH_BANDS
        reward_band = partial(mean_interval, confidence=confidence) if has_bands else None
        cost_band = partial(cost_interval, confidence=confidence) if has_bands else None
        for method, group in rows.groupby("method", sort=False):
            index = methods.index(str(method))
            style = {
                "color": COLOURS[index % len(COLOURS)],
                "linestyle": _DASHES[index // len(COLOURS) % len(_DASHES)],
            }
            once = group[group.constraint == group.constraint.iloc[0]]
            legend[str(method)] = _line(reward_axes, once, x, "reward", reward_band, style)
            for axes, name in zip(cost_axes, constraints, strict=True):
                _line(axes, group[group.constraint == name], x, "cost", cost_band, style)

        reward_axes.set_ylabel("episode reward")
        for axes, name in zip(cost_axes, constraints, strict=True):
            axes.set_ylabel("episode cost" if name == "cost" else f"episode cost: {name}")
            for budget in budgets.get(name, ()):
                legend["budget"] = axes.axhline(
                    budget, color="#444444", linestyle="--", linewidth=1
                )
            heights = np.concatenate(
                [np.asarray(line.get_ydata(), dtype=float) for line in axes.lines]
            )
            # A wide band must not flatten the lines.
            axes.set_ylim(min(0, np.nanmin(heights)), 1.3 * np.nanmax(heights) or 1)
        for axes in (reward_axes, *cost_axes):
            axes.set_xlabel(shown_name(x_label))
            axes.grid(alpha=0.25)
            if pd.notna(nominal):
                legend["nominal"] = axes.axvline(
                    nominal, color="#888888", linestyle=":", linewidth=1
                )
        figure.suptitle(title, wrap=True)
        figure.legend(
            legend.values(),
            legend.keys(),
            loc="outside lower center",
            ncols=min(len(legend), 5),
            frameon=False,
        )
    return figure


def to_png(figure: Figure) -> bytes:
    image = io.BytesIO()
    with matplotlib.rc_context(STYLE):  # tick labels are made only now
        figure.savefig(image, format="png", dpi=110, metadata={"Software": None})
    return image.getvalue()


def _line(
    axes: Any,
    rows: pd.DataFrame,
    x: str,
    y: str,
    interval: Callable[..., Any] | None,
    style: dict[str, str],
) -> Any:
    """The mean, and a band: across seeds if there are several, else across the one policy's episodes."""
    if rows.seed.nunique() > 1:
        samples = rows.groupby([x, "seed"])[y].mean().droplevel("seed")
    else:
        samples = rows.set_index(x)[y]
    groups = samples.dropna().groupby(level=0)
    means = groups.mean()
    if interval is not None and len(means):
        low, high = np.array(
            [interval(group) if len(group) > 1 else (math.nan, math.nan) for _, group in groups]
        ).T
        axes.fill_between(means.index, low, high, color=style["color"], alpha=0.15, linewidth=0)
    return axes.plot(
        means.index, means, marker="o" if len(means) < 10 else None, markersize=4, **style
    )[0]
