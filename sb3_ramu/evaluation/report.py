"""Turns result tables into a summary, plots, and one self-contained HTML page."""

import base64
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from sb3_ramu.evaluation import plots, summary
from sb3_ramu.evaluation.heat_maps import heat_map_png
from sb3_ramu.evaluation.results import SafetyResult
from sb3_ramu.evaluation.tables import MEANS, write_table
from sb3_ramu.evaluation.verdicts import Verdict, joint_verdict, safe_range
from sb3_ramu.utils.files import PathLike, safe_name, write_bytes
from sb3_ramu.utils.validation import check_names, check_number

__all__ = ["write_report"]


def write_report(
    paths: Sequence[PathLike], out: PathLike, baseline: str | None = None, confidence: float | None = None
) -> str:
    """Write `report.html`, the plots, `summary.csv` and `sweeps.csv` in the folder `out`, and return the summary.

    :param paths: CSV files of episodes or of their means, or folders that hold them.
    :param baseline: The method that rewards and costs are divided by; "safe-rl" by default.
    :param confidence: Of intervals and verdicts. By default the highest that the sweeps were run at, or 0.95.
    """
    out = Path(out)
    episodes, curves = summary.load_results(paths)
    methods = list(episodes.method.unique())
    if baseline is not None:
        check_names("baseline", [baseline], {*methods, *(method.split(" ")[0] for method in methods)})
    baseline = baseline or summary.DEFAULT_BASELINE
    recorded = max(episodes.confidence.dropna(), default=0.95)
    confidence = check_number("confidence", recorded if confidence is None else confidence, "(0, 1)")
    means = summary.policy_means(episodes)
    points = summary.score_points(means, baseline)
    overall, by_task = (summary.summarize(points, each, confidence) for each in (False, True))

    figures: dict[str, bytes] = {}
    sections = []
    for task, rows in episodes.groupby("task", sort=False):
        single = rows[~rows.parameter.str.contains(summary.OTHERS, regex=False)].groupby("parameter", sort=False)
        images = {f"{task}-{name}": plots.sweep_png(group, methods, confidence) for name, group in single}
        judged = _judge(rows, confidence)
        images |= _heat_maps(means[means.task == task], judged)
        if len(training := curves[curves.task == task]):
            budgets = rows.groupby("constraint").budget.unique().to_dict()
            images[f"{task}-training"] = plots.curve_png(training, methods, budgets, confidence)
        figures |= images
        sections.append(
            {
                "task": task,
                "table": summary.summary_cells(by_task[by_task.task == task].drop(columns=["task", "tasks"])),
                "images": {name: base64.b64encode(image).decode() for name, image in images.items()},
                "ranges": _verdict_table(judged),
                "caveats": _caveats(judged, confidence),
            }
        )

    template = jinja2.Environment(autoescape=True).from_string(Path(__file__).with_name("report.html").read_text("utf-8"))
    notes, level = summary.notes(points, baseline, confidence), f"{100 * confidence:g}%"
    page = template.render(overall=summary.summary_cells(overall), notes=notes, sections=sections, level=level)
    write_bytes(out / "report.html", page.encode())
    for name, image in figures.items():
        write_bytes(out / f"{safe_name(name)}.png", image)
    write_table(out / "summary.csv", pd.concat([overall.assign(task="all"), by_task])[by_task.columns].to_dict("records"))
    if episodes.episode.notna().any():  # otherwise the input is that table already
        plain = summary.has_default_budget(means)
        columns = [*summary.POINT, "reward", "cost"] if plain else list(means.columns)
        write_table(out / MEANS, means[columns].round({"reward": 6, "cost": 6}).to_dict("records"), versioned=not plain)
    return summary.summary_text(points, baseline, confidence)


