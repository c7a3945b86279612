"""A sweep's answer in plain words. Each sentence claims only what its episodes showed."""

from typing import TYPE_CHECKING, Any

from sb3_ramu.uncertainty.box import Box
from sb3_ramu.uncertainty.ranges import describe, is_wide

if TYPE_CHECKING:
    from sb3_ramu.evaluation.results import SweepResult

MOST_NAMED = 4


def answer(found: "SweepResult") -> str:
    return " ".join(filter(None, (_verdict(found), of_draws(found), *found.caveats)))


def _verdict(found: "SweepResult") -> str:
    spans, level, count = found.spans, f"{100 * found.confidence:g}% confidence", len(found.results)
    where, box = describe(spans), Box(tuple(spans.values()))
    if not found.uncertainty and len(spans) > 2:
        where = f"the values of {', '.join(spans)} that were tested"
    held, unshown = "", f"Not shown to be safe for {where}:"
    if found.safe_range is not None and isinstance(spans[found.parameter], tuple):
        low, high = found.safe_range
        held = f" Of the values tested, it is safe at those of {found.parameter} from {low:g} to {high:g}."
    if failing := [point for point, result in found.results.items() if result.verdict_at(found.levels) == "unsafe"]:
        return f"NOT safe for {where}: {_costs(found, failing)} over budget at {_named(found, failing)}, at {level}.{held}"
    if found.is_interrupted:
        return f"{unshown} the sweep was interrupted, with only {count} plant(s) judged."
    if unproven := [point for point, verdict in found.verdicts.items() if verdict != "safe"]:
        if over := [point for point in unproven if not found.results[point].within_budget]:
            return f"{unshown} on average {_costs(found, over)} over budget at {_named(found, over)}.{held}"
        return f"{unshown} more episodes are needed at {_named(found, unproven)}.{held}"
    if found.caveats[1:]:
        return f"{unshown} it keeps the budget there, but the plant cannot be trusted."
    if not found.all_safe:
        return f"{unshown} the {count} plants judged are, but those drawn between them are over budget on average."
    if count >= box.n_points:
        return f"Safe for {where}, at {level}."
    n_corners = box.count_corners(point if isinstance(point, tuple) else (point,) for point in found.results)
    corners = "both ends" if len(spans) == 1 else "every corner"
    if n_corners < box.n_corners:
        corners = f"only {n_corners:,} of its {box.n_corners:,} corners"
    searched = f" A search of {found.searched} points chose among them, and can miss a worse one." * (
        n_corners < box.n_corners and found.searched > 0
    )
    untested = " Plants between them were not tested." * (found.draws is None)
    return f"Safe for {where} at the {count} plants judged, which include {corners}, at {level}.{searched}{untested}"


def of_draws(found: "SweepResult") -> str:
    if found.draws is None:
        return ""
    result, count, spans = found.draws.result, len(found.draws.points), found.spans
    chances = []
    for name, (estimate, upper) in found.violation_probability.items():
        cost = "any cost" if len(result.budgets) == 1 else f"any {_label(name)}"
        chances.append(f"{round(estimate * count)} had {cost}, so that chance is at most {_rounded_up(upper)}")
    over = f" {round(result.share_over_budget * count)} cost more than a whole budget." * (result.share_over_budget > 0)
    by_ratios = [name for name, span in spans.items() if is_wide(span)]
    how = f" ({', '.join(by_ratios)} by ratios)" * bool(by_ratios)
    place = "between and at those" if Box(tuple(spans.values())).n_points > len(found.results) else "from those"
    plants = f"plants drawn at random {place}{how}" if Box(tuple(spans.values())).n_points > 1 else "that plant"
    fresh = " Each was the first episode of a new env." * found.draws_are_first_episodes
    return f"Of {count:,} more episodes on {plants}, {'; '.join(chances)}.{over}{fresh}"


def _rounded_up(share: float) -> str:
    digits = 0 if share >= 0.1 else 1 if share >= 0.001 else 4
    return f"{-(-round(share * 100 * 10**digits, 9) // 1) / 10**digits:g}%"


def _label(name: str) -> str:
    return f"cost[{name}]" if name.isdigit() else f"{name} cost"


def _costs(found: "SweepResult", points: list[Any]) -> str:
    """Which of several constraints, as the subject of a sentence."""
    results = [found.results[point] for point in points]
    names = [
        name for name, budget in results[0].budgets.items() if any(one.costs_by_name[name].mean() > budget for one in results)
    ]
    if len(results[0].budgets) == 1 or not names:
        return "it is"
    return f"the {' and the '.join(map(_label, names))} {'is' if len(names) == 1 else 'are'}"


def _named(found: "SweepResult", points: list[Any]) -> str:
    points = sorted(points, key=lambda point: -found.results[point].excess) if len(points) > MOST_NAMED else points
    rest = f", and {len(points) - MOST_NAMED} more" if len(points) > MOST_NAMED else ""
    return ", ".join(" with ".join(found.settings(point)) for point in points[:MOST_NAMED]) + rest
