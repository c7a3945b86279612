"""The tables of results in the docs, as rows of text."""

import re
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from sb3_ramu.evaluation.presenting import summary
from sb3_ramu.evaluation.presenting.loading import load_results

Table = list[list[str]]
SEED_TITLES = ["% safe by seed", "reward by seed", "nominal cost by seed"]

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


def fill(page: Path, name: str, lines: Table) -> None:
    """Replace the table that follows the comment `<!-- name -->` in a page."""
    rows = [f"| {' | '.join(line)} |\n" for line in lines]
    table = "".join([rows[0], "|---" * len(lines[0]) + "|\n", *rows[1:]])
    text, count = re.subn(
        rf"(<!-- {name} -->\n)(\|.*\n)*", lambda found: found[1] + table, page.read_text("utf-8")
    )
    assert count == 1, f"{page} has no place for {name}"
    page.write_text(text, "utf-8")


def only(rows: pd.DataFrame, column: str, names: list[str]) -> pd.DataFrame:
    """The rows with those names, in that order."""
    return pd.concat([rows[rows[column] == name] for name in names])


def beside_paper(points: pd.DataFrame, methods: list[str]) -> Table:
    header, *rows = summary.summary_cells(
        summary.summarize(only(points, "method", methods)).drop(columns="tasks")
    )
    return [[*header, "paper"], *([*row, PAPER.get(row[0], "")] for row in rows)]


def by_task(points: pd.DataFrame) -> Table:
    """Each task and method's summary, and the seeds that it is made of."""
    means = summary.summarize(points, by_task=True).drop(columns="policies")
    header, *rows = summary.summary_cells(means, ["safe", "reward", "cost"])
    return [[*header, *SEED_TITLES], *([*row, *seed_cells(points, row[0], row[1])] for row in rows)]


def seed_cells(points: pd.DataFrame, task: str, method: str) -> list[str]:
    own = points[(points.task == task) & (points.method == method)]
    seeds = own.groupby("seed")[["safe", "reward"]].mean()
    return [whole_numbers(values) for values in (seeds.safe, seeds.reward, nominal(own).cost)]


def nominal(points: pd.DataFrame) -> pd.DataFrame:
    """The sweeps are centred on the system that was trained on."""
    return points[points.value == points.value.median()].sort_values("seed")


def by_value(folder: Path) -> Table:
    """Reward / cost at each swept value, for the small studies."""
    lines = [["task", "method", "budget", "value: reward / cost"]]
    for (task, method, constraint), rows in means_in(folder).groupby(
        ["task", "method", "constraint"], sort=False
    ):
        budget = f"{rows.budget.iloc[0]:g}" + ("" if constraint == "cost" else f" ({constraint})")
        found = "; ".join(
            f"{row.value:g}: {row.reward:.0f} / {row.cost:.1f}" for row in rows.itertuples()
        )
        lines.append([f"{task}, over `{rows.parameter.iloc[0]}`", method, budget, found])
    return lines


def by_stretch(curves: pd.DataFrame, methods: list[str], width: int) -> Table:
    """Reward / cost of training episodes in each stretch of steps that all the methods ran."""
    rows = summary.bin_timesteps(only(curves, "method", methods), width)
    means = rows.groupby(["method", "timesteps"])[["reward", "cost"]].mean()
    ends = range(width, int(rows.groupby("method").timesteps.max().min()) + 1, width)
    lines = [
        [name, *("{:.0f} / {:.0f}".format(*means.loc[name, end]) for end in ends)]
        for name in methods
    ]
    return [["run", *(f"{(end - width) // 1000}k to {end // 1000}k" for end in ends)], *lines]


def means_in(path: Path) -> pd.DataFrame:
    return summary.policy_means(load_results([path])[0])


def whole_numbers(values: pd.Series) -> str:
    return ", ".join(f"{value:.0f}" for value in values)


def number(value: float) -> str:
    return (
        f"{value / 1000:.0f}k"
        if abs(value) >= 1e4
        else f"{value:.0f}"
        if abs(value) >= 100
        else f"{value:.3g}"
    )


def numbers(values: Iterable[float]) -> str:
    return ", ".join(map(number, values))
