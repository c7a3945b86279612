"""Turns result tables into a summary, plots, and one self-contained HTML page."""

import base64
import html
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import pandas as pd

from sb3_ramu.common.utils.files import PathLike, safe_name, write_bytes
from sb3_ramu.common.utils.validation import check_names, check_number
from sb3_ramu.evaluation.comparison import Comparison
from sb3_ramu.evaluation.presenting import judging, loading, plots, summary
from sb3_ramu.evaluation.presenting.heat_maps import heat_map_png
from sb3_ramu.evaluation.presenting.judging import NamedSweep
from sb3_ramu.evaluation.presenting.scatter_plots import draws_png, frontier_png
from sb3_ramu.evaluation.presenting.tables import EPISODES, MEANS, others_of, write_table
from sb3_ramu.evaluation.presenting.time_plots import overlay_png, response_png
from sb3_ramu.evaluation.results import SweepResult
from sb3_ramu.evaluation.traces import traces_path
from sb3_ramu.evaluation.verdicts.evidence import joint_verdict
from sb3_ramu.plant.uncertainty.ranges import NOMINAL

__all__ = ["write_report"]

TEMPLATE = Path(__file__).parent / "presenting" / "report.html"
MOST_ANSWERS = 6  # policies that get a sentence, or time plots, of their own


class Part(NamedTuple):
    """A table, the sentences under it, and PNG figures by name."""

    title: str
    cells: list[list[str]]
    notes: list[str]
    figures: dict[str, bytes]


def write_report(
    paths: Sequence[PathLike | SweepResult] | SweepResult | Comparison,
    out: PathLike,
    baseline: str | None = None,
    confidence: float | None = None,
) -> str:
    """Write `report.html`, the plots, `summary.csv` and `sweeps.csv` in the folder `out`, and return the summary.

    :param paths: CSV files of episodes or of their means, folders that hold them, or what `sweep` or `compare` returned.
    :param baseline: The method that rewards and costs are divided by; "safe-rl" by default.
    :param confidence: Of intervals and verdicts. By default the highest that the sweeps were run at, or 0.95.
    """
    return write_page(paths, Path(out), baseline, confidence)


def write_page(
    paths: Any,
    out: Path,
    baseline: str | None = None,
    confidence: float | None = None,
    opening: Sequence[str] = (),
    parts: Sequence[Part] = (),
) -> str:
    """:param opening: Sentences to begin with, in place of each sweep's answer. The `parts` follow them."""
    if isinstance(paths, Comparison):
        paths.to_csv(out / EPISODES)
        paths = [out / EPISODES]
    if isinstance(paths, SweepResult | str | Path):
        paths = [paths]
    episodes, curves, details = loading.load_results(_as_files(paths, out))
    methods = list(episodes.method.unique())
    if baseline is not None:
        check_names(
            "baseline", [baseline], {*methods, *(method.split(" ")[0] for method in methods)}
        )
    baseline = baseline or summary.DEFAULT_BASELINE
    recorded = max(episodes.confidence.dropna(), default=0.95)
    confidence = check_number(
        "confidence", recorded if confidence is None else confidence, "(0, 1)"
    )
    means = summary.policy_means(episodes)
    points = _without_unstated_budgets(summary.score_points(means, baseline), episodes)
    overall = summary.summarize(points, confidence=confidence)
    by_task = summary.summarize(points, by_task=True, confidence=confidence)

    figures = {name: image for part in parts for name, image in part.figures.items()}
    sections = []
    all_sweeps = []
    for task, rows in episodes.groupby("task", sort=False):
        judged = judging.judge(rows)
        sweeps = judging.sweeps_of(judged, details, confidence)
        images = _sweep_plots(task, rows, methods, confidence)
        images |= _heat_maps(means[means.task == task], judging.with_verdicts(judged, sweeps))
        images |= _scatter_plots(sweeps)
        images |= _time_plots(
            task, [entry for entry in details if entry["task"] == task and entry["episodes"]]
        )
        training = curves[curves.task == task]
        if len(training):
            budgets = rows.groupby("constraint").budget.unique().to_dict()
            images[f"{task}-training"] = plots.curve_png(training, methods, budgets, confidence)
        sections.append(_section(task, by_task[by_task.task == task], sweeps, images))
        figures |= images
        all_sweeps += sweeps

    template = jinja2.Environment(autoescape=True).from_string(TEMPLATE.read_text("utf-8"))
    page = template.render(
        overall=summary.summary_cells(overall),
        notes=summary.notes(points, baseline, confidence),
        sections=sections,
        level=f"{100 * confidence:g}%",
        answers=opening or _opening(all_sweeps),
        parts=parts,
        encoded=_encoded,
    )
    write_bytes(out / "report.html", page.encode())
    for name, image in figures.items():
        write_bytes(out / f"{safe_name(name)}.png", image)
    summaries = pd.concat([overall.assign(task="all"), by_task])[by_task.columns]
    write_table(out / "summary.csv", summaries.to_dict("records"))
    if episodes.episode.notna().any():  # otherwise the input is that table already
        _write_means(out / MEANS, means)
    return summary.summary_text(points, baseline, confidence)


