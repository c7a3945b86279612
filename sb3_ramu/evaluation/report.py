"""Turns result tables into a summary, plots, and one self-contained HTML page."""

import base64
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from sb3_ramu.evaluation.presenting import plots, summary
from sb3_ramu.evaluation.presenting.heat_maps import heat_map_png
from sb3_ramu.evaluation.presenting.tables import MEANS, write_table
from sb3_ramu.evaluation.presenting.time_plots import response_png
from sb3_ramu.evaluation.results import SafetyResult, SweepResult, with_shared_floors
from sb3_ramu.evaluation.running.traces import read_traces
from sb3_ramu.utils.files import PathLike, safe_name, write_bytes
from sb3_ramu.utils.validation import InputError, check_names, check_number
from sb3_ramu.verdicts.evidence import Verdict, joint_verdict
from sb3_ramu.verdicts.ranges import safe_range

__all__ = ["write_report"]

MOST_ANSWERS = 6  # policies that get a sentence, or time plots, of their own


def write_report(
    paths: Sequence[PathLike | SweepResult] | SweepResult,
    out: PathLike,
    baseline: str | None = None,
    confidence: float | None = None,
) -> str:
    """Write `report.html`, the plots, `summary.csv` and `sweeps.csv` in the folder `out`, and return the summary.

    :param paths: CSV files of episodes or of their means, folders that hold them, or what `sweep` returned.
    :param baseline: The method that rewards and costs are divided by; "safe-rl" by default.
    :param confidence: Of intervals and verdicts. By default the highest that the sweeps were run at, or 0.95.
    """
    out = Path(out)
    files = _as_files([paths] if isinstance(paths, SweepResult | str | Path) else paths, out)
    episodes, curves = summary.load_results(files)
    traces = [entry for file in summary.result_files(files) for entry in read_traces(file)]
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
    sections, answers = [], []
    for task, rows in episodes.groupby("task", sort=False):
        single = rows[~rows.parameter.str.contains(summary.OTHERS, regex=False)].groupby("parameter", sort=False)
        images = {f"{task}-{name}": plots.sweep_png(group, methods, confidence) for name, group in single}
        judged = _judge(rows, confidence)
        images |= _heat_maps(means[means.task == task], judged)
        first_of_each = {entry["method"]: entry for entry in reversed(traces) if entry["task"] == task}
        for method in [method for method in methods if method in first_of_each][:MOST_ANSWERS]:
            images[f"{task}-{method}-response"] = response_png(first_of_each[method]["episodes"], f"{task}: {method}")
        answers += _sweeps(judged, confidence)
        if len(training := curves[curves.task == task]):
            budgets = rows.groupby("constraint").budget.unique().to_dict()
            images[f"{task}-training"] = plots.curve_png(training, methods, budgets, confidence)
        figures |= images
        sections.append(
            {
                "task": task,
                "table": summary.summary_cells(by_task[by_task.task == task].drop(columns=["task", "tasks"])),
                "images": {name: base64.b64encode(image).decode() for name, image in images.items()},
                "ranges": _verdict_table(judged, confidence),
                "caveats": _caveats(judged, confidence),
            }
        )

    template = jinja2.Environment(autoescape=True).from_string(
        (Path(__file__).parent / "presenting" / "report.html").read_text("utf-8")
    )
    notes, level = summary.notes(points, baseline, confidence), f"{100 * confidence:g}%"
    page = template.render(
        overall=summary.summary_cells(overall), notes=notes, sections=sections, level=level, answers=_opening(answers)
    )
    write_bytes(out / "report.html", page.encode())
    for name, image in figures.items():
        write_bytes(out / f"{safe_name(name)}.png", image)
    write_table(out / "summary.csv", pd.concat([overall.assign(task="all"), by_task])[by_task.columns].to_dict("records"))
    if episodes.episode.notna().any():  # otherwise the input is that table already
        plain = summary.has_default_budget(means)
        columns = [*summary.POINT, "reward", "cost"] if plain else list(means.columns)
        write_table(out / MEANS, means[columns].round({"reward": 6, "cost": 6}).to_dict("records"), versioned=not plain)
    return summary.summary_text(points, baseline, confidence)


def _as_files(results: Sequence[PathLike | SweepResult], out: Path) -> list[PathLike]:
    files: list[PathLike] = []
    for number, result in enumerate(results, 1):
        if isinstance(result, SweepResult):
            method = "policy" if len(results) == 1 else f"policy-{number}"
            files.append(out / f"episodes-{method}.csv")
            result.to_csv(files[-1], method)
        else:
            files.append(result)
    return files


def _sweeps(judged: pd.DataFrame, confidence: float) -> list[tuple[str, int, SweepResult]]:
    """Each policy's method, seed and sweep, as `sweep` returned it."""
    found = []
    for (task, method, seed, names), rows in judged.groupby(["task", "method", "seed", "swept"], sort=False):
        others = [
            [float(part.rpartition("=")[2]) for part in text.partition(summary.OTHERS)[2].split()] for text in rows.parameter
        ]
        points = [(value, *rest) if rest else value for value, rest in zip(rows.value, others, strict=True)]
        nominal = None if len(names) > 1 or pd.isna(rows.nominal.iloc[0]) else rows.nominal.iloc[0]
        results = dict(zip(points, rows.result, strict=True))
        found.append(
            (method, int(seed), SweepResult(task, names if len(names) > 1 else names[0], nominal, results, confidence))
        )
    return found


def _opening(sweeps: list[tuple[str, int, SweepResult]]) -> list[str]:
    if not sweeps:
        return ["These tables hold means and no single episodes, so they give no verdict on safety."]
    if len(sweeps) == 1:
        return [sweeps[0][2].answer()]
    if len(sweeps) > MOST_ANSWERS:
        n_safe, level = sum(found.all_safe for *_, found in sweeps), 100 * sweeps[0][2].confidence
        return [
            f"{n_safe} of these {len(sweeps)} sweeps show their policy safe at every point, each at {level:g}% confidence."
        ]
    return [f"{method} on {found.task}, seed {seed}: {found.answer()}" for method, seed, found in sweeps]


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
            {name: own.min_cost.min() for name, own in named.items() if own.min_cost.notna().all()},
        )
        try:
            rows.append([*key, _names(key[3]), first.nominal.iloc[0], result.check_bounds()])
        except InputError as error:
            raise InputError(
                f"{key[0]} {key[1]} at {key[3]}={key[4]:g}: {error} The table holds it as max_cost or min_cost."
            ) from None
    judged = pd.DataFrame(rows, columns=[*summary.POINT, "swept", "nominal", "result"])
    results: dict[Any, SafetyResult] = {}
    for _, group in judged.groupby(summary.POLICY):
        results |= with_shared_floors(group.result.to_dict())
    judged["result"] = pd.Series(results, dtype=object)
    return judged.assign(verdict=[result.verdict(confidence) for result in judged.result])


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


def _verdict_table(judged: pd.DataFrame, confidence: float) -> list[list[str]]:
    def spans(found: SweepResult) -> list[str]:
        if found.nominal is None:
            return ["n/a"] * 2
        by_means: list[Verdict] = ["safe" if result.within_budget else "unsafe" for result in found.results.values()]
        both = found.safe_range, safe_range(list(found.results), by_means, found.nominal)
        return ["none" if span is None else f"{span[0]:g} to {span[1]:g}" for span in both]

    lines = []
    for (method, seed, names), rows in judged.groupby(["method", "seed", "swept"], sort=False):
        ranges = spans(_sweeps(rows, confidence)[0][2])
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
