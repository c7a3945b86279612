"""The last word: episodes that played no part in any choice, run on the exported C where there is a compiler."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sb3_ramu.common.utils.compiler import native_compiler
from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.evaluation.comparison import Comparison, with_reward_range
from sb3_ramu.evaluation.loops.margins import margins
from sb3_ramu.evaluation.loops.results import Margins
from sb3_ramu.evaluation.sweeps import episode_limit, sweep
from sb3_ramu.export import export_c
from sb3_ramu.identification.from_log.fit import Fit
from sb3_ramu.plant.uncertainty.ranges import Span, Uncertainty
from sb3_ramu.ramu import RAMUSafe
from sb3_ramu.synthesis.plan import LEAN, Verification
from sb3_ramu.synthesis.problem import Problem

NEW = "new"
BASELINE = "baseline"
C_FILE = "pilot.c"
STANDARD_ERRORS = 2
MEMBER_STANDARD_ERRORS = 1  # the least of several means is low by chance already
NARROWER_SHARES = (0.5, 0.25, 0.0)  # of each range, about the nominal plant


def deployed(model: RAMUSafe, folder: Path) -> Any:
    """The path of its C, or the model itself if no compiler builds for this machine."""
    if native_compiler() is None:
        return model
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # saving the result gives them
        return export_c(model, folder / C_FILE)[0]


def measure_margins(
    model: RAMUSafe, problem: Problem, extent: Verification, seed: int
) -> dict[str, Margins]:
    """Empty where the env does not allow them. They drive the loop unstable on purpose, which a simulator may not survive."""
    if problem.baseline is None:
        controllers = {NEW: model}
    else:
        controllers = {BASELINE: problem.baseline, NEW: model}
    options: dict[str, Any] = {
        "uncertainty": problem.uncertainty,
        "errors": problem.settings.get("integrate") or (),
        "n_episodes": extent.margin_seeds,
        "episode_length": problem.costs.episode_length,
        "seed": seed,
        "signals": problem.signals,
    }
    try:
        return {
            name: margins(controller, problem.system, **options)
            for name, controller in controllers.items()
        }
    except Exception:
        return {}


def verify(
    controller: Any,
    problem: Problem,
    extent: Verification,
    options: dict[str, Any],
    reward_range: tuple[float, float] | None,
) -> Comparison:
    """:param options: Of `sweep`. A sweep's seeds lie above all those that made and chose the candidates."""
    options = _options(problem, extent, options) | {"uncertainty": problem.uncertainty}
    most_episodes = max(
        extent.most_episodes, episode_limit(None, None, problem.costs, options["confidence"])
    )
    ours = sweep(controller, problem.system, max_episodes=most_episodes, **options)
    if problem.baseline is None or ours.is_interrupted:
        return Comparison({NEW: ours})
    theirs = sweep(
        problem.baseline, problem.system, max_episodes=extent.baseline_episodes, **options
    )
    return Comparison(
        {
            BASELINE: with_reward_range(theirs, reward_range),
            NEW: with_reward_range(ours, reward_range),
        }
    )


def needed_lead(comparison: Comparison, fit: Fit | None, copies_log: bool) -> float:
    """On a fit, a lead must outlast the log's luck, its roughness and the baseline's handicap, and hold on every member."""
    ours, theirs = (getattr(comparison.sweeps.get(name), "draws", None) for name in (NEW, BASELINE))
    if fit is None or ours is None or theirs is None or NEW not in comparison.leads:
        return 0.0
    lead, low, _ = comparison.leads[NEW]
    leads = pd.Series(ours.result.rewards - theirs.result.rewards)
    of_log = STANDARD_ERRORS * leads.std() / len(fit.log.record.windows) ** 0.5
    of_episodes = np.hypot(lead - low, of_log) - (lead - low)
    gap = theirs.result.mean_reward - fit.log.episode_reward
    # The fit takes a test signal's roughness out of the log only as well as it predicts.
    of_roughness = max(gap, 0) * fit.quality.relative_error
    # A copy may be poor, and a controller that starts cold in the middle of a record does worse than it did there.
    handicap = max(-gap, 0) * (copies_log or fit.log.record.is_cut)
    by_member = leads.groupby([point[0] for point in ours.points])
    member_lows = by_member.mean() - MEMBER_STANDARD_ERRORS * by_member.sem()
    return float(np.fmax(of_episodes + of_roughness, low - member_lows.min()) + handicap)


def narrower_range(
    controller: Any, problem: Problem, options: dict[str, Any]
) -> Uncertainty | None:
    """The widest of a few smaller ranges over which it is safe. They share the chance of saying so wrongly."""
    options = _options(problem, LEAN, options) | {
        "confidence": 1 - (1 - options["confidence"]) / len(NARROWER_SHARES)
    }
    box = problem.box
    centre = problem.box.shares_of(problem.centre)
    for share in NARROWER_SHARES if box.n_points > 1 else ():
        lows = box.at(centre * (1 - share))
        highs = box.at(centre + share * (1 - centre))
        ends = zip(problem.uncertainty.items(), lows, highs, strict=True)
        narrower = {name: _part_of(span, low, high) for (name, span), low, high in ends}
        try:
            result = sweep(controller, problem.system, uncertainty=narrower, **options)
        except InputError:  # as when a parameter has no effect within so narrow a range
            continue
        if result.all_safe or result.is_interrupted:
            return narrower if result.all_safe else None
    return None


def _part_of(span: Span, low: Any, high: Any) -> Span:
    if isinstance(span, list):
        return span[span.index(low) : span.index(high) + 1]
    return (low, high) if low < high else [low]


def _options(problem: Problem, extent: Verification, given: dict[str, Any]) -> dict[str, Any]:
    return given | {
        "values_per_range": extent.n_values(problem),
        "draws": extent.draws,
        "cost_budget": problem.costs.budget,
        "cost_key": problem.costs.key,
        "missing_cost": problem.costs.missing,
        "episode_length": problem.costs.episode_length,
        "deterministic": True,
        "signals": problem.signals,
    }
