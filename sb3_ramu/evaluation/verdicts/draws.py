"""What episodes on plants drawn at random show of a whole range, and of one controller against another."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sb3_ramu.evaluation.verdicts.safety_result import SafetyResult
from sb3_ramu.evaluation.verdicts.statistics import bounded_mean_interval, share_interval

# With no known range of rewards, two controllers are assumed never to differ by more than the larger of these.
ASSUMED_LEADS = 10
ASSUMED_WIDEST = 2  # times the widest difference that was seen
ROUNDING = 1e-6  # of a reward. A network's float32 sums depend on the size of its batch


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
    """One episode on each of the `points`. Their number is fixed beforehand.

    :param lead_doubt: Why these episodes cannot compare two controllers, if they cannot.
    :param reward_span: From the least that an episode can earn to the most, if that is known.
    """

    points: list[tuple[Any, ...]]
    result: SafetyResult
    lead_doubt: str = ""
    reward_span: float | None = None

    def violation_probability(self, confidence: float) -> dict[str, Chance]:
        """By constraint, the chance that an episode has any cost. Its upper limit is Clopper and Pearson's."""
        shares = {
            name: float((costs > 0).mean()) for name, costs in self.result.costs_by_name.items()
        }
        return {
            name: Chance(share, share_interval(share, len(self.points), 2 * confidence - 1)[1])
            for name, share in shares.items()
        }

    def is_paired_with(self, other: "Draws") -> bool:
        return self.points == other.points and np.array_equal(self.result.seeds, other.result.seeds)  # type: ignore[arg-type]

    def lead_over(self, other: "Draws", confidence: float) -> Lead:
        differences = self._differences(other)
        widest = self.widest_difference(other)
        return Lead(
            float(differences.mean()),
            *bounded_mean_interval(differences, -widest, widest, confidence),
        )

    def widest_difference(self, other: "Draws") -> float:
        """In an episode's reward: the known bound, or the assumed one."""
        if self.reward_span is not None:
            return self.reward_span
        differences = self._differences(other)
        return float(
            max(ASSUMED_LEADS * abs(differences.mean()), ASSUMED_WIDEST * np.abs(differences).max())
        )

    def _differences(self, other: "Draws") -> np.ndarray:
        ours = self.result.rewards
        theirs = other.result.rewards
        return np.where(np.isclose(ours, theirs, rtol=ROUNDING, atol=0), 0, ours - theirs)

    def as_plain_data(self) -> dict[str, Any]:
        result = self.result
        return {
            "points": self.points,
            "rewards": result.rewards.tolist(),
            "lengths": result.lengths.tolist(),
            "seeds": np.asarray(result.seeds).tolist(),
            "costs": {name: costs.tolist() for name, costs in result.costs_by_name.items()},
            "budgets": result.budgets,
            "min_costs": result.min_costs,
            "lead_doubt": self.lead_doubt,
            "reward_span": self.reward_span,
        }

    @classmethod
    def of(cls, saved: dict[str, Any]) -> "Draws":
        result = SafetyResult(
            rewards=np.array(saved["rewards"]),
            costs_by_name={name: np.array(costs, float) for name, costs in saved["costs"].items()},
            lengths=np.array(saved["lengths"]),
            budgets=saved["budgets"],
            seeds=np.array(saved["seeds"]),
            min_costs=saved["min_costs"],
        )
        return cls(
            list(map(tuple, saved["points"])), result, saved["lead_doubt"], saved["reward_span"]
        )
