"""Turns tables of episodes back into sweeps, and those into the report's tables of verdicts."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from sb3_ramu.common.utils.text import plain
from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.evaluation.judged import INTERRUPTED, as_tuple
from sb3_ramu.evaluation.presenting import summary
from sb3_ramu.evaluation.presenting.tables import others_of, sentences_of
from sb3_ramu.evaluation.results import SweepResult
from sb3_ramu.evaluation.verdicts.draws import Draws
from sb3_ramu.evaluation.verdicts.evidence import Verdict
from sb3_ramu.evaluation.verdicts.frontier import Frontier
from sb3_ramu.evaluation.verdicts.ranges import safe_range
from sb3_ramu.evaluation.verdicts.safety_result import SafetyResult, with_shared_floors
from sb3_ramu.plant.uncertainty.ranges import MEMBER, check_uncertainty, shown, shown_name

NamedSweep = tuple[str, int, SweepResult]  # the policy's method and seed
LOST_DOUBTS = "This table is of a fitted plant, and the file beside it that held the doubts about the fit is missing."


def judge(episodes: pd.DataFrame) -> pd.DataFrame:
    """One row per policy and point, with its result. That needs single episodes, which a table of means lacks."""
    rows = []
    for key, group in episodes.dropna(subset="episode").groupby(summary.POINT, sort=False):
        task, method, _, parameter, value = key
        try:
            result = _result_of(group).check_bounds()
        except InputError as error:
            where = f"{task} {method} at {parameter}={value:g}"
            raise InputError(
                f"{where}: {error} The table holds it as max_cost or min_cost."
            ) from None
        first = group.iloc[0]
        others = others_of(parameter.partition(summary.OTHERS)[2])
        point = (value if pd.isna(first.label) else first.label, *others.values())
        range_doubts = sentences_of(group.range_doubts.dropna().unique())
        rows.append([*key, names_of(parameter), point, first.nominal, result, range_doubts])
    judged = pd.DataFrame(
        rows, columns=[*summary.POINT, "swept", "point", "nominal", "result", "range_doubts"]
    )
    results: dict[Any, SafetyResult] = {}
    for _, group in judged.groupby(summary.POLICY):
        results |= with_shared_floors(group.result.to_dict())
    return judged.assign(result=pd.Series(results, dtype=object))


def _result_of(episodes: pd.DataFrame) -> SafetyResult:
    """From the rows of one policy at one point."""
    constraints = list(
        episodes.sort_values("episode", kind="stable").groupby("constraint", sort=False)
    )
    _, first = constraints[0]
    return SafetyResult(
        rewards=first.reward.to_numpy(),
        costs_by_name={name: rows.cost.to_numpy() for name, rows in constraints},
        lengths=first.length.to_numpy(),
        budgets={name: rows.budget.min() for name, rows in constraints},
        max_costs={
            name: rows.max_cost.max() for name, rows in constraints if rows.max_cost.notna().all()
        },
        seeds=first.episode_seed.to_numpy() if first.episode_seed.notna().all() else None,
        min_costs={
            name: rows.min_cost.min() for name, rows in constraints if rows.min_cost.notna().all()
        },
        is_budget_stated=not (episodes.budget_stated == 0).any(),
        assumptions=sentences_of(episodes.assumptions.dropna().unique()),
        doubts=sentences_of(episodes.doubts.dropna().unique()),
    )


def names_of(parameter: str) -> tuple[str, ...]:
    first, _, others = parameter.partition(summary.OTHERS)
    return first, *others_of(others)


def sweeps_of(
    judged: pd.DataFrame, details: list[dict[str, Any]], confidence: float
) -> list[NamedSweep]:
    """Each policy's sweep, as `sweep` returned it. `details` are the entries of the files beside the tables."""
    saved = {
        (entry["task"], entry["method"], entry["seed"], *entry["sweep"]["parameter"]): entry[
            "sweep"
        ]
        for entry in details
        if entry["sweep"]
    }
    sweeps = []
    for (task, method, seed, names), rows in judged.groupby(
        ["task", "method", "seed", "swept"], sort=False
    ):
        nominal = None if len(names) > 1 or pd.isna(rows.nominal.iloc[0]) else rows.nominal.iloc[0]
        results = {
            point if len(point) > 1 else point[0]: result
            for point, result in zip(rows.point, rows.result, strict=True)
        }
        range_doubts = tuple(
            dict.fromkeys(doubt for doubts in rows.range_doubts for doubt in doubts)
        )
        parameter = names if len(names) > 1 else names[0]
        sweep = SweepResult(
            task, parameter, nominal, results, confidence, range_doubts=range_doubts
        )
        sweeps.append(
            (method, int(seed), _with_details(sweep, saved.get((task, method, seed, *names))))
        )
    return sweeps


