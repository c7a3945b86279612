"""What episodes on plants drawn at random show of a whole range, and of one controller against another."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sb3_ramu.verdicts.episodes import SafetyResult
from sb3_ramu.verdicts.statistics import mean_interval, share_interval


class Chance(NamedTuple):
    estimate: float
    upper: float


class Lead(NamedTuple):
    """In mean episode reward, with a confidence interval."""

    lead: float
    low: float
    high: float


@dataclass(frozen=True)
class Draws:
    """One episode on each of the `points`. Their number is fixed beforehand."""

    points: list[tuple[Any, ...]]
    result: SafetyResult

    def violation_probability(self, confidence: float) -> dict[str, Chance]:
        """By constraint, the chance that an episode has any cost. Its upper limit is Clopper and Pearson's."""
        shares = {name: float((costs > 0).mean()) for name, costs in self.result.costs_by_name.items()}
        return {name: Chance(x, share_interval(x, len(self.points), 2 * confidence - 1)[1]) for name, x in shares.items()}

    def is_paired_with(self, other: "Draws") -> bool:
        return self.points == other.points and np.array_equal(self.result.seeds, other.result.seeds)  # type: ignore[arg-type]

    def lead_over(self, other: "Draws", confidence: float) -> Lead:
        differences = self.result.rewards - other.result.rewards
        return Lead(float(differences.mean()), *mean_interval(differences, confidence))

    def as_plain_data(self) -> dict[str, Any]:
        found = self.result
        columns = {name: np.asarray(getattr(found, name)).tolist() for name in ("rewards", "lengths", "seeds")}
        costs = {name: own.tolist() for name, own in found.costs_by_name.items()}
        return columns | {"points": self.points, "costs": costs, "budgets": found.budgets, "min_costs": found.min_costs}

    @classmethod
    def of(cls, saved: dict[str, Any]) -> "Draws":
        rewards, lengths, seeds = (np.array(saved[name]) for name in ("rewards", "lengths", "seeds"))
        costs = {name: np.array(own, float) for name, own in saved["costs"].items()}
        return cls(
            list(map(tuple, saved["points"])),
            SafetyResult(rewards, costs, lengths, saved["budgets"], {}, seeds, saved["min_costs"]),
        )
