"""Turns tables of episodes back into sweeps, and those into the report's tables of verdicts."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from sb3_ramu.evaluation.presenting import summary
from sb3_ramu.evaluation.presenting.tables import others_of
from sb3_ramu.evaluation.results import SweepResult
from sb3_ramu.uncertainty.ranges import check_uncertainty, shown
from sb3_ramu.utils.validation import InputError
from sb3_ramu.verdicts.draws import Draws
from sb3_ramu.verdicts.episodes import SafetyResult, with_shared_floors
from sb3_ramu.verdicts.evidence import Verdict
from sb3_ramu.verdicts.frontier import Frontier
from sb3_ramu.verdicts.ranges import safe_range

NamedSweep = tuple[str, int, SweepResult]  # the policy's method and seed


def judge(episodes: pd.DataFrame, confidence: float) -> pd.DataFrame:
    """One row per policy and point, with its result and verdict. That needs single episodes, which a table of means lacks."""
    rows = []
    for key, group in episodes.dropna(subset="episode").groupby(summary.POINT, sort=False):
        named = dict(list(group.sort_values("episode", kind="stable").groupby("constraint", sort=False)))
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
        value = key[4] if pd.isna(first.label.iloc[0]) else first.label.iloc[0]
        others = others_of(key[3].partition(summary.OTHERS)[2])
        try:
            rows.append([*key, names_of(key[3]), (value, *others.values()), first.nominal.iloc[0], result.check_bounds()])
        except InputError as error:
            raise InputError(
                f"{key[0]} {key[1]} at {key[3]}={key[4]:g}: {error} The table holds it as max_cost or min_cost."
            ) from None
    judged = pd.DataFrame(rows, columns=[*summary.POINT, "swept", "point", "nominal", "result"])
    results: dict[Any, SafetyResult] = {}
    for _, group in judged.groupby(summary.POLICY):
        results |= with_shared_floors(group.result.to_dict())
    judged["result"] = pd.Series(results, dtype=object)
    return judged.assign(verdict=[result.verdict(confidence) for result in judged.result])


def names_of(parameter: str) -> tuple[str, ...]:
    first, _, others = parameter.partition(summary.OTHERS)
    return first, *others_of(others)


def sweeps_of(judged: pd.DataFrame, details: list[dict[str, Any]], confidence: float) -> list[NamedSweep]:
    """Each policy's sweep, as `sweep` returned it. `details` are the entries of the files beside the tables."""
    saved = {
        (one["task"], one["method"], one["seed"], *one["sweep"]["parameter"]): one["sweep"] for one in details if one["sweep"]
    }
    found = []
    for (task, method, seed, names), rows in judged.groupby(["task", "method", "seed", "swept"], sort=False):
        nominal = None if len(names) > 1 or pd.isna(rows.nominal.iloc[0]) else rows.nominal.iloc[0]
        results = {
            point if len(point) > 1 else point[0]: result for point, result in zip(rows.point, rows.result, strict=True)
        }
        sweep = SweepResult(task, names if len(names) > 1 else names[0], nominal, results, confidence)
        found.append((method, int(seed), _with_details(sweep, saved.get((task, method, seed, *names)))))
    return found


def _with_details(sweep: SweepResult, saved: Mapping[str, Any] | None) -> SweepResult:
    if saved is None:
        return sweep
    return replace(
        sweep,
        **{name: saved[name] for name in ("searched", "draws_are_first_episodes", "is_interrupted")},
        uncertainty=check_uncertainty("uncertainty", saved["uncertainty"]),
        draws=saved["draws"] and Draws.of(saved["draws"]),
        frontier=Frontier.of(saved["frontier"]),
        caveats=tuple(saved.get("caveats", ())),
    )


def verdict_table(sweeps: list[NamedSweep]) -> list[list[str]]:
    def spans(found: SweepResult) -> list[str]:
        if found.nominal is None:
            return ["n/a"] * 2
        by_means: list[Verdict] = ["safe" if result.within_budget else "unsafe" for result in found.results.values()]
        both = found.safe_range, safe_range(list(found.results), by_means, found.nominal)
        return ["none" if span is None else f"{span[0]:g} to {span[1]:g}" for span in both]

    lines = []
    for method, seed, found in sweeps:
        counts = [str(list(found.verdicts.values()).count(name)) for name in ("safe", "undecided", "unsafe")]
        worst = found.results[found.worst]
        episode, there = worst.worst_episode, [" ".join(found.settings(found.worst)), f"{worst.share_over_budget:.0%}"]
        there.append(f"{episode.cost:.4g}" + ("" if episode.seed is None else f" ({episode.seed})"))
        lines.append([method, str(seed), *spans(found), *counts, *there])
    header = ["method", "seed", "safe range", "mean within budget", "safe", "undecided", "unsafe", "worst point"]
    return [[*header, "episodes over budget there", "worst episode (seed)"], *lines] if lines else []


def constraint_table(sweeps: list[NamedSweep]) -> list[list[str]]:
    """A row for each policy and constraint."""
    lines = []
    for method, seed, found in sweeps:
        for name in found.results[found.worst].budgets:
            own = found.of_constraint(name)
            worst, chance = own.results[own.worst], found.violation_probability.get(name)
            figures = [f"{worst.budgets[name]:g}", f"{worst.costs.mean():.4g}", " ".join(own.settings(own.worst)), own.verdict]
            lines.append([method, str(seed), name, *figures, "{:.1%} (at most {:.1%})".format(*chance) if chance else "n/a"])
    header = [
        "method",
        "seed",
        "constraint",
        "budget",
        "highest mean cost",
        "at",
        "verdict",
        "chance of any cost in an episode",
    ]
    return [header, *lines] if lines else []


def point_table(found: SweepResult) -> list[list[str]]:
    """Every point of a sweep of several parameters."""
    names = list(found.results[found.worst].budgets)
    lines = [[*found.parameter, "reward", *names, "episodes", "verdict"]]
    for point, result in found.results.items():
        means = [f"{totals.mean():.4g}" for totals in (result.rewards, *map(result.costs_by_name.__getitem__, names))]
        lines.append([*map(shown, point), *means, str(len(result.rewards)), found.verdicts[point]])
    return lines


def caveats(judged: pd.DataFrame, confidence: float) -> list[str]:
    """That of the weakest evidence behind each kind of verdict."""
    groups = judged[judged.verdict != "unsafe"].groupby("verdict").result
    return list(dict.fromkeys(min(results, key=lambda r: len(r.rewards)).caveat(confidence) for _, results in groups))
