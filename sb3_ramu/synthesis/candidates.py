"""What real episodes show of a law, and which of several is the better. No verdict rests on any of this."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sb3_ramu.plant.runner import Runs, moves
from sb3_ramu.synthesis.law import Law
from sb3_ramu.synthesis.prices import load_of

ROUGHNESS_PRICE = 0.3  # for e times the movement that is allowed
MOVE_TOLERANCE = 1.08  # on that allowance, about which descent wavers
# Shares of the baseline's distance from an untrained policy.
FAR_BEHIND = 1 / 3
LEAST_GAIN = 0.05
LOW_LOAD = 0.5


@dataclass(frozen=True)
class Score:
    """Of the episodes that every candidate meets.

    :param load: That of the costliest group of plants and constraint. See `load_of`.
    :param move: The mean move of the actions, as a share of their range.
    """

    rewards: np.ndarray
    costs: np.ndarray
    load: float
    move: float

    @classmethod
    def of(cls, runs: Runs, groups: np.ndarray, budgets: np.ndarray, action_space: Any) -> "Score":
        costs = runs.result.costs.reshape(len(groups), -1)
        by_group = [costs[groups == group] for group in np.unique(groups)]
        load = max(load_of(rows.mean(0), rows.std(0), budgets).max() for rows in by_group)
        all_moves = np.concatenate(
            [moves(episode.actions, action_space) for episode in runs.episodes]
        )
        return cls(
            rewards=runs.result.rewards,
            costs=costs,
            load=float(load),
            move=all_moves.sum() / max(len(all_moves), 1),
        )

    @property
    def reward(self) -> float:
        return float(self.rewards.mean())

    def doubt(self, other: "Score") -> float:
        """Two standard errors of the difference in reward."""
        return float(2 * (self.rewards - other.rewards).std() / len(self.rewards) ** 0.5)


@dataclass(eq=False)
class Candidate:
    """
    :param origin: How it came about, in words.
    :param is_safe: Whether further episodes say that a sweep will verify it. None until they have been run.
    """

    law: Law
    origin: str
    score: Score
    is_safe: bool | None = None


@dataclass(frozen=True)
class Yardstick:
    """
    :param most_move: The mean move that is allowed.
    :param worth: A typical difference in an episode's reward.
    """

    untrained: Score
    baseline: Score | None = None
    most_move: float = np.inf
    worth: float = 1.0

    def merit(self, score: Score, cost_price: float = 0) -> float:
        """The reward as a share of its worth, less a price on too much cost and on too much movement."""
        roughness = np.log(max(score.move / (MOVE_TOLERANCE * self.most_move), 1))
        return (
            score.reward / self.worth
            - cost_price * np.log(max(score.load, 1))
            - ROUGHNESS_PRICE * roughness
        )

    def is_far_behind(self, score: Score) -> bool:
        """Behind a baseline that keeps the budget, that is. One that does not may earn more than a safe law can."""
        if self.baseline is None or self.baseline.load > 1:
            return False
        return self.baseline.reward - score.reward > FAR_BEHIND * self._distance() + score.doubt(
            self.baseline
        )

    def has_abandoned(self, score: Score) -> bool:
        """Whether it does no better than holding every action at mid-range, though that keeps the budget too."""
        gain = score.reward - self.untrained.reward
        return self.untrained.load <= 1 and gain <= max(
            LEAST_GAIN * self._distance(), score.doubt(self.untrained)
        )

    def _distance(self) -> float:
        return 0 if self.baseline is None else abs(self.baseline.reward - self.untrained.reward)

    def choose(self, candidates: list[Candidate]) -> Candidate:
        """The best safe one, or else the one nearest to safe. One that is far behind is the last resort."""
        near = [one for one in candidates if not self.is_far_behind(one.score)]
        if not near:
            return max(candidates, key=lambda one: one.score.reward)
        safe = [one for one in near if one.is_safe]
        if safe:
            return max(safe, key=lambda one: self.merit(one.score))
        # Few episodes cannot tell low loads apart, so of those the earliest wins: it is the nearest to the baseline.
        return min(near, key=lambda one: (one.is_safe is False, max(one.score.load, LOW_LOAD)))
