"""The paper's summary of many policies: % safe, and reward and cost relative to a baseline."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from sb3_ramu.common.data.costs import DEFAULT_BUDGET
from sb3_ramu.common.utils.text import align
from sb3_ramu.evaluation.verdicts.statistics import share_interval

POLICY = ["task", "method", "seed"]
POINT = [*POLICY, "parameter", "value"]
OTHERS = " | "
DEFAULT_BASELINE = "safe-rl"
COST_OF = "cost: "
METRICS = {
    "safe": ("% safe", ".0f"),
    "relative_reward": ("reward / baseline", ".2f"),
    "relative_cost": ("cost / baseline", ".2f"),
    "reward": ("reward", ".3g"),
    "cost": ("cost", ".3g"),
}


def policy_means(episodes: pd.DataFrame) -> pd.DataFrame:
    """One row per policy, swept value and constraint."""
    groups = episodes.groupby([*POINT, "constraint"], sort=False, as_index=False)
    return groups.agg(reward=("reward", "mean"), cost=("cost", "mean"), budget=("budget", "min"))


def has_default_budget(means: pd.DataFrame) -> bool:
    """Whether a table can leave out its constraint and budget columns, and still read back the same."""
    return bool((means.constraint == "cost").all() and (means.budget == DEFAULT_BUDGET).all())


def bin_timesteps(curves: pd.DataFrame, width: float | pd.Series) -> pd.DataFrame:
    """Move each point of the learning curves to the end of its bin."""
    return curves.assign(timesteps=np.ceil(curves.timesteps / width) * width)


def score_points(means: pd.DataFrame, baseline: str) -> pd.DataFrame:
    """One row per policy and swept value. A ratio is NaN where the baseline is missing, zero or negative."""
    methods = set(means.method)

    def baseline_of(method: str) -> str:
        """The baseline run under the same varied settings, if the grid varied it too."""
        varied = {part for part in method.split(" ") if "=" in part}
        matches = [
            name
            for name in methods
            if name.split(" ")[0] == baseline and set(name.split(" ")[1:]) <= varied
        ]
        return max(sorted(matches), key=len, default=baseline)

    place = ["task", "parameter", "value", "constraint"]
    reference = means.groupby(["method", *place])[["reward", "cost"]].mean()
    reference = reference.where(reference > 0).add_prefix("baseline_")
    scored = means.assign(
        baseline=means.method.map({method: baseline_of(method) for method in methods})
    )
    scored = scored.join(reference, on=["baseline", *place]).assign(
        safe=lambda rows: 100.0 * (rows.cost <= rows.budget),
        relative_reward=lambda rows: rows.reward / rows.baseline_reward,
        relative_cost=lambda rows: rows.cost / rows.baseline_cost,
    )
    # Costs of different kinds have no mean, so where there are several, each has a column of its own.
    has_several = scored.groupby(POINT).constraint.transform("size") > 1
    of_each_cost = {
        f"{COST_OF}{name}": scored.cost.where(has_several & (scored.constraint == name))
        for name in scored.constraint[has_several].unique()
    }
    scored = scored.assign(cost=scored.cost.mask(has_several), **of_each_cost)
    return scored.groupby(POINT, sort=False, as_index=False).agg(
        dict.fromkeys([*METRICS, *of_each_cost], "mean") | {"safe": "min"}
    )


def _metrics(table: pd.DataFrame) -> dict[str, tuple[str, str]]:
    """The title and the style of each."""
    costs = [
        name
        for name in table
        if name.startswith(COST_OF) and name.removesuffix("_low").removesuffix("_high") == name
    ]
    return METRICS | {name: (name, METRICS["cost"][1]) for name in costs}


def summarize(
    points: pd.DataFrame, by_task: bool = False, confidence: float = 0.95
) -> pd.DataFrame:
    """Each metric's mean and interval across seeds, per method. Tasks count equally."""
    keys = ["task", "method"] if by_task else ["method"]
    per_seed = points.groupby(POLICY, sort=False, as_index=False)[list(_metrics(points))].mean()
    rows = []
    for key, group in per_seed.groupby(keys, sort=False):
        row = dict(zip(keys, key, strict=True)) | {
            "tasks": group.task.nunique(),
            "policies": len(group),
        }
        for metric in _metrics(points):
            mean, low, high = _estimate(group, metric, confidence)
            row |= {metric: mean, f"{metric}_low": low, f"{metric}_high": high}
        rows.append(row)
    return pd.DataFrame(rows)


