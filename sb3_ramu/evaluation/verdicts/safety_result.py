"""The totals of some episodes, and their verdict."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.evaluation.verdicts.evidence import (
    AMPLE_EPISODES,
    LEAST_EPISODES,
    Evidence,
    Verdict,
    least_episodes,
)
from sb3_ramu.evaluation.verdicts.ranges import Levels
from sb3_ramu.evaluation.verdicts.statement import (
    NO_BUDGET,
    Statement,
    at_confidence,
    budgets_in_words,
)


class WorstEpisode(NamedTuple):
    episode: int
    constraint: str
    cost: float
    seed: int | None


@dataclass(frozen=True)
class SafetyResult:
    """One total per episode.

    :param max_costs: The most that an episode can cost, for the constraints where that is known
    :param seeds: In a sweep, each episode's seed, which `record_episode` replays
    :param min_costs: The least that an episode can cost, where that is known
    :param is_budget_stated: If not, `budgets` holds the paper's, and there is no verdict
    :param assumptions: These and the `doubts` are about the env. See `Statement`
    """

    rewards: np.ndarray
    costs_by_name: dict[str, np.ndarray]
    lengths: np.ndarray
    budgets: dict[str, float]
    max_costs: dict[str, float] = field(default_factory=dict)
    seeds: np.ndarray | None = None
    min_costs: dict[str, float] = field(default_factory=dict)
    is_budget_stated: bool = True
    assumptions: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()

    def check_bounds(self) -> "SafetyResult":
        """A verdict that rests on a false bound would be false too."""
        for name, costs in self.costs_by_name.items():
            high = self.max_costs.get(name, math.inf)
            low = self.min_costs.get(name, -math.inf)
            if costs.max() > high + 1e-6 * abs(high):
                raise InputError(
                    f"An episode cost {costs.max():g}, over max_episode_cost={high:g}. Give a true bound."
                )
            if costs.min() < low - 1e-6 * abs(low):
                raise InputError(
                    f"An episode cost {costs.min():g}, under min_episode_cost={low:g}. Give a true bound."
                )
        return self

    @property
    def costs(self) -> np.ndarray:
        """Shaped (episodes,) for one constraint, (episodes, constraints) for several."""
        columns = list(self.costs_by_name.values())
        return columns[0] if len(columns) == 1 else np.stack(columns, axis=1)

    @property
    def mean_reward(self) -> float:
        return float(self.rewards.mean())

    @property
    def within_budget(self) -> bool:
        """The paper's test: each mean cost is at most its budget. `verdict` allows for chance as well."""
        return all(costs.mean() <= self.budgets[name] for name, costs in self.costs_by_name.items())

    def of_constraint(self, name: str) -> "SafetyResult":
        return replace(
            self, costs_by_name={name: self.costs_by_name[name]}, budgets={name: self.budgets[name]}
        )

    def first(self, count: int) -> "SafetyResult":
        return replace(
            self,
            rewards=self.rewards[:count],
            costs_by_name={name: costs[:count] for name, costs in self.costs_by_name.items()},
            lengths=self.lengths[:count],
            seeds=None if self.seeds is None else self.seeds[:count],
        )

    def with_doubts(self, *doubts: str) -> "SafetyResult":
        return replace(self, doubts=tuple(dict.fromkeys([*self.doubts, *doubts])))

    def excesses(self) -> np.ndarray:
        """How far each episode is over each budget, as a share of it: (constraints, episodes)."""
        return np.array(
            [
                (costs - self.budgets[name]) / (self.budgets[name] or 1)
                for name, costs in self.costs_by_name.items()
            ]
        )

    @property
    def excess(self) -> float:
        """How far the mean cost is over budget, as a share of it, for the constraint that is furthest over."""
        return float(self.excesses().mean(1).max())

    @property
    def share_over_budget(self) -> float:
        """The share of single episodes that cost more than a budget."""
        return float((self.excesses() > 0).any(0).mean())

    @property
    def worst_episode(self) -> WorstEpisode:
        row, episode = divmod(int(self.excesses().argmax()), len(self.rewards))
        name = list(self.costs_by_name)[row]
        seed = None if self.seeds is None else int(self.seeds[episode])
        return WorstEpisode(episode, name, float(self.costs_by_name[name][episode]), seed)

    def evidence(self, confidence: float = 0.95) -> list[Evidence]:
        return [
            Evidence(
                costs,
                self.budgets[name],
                self.max_costs.get(name),
                confidence,
                self.min_costs.get(name),
                len(self.budgets),
            )
            for name, costs in self.costs_by_name.items()
        ]

    def verdict(self, confidence: float = 0.95) -> Verdict:
        """Safe or unsafe if the episodes show where each mean cost lies; else undecided."""
        return self.verdict_at(Levels(safe=confidence, unsafe=confidence))

    def verdict_at(self, levels: Levels) -> Verdict:
        """As one of many points."""
        shown = self.shown_at(levels)
        if not self.is_budget_stated or (shown == "safe" and self.doubts):
            return "undecided"
        return shown

    def shown_at(self, levels: Levels) -> Verdict:
        """By the costs alone, whatever doubts there are."""
        if all(evidence.shows_at_most(evidence.budget) for evidence in self.evidence(levels.safe)):
            return "safe"
        is_over = any(evidence.verdict() == "unsafe" for evidence in self.evidence(levels.unsafe))
        return "unsafe" if is_over else "undecided"

    def is_decided(self, levels: Levels) -> bool:
        """Whether to stop. Where no bound is stated, a rare cost beyond the assumed one gets its chance to show."""
        n_episodes = len(self.rewards)
        may_be_safe = n_episodes >= AMPLE_EPISODES or self.max_costs.keys() >= self.budgets.keys()
        may_be_unsafe = n_episodes >= LEAST_EPISODES or self.min_costs.keys() >= self.budgets.keys()
        if not (may_be_safe if self.within_budget else may_be_unsafe):
            return False
        return self.shown_at(levels) != "undecided"

    def caveat(self, confidence: float = 0.95) -> str:
        """What this verdict rests on, and what it cannot rule out."""
        evidence = self.evidence(confidence)
        n_episodes = len(self.rewards)
        shown = self.shown_at(Levels(safe=confidence, unsafe=confidence))
        if shown != "safe" and any(one.floor == -math.inf for one in evidence):
            return "Some episodes cost less than zero, so no policy can be shown unsafe. Give min_episode_cost for that."
        if shown == "unsafe":
            has_floors = all(one.least is not None for one in evidence)
            if has_floors:
                return ""
            return "This takes it that no episode costs less than zero. If one can, give min_episode_cost."
        rarest = n_episodes / -math.log1p(-confidence)
        least = max(least_episodes(one.budget, one.bound, confidence) for one in evidence)
        if shown != "safe" and least == math.inf:
            return (
                "No test can prove a budget of 0: "
                f"these episodes may miss a cost that comes less than once in {rarest:.0f}."
            )
        if shown != "safe" and n_episodes < least:
            return f"Showing a policy safe takes about {least} episodes or more."
        ceilings = {
            name: one.ceiling
            for name, one in zip(self.budgets, evidence, strict=True)
            if one.bound is None
        }
        if not ceilings:
            return f"Episode cost is bounded, so an unsafe policy is called safe at most {1 - confidence:.2%} of the time."
        amounts = [
            f"{ceiling:.3g} for {name}" if len(evidence) > 1 else f"{ceiling:.3g}"
            for name, ceiling in ceilings.items()
        ]
        return (
            f"Episode cost has no known bound, so this cannot rule out episodes that cost over {' or '.join(amounts)} "
            f"and come less than once in {rarest:.0f}. Give max_episode_cost for a guarantee."
        )

    def statement(self, confidence: float = 0.95) -> Statement:
        verdict = self.verdict(confidence)
        budgets = budgets_in_words(self.budgets)
        if not self.is_budget_stated:
            return Statement(
                verdict, f"No verdict: {NO_BUDGET}.", {}, (), self.assumptions, self.doubts
            )
        headline = {
            "safe": f"Safe: the mean cost of an episode is within {budgets}, {at_confidence(confidence)}.",
            "unsafe": f"NOT safe: the mean cost of an episode is over {budgets}, {at_confidence(confidence)}.",
            "undecided": f"Not shown to be safe: it is undecided whether the mean cost of an episode is within {budgets}.",
        }[verdict]
        spread = f"{self.share_over_budget:.0%} of episodes were over budget; the worst cost {self.worst_episode.cost:.4g}."
        assumptions = tuple(filter(None, (*self.assumptions, self.caveat(confidence))))
        return Statement(verdict, headline, self.budgets, (spread,), assumptions, self.doubts)

    def __str__(self) -> str:
        costs = [f"{name} {costs.mean():.4g}" for name, costs in self.costs_by_name.items()]
        return f"reward {self.mean_reward:.4g}, {', '.join(costs)}, {len(self.rewards)} episodes\n{self.statement()}"


def with_shared_floors(results: Mapping[Any, SafetyResult]) -> dict[Any, SafetyResult]:
    """A cost that was negative at one point may be so at any, however rarely."""
    signed = {
        name: -math.inf
        for result in results.values()
        for name, costs in result.costs_by_name.items()
        if costs.min() < 0
    }
    return {
        point: replace(result, min_costs=signed | result.min_costs)
        for point, result in results.items()
    }


def joined(parts: list[SafetyResult]) -> SafetyResult:
    def join(name: str) -> Any:
        if getattr(parts[0], name) is None:
            return None
        return np.concatenate([getattr(part, name) for part in parts])

    costs = {
        name: np.concatenate([part.costs_by_name[name] for part in parts])
        for name in parts[0].costs_by_name
    }
    return replace(
        parts[0],
        rewards=join("rewards"),
        lengths=join("lengths"),
        seeds=join("seeds"),
        costs_by_name=costs,
    )
