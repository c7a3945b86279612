"""Four ways to keep a budget on a plant that differs, beside classical controllers. From results/suite/robustness.jsonl."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.stats import bootstrap

from benchmarks.publish.ranges import runs
from benchmarks.publish.tables import Table
from sb3_ramu.evaluation.presenting.plots import COLOURS

PLANTS = ["motor", "reactor", "tanks", "column", "cart", "extraction", "series-motor", "reacher"]
METHODS = {
    "range": "a stated range",
    "randomised": "domain randomisation",
    "no-range": "RAMU's ε, no range",
    "tighter-budget": "a quarter of the budget",
    "classical": "classical controller",
}
PARAMETERS = {"": "stated parameter", "unstated_": "unstated parameter"}


class Estimate(NamedTuple):
    """In per cent, with a 95% interval from resampling the plants."""

    value: float
    low: float
    high: float

    @classmethod
    def over_plants(cls, values: pd.Series, statistic: Callable[..., Any]) -> "Estimate":
        percents = 100 * values.to_numpy()
        ends = bootstrap([percents], statistic, method="percentile", random_state=0).confidence_interval
        return cls(statistic(percents), *ends)

    def text(self, form: str) -> str:
        return f"{self.value:{form}} [{self.low:{form}}, {self.high:{form}}]"

    def bar(self) -> list[list[float]]:
        return [[self.value - self.low], [self.high - self.value]]


def _scores(prefix: str) -> pd.DataFrame:
    """By method and plant: the mean lead, and the share of test values within budget. Only seeds that all have count."""
    rows = runs("|".join(METHODS), prefix, "robustness")
    rows = rows[rows.plant.isin(PLANTS)]
    counts = rows.groupby("seed").size()
    rows = rows[rows.seed.isna() | rows.seed.isin(counts.index[counts == len(PLANTS) * (len(METHODS) - 1)])]
    return rows.groupby(["method", "plant"])[["lead", "safe"]].mean()


def _estimates(prefix: str) -> dict[str, tuple[Estimate, Estimate]]:
    """The lead is a median, since one weak classical controller would otherwise decide it."""
    scores = _scores(prefix)
    return {
        label: (Estimate.over_plants(scores.safe[name], np.mean), Estimate.over_plants(scores.lead[name], np.median))
        for name, label in METHODS.items()
    }


def robustness() -> Table:
    found = [_estimates(prefix) for prefix in PARAMETERS]
    header = [f"{title}: {measure}" for title in PARAMETERS.values() for measure in ("% within budget", "lead, %")]
    cells = ([text for one in found for text in map(Estimate.text, one[label], (".0f", "+.0f"))] for label in METHODS.values())
    return [["method", *header], *([label, *row] for label, row in zip(METHODS.values(), cells, strict=True))]


def beyond_margin() -> Table:
    """Differences are taken on each plant first, which leaves out how much the plants differ."""
    safe = [_scores(prefix).safe for prefix in PARAMETERS]
    lines = [["method", *PARAMETERS.values()]]
    for name in ("range", "randomised", "no-range"):
        gains = (Estimate.over_plants(one[name] - one["tighter-budget"], np.mean) for one in safe)
        lines.append([METHODS[name], *(gain.text("+.0f") for gain in gains)])
    return lines


def robustness_by_plant() -> Table:
    stated, unstated = map(_scores, PARAMETERS)
    cells = (100 * stated.safe).map("{:.0f}".format) + (100 * unstated.safe).map(" / {:.0f}".format)
    cells += stated.lead.map(", {:+.0%}".format)
    return [["plant", *METHODS.values()], *([plant, *(cells[name, plant] for name in METHODS)] for plant in PLANTS)]


def save(path: Path) -> None:
    figure = Figure(figsize=(9, 4.1), layout="constrained")
    panels = figure.subplots(1, len(PARAMETERS), sharex=True, sharey=True)
    for axes, (prefix, title) in zip(panels, PARAMETERS.items(), strict=True):
        for (label, (safe, lead)), colour, marker in zip(_estimates(prefix).items(), COLOURS, "osD^*", strict=False):
            axes.errorbar(lead.value, safe.value, safe.bar(), lead.bar(), marker, color=colour, elinewidth=1, label=label)
        axes.set(title=f"The {title}, up to 20% off", xlabel="lead in reward over the classical controller, %")
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    panels[0].set_ylabel("% of test values within budget")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110, metadata={"Software": None})
