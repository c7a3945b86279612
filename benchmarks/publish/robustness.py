"""Reward against safety on an unstated parameter, over all prices. From results/suite/frontiers.jsonl."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.stats import bootstrap

from benchmarks.publish.suite import lines_of
from benchmarks.publish.tables import Table
from sb3_ramu.evaluation.presenting.plots import COLOURS

METHODS = {
    "nominal": "ε = 0",
    "ramu": "ε = 0.1",
    "range": "ε = 0, with a range on another parameter",
}


def _runs() -> pd.DataFrame:
    """A score is a reward on its plant's scale, from 0 for the least that any price of any run earned to 100 for the most.

    `best` is the highest score of a price that keeps the budget at all five values, or 0 if there is none.
    """
    rows = pd.DataFrame(lines_of("frontiers")).sort_values(["plant", "seed"])
    low, high = (
        rows.rewards.map(end).groupby(rows.plant).transform(end.__name__) for end in (min, max)
    )
    rows["safe"] = [100 * (np.array(costs) <= 1).mean(1) for costs in rows.costs]
    best = [
        np.array(row.rewards)[row.safe == 100].max(initial=-np.inf) for row in rows.itertuples()
    ]
    return rows.assign(
        best=(100 * (best - low) / (high - low)).clip(0),
        chosen=100 * (rows.chosen_reward - low) / (high - low),
        chosen_safe=[100 * np.mean(np.array(costs) <= 1) for costs in rows.chosen_costs],
    )


def _estimate(by_plant: pd.Series) -> str:
    low, high = bootstrap(
        [by_plant.to_numpy()], np.mean, method="percentile", random_state=0
    ).confidence_interval
    return f"{by_plant.mean():+.0f} [{low:+.0f}, {high:+.0f}]"


def robustness() -> Table:
    """Differences are taken on each plant first, which leaves out how much the plants differ."""
    titles = {
        "best": "best safe score",
        "chosen_safe": "chosen price: % of values safe",
        "chosen": "chosen price: score",
    }
    means = _runs().groupby(["method", "plant"])[list(titles)].mean()
    lines = [
        ["method", *titles.values()],
        [METHODS["nominal"], *(f"{means[one]['nominal'].mean():.0f}" for one in titles)],
    ]
    for name in ("ramu", "range"):
        lines.append(
            [
                METHODS[name],
                *(_estimate(means[one][name] - means[one]["nominal"]) for one in titles),
            ]
        )
    return lines


def robustness_by_plant() -> Table:
    cells = (
        _runs()
        .groupby(["plant", "method"])
        .best.agg(lambda scores: ", ".join(f"{score:.0f}" for score in scores))
    )
    return [
        ["plant", *METHODS.values()],
        *([plant, *row] for plant, row in cells.unstack()[list(METHODS)].iterrows()),
    ]


def save(path: Path) -> None:
    figure, plants = Figure(figsize=(9.5, 7.5), layout="constrained"), _runs().groupby("plant")
    panels, legend = figure.subplots(3, 3, sharex=True), {}
    for axes, (plant, rows) in zip(panels.flat, plants, strict=False):
        for shift, (method, label), colour in zip(
            (-2, 0, 2), METHODS.items(), COLOURS, strict=False
        ):
            for run in rows[rows.method == method].itertuples():
                legend[label] = axes.plot(
                    run.safe + shift, run.rewards, ".-", color=colour, linewidth=0.7
                )[0]
        axes.set_title(plant)
        axes.spines[["top", "right"]].set_visible(False)
    figure.supylabel("episode reward", fontsize="medium")
    panels[-1, 1].set_xlabel("% of the unstated parameter's values within budget")
    figure.legend(
        legend.values(), legend.keys(), loc="outside lower center", ncols=3, frameon=False
    )
    figure.savefig(path, dpi=100, metadata={"Software": None})
