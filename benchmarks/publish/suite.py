"""The tables about `auto` with no stated range, and about logs, from results/suite/."""

import json
from typing import Any

import pandas as pd

from benchmarks.publish import RESULTS
from benchmarks.publish.tables import Table, means_in, nominal, numbers
from sb3_ramu.evaluation.presenting import summary

SUITE = RESULTS / "suite"


def _means(name: str) -> pd.DataFrame:
    rows = means_in(SUITE / f"{name}.csv")
    return rows.assign(task=rows.task.str.removeprefix("rwrl/"), share=rows.cost / rows.budget)


def lines_of(name: str) -> list[dict[str, Any]]:
    return [json.loads(line) for line in (SUITE / f"{name}.jsonl").read_text("utf-8").splitlines()]


def _shares(values: Any) -> str:
    return ", ".join(f"{value:.2f}" for value in values)


def _safe(rows: pd.DataFrame) -> str:
    return f"{(rows.share <= 1).sum()} of {len(rows)}"


def _by_task(rows: pd.DataFrame) -> Table:
    lines = [
        [
            "task",
            "nominal reward",
            "nominal cost / budget",
            "reward over the sweep",
            "values within budget",
        ]
    ]
    for name, own in rows.groupby("task", sort=False):
        swept, safe = (
            numbers(own.groupby("seed").reward.mean()),
            ", ".join(_safe(run) for _, run in own.groupby("seed")),
        )
        lines.append([name, numbers(nominal(own).reward), _shares(nominal(own).share), swept, safe])
    return lines


def no_range() -> Table:
    rows = _means("auto")
    (overall,) = summary.summarize(summary.score_points(rows, baseline="auto")).itertuples()
    return [
        *_by_task(rows),
        ["mean of the tasks", "", "", f"{overall.reward:.0f}", f"{overall.safe:.0f}%"],
    ]


def velocity() -> Table:
    return _by_task(_means("velocity"))


def _study(name: str) -> pd.DataFrame:
    return pd.DataFrame(line for line in lines_of("logs") if line["study"] == name)


def _column(results: pd.Series, index: int) -> str:
    return numbers(result[index] for result in results)


def warm() -> Table:
    lines = [
        ["plant", "log's reward", "start", "final reward", "final cost", "cost paid in training"]
    ]
    for plant, rows in _study("warm").groupby("plant"):
        for kind, log in (("scratch", _column(rows.log, 0)), ("warm", "")):
            lines.append(
                [plant * bool(log), log, kind, *(_column(rows[kind], index) for index in range(3))]
            )
    return lines


def alone() -> Table:
    kinds = {"log": "the log", "cloned": "cloned", "offline": "`learn_offline`"}
    lines = [
        ["plant", *(f"{name}: {what}" for name in kinds.values() for what in ("reward", "cost"))]
    ]
    for plant, rows in _study("alone").groupby("plant"):
        lines.append([plant, *(_column(rows[kind], index) for kind in kinds for index in (0, 1))])
    return lines


def estimated_scale() -> Table:
    rows = _study("scale")
    gains = [name for name in rows if name.startswith("gain")]
    cells = (
        [name.split()[1], *(_shares(found[index] for found in rows[name]) for index in (1, 0))]
        for name in gains
    )
    return [["real heater's gain", "scale of the element", "scale of the chamber"], *cells]


def trained_with_scale() -> Table:
    rows = _study("scale")
    return [
        ["scale", "reward", "cost"],
        *([k, _column(rows[k], 0), _column(rows[k], 1)] for k in ("estimated", "zero")),
    ]
