"""A controller's response in time: one column for each episode, and one row for each signal."""

import textwrap
from collections.abc import Mapping
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from sb3_ramu.evaluation.presenting.plots import COLOURS, STYLE, to_png
from sb3_ramu.evaluation.traces import Trace

TITLE_WIDTH = 48  # characters over one column


def response_png(episodes: Mapping[str, Trace], title: str) -> bytes:
    """Steps that had a cost are shaded."""
    trace = next(iter(episodes.values()))
    n_rows = max(
        len(trace.observations) + len(trace.actions) + len(trace.costs)
        for trace in episodes.values()
    )
    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=(10, 0.9 + 1.15 * n_rows), layout="constrained")
        grid = figure.subplots(n_rows, len(episodes), sharex="col", sharey="row", squeeze=False)
        figure.suptitle(
            textwrap.fill(f"{title}. Steps with a cost are shaded.{_key(trace)}", 2 * TITLE_WIDTH)
        )
        for column, (heading, trace) in zip(grid.T, episodes.items(), strict=True):
            signals: list[tuple[str, Any, str]] = [
                *((name, values, COLOURS[0]) for name, values in trace.observations.items()),
                *((name, values, COLOURS[2]) for name, values in trace.actions.items()),
                *(
                    (f"total {name}", np.cumsum(values), COLOURS[1])
                    for name, values in trace.costs.items()
                ),
            ]
            for axes, (name, values, colour) in zip(column, signals, strict=False):
                axes.plot(_times(trace, values), values, color=colour, linewidth=1.2)
                _draw_levels(axes, trace, name)
                _shade_costs(axes, trace)
                if axes in grid[:, 0]:
                    axes.set_ylabel(axis_label(name), rotation=0, ha="right", va="center")
            column[0].set_title(textwrap.fill(heading, TITLE_WIDTH), fontsize=10)
            column[-1].set_xlabel(_time_label(trace))
    return to_png(figure)


def _shade_costs(axes: Any, trace: Trace) -> None:
    dt = trace.labels.get("dt") or 1
    has_cost = (np.array(list(trace.costs.values())) > 0).any(0)
    edges = np.flatnonzero(np.diff(has_cost, prepend=False, append=False)).reshape(-1, 2)
    spans = [((start + 0.5) * dt, (stop - start) * dt) for start, stop in edges]
    axes.broken_barh(
        spans,
        (0, 1),
        transform=axes.get_xaxis_transform(),
        color=COLOURS[1],
        alpha=0.2,
        linewidth=0.5,
    )


def _times(trace: Trace, values: Any) -> np.ndarray:
    return (1 + np.arange(len(values))) * (trace.labels.get("dt") or 1)


def _time_label(trace: Trace) -> str:
    return "time (s)" if trace.labels.get("dt") else "step"


def axis_label(name: str) -> str:
    return textwrap.fill(name[:54], 18)


def _key(trace: Trace) -> str:
    sentences = {"limits": " Limits are dashed.", "set_points": " Set points are dotted."}
    return "".join(sentence for kind, sentence in sentences.items() if trace.labels.get(kind))


def _draw_levels(axes: Any, trace: Trace, name: str) -> None:
    for limit in trace.labels.get("limits", {}).get(name, ()):
        axes.axhline(limit, color="#b00020", linestyle="--", linewidth=1)
    level = trace.labels.get("set_points", {}).get(name)
    style = {"color": "#222222", "linestyle": ":", "linewidth": 1.2}
    if level in trace.observations:
        axes.plot(_times(trace, trace.observations[level]), trace.observations[level], **style)
    elif isinstance(level, int | float):
        axes.axhline(level, **style)


def overlay_png(traces: Mapping[str, Trace], title: str) -> bytes:
    """Several controllers on one plant, with one row for each signal."""
    first = next(iter(traces.values()))
    signals: dict[str, dict[str, Any]] = {
        method: {
            **trace.observations,
            **trace.actions,
            **{f"total {name}": np.cumsum(costs) for name, costs in trace.costs.items()},
        }
        for method, trace in traces.items()
    }
    names = list(dict.fromkeys(name for of_method in signals.values() for name in of_method))
    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=(10, 1.2 + 1.15 * len(names)), layout="constrained")
        legend = {}
        rows = dict(
            zip(names, figure.subplots(len(names), sharex=True, squeeze=False)[:, 0], strict=True)
        )
        for (method, of_method), colour in zip(signals.items(), COLOURS, strict=False):
            for name, values in of_method.items():
                legend[method] = rows[name].plot(
                    _times(first, values), values, color=colour, linewidth=1.2
                )[0]
        for name, axes in rows.items():
            axes.set_ylabel(axis_label(name), rotation=0, ha="right", va="center")
            _draw_levels(axes, first, name)
        rows[names[-1]].set_xlabel(_time_label(first))
        figure.suptitle(textwrap.fill(f"{title}.{_key(first)}", 2 * TITLE_WIDTH))
        figure.legend(
            legend.values(),
            legend.keys(),
            loc="outside lower center",
            ncols=len(legend),
            frameon=False,
        )
    return to_png(figure)
