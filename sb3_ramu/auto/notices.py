"""What `auto` tells its user."""

import warnings
from collections.abc import Mapping

import numpy as np

from sb3_ramu.auto.plants import Plants
from sb3_ramu.auto.selection import Snapshot
from sb3_ramu.budget import BudgetWarning
from sb3_ramu.policies import RAMUPolicy
from sb3_ramu.training.notices import say
from sb3_ramu.training.settings import Settings

MOST_LISTED = 8
_SHORT_TRIAL = (
    "The trial was too short to show that the budget holds: {reason}. This is {found}. Sweep it before you trust it."
)


def announce_settings(settings: Settings, policy: RAMUPolicy) -> None:
    names = ("gamma", "n_steps", "learning_rate", "learning_starts", "batch_size")
    values = ", ".join(f"{name}={getattr(settings, name)}" for name in names if not callable(getattr(settings, name)))
    say(f"preset='auto' trains with {values}, net_arch={policy.net_arch}")


def advise_memory() -> None:
    warnings.warn(
        "The past predicts this plant clearly better than the present observation does, as with dead time or too few "
        "sensors. Pass memory=True, so that the policy sees a summary of the past.",
        stacklevel=2,
    )


def warn_of_piece(snapshot: Snapshot, plants: Plants, budgets: Mapping[str, float]) -> None:
    """The text holds no figure, so that a loop of short calls shows it once."""
    if (snapshot.costs()[plants.required] > np.array(list(budgets.values()))).any():
        _warn("No policy has been within budget so far. Go on training, and sweep the result before you trust it.")


def announce_result(snapshot: Snapshot, plants: Plants, budgets: Mapping[str, float], bursts: np.ndarray) -> None:
    """:param bursts: Each cost's largest total in an episode of the trial, whichever policy it tested."""
    costs, limits = snapshot.costs()[plants.required], np.array(list(budgets.values()))
    if not len(snapshot.earned()):
        if budgets:
            _warn(
                "No episode finished after the policy began to learn, so nothing shows that it is within budget. Train for "
                "longer, or if episodes never end, pass episode_length."
            )
        return
    spent = "".join(
        f", {f'cost[{name}]' if name.isdigit() else name} {cost:.4g} (budget {budget:g})"
        for (name, budget), cost in zip(budgets.items(), np.fmax.reduce(costs, axis=0), strict=True)
    )
    where = f" on the costliest of {len(costs)} plants" if plants.is_stated and budgets else ""
    source = f"{len(snapshot.trial)} episodes of its own" if snapshot.trial else "the episodes before it, with no trial"
    found = f"the policy from step {snapshot.step:,}: reward {snapshot.earned().mean():.4g}{spent}{where}, over {source}"
    if (is_over := np.asarray((costs > limits).any(1))).any():
        remedy = "Train for longer, check that the actions can avoid the cost, or raise cost_budget."
        if plants.is_stated:
            remedy = f"{_where_it_fails(plants, is_over, np.isnan(costs).any(1))} Narrow the uncertainty, or: {remedy}"
        scope = " over the whole uncertainty" * plants.is_stated
        _warn(f"NO POLICY WAS WITHIN BUDGET{scope}. Do not deploy this one. The best was {found}. {remedy}")
    elif budgets and not snapshot.counts()[plants.required].all():
        _warn(
            f"No policy passed a trial{' on every plant' * plants.is_stated}: the run was too short for one, or those tried "
            f"failed. This is {found}. Sweep it before you trust it, or train for longer."
        )
    elif len(large := bursts[(limits > 0) & (bursts > len(snapshot.trial) * limits)]):
        reason = f"one episode of it cost {large.max():.4g}, which is more than the budget of all that tested this policy"
        _warn(_SHORT_TRIAL.format(reason=reason, found=found))
    elif (costs + 2 * snapshot.standard_errors()[plants.required] > limits).any():
        _warn(_SHORT_TRIAL.format(reason="the cost is under it by less than two standard errors", found=found))
    else:
        say(f"returning {found}. A sweep gives a verdict.")


def _where_it_fails(plants: Plants, is_over: np.ndarray, is_unknown: np.ndarray) -> str:
    def listed(chosen: np.ndarray) -> str:
        points = sorted((plants.points[index] for index in np.flatnonzero(chosen)), key=lambda point: list(point.values()))
        texts = [", ".join(f"{name}={value:g}" for name, value in point.items()) for point in points]
        return "; ".join(texts[:MOST_LISTED]) + f"; and {len(texts) - MOST_LISTED} more" * (len(texts) > MOST_LISTED)

    holds = ~is_over & ~is_unknown
    held = f"It held at {listed(holds)}." if holds.any() else "It held nowhere."
    if len(plants.points[0]) == 1 and holds.any():
        (name,) = plants.points[0]
        values = np.array([point[name] for point in plants.points])
        centre, failing = values[holds][0], values[~holds]
        low, high = failing[failing < centre].max(initial=-np.inf), failing[failing > centre].min(initial=np.inf)
        inside = values[(low < values) & (values < high)]
        held = f"It held {name} from {inside.min():g} to {inside.max():g}."
    return f"It is over budget at {listed(is_over)}. {held}"


def _warn(text: str) -> None:
    warnings.warn(text, BudgetWarning, stacklevel=5)
