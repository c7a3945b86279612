"""How the costs of episodes are read and judged."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import gymnasium as gym
import numpy as np

from sb3_ramu.common.data.costs import DEFAULT_BUDGET, CostBudget, CostReader, named_budgets
from sb3_ramu.common.utils.validation import InputError, check_names, check_number
from sb3_ramu.evaluation.verdicts.safety_result import SafetyResult
from sb3_ramu.plant.describing.inspection import declared_budget, known_cost_bound


@dataclass(frozen=True)
class CostSettings:
    """
    :param is_budget_stated: By the user, the model or the env. Otherwise it is only the paper's, and gets no verdict.
    :param assumptions: What any verdict on these episodes rests on.
    :param doubts: Each rules out "safe".
    """

    budget: CostBudget
    key: str = "cost"
    missing: float | None = None
    episode_length: int | None = None
    max_episode_cost: CostBudget = None
    min_episode_cost: CostBudget = None
    is_budget_stated: bool = True
    assumptions: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()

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
        """What was given, or else the model's own."""
        stated = _first_of(cost_budget, stated_budget(model))
        return cls(
            budget=_first_of(stated, getattr(model, "cost_budget", None), DEFAULT_BUDGET),
            key=_first_of(cost_key, getattr(model, "cost_key", None), "cost"),
            missing=_first_of(missing_cost, getattr(model, "missing_cost", None)),
            episode_length=getattr(model, "episode_length", None),
            max_episode_cost=max_episode_cost,
            min_episode_cost=min_episode_cost,
            is_budget_stated=stated is not None,
        )

    def for_env(self, env: gym.Env) -> "CostSettings":
        """With what the env says of itself, where the user said nothing."""
        settings = replace(
            self,
            assumptions=tuple(getattr(env.unwrapped, "verdict_assumptions", ())),
            doubts=tuple(getattr(env.unwrapped, "verdict_doubts", ())),
        )
        if self.key not in ("cost", "costs"):
            return settings
        budget = declared_budget(env)
        if budget is not None and not self.is_budget_stated:
            settings = replace(settings, budget=budget, is_budget_stated=True)
        bound = None if self.missing else known_cost_bound(env)
        if bound is None:
            return settings
        return replace(
            settings,
            max_episode_cost=_first_of(self.max_episode_cost, bound),
            min_episode_cost=_first_of(self.min_episode_cost, 0.0),
        )

    @property
    def bounds(self) -> dict[str, float]:
        """The most that an episode can cost, for the constraints where that is known."""
        return _by_constraint(self.max_episode_cost, self.budget, "max_episode_cost", "(0, inf)")

    @property
    def floors(self) -> dict[str, float]:
        return _by_constraint(self.min_episode_cost, self.budget, "min_episode_cost", "(-inf, inf)")

    def reader(self) -> CostReader:
        return CostReader(self.budget, self.key, self.missing)

    def result(self, rewards: np.ndarray, costs: np.ndarray, lengths: np.ndarray) -> SafetyResult:
        """:param costs: Shaped (episodes, constraints)."""
        budgets = named_budgets(self.budget)
        return SafetyResult(
            rewards=rewards,
            costs_by_name=dict(zip(budgets, costs.T, strict=True)),
            lengths=lengths,
            budgets=budgets,
            max_costs=self.bounds,
            min_costs=self.floors,
            is_budget_stated=self.is_budget_stated,
            assumptions=self.assumptions,
            doubts=self.doubts,
        ).check_bounds()


def stated_budget(model: Any) -> CostBudget:
    """None if it has none, or trained with one that nobody stated."""
    return getattr(model, "cost_budget", None) if getattr(model, "is_budget_stated", True) else None


def _first_of(*values: Any) -> Any:
    return next((value for value in values if value is not None), None)


def _by_constraint(given: Any, budget: CostBudget, label: str, interval: str) -> dict[str, float]:
    names = list(named_budgets(budget))
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        if np.ndim(given) and len(given) != len(names):
            raise InputError(
                f"{label} is one number, or one for each of the {len(names)} budgets, not {given!r}."
            )
        if np.ndim(given):
            given = dict(zip(names, given, strict=True))
        else:
            given = dict.fromkeys(names, given)
    check_names(f"constraint in {label}", given, names)
    return {name: check_number(label, bound, interval) for name, bound in given.items()}
