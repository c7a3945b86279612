"""How the costs of episodes are read and judged."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import gymnasium as gym
import numpy as np

from sb3_ramu.data.costs import DEFAULT_BUDGET, CostBudget, CostReader, named_budgets
from sb3_ramu.envs.inspection import known_cost_bound
from sb3_ramu.utils.validation import InputError, check_names, check_number

UNKNOWN_BUDGET: Any = object()  # ONNX files of format 1 record none


@dataclass(frozen=True)
class CostSettings:
    """How to read and judge costs. `bounds` and `floors` hold the most and the least that an episode can cost, if known."""

    budget: CostBudget
    key: str
    missing: float | None
    episode_length: int | None
    bounds: dict[str, float]
    floors: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        model: Any,
        cost_budget: CostBudget = None,
        cost_key: str | None = None,
        missing_cost: float | None = None,
        max_episode_cost: CostBudget = None,
        min_episode_cost: CostBudget = None,
    ) -> "CostSettings":
        """What was given, else the model's own, else the paper's budget on `info["cost"]`."""

        def choose(given: Any, name: str, default: Any) -> Any:
            return next((value for value in (given, getattr(model, name, None)) if value is not None), default)

        budget = choose(cost_budget, "cost_budget", DEFAULT_BUDGET)
        key, missing = choose(cost_key, "cost_key", "cost"), choose(missing_cost, "missing_cost", None)
        if budget is UNKNOWN_BUDGET:
            raise InputError("This file does not record its budget. Give cost_budget, or export the model again.")
        bounds = (
            _named_bounds(max_episode_cost, budget),
            _named_bounds(min_episode_cost, budget, "min_episode_cost", "(-inf, inf)"),
        )
        return cls(budget, key, missing, choose(None, "episode_length", None), *bounds)

    def knowing(self, env: gym.Env) -> "CostSettings":
        """With the bounds that a built-in task states, unless the user gave some."""
        if self.key not in ("cost", "costs") or self.missing:
            return self
        known = _named_bounds(known_cost_bound(env), self.budget)
        return replace(self, bounds=self.bounds or known, floors=self.floors or dict.fromkeys(known, 0.0))

    def reader(self) -> CostReader:
        return CostReader(self.budget, self.key, self.missing)


def _named_bounds(
    given: Any, budget: CostBudget, label: str = "max_episode_cost", interval: str = "(0, inf)"
) -> dict[str, float]:
    names = list(named_budgets(budget))
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        if np.ndim(given) and len(given) != len(names):
            raise InputError(f"{label} is one number, or one for each of the {len(names)} budgets, not {given!r}.")
        given = dict(zip(names, given, strict=True)) if np.ndim(given) else dict.fromkeys(names, given)
    check_names(f"constraint in {label}", given, names)
    return {name: check_number(label, bound, interval) for name, bound in given.items()}
