"""Scores a candidate on fresh episodes, and says which of two is better. No verdict rests on these."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sb3_ramu.design.problem import Problem
from sb3_ramu.evaluation.running.bench import Bench, Runs, moves
from sb3_ramu.evaluation.running.conditions import Point
from sb3_ramu.verdicts.evidence import ASSUMED_BUDGETS, ASSUMED_WORSTS, DEFAULT_MAX_EPISODES
from sb3_ramu.verdicts.findings import AIM, Finding

N_COSTLIEST = 2  # plants, which get half of the episodes
# As shares of the reward's scale: for each doubling of the action's movement, where there is no baseline; and for the
# square of the doublings beyond a baseline's. A move is a share of the action's range, and one under the least hardly counts.
CALM_PRICE, ROUGHER_PRICE, LEAST_MOVE = 0.005, 0.04, 0.001
STILL_MOVE = 0.002  # a baseline that moves less is held to have moved this much
# A regulator is to move no more than the one that it replaces, so it pays far more, from this share of the baseline's move.
REGULATOR_PRICE, REGULATOR_SHARE = 1.0, 0.9


def mean_moves(runs: Runs, bench: Bench, point: Point) -> np.ndarray:
    space = bench.env_at(point).action_space
    return np.array([moves(actions, space).sum() / max(len(actions) - 1, 1) for actions in runs.actions])


def shared_plants(n_plants: int, n_episodes: int) -> np.ndarray:
    """Those of the first half of a score's episodes, which every candidate meets."""
    return np.tile(np.arange(n_plants), max(n_episodes // 2 // n_plants, 1))


def merit(problem: Problem, reward: Any, move: Any, scale: float) -> Any:
    def doublings(reference: float) -> Any:
        return np.log2(np.maximum((move + LEAST_MOVE) / (reference + LEAST_MOVE), 1))

    if problem.baseline is None:
        return reward / scale - CALM_PRICE * doublings(0)
    if problem.is_regulator:
        return reward / scale - REGULATOR_PRICE * doublings(REGULATOR_SHARE * problem.baseline_move)
    return reward / scale - ROUGHER_PRICE * doublings(max(problem.baseline_move, STILL_MOVE)) ** 2


@dataclass(frozen=True)
class Score:
    """
    :param rewards: Of the episodes that every candidate with this seed meets.
    :param shares: For each plant, its mean cost as a share of the budget, for the constraint where that is highest.
    :param is_safe: Whether a sweep is likely to verify it.
    :param observed: The least and the greatest value of each number of an observation.
    :param episodes: Each one's plant and seed, and whether it had any cost.
    """

    rewards: np.ndarray
    move: float
    shares: np.ndarray
    is_safe: bool
    observed: np.ndarray
    episodes: np.ndarray

    @classmethod
    def of(cls, model: Any, problem: Problem, bench: Bench, points: Sequence[Point], n_episodes: int, seed: int) -> "Score":
        def run(plants: np.ndarray, first: int) -> tuple[Runs, np.ndarray]:
            runs = bench.run(
                model, [points[plant] for plant in plants.tolist()], first + np.arange(len(plants)), problem.width
            )
            return runs, runs.result.costs.reshape(len(plants), -1)

        plants, budgets = shared_plants(len(points), n_episodes), problem.budgets
        shared, costs = run(plants, seed)
        costliest = np.argsort(-np.bincount(plants, (costs / budgets).max(1)), kind="stable")[:N_COSTLIEST]
        further, more_costs = run(more := np.resize(costliest, len(plants)), seed + len(plants))
        plants, costs = np.append(plants, more), np.vstack([costs, more_costs])

        by_plant = {plant: costs[plants == plant] for plant in range(len(points))}
        bounds = np.maximum(ASSUMED_BUDGETS * budgets, ASSUMED_WORSTS * costs.max(0))
        found = Finding(shared.result.mean_reward, by_plant, budgets, bounds)
        own = by_plant[found.costliest]
        has_room = (own.mean(0) + own.std(0) / len(own) ** 0.5 <= AIM * budgets).all()
        is_safe = not costs.any() or (has_room and found.shows_safe(0.95, max(DEFAULT_MAX_EPISODES - len(own), 0)))
        seen = np.concatenate(shared.observations + further.observations)
        move, shares = float(mean_moves(shared, bench, points[0]).mean()), (found.means / budgets).max(1)
        observed, episodes = np.array([seen.min(0), seen.max(0)], float), [plants, seed + np.arange(len(plants)), costs.any(1)]
        return cls(shared.result.rewards, move, shares, bool(is_safe), observed, np.array(episodes))

    def scale(self, problem: Problem) -> float:
        """What a share of the reward is taken of: its size or its gain over doing nothing, whichever is less."""
        reward = self.rewards.mean()
        return float(max(min(abs(reward), abs(reward - problem.idle_reward)), self.rewards.std())) or 1.0

    def merit(self, problem: Problem, scale: float) -> float:
        return float(merit(problem, self.rewards.mean(), self.move, scale))

    def is_better_than(self, other: "Score", problem: Problem, standard_errors: float = 0) -> bool:
        """A safe one beats an unsafe one. Of two unsafe ones, that with less cost is the better.

        :param standard_errors: Of the lead on their shared episodes, by which one safe one must be ahead of another.
        """
        if not (self.is_safe and other.is_safe):
            return self.is_safe or (not other.is_safe and self.shares.max() < other.shares.max())
        leads, scale = self.rewards - other.rewards, other.scale(problem)
        doubt = standard_errors * leads.std() / len(leads) ** 0.5
        return self.merit(problem, scale) - doubt / scale > other.merit(problem, scale)

    def __str__(self) -> str:
        return f"reward {self.rewards.mean():.4g}, at most {self.shares.max():.0%} of the budget, mean move {self.move:.2%}"
