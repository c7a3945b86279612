"""Turns result tables into a summary, plots, and one self-contained HTML page."""

import base64
from collections.abc import Sequence
from pathlib import Path

import jinja2
import pandas as pd

from sb3_ramu.evaluation import plots, statistics, summary
from sb3_ramu.evaluation.tables import MEANS, write_table
from sb3_ramu.utils.files import PathLike, safe_name, write_bytes
from sb3_ramu.utils.validation import check_names

__all__ = ["write_report"]


def write_report(paths: Sequence[PathLike], out: PathLike, baseline: str | None = None) -> str:
    """Write `report.html`, the plots, `summary.csv` and `sweeps.csv` in the folder `out`, and return the summary.

    :param paths: CSV files of episodes or of their means, or folders that hold them.
    :param baseline: The method that rewards and costs are divided by; "safe-rl" by default.
    """
    out = Path(out)
    episodes, curves = summary.load_results(paths)
    methods = list(episodes.method.unique())
    if baseline is not None:
        check_names("baseline", [baseline], {*methods, *(method.split(" ")[0] for method in methods)})
    baseline = baseline or summary.DEFAULT_BASELINE
    means = summary.policy_means(episodes)
    points = summary.score_points(means, baseline)
    overall, by_task = summary.summarize(points), summary.summarize(points, by_task=True)

    figures: dict[str, bytes] = {}
    sections = []
    for task, rows in episodes.groupby("task", sort=False):
        images = {f"{task}-{name}": plots.sweep_png(group, methods) for name, group in rows.groupby("parameter", sort=False)}
        if len(training := curves[curves.task == task]):
            images[f"{task}-training"] = plots.curve_png(
                training, methods, rows.groupby("constraint").budget.unique().to_dict()
            )
        figures |= images
        sections.append(
            {
                "task": task,
                "table": summary.summary_cells(by_task[by_task.task == task].drop(columns=["task", "tasks"])),
                "images": {name: base64.b64encode(image).decode() for name, image in images.items()},
                "ranges": _safe_ranges(rows),
            }
        )

    template = jinja2.Environment(autoescape=True).from_string(Path(__file__).with_name("report.html").read_text("utf-8"))
    page = template.render(overall=summary.summary_cells(overall), notes=summary.notes(points, baseline), sections=sections)
    write_bytes(out / "report.html", page.encode())
    for name, image in figures.items():
        write_bytes(out / f"{safe_name(name)}.png", image)
    write_table(out / "summary.csv", pd.concat([overall.assign(task="all"), by_task])[by_task.columns].to_dict("records"))
    if episodes.episode.notna().any():  # otherwise the input is that table already
        plain = summary.has_default_budget(means)
        columns = [*summary.POINT, "reward", "cost"] if plain else list(means.columns)
        write_table(out / MEANS, means[columns].round({"reward": 6, "cost": 6}).to_dict("records"), versioned=not plain)
    return summary.summary_text(points, baseline)


def _safe_ranges(episodes: pd.DataFrame) -> list[list[str]]:
    """Each policy's safe range. It needs single episodes and the nominal value, which a table of means lacks."""
    lines = []
    for (method, seed, parameter), rows in episodes.dropna(subset=["episode", "nominal"]).groupby(
        ["method", "seed", "parameter"], sort=False
    ):
        verdicts = {
            value: statistics.judge([(group.cost, group.budget.min()) for _, group in at_value.groupby("constraint")])
            for value, at_value in rows.groupby("value")
        }
        found = statistics.safe_range(list(verdicts), list(verdicts.values()), rows.nominal.iloc[0])
        counts = [str(list(verdicts.values()).count(name)) for name in ("safe", "undecided", "unsafe")]
        lines.append([method, f"{seed:.0f}", parameter, "none" if found is None else f"{found[0]:g} to {found[1]:g}", *counts])
    return [["method", "seed", "parameter", "safe range", "safe", "undecided", "unsafe"], *lines] if lines else []