def _without_unstated_budgets(points: pd.DataFrame, episodes: pd.DataFrame) -> pd.DataFrame:
    """A policy is neither within nor over a budget that nobody stated."""
    unstated = episodes[episodes.budget_stated == 0].set_index(summary.POLICY).index
    return points.assign(
        safe=points.safe.mask(points.set_index(summary.POLICY).index.isin(unstated))
    )


def _section(
    task: str, summaries: pd.DataFrame, sweeps: list[NamedSweep], images: dict[str, bytes]
) -> dict[str, Any]:
    """What the template shows of one task."""
    boxes = {method: sweep for method, sweep in _first_of_each(sweeps) if len(sweep.spans) > 2}
    return {
        "task": task,
        "table": summary.summary_cells(summaries.drop(columns=["task", "tasks"])),
        "images": images,
        "comparison": _comparison(sweeps),
        "ranges": judging.verdict_table(sweeps),
        "constraints": judging.constraint_table(sweeps),
        "points": {method: judging.point_table(sweep) for method, sweep in boxes.items()},
        "basis": judging.basis_of(sweeps),
    }


def _encoded(image: bytes) -> str:
    return base64.b64encode(image).decode()


def _write_means(path: Path, means: pd.DataFrame) -> None:
    is_plain = summary.has_default_budget(means)
    columns = [*summary.POINT, "reward", "cost"] if is_plain else list(means.columns)
    rows = means[columns].round({"reward": 6, "cost": 6}).to_dict("records")
    write_table(path, rows, versioned=not is_plain)


def _sweep_plots(
    task: str, episodes: pd.DataFrame, methods: list[str], confidence: float
) -> dict[str, bytes]:
    """One for each parameter that was swept alone."""
    alone = episodes[
        ~episodes.parameter.str.contains(summary.OTHERS, regex=False)
        & (episodes.parameter != NOMINAL)
    ]
    by_parameter = alone.groupby("parameter", sort=False)
    return {
        f"{task}-{name}": plots.sweep_png(rows, methods, confidence) for name, rows in by_parameter
    }


def report_files(folder: Path) -> list[str]:
    """The names of the files that belong to the report in this folder."""
    page = folder / "report.html"
    if not page.exists():
        return []
    figures = re.findall(r'<img alt="([^"]*)"', page.read_text("utf-8", errors="replace"))
    tables = [EPISODES, traces_path(EPISODES).name, MEANS, "summary.csv"]
    return [page.name, *tables, *(f"{safe_name(html.unescape(name))}.png" for name in figures)]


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


