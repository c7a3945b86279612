"""Rebuilds the tables in the docs, the figures and the full report from the CSV files here. Run it as `make results`."""

import re
from pathlib import Path

import pandas as pd

from sb3_ramu.evaluation import plots, summary
from sb3_ramu.evaluation.report import write_report

RESULTS = Path(__file__).parent
ROOT = RESULTS.parent
# % safe, reward and cost from Table 1 of Queeney and Benosman (2023), over their five tasks.
PAPER = {
    "safe-rl": "51, 1.00, 1.00",
    "ramu": "80, 1.08, 0.51",
    "ramu-expectation": "74, 1.05, 0.67",
    "domain-rand": "76, 1.14, 0.72",
    "domain-rand-ood": "55, 1.02, 1.02",
    "adversarial": "82, 1.05, 0.48",
    "otp": "",
    "mpo": "",
}


def fill(page: str, name: str, lines: list[list[str]]) -> None:
    """Replace the table that follows the comment `<!-- name -->` in a page."""
    rows = [f"| {' | '.join(line)} |\n" for line in lines]
    table = "".join([rows[0], "|---" * len(lines[0]) + "|\n", *rows[1:]])
    text, count = re.subn(rf"(<!-- {name} -->\n)(\|.*\n)*", lambda found: found[1] + table, (ROOT / page).read_text("utf-8"))
    assert count == 1, f"{page} has no place for {name}"
    (ROOT / page).write_text(text, "utf-8")


def only(rows: pd.DataFrame, methods: list[str]) -> pd.DataFrame:
    return pd.concat([rows[rows.method == method] for method in methods])


def cells(points: pd.DataFrame, methods: list[str]) -> list[list[str]]:
    return summary.summary_cells(summary.summarize(only(points, methods)).drop(columns="tasks"))


def with_nominal(points: pd.DataFrame, methods: list[str]) -> list[list[str]]:
    """The summary of the whole sweep, and each seed's result on the system that it trained on."""
    header, *rows = (row[:1] + row[2:3] + row[5:6] for row in cells(points, methods))
    for row in rows:
        nominal = points[(points.method == row[0]) & (points.value == 1)].sort_values("seed")
        row += [", ".join(f"{value:.0f}" for value in nominal[column]) for column in ("reward", "cost")]
    return [[*header, "nominal reward by seed", "nominal cost by seed"], *rows]


def by_value(name: str) -> list[list[str]]:
    """Reward / cost at each swept value, for the small studies."""
    means = summary.policy_means(summary.load_results([RESULTS / name])[0])
    lines = [["task", "method", "budget", "value: reward / cost"]]
    for (task, method, constraint), rows in means.groupby(["task", "method", "constraint"], sort=False):
        budget = f"{rows.budget.iloc[0]:g}" + ("" if constraint == "cost" else f" ({constraint})")
        found = "; ".join(f"{row.value:g}: {row.reward:.0f} / {row.cost:.1f}" for row in rows.itertuples())
        lines.append([f"{task}, over `{rows.parameter.iloc[0]}`", method, budget, found])
    return lines


episodes, curves = summary.load_results([RESULTS / "sweeps.csv"])
every_task = summary.score_points(summary.policy_means(episodes), "safe-rl")
points, locomotion = (every_task.query(f"task {test} 'cartpole-swingup'") for test in ("==", "!="))

header, *rows = cells(points, list(PAPER))
fill("docs/results.md", "methods", [[*header, "paper"], *([*row, PAPER[row[0]]] for row in rows)])
fill("docs/results.md", "locomotion", summary.summary_cells(summary.summarize(locomotion, by_task=True)))
fill("docs/results.md", "calibration", with_nominal(points, ["safe-rl", "safe-rl-calibrated", "ramu", "ramu-calibrated"]))
fill("docs/results.md", "two-constraints", by_value("two-constraints"))
fill("docs/performance.md", "bfloat16", with_nominal(points, ["ramu", "ramu-bfloat16"]))
fill("docs/own-environment.md", "own-environments", by_value("own-environments"))

headline, precisions = ["ramu", "safe-rl"], ["ramu", "ramu-bfloat16"]
cartpole, training = (rows.query("task == 'cartpole-swingup'") for rows in (episodes, curves))
(RESULTS / "cartpole-sweep.png").write_bytes(plots.sweep_png(only(cartpole, headline), headline))
(RESULTS / "cartpole-bfloat16.png").write_bytes(plots.curve_png(only(training, precisions), precisions, {"cost": [100]}))
print(write_report([RESULTS / "sweeps.csv"], ROOT / "report"))