def _with_details(sweep: SweepResult, saved: Mapping[str, Any] | None) -> SweepResult:
    if saved is None:
        has_lost_doubts = MEMBER in sweep.spans and not sweep.first_result.assumptions
        return _with_basis(sweep, [], [LOST_DOUBTS]) if has_lost_doubts else sweep
    sweep = replace(
        _with_basis(sweep, saved.get("assumptions", []), saved.get("doubts", [])),
        searched=saved["searched"],
        uncertainty=check_uncertainty("uncertainty", saved["uncertainty"]),
        frontier=Frontier.of(saved["frontier"]),
    )
    if saved.get("is_interrupted"):
        sweep = sweep.with_range_doubt(INTERRUPTED)
    return sweep.with_draws(Draws.of(saved["draws"])) if saved["draws"] else sweep


def _with_basis(sweep: SweepResult, assumptions: list[str], doubts: list[str]) -> SweepResult:
    results = {
        point: replace(result.with_doubts(*doubts), assumptions=(*result.assumptions, *assumptions))
        for point, result in sweep.results.items()
    }
    return replace(sweep, results=results)


def with_verdicts(judged: pd.DataFrame, sweeps: list[NamedSweep]) -> pd.DataFrame:
    """Each point's is that of its sweep, which may know of doubts that the table does not."""
    verdicts = {
        (method, seed, as_tuple(sweep.parameter), as_tuple(point)): verdict
        for method, seed, sweep in sweeps
        for point, verdict in sweep.verdicts.items()
    }
    return judged.assign(
        verdict=[
            verdicts[row.method, row.seed, row.swept, row.point] for row in judged.itertuples()
        ]
    )


def verdict_table(sweeps: list[NamedSweep]) -> list[list[str]]:
    lines = []
    for method, seed, sweep in sweeps:
        verdicts = list(sweep.verdicts.values())
        worst = sweep.results[sweep.worst]
        shown_safe, within_by_means = _ranges(sweep)
        cells = {
            "method": method,
            "seed": str(seed),
            "safe range": shown_safe,
            "mean within budget": within_by_means,
            **{
                verdict: str(verdicts.count(verdict)) for verdict in ("safe", "undecided", "unsafe")
            },
            "worst point": " ".join(sweep.settings(sweep.worst)),
            "episodes over budget there": f"{worst.share_over_budget:.0%}"
            if worst.is_budget_stated
            else "n/a",
        }
        lines.append(cells)
    return _table_of(lines)


def _ranges(sweep: SweepResult) -> list[str]:
    """That which is shown to be safe, and that over which the means alone are within budget."""
    if sweep.nominal is None or not sweep.first_result.is_budget_stated:
        return ["n/a", "n/a"]
    by_means: list[Verdict] = [
        "safe" if result.within_budget else "unsafe" for result in sweep.results.values()
    ]
    spans = sweep.safe_range, safe_range(list(sweep.results), by_means, sweep.nominal)
    return ["none" if span is None else f"{span[0]:g} to {span[1]:g}" for span in spans]


def _table_of(lines: list[dict[str, str]]) -> list[list[str]]:
    """Their keys are its header."""
    return [list(lines[0]), *(list(cells.values()) for cells in lines)] if lines else []


def constraint_table(sweeps: list[NamedSweep]) -> list[list[str]]:
    """A row for each policy and constraint."""
    lines = []
    for method, seed, sweep in sweeps:
        for name, budget in sweep.first_result.budgets.items():
            alone = sweep.of_constraint(name)
            chance = sweep.violation_probability.get(name)
            worst = max(
                (result.worst_episode for result in alone.results.values()),
                key=lambda episode: episode.cost,
            )
            cells = {
                "method": method,
                "seed": str(seed),
                "constraint": name,
                "budget": f"{budget:g}" if sweep.first_result.is_budget_stated else "not stated",
                "highest mean cost": f"{alone.results[alone.worst].costs.mean():.4g}",
                "at": " ".join(alone.settings(alone.worst)),
                "verdict": alone.verdict,
                "chance of any cost in an episode": "{:.1%} (at most {:.1%})".format(*chance)
                if chance
                else "n/a",
                "worst episode (seed)": f"{worst.cost:.4g}"
                + ("" if worst.seed is None else f" ({worst.seed})"),
            }
            lines.append(cells)
    return _table_of(lines)


def point_table(sweep: SweepResult) -> list[list[str]]:
    """Every point of a sweep of several parameters."""
    names = list(sweep.results[sweep.worst].budgets)
    lines = [[*map(shown_name, sweep.parameter), "reward", *names, "episodes", "verdict"]]
    for point, result in sweep.results.items():
        means = [
            plain(totals.mean(), 4)
            for totals in (result.rewards, *map(result.costs_by_name.__getitem__, names))
        ]
        lines.append([*map(shown, point), *means, str(len(result.rewards)), sweep.verdicts[point]])
    return lines


def basis_of(sweeps: list[NamedSweep]) -> list[str]:
    """Every doubt and assumption of these verdicts, once."""
    statements = [sweep.statement for _, _, sweep in sweeps]
    return list(
        dict.fromkeys(
            text for statement in statements for text in (*statement.doubts, *statement.assumptions)
        )
    )