def _first_of_each(sweeps: list[NamedSweep]) -> list[tuple[str, SweepResult]]:
    """Of the first few methods."""
    first = {method: sweep for method, _, sweep in reversed(sweeps)}
    return [(method, first[method]) for method in dict.fromkeys(method for method, *_ in sweeps)][
        :MOST_ANSWERS
    ]


def _comparison(sweeps: list[NamedSweep]) -> Comparison | None:
    """Where every policy met the same drawn plants and seeds."""
    comparison = Comparison({method: sweep for method, _, sweep in sweeps})
    return comparison if len(sweeps) > 1 and len(comparison.paired) == len(sweeps) else None


def _scatter_plots(sweeps: list[NamedSweep]) -> dict[str, bytes]:
    images = {}
    for method, sweep in _first_of_each(sweeps):
        name = f"{sweep.task}-{method}"
        title = f"{sweep.task}: {method}"
        if sweep.draws is not None and NOMINAL not in sweep.spans:
            images[f"{name}-draws"] = draws_png(sweep.draws, sweep.spans, title)
        if sweep.frontier:
            images[f"{name}-frontier"] = frontier_png(
                sweep.frontier, sweep.results[sweep.worst].budgets, title
            )
    return images


def _time_plots(task: str, details: list[dict[str, Any]]) -> dict[str, bytes]:
    """Each method's episodes, and the first of each laid over the others if they are on the same plant."""
    first: dict[str, Any] = {}
    for entry in details:
        first.setdefault(entry["method"], entry["episodes"])
    first = dict(list(first.items())[:MOST_ANSWERS])
    images = {
        f"{task}-{method}-response": response_png(episodes, f"{task}: {method}")
        for method, episodes in first.items()
    }
    titles = {next(iter(episodes)) for episodes in first.values()}
    if len(first) > 1 and len(titles) == 1:
        (title,) = titles
        images = {
            f"{task}-responses": overlay_png(
                {method: first[method][title] for method in first}, title
            )
        } | images
    return images


def _opening(sweeps: list[NamedSweep]) -> list[str]:
    if not sweeps:
        return [
            "These tables hold means and no single episodes, so they give no verdict on safety."
        ]
    if len(sweeps) == 1:
        return [sweeps[0][2].answer()]
    if len(sweeps) > MOST_ANSWERS:
        n_safe = sum(sweep.all_safe for *_, sweep in sweeps)
        level = 100 * sweeps[0][2].confidence
        return [
            f"{n_safe} of these {len(sweeps)} sweeps show their policy safe at every point, each at {level:g}% confidence."
        ]
    return [
        f"{method} on {sweep.task}, seed {seed}: {sweep.answer()}" for method, seed, sweep in sweeps
    ]


def _heat_maps(means: pd.DataFrame, judged: pd.DataFrame) -> dict[str, bytes]:
    """One per method and pair of parameters. Across seeds, it shows the mean and the worst verdict."""
    cells = means.merge(
        judged[[*summary.POINT, "point", "verdict"]].astype(means[summary.POINT].dtypes), how="left"
    )
    cells = cells.assign(
        swept=cells.parameter.map(judging.names_of),
        verdict=cells.verdict.astype(object).fillna("undecided"),
    )
    how: Any = {"reward": "mean", "cost": "mean", "budget": "min", "verdict": joint_verdict}
    images = {}
    for (task, method, names), rows in cells[cells.swept.map(len) == 2].groupby(
        ["task", "method", "swept"], sort=False
    ):
        (heights,) = zip(
            *(others_of(name.partition(summary.OTHERS)[2]).values() for name in rows.parameter),
            strict=True,
        )
        labels = [point[0] if isinstance(point, tuple) else None for point in rows.point]
        placed = rows.assign(x=labels if isinstance(labels[0], str) else rows.value, y=heights)
        grid = placed.groupby(["x", "y", "constraint"], as_index=False).agg(how)
        images["-".join([task, method, *names])] = heat_map_png(
            grid, names[0], names[1], f"{task}: {method}"
        )
    return images
