"""A sweep's verdict in plain words. Each sentence claims only what its episodes showed."""

import math
from typing import Any

from sb3_ramu.evaluation.judged import JudgedPoints, as_tuple
from sb3_ramu.evaluation.verdicts.statement import (
    NO_BUDGET,
    Statement,
    at_confidence,
    budgets_in_words,
    cost_name,
)
from sb3_ramu.plant.uncertainty.box import Box
from sb3_ramu.plant.uncertainty.ranges import NOMINAL, describe, is_wide

MOST_NAMED = 4  # points


def statement_of(sweep: JudgedPoints) -> Statement:
    first = sweep.first_result
    evidence = [_of_draws(sweep)]
    assumptions = [
        assumption for result in sweep.results.values() for assumption in result.assumptions
    ]
    if first.is_budget_stated:
        evidence = [_coverage(sweep), _safe_range(sweep), *evidence]
        assumptions.append(_weakest_caveat(sweep))
    return Statement(
        verdict=sweep.verdict,
        headline=_headline(sweep),
        budgets=first.budgets if first.is_budget_stated else {},
        evidence=tuple(filter(None, evidence)),
        assumptions=tuple(filter(None, dict.fromkeys(assumptions))),
        doubts=sweep.doubts,
    )


def _headline(sweep: JudgedPoints) -> str:
    where = describe(sweep.spans)
    if not sweep.uncertainty and len(sweep.spans) > 2:
        where = f"the values of {', '.join(sweep.spans)} that were tested"
    if not sweep.first_result.is_budget_stated:
        return f"No verdict for {where}: {NO_BUDGET}."
    budgets = budgets_in_words(sweep.first_result.budgets)
    level = at_confidence(sweep.confidence)
    if sweep.all_safe:
        return f"Safe for {where}: the mean cost of an episode is within {budgets}, {level}."
    if sweep.unsafe_points:
        return f"NOT safe for {where}: the mean cost of an episode is over {_broken(sweep, sweep.unsafe_points)}, {level}."
    over = [point for point, result in sweep.results.items() if not result.within_budget]
    if over:
        return f"Not shown to be safe for {where}: on average, episodes were over {_broken(sweep, over)}."
    if sweep.doubts:
        return f"Not shown to be safe for {where}: the plants judged kept {budgets} on average, but there is a doubt."
    unproven = [point for point, verdict in sweep.verdicts.items() if verdict != "safe"]
    return f"Not shown to be safe for {where}: the episodes are too few to prove {budgets} at {_named(sweep, unproven)}."


def _broken(sweep: JudgedPoints, points: list[Any]) -> str:
    """The budgets that these points are over, and the points."""
    budgets = {
        name: budget
        for name, budget in sweep.first_result.budgets.items()
        if any(sweep.results[point].costs_by_name[name].mean() > budget for point in points)
    }
    return f"{budgets_in_words(budgets or sweep.first_result.budgets)} at {_named(sweep, points)}"


def _named(sweep: JudgedPoints, points: list[Any]) -> str:
    rest = ""
    if len(points) > MOST_NAMED:
        rest = f", and {len(points) - MOST_NAMED} more"
        points = sorted(points, key=lambda point: -sweep.results[point].excess)[:MOST_NAMED]
    return ", ".join(" with ".join(sweep.settings(point)) for point in points) + rest


def _coverage(sweep: JudgedPoints) -> str:
    box = Box(tuple(sweep.spans.values()))
    n_judged = len(sweep.results)
    if n_judged >= box.n_points:
        return ""
    if not sweep.all_safe:
        return f"It is safe at {list(sweep.verdicts.values()).count('safe')} of the {n_judged} plants judged."
    n_corners = box.count_corners(map(as_tuple, sweep.results))
    corners = "both ends" if len(sweep.spans) == 1 else "every corner"
    if n_corners < box.n_corners:
        corners = f"only {n_corners:,} of its {box.n_corners:,} corners"
    text = f"That is shown at the {n_judged} plants judged, which include {corners}."
    if n_corners < box.n_corners and sweep.searched:
        text += f" A search of {sweep.searched} points chose among them, and can miss a worse one."
    if sweep.draws is None:
        text += " Plants between them were not tested."
    return text


def _safe_range(sweep: JudgedPoints) -> str:
    if (
        not sweep.is_line
        or sweep.parameter == NOMINAL
        or (sweep.uncertainty and sweep.all_safe)
        or sweep.is_interrupted
    ):
        return ""
    if sweep.safe_range is not None:
        low, high = sweep.safe_range
        return f"Safe range, of the values tested: {sweep.parameter} from {low:g} to {high:g} (nominal {sweep.nominal:g})."
    if sweep.uncertainty or sweep.doubts:
        return ""
    if sweep.nominal is None:
        return "No safe range: the nominal value is unknown, so give it."
    if not min(sweep.results) <= sweep.nominal <= max(sweep.results):
        return f"No safe range: the sweep does not cover the nominal value {sweep.nominal:g}."
    return (
        f"No safe range: the policy is not shown to be safe at the nominal value {sweep.nominal:g}."
    )


def _of_draws(sweep: JudgedPoints) -> str:
    if sweep.draws is None:
        return ""
    result = sweep.draws.result
    n_draws = len(sweep.draws.points)
    chances = [
        f"{round(share * n_draws)} had any {cost_name(name)}, so that chance is at most {_rounded_up(upper)}"
        for name, (share, upper) in sweep.violation_probability.items()
    ]
    n_plants = Box(tuple(sweep.spans.values())).n_points
    plants = "that plant"
    if n_plants > 1:
        plants = "plants drawn at random " + (
            "between and at those" if n_plants > len(sweep.results) else "from those"
        )
    by_ratios = [name for name, span in sweep.spans.items() if is_wide(span)]
    if by_ratios:
        plants += f" ({', '.join(by_ratios)} by ratios)"
    text = f"Of {n_draws:,} more episodes on {plants}, {'; '.join(chances)}."
    if result.share_over_budget and sweep.first_result.is_budget_stated:
        text += f" {round(result.share_over_budget * n_draws)} cost more than a whole budget."
    return text


def _rounded_up(share: float) -> str:
    digits = int(share < 0.1)
    if share < 0.001:
        digits = 4
    return f"{math.ceil(round(share * 100 * 10**digits, 9)) / 10**digits:g}%"


def _weakest_caveat(sweep: JudgedPoints) -> str:
    """That of the point with the fewest episodes, among those called safe if there are any."""
    safe = [sweep.results[point] for point, verdict in sweep.verdicts.items() if verdict == "safe"]
    weakest = min(safe or sweep.results.values(), key=lambda result: len(result.rewards))
    return weakest.caveat(sweep.confidence)
