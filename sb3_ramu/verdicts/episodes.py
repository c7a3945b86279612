"""The totals of some episodes, and their verdict."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from sb3_ramu.utils.validation import InputError
from sb3_ramu.verdicts.evidence import LEAST_EPISODES, Evidence, Verdict, joint_verdict, least_episodes
from sb3_ramu.verdicts.ranges import Levels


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
    """

    rewards: np.ndarray
    costs_by_name: dict[str, np.ndarray]
    lengths: np.ndarray
    budgets: dict[str, float]
    max_costs: dict[str, float] = field(default_factory=dict)
    seeds: np.ndarray | None = None
    min_costs: dict[str, float] = field(default_factory=dict)

    def check_bounds(self) -> "SafetyResult":
        """A verdict that rests on a false bound would be false too."""
        for name, costs in self.costs_by_name.items():
            high, low = self.max_costs.get(name, math.inf), self.min_costs.get(name, -math.inf)
            if costs.max() > high + 1e-6 * abs(high):
                raise InputError(f"An episode cost {costs.max():g}, over max_episode_cost={high:g}. Give a true bound.")
            if costs.min() < low - 1e-6 * abs(low):
                raise InputError(f"An episode cost {costs.min():g}, under min_episode_cost={low:g}. Give a true bound.")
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
        return replace(self, costs_by_name={name: self.costs_by_name[name]}, budgets={name: self.budgets[name]})

    def excesses(self) -> np.ndarray:
        """How far each episode is over each budget, as a share of it: (constraints, episodes)."""
        return np.array(
            [(costs - self.budgets[name]) / (self.budgets[name] or 1) for name, costs in self.costs_by_name.items()]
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
        name, seed = list(self.costs_by_name)[row], None if self.seeds is None else int(self.seeds[episode])
        return WorstEpisode(episode, name, float(self.costs_by_name[name][episode]), seed)

    def evidence(self, confidence: float = 0.95) -> list[Evidence]:
        return [
            Evidence(
                costs, self.budgets[name], self.max_costs.get(name), confidence, self.min_costs.get(name), len(self.budgets)
            )
            for name, costs in self.costs_by_name.items()
        ]

    def verdict_at(self, levels: Levels) -> Verdict:
        """As one of many points."""
        if self.verdict(levels.safe) == "safe":
            return "safe"
        return "unsafe" if self.verdict(levels.unsafe) == "unsafe" else "undecided"

    def is_decided(self, levels: Levels) -> bool:
        """Whether to stop. With no stated least cost, a rare negative one gets its chance to show before an "unsafe"."""
        verdict, has_floors = self.verdict_at(levels), self.min_costs.keys() >= self.budgets.keys()
        return verdict == "safe" or (verdict == "unsafe" and (has_floors or len(self.rewards) >= LEAST_EPISODES))

    def verdict(self, confidence: float = 0.95) -> Verdict:
        """Safe or unsafe if the episodes show where each mean cost lies; else undecided."""
        return joint_verdict(found.verdict() for found in self.evidence(confidence))

    def caveat(self, confidence: float = 0.95) -> str:
        """What this verdict rests on, and what it cannot rule out."""
        evidence, n = self.evidence(confidence), len(self.rewards)
        if self.verdict(confidence) != "safe" and any(found.floor == -math.inf for found in evidence):
            return "Some episodes cost less than zero, so no policy can be shown unsafe. Give min_episode_cost for that."
        if self.verdict(confidence) == "unsafe" and any(found.least is None for found in evidence):
            return "This takes it that no episode costs less than zero. If one can, give min_episode_cost."
        least = max(least_episodes(found.budget, found.bound, confidence) for found in evidence)
        if self.verdict(confidence) != "safe" and n < least:
            if least == np.inf:
                return "No number of episodes can prove a mean cost of zero."
            return f"Showing a policy safe takes about {least} episodes or more."
        if not (unbounded := [found for found in evidence if found.bound is None]):
            return f"Episode cost is bounded, so an unsafe policy is called safe at most {1 - confidence:.2%} of the time."
        return (
            f"Episode cost has no known bound, so this cannot rule out episodes that cost over {unbounded[0].ceiling:.3g} "
            f"and come less than once in {n / -np.log1p(-confidence):.0f}. Give max_episode_cost for a guarantee."
        )

    def __str__(self) -> str:
        costs = [f"{name} {costs.mean():.4g} (budget {self.budgets[name]:g})" for name, costs in self.costs_by_name.items()]
        spread = f"{self.share_over_budget:.0%} of episodes were over budget; the worst cost {self.worst_episode.cost:.4g}."
        summary = f"reward {self.mean_reward:.4g}, {', '.join(costs)}, {len(self.rewards)} episodes: {self.verdict()}"
        return f"{summary}\n{spread} {self.caveat() if self.within_budget else ''}".rstrip()


def with_shared_floors(results: Mapping[Any, SafetyResult]) -> dict[Any, SafetyResult]:
    """A cost that was negative at one point may be so at any, however rarely."""
    signed = {
        name: -math.inf for result in results.values() for name, costs in result.costs_by_name.items() if costs.min() < 0
    }
    return {point: replace(result, min_costs=signed | result.min_costs) for point, result in results.items()}


def joined(parts: list[SafetyResult]) -> SafetyResult:
    def join(name: str) -> Any:
        return None if getattr(parts[0], name) is None else np.concatenate([getattr(part, name) for part in parts])

    costs = {name: np.concatenate([part.costs_by_name[name] for part in parts]) for name in parts[0].costs_by_name}
    return replace(parts[0], rewards=join("rewards"), lengths=join("lengths"), seeds=join("seeds"), costs_by_name=costs)