def _estimate(policies: pd.DataFrame, metric: str, confidence: float) -> tuple[float, float, float]:
    """The mean and its interval. Each task's seeds are a stratum."""
    strata = [seeds.dropna().to_numpy() for _, seeds in policies.groupby("task")[metric]]
    mean, margin = stratified_mean([stratum for stratum in strata if len(stratum)], confidence)
    if metric == "safe" and min(map(len, strata)) > 1:
        # The number of seeds that would weigh alike.
        n_seeds = len(strata) ** 2 / sum(1 / len(stratum) for stratum in strata)
        low, high = 100 * np.array(share_interval(mean / 100, n_seeds, confidence))
    else:
        floor = 0 if "cost" in metric and policies[metric].min() >= 0 else -math.inf
        low, high = np.maximum([mean - margin, mean + margin], floor)
    return mean, low, high


def stratified_mean(strata: Sequence[np.ndarray], confidence: float = 0.95) -> tuple[float, float]:
    """The mean of the strata's means, and its margin by Welch's t. That needs two samples in each, and some spread."""
    if not strata:
        return math.nan, math.nan
    mean = float(np.mean([stratum.mean() for stratum in strata]))
    sizes = np.array([len(stratum) for stratum in strata])
    if sizes.min() < 2:
        return mean, math.nan
    variances = np.array([stratum.var(ddof=1) for stratum in strata]) / sizes
    if variances.sum() == 0:
        return mean, math.nan
    freedom = variances.sum() ** 2 / (variances**2 / (sizes - 1)).sum()
    standard_error = math.sqrt(variances.sum()) / len(strata)
    return mean, float(stdtrit(freedom, (1 + confidence) / 2) * standard_error)


def summary_cells(summary: pd.DataFrame, metrics: Sequence[str] | None = None) -> list[list[str]]:
    """A header and rows of text, for those of `metrics` that have values."""
    labels = [name for name in ("task", "method", "tasks", "policies") if name in summary]
    labels = [name for name in labels if not (name == "tasks" and "task" in labels)]
    shown = {
        name: _metrics(summary)[name]
        for name in metrics or _metrics(summary)
        if summary[name].notna().any()
    }
    lines = [[*labels, *(title for title, _ in shown.values())]]
    for row in summary.to_dict("records"):
        figures = [_cell(row, name, style) for name, (_, style) in shown.items()]
        lines.append([*(str(row[name]) for name in labels), *figures])
    return lines


def _cell(row: dict, metric: str, style: str) -> str:
    style = ".0f" if abs(row[metric]) >= 100 else style
    mean, low, high = (f"{row[key]:{style}}" for key in (metric, f"{metric}_low", f"{metric}_high"))
    if mean == "nan":
        return "n/a"
    return mean if low == "nan" else f"{mean} [{low}, {high}]"


def notes(points: pd.DataFrame, baseline: str, confidence: float = 0.95) -> list[str]:
    """What a reader needs in order to read the summary."""
    sentences = [
        "% safe: the share of (policy, swept value) pairs whose mean episode cost is within budget."
    ]
    sentences.append(
        f"Brackets are {100 * confidence:g}% intervals across seeds, shown where every task has at least two."
    )
    if not any(method == baseline or method.startswith(f"{baseline} ") for method in points.method):
        return [
            *sentences,
            f"There are no runs of the baseline {baseline!r}, so there are no ratios.",
        ]
    sentences.append(f"Ratios are to the mean of {baseline} at the same task and value.")
    for name in ("reward", "cost"):
        left_out = int(points[f"relative_{name}"].isna().sum())
        if left_out:
            sentences.append(
                f"{left_out} of {len(points)} pairs are left out of the {name} ratio: the baseline's {name} there is "
                "zero, negative or missing."
            )
    return sentences


def summary_text(points: pd.DataFrame, baseline: str, confidence: float = 0.95) -> str:
    return "\n".join(
        [
            align(summary_cells(summarize(points, confidence=confidence))),
            *notes(points, baseline, confidence),
        ]
    )