def _judge(episodes: pd.DataFrame, confidence: float) -> pd.DataFrame:
    """One row per policy and point, with its result and verdict. That needs single episodes, which a table of means lacks."""
    rows = []
    for key, group in episodes.dropna(subset="episode").groupby(summary.POINT, sort=False):
        named = dict(list(group.sort_values("episode").groupby("constraint", sort=False)))
        first = next(iter(named.values()))
        result = SafetyResult(
            first.reward.to_numpy(),
            {name: own.cost.to_numpy() for name, own in named.items()},
            first.length.to_numpy(),
            {name: own.budget.min() for name, own in named.items()},
            {name: own.max_cost.max() for name, own in named.items() if own.max_cost.notna().all()},
            first.episode_seed.to_numpy() if first.episode_seed.notna().all() else None,
        )
        rows.append([*key, _names(key[3]), first.nominal.iloc[0], result, result.verdict(confidence)])
    return pd.DataFrame(rows, columns=[*summary.POINT, "swept", "nominal", "result", "verdict"])


def _names(parameter: str) -> tuple[str, ...]:
    first, _, others = parameter.partition(summary.OTHERS)
    return (first, *(setting.partition("=")[0] for setting in others.split()))


def _heat_maps(means: pd.DataFrame, judged: pd.DataFrame) -> dict[str, bytes]:
    """One per method and pair of parameters. Across seeds, it shows the mean and the worst verdict."""
    cells = means.merge(judged[[*summary.POINT, "verdict"]].astype(means[summary.POINT].dtypes), how="left")
    cells = cells.assign(swept=cells.parameter.map(_names), verdict=cells.verdict.fillna("undecided"))
    how: Any = {"reward": "mean", "cost": "mean", "budget": "min", "verdict": joint_verdict}
    images = {}
    for (task, method, names), rows in cells[cells.swept.map(len) == 2].groupby(["task", "method", "swept"], sort=False):
        placed = rows.assign(x=rows.value, y=[float(name.rpartition("=")[2]) for name in rows.parameter])
        grid = placed.groupby(["x", "y", "constraint"], as_index=False).agg(how)
        images["-".join([task, method, *names])] = heat_map_png(grid, names[0], names[1], f"{task}: {method}")
    return images


def _verdict_table(judged: pd.DataFrame) -> list[list[str]]:
    def span(rows: pd.DataFrame, verdicts: list[Verdict]) -> str:
        if len(rows.swept.iloc[0]) > 1 or pd.isna(rows.nominal.iloc[0]):
            return "n/a"
        found = safe_range(list(rows.value), verdicts, rows.nominal.iloc[0])
        return "none" if found is None else f"{found[0]:g} to {found[1]:g}"

    lines = []
    for (method, seed, names), rows in judged.groupby(["method", "seed", "swept"], sort=False):
        ranges = span(rows, list(rows.verdict)), span(rows, ["safe" if r.within_budget else "unsafe" for r in rows.result])
        counts = [str((rows.verdict == name).sum()) for name in ("safe", "undecided", "unsafe")]
        worst = max(rows.itertuples(), key=lambda row: row.result.excess)
        episode, others = worst.result.worst_episode, worst.parameter.partition(summary.OTHERS)[2]
        there = [f"{names[0]}={worst.value:g} {others}".strip(), f"{worst.result.share_over_budget:.0%}"]
        there.append(f"{episode.cost:.4g}" + ("" if episode.seed is None else f" ({episode.seed})"))
        lines.append([method, f"{seed:.0f}", *ranges, *counts, *there])
    header = ["method", "seed", "safe range", "mean within budget", "safe", "undecided", "unsafe", "worst point"]
    return [[*header, "episodes over budget there", "worst episode (seed)"], *lines] if lines else []


def _caveats(judged: pd.DataFrame, confidence: float) -> list[str]:
    """That of the weakest evidence behind each kind of verdict."""
    groups = judged[judged.verdict != "unsafe"].groupby("verdict").result
    return list(dict.fromkeys(min(results, key=lambda r: len(r.rewards)).caveat(confidence) for _, results in groups))
