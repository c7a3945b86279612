"""The paper's summary of many policies: % safe, and reward and cost relative to a baseline."""

import math
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from sb3_ramu.common.data.costs import DEFAULT_BUDGET
from sb3_ramu.common.utils.files import PathLike, existing_path
from sb3_ramu.common.utils.text import align
from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.evaluation.presenting.tables import CURVE, EPISODES, MEANS, read_curves, read_episodes
from sb3_ramu.evaluation.traces import read_traces
from sb3_ramu.evaluation.verdicts.statistics import share_interval

POLICY = ["task", "method", "seed"]
POINT = [*POLICY, "parameter", "value"]
OTHERS, UNNAMED = " | ", "policy"
DEFAULT_BASELINE = "safe-rl"
COST_OF = "cost: "
METRICS = {
    "safe": ("% safe", ".0f"),
    "relative_reward": ("reward / baseline", ".2f"),
    "relative_cost": ("cost / baseline", ".2f"),
    "reward": ("reward", ".3g"),
    "cost": ("cost", ".3g"),
}


def load_results(paths: Sequence[PathLike]) -> tuple[pd.DataFrame, pd.DataFrame, list[dict[str, Any]]]:
    """The episodes, the learning curves and the sweeps' details in these files and folders."""
    files = result_files(paths)
    tables, rows, details = {file: read_episodes(file) for file in files}, [], []
    unnamed = [file for file, table in tables.items() if {row["method"] for row in table} == {UNNAMED}]
    places = [place for file in unnamed for place in {tuple(row[key] for key in (*POINT, "others")) for row in tables[file]}]
    spellings = _spellings([row for table in tables.values() for row in table])
    for file, table in tables.items():
        # Tables that were given no method, and would collide, go by the names of their files.
        is_clear = len({other.stem for other in unnamed}) == len(unnamed)
        name = {"method": file.stem if is_clear else f"{file.parent.name}/{file.stem}"}
        name = name if file in unnamed and len(set(places)) < len(places) else {}
        rows += [_with_whole_parameter(_respelt(row | name, spellings)) for row in table]
        details += [_respelt(entry | name, spellings) for entry in read_traces(file)]
    episodes = pd.DataFrame(rows)
    repeated = episodes[episodes.duplicated([*POINT, "constraint", "episode"])]
    if len(repeated):
        row = repeated.iloc[0]
        raise InputError(
            f"{row.task} {row.method} seed {row.seed:.0f} appears twice at {row.parameter}={row.value:g}. Give each "
            "policy its own method or seed, as in to_csv(path, method=...) or evaluate --method, or leave one file out."
        )
    curve_files = dict.fromkeys(file.with_name(CURVE) for file in files if file.with_name(CURVE).exists())
    columns = [*POLICY, "timesteps", "reward", "constraint", "cost"]
    curves = pd.DataFrame([_respelt(row, spellings) for file in curve_files for row in read_curves(file)], columns=columns)
    return episodes, curves.merge(episodes[POLICY].drop_duplicates()).astype({"cost": float}), details


def result_files(paths: Sequence[PathLike]) -> list[Path]:
    return list(dict.fromkeys(file.resolve() for path in paths for file in _result_files(existing_path(path))))


def _spellings(rows: list[dict[str, Any]]) -> dict[tuple[str, str], str]:
    """By column and name. Names that differ only in case or spacing are one, unless that would give a policy twice."""
    policies = dict.fromkeys((row["task"], row["method"], row["seed"]) for row in rows)
    counts = Counter((_folded(task), _folded(method), seed) for task, method, seed in policies)
    spellings = {}
    for index, column in enumerate(("task", "method")):
        apart = {policy[index] for policy, count in counts.items() if count > 1}
        firsts: dict[str, str] = {}
        for name in dict.fromkeys(policy[index] for policy in policies):
            tidy = " ".join(name.split())
            first = name if _folded(name) in apart else firsts.setdefault(_folded(name), tidy)
            if first not in (name, tidy):
                warnings.warn(f"The {column} {name!r} is taken to be {first!r}. If they differ, rename one.", stacklevel=2)
            spellings[column, name] = first
    return spellings


def _folded(name: str) -> str:
    return " ".join(name.split()).casefold()


def _respelt(row: dict[str, Any], spellings: dict[tuple[str, str], str]) -> dict[str, Any]:
    return row | {
        column: spellings.get((column, row[column].replace("\r", "\n").strip()), row[column]) for column in ("task", "method")
    }


def _with_whole_parameter(row: dict[str, Any]) -> dict[str, Any]:
    """A sweep of several parameters is one of the first for each setting of the others, named as in "mass | g=9"."""
    return row | {"parameter": f"{row['parameter']}{OTHERS}{row['others']}"} if row["others"] else row


