"""The last word: episodes that played no part in any choice, run on the exported C where there is a compiler."""

import shutil
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from sb3_ramu.design.problem import Problem
from sb3_ramu.evaluation.comparison import Comparison, compare
from sb3_ramu.evaluation.sweeps import DEFAULT_DRAWS, sweep
from sb3_ramu.export import export_c
from sb3_ramu.fitting.plant import Fit
from sb3_ramu.ramu import RAMUSafe
from sb3_ramu.uncertainty.ranges import Uncertainty
from sb3_ramu.utils.compiler import c_compiler

NEW, BASELINE, C_FILE = "new", "baseline", "pilot.c"
NARROWER_SHARES = (0.5, 0.25, 0.0)  # of each range, about the nominal plant


def deployed(model: RAMUSafe, folder: Path) -> Any:
    """The path of its C, or with no compiler the model itself."""
    if not shutil.which(c_compiler()[0]):
        return model
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # saving the result gives them
        return export_c(model, folder / C_FILE)[0]


def verify(controller: Any, problem: Problem, options: dict[str, Any]) -> Comparison:
    """:param options: Of `sweep`. A sweep's seeds lie above all those that made and chose the candidates."""
    options = _options(problem, options) | {"uncertainty": problem.uncertainty, "draws": DEFAULT_DRAWS}
    if problem.baseline is None:
        return Comparison({NEW: sweep(controller, problem.system, **options)})
    return compare({BASELINE: problem.baseline, NEW: controller}, problem.system, **options)


def needed_lead(comparison: Comparison, fit: Fit | None, copies_log: bool) -> float:
    """On a fit, a lead must outlast its worst member, the luck of the logged episodes, and any fault of a copied baseline."""
    ours, theirs = (getattr(comparison.sweeps.get(name), "draws", None) for name in (NEW, BASELINE))
    if fit is None or ours is None or theirs is None:
        return 0.0
    (lead, low, _), leads = comparison.leads[NEW], ours.result.rewards - theirs.result.rewards
    members = np.array([point[0] for point in ours.points])
    of_members = lead - min(leads[members == member].mean() for member in set(members))
    of_episodes = (lead - low) * (len(leads) / len(fit.record.windows)) ** 0.5
    return float(of_members + of_episodes + copies_log * max(fit.logged_reward - theirs.result.mean_reward, 0))


def narrower_range(controller: Any, problem: Problem, options: dict[str, Any]) -> Uncertainty | None:
    """The widest of a few smaller ranges over which it is safe. They share the chance of saying so wrongly."""
    options = _options(problem, options) | {"confidence": 1 - (1 - options["confidence"]) / len(NARROWER_SHARES)}
    box, centre = problem.box, problem.box.shares_of(problem.points[0])
    for share in NARROWER_SHARES if box.n_points > 1 else ():
        ends = zip(
            problem.uncertainty.items(), box.at(centre * (1 - share)), box.at(centre + share * (1 - centre)), strict=True
        )
        narrower: Uncertainty = {
            name: span[span.index(low) : span.index(high) + 1]
            if isinstance(span, list)
            else (low, high)
            if low < high
            else [low]
            for (name, span), low, high in ends
        }
        found = sweep(controller, problem.system, uncertainty=narrower, **options)
        if found.all_safe or found.is_interrupted:
            return narrower if found.all_safe else None
    return None


def _options(problem: Problem, given: dict[str, Any]) -> dict[str, Any]:
    costs = problem.costs
    reading = {"cost_budget": costs.budget, "cost_key": costs.key, "missing_cost": costs.missing}
    return reading | {"episode_length": costs.episode_length, "deterministic": True, "signals": problem.signals} | given