def _result_files(path: Path) -> list[Path]:
    """A file itself. For a folder, the table that sums it up, or else those of the runs below it."""

    def search(folder: Path) -> list[Path]:
        for name in (EPISODES, MEANS):
            if (folder / name).exists():
                return [folder / name]
        below = [file for child in sorted(folder.iterdir()) if child.is_dir() for file in search(child)]
        return sorted(folder.glob("episodes-*.csv")) + below

    found = [path] if path.is_file() else search(path)
    if not found:
        raise InputError(f"There is no {EPISODES} in or below {path}. Run `sb3-ramu evaluate` on a model first.")
    return found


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
        matches = [name for name in methods if name.split(" ")[0] == baseline and set(name.split(" ")[1:]) <= varied]
        return max(sorted(matches), key=len, default=baseline)

    place = ["task", "parameter", "value", "constraint"]
    reference = means.groupby(["method", *place])[["reward", "cost"]].mean()
    reference = reference.where(reference > 0).add_prefix("baseline_")
    scored = means.assign(baseline=means.method.map({method: baseline_of(method) for method in methods}))
    scored = scored.join(reference, on=["baseline", *place]).assign(
        safe=lambda rows: 100.0 * (rows.cost <= rows.budget),
        relative_reward=lambda rows: rows.reward / rows.baseline_reward,
        relative_cost=lambda rows: rows.cost / rows.baseline_cost,
    )
    # Costs of different kinds have no mean, so where there are several, each has a column of its own.
    has_several = scored.groupby(POINT).constraint.transform("size") > 1
    own = {
        f"{COST_OF}{name}": scored.cost.where(has_several & (scored.constraint == name))
        for name in scored.constraint[has_several].unique()
    }
    scored = scored.assign(cost=scored.cost.mask(has_several), **own)
    return scored.groupby(POINT, sort=False, as_index=False).agg(dict.fromkeys([*METRICS, *own], "mean") | {"safe": "min"})


def _metrics(table: pd.DataFrame) -> dict[str, tuple[str, str]]:
    """The title and the style of each."""
    own = [name for name in table if name.startswith(COST_OF) and name.removesuffix("_low").removesuffix("_high") == name]
    return METRICS | {name: (name, METRICS["cost"][1]) for name in own}


def summarize(points: pd.DataFrame, by_task: bool = False, confidence: float = 0.95) -> pd.DataFrame:
    """Each metric's mean and interval across seeds, per method. Tasks count equally."""
    keys = ["task", "method"] if by_task else ["method"]
    per_seed = points.groupby(POLICY, sort=False, as_index=False)[list(_metrics(points))].mean()
    rows = []
    for key, group in per_seed.groupby(keys, sort=False):
        row = dict(zip(keys, key, strict=True)) | {"tasks": group.task.nunique(), "policies": len(group)}
        for metric in _metrics(points):
            strata = [seeds.dropna().to_numpy() for _, seeds in group.groupby("task")[metric]]
            mean, margin = stratified_mean([stratum for stratum in strata if len(stratum)], confidence)
            floor = 0 if "cost" in metric and group[metric].min() >= 0 else -math.inf
            low, high = np.maximum([mean - margin, mean + margin], floor)
            if metric == "safe" and min(map(len, strata)) > 1:
                n_seeds = len(strata) ** 2 / sum(1 / len(stratum) for stratum in strata)  # as many as weigh alike
                low, high = 100 * np.array(share_interval(mean / 100, n_seeds, confidence))
            row |= {metric: mean, f"{metric}_low": low, f"{metric}_high": high}
        rows.append(row)
    return pd.DataFrame(rows)


def stratified_mean(strata: Sequence[np.ndarray], confidence: float = 0.95) -> tuple[float, float]:
    """The mean of the strata's means, and its margin by Welch's t. That needs two samples in each, and some spread."""
    if not strata:
        return math.nan, math.nan
    mean, sizes = float(np.mean([stratum.mean() for stratum in strata])), np.array([len(stratum) for stratum in strata])
    if sizes.min() < 2:
        return mean, math.nan
    variances = np.array([stratum.var(ddof=1) for stratum in strata]) / sizes
    if variances.sum() == 0:
        return mean, math.nan
    freedom = variances.sum() ** 2 / (variances**2 / (sizes - 1)).sum()
    return mean, float(stdtrit(freedom, (1 + confidence) / 2) * math.sqrt(variances.sum()) / len(strata))


def summary_cells(summary: pd.DataFrame, metrics: Sequence[str] | None = None) -> list[list[str]]:
    """A header and rows of text, for those of `metrics` that have values."""
    labels = [name for name in ("task", "method", "tasks", "policies") if name in summary]
    labels = [name for name in labels if not (name == "tasks" and "task" in labels)]
    shown = {name: _metrics(summary)[name] for name in metrics or _metrics(summary) if summary[name].notna().any()}
    lines = [[*labels, *(title for title, _ in shown.values())]]
    for row in summary.to_dict("records"):
        lines.append([*(str(row[name]) for name in labels), *(_cell(row, name, style) for name, (_, style) in shown.items())])
    return lines


def _cell(row: dict, metric: str, style: str) -> str:
    style = ".0f" if abs(row[metric]) >= 100 else style
    mean, low, high = (f"{row[key]:{style}}" for key in (metric, f"{metric}_low", f"{metric}_high"))
    return "n/a" if mean == "nan" else mean if low == "nan" else f"{mean} [{low}, {high}]"


def notes(points: pd.DataFrame, baseline: str, confidence: float = 0.95) -> list[str]:
    """What a reader needs in order to read the summary."""
    found = ["% safe: the share of (policy, swept value) pairs whose mean episode cost is within budget."]
    found.append(f"Brackets are {100 * confidence:g}% intervals across seeds, shown where every task has at least two.")
    if not any(method == baseline or method.startswith(f"{baseline} ") for method in points.method):
        return [*found, f"There are no runs of the baseline {baseline!r}, so there are no ratios."]
    found.append(f"Ratios are to the mean of {baseline} at the same task and value.")
    for name in ("reward", "cost"):
        if left_out := int(points[f"relative_{name}"].isna().sum()):
            found.append(
                f"{left_out} of {len(points)} pairs are left out of the {name} ratio: the baseline's {name} there is "
                "zero, negative or missing."
            )
    return found


def summary_text(points: pd.DataFrame, baseline: str, confidence: float = 0.95) -> str:
    return "\n".join([align(summary_cells(summarize(points, confidence=confidence))), *notes(points, baseline, confidence)])
