"""Chooses the prices to deploy, by episodes of the frozen policy with no noise.

It surveys the range, bisects where the budget is crossed, and gives the other episodes to the price that it would choose.
"""

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from sb3_ramu.auto.assignments import Assignment, Result
from sb3_ramu.auto.findings import AIM, Finding, paired_means
from sb3_ramu.evaluation.verdicts.evidence import ASSUMED_WORSTS

Prices = tuple[float, ...]
Findings = dict[Prices, Finding]

SURVEY_SHARE = 0.35  # of the episodes
LEAST_SURVEYED = 3  # prices. Neither end of a range is often right
MOST_SURVEYED = 9
UNPROVEN_AIM = 0.5  # of the budget, where there are too few episodes to show any price safe
FINEST_GAP = 1 / 64
# A survey would take most of these, and leave only its coarse prices to choose from.
FEW_EPISODES = 16
# The choice may be wrong with a chance of this many in all its episodes, from 5% to 50%.
RISK_EPISODES = 15


@dataclass
class Validation:
    """
    :param plants: Their numbers, costliest first as far as training showed.
    :param n_episodes: About how many there will be.
    :param lowest: No cheaper prices are run.
    """

    plants: list[int]
    n_episodes: int
    lowest: Prices
    first_seed: int
    planned: list[Assignment] = field(default_factory=list)
    n_assigned: int = 0
    results: list[Result] = field(default_factory=list)

    def assign(self, budgets: np.ndarray, free_share: float, untrained: float) -> Assignment:
        if self.n_assigned == len(self.planned):
            self._plan(self.findings(budgets), free_share, untrained)
        self.n_assigned += 1
        return self.planned[self.n_assigned - 1]

    def _plan(self, findings: Findings, free_share: float, untrained: float) -> None:
        """The next few episodes."""
        counts = Counter(episode.prices for episode in self.planned)
        n_surveyed = int(np.clip(self.n_episodes**0.5 / 2 + 1, LEAST_SURVEYED, MOST_SURVEYED))
        surveyed = [tuple(point) for point in np.linspace(1, self.lowest, n_surveyed).tolist()]
        n_each = max(round(SURVEY_SHARE * self.n_episodes / n_surveyed), 1)
        wanted = dict.fromkeys([*surveyed, *counts])
        hopeless = {point for point, finding in findings.items() if finding.is_hopeless}
        lacking = [point for point in wanted if counts[point] < n_each and point not in hopeless]
        if self.n_episodes < FEW_EPISODES:
            prices = self._halved(findings)
        elif lacking or not findings:
            prices = min(lacking or wanted, key=counts.__getitem__)
        else:
            to_come = max(self.n_episodes - len(self.planned), 0) // 4
            prices = self.choice(findings, free_share, untrained, to_come)
            can_try_another = len(findings) == len(counts) and to_come > n_each / 2
            if can_try_another and findings[prices].shows_safe(self.confidence):
                prices = self._between(findings) or prices
        costliest = findings[prices].costliest if prices in findings else self.plants[0]
        self._add_episodes(prices, costliest, math.ceil(n_each / 4))

    def _add_episodes(self, prices: Prices, costliest: int, count: int) -> None:
        """By turns on the costliest plant, and on each one in rotation.

        A plant's n-th episode has the same seed at every price, so that their rewards can be compared.
        """
        by_plant = Counter(episode.plant for episode in self.planned if episode.prices == prices)
        for _ in range(count):
            is_turn_of_costliest = by_plant.total() % 2 and len(by_plant) > 1
            if is_turn_of_costliest:
                plant = costliest
            else:
                plant = min(self.plants, key=by_plant.__getitem__)
            seed = self.first_seed + by_plant[plant] * len(self.plants) + plant
            self.planned.append(Assignment(plant, prices, 0.0, seed))
            by_plant[plant] += 1

    def _halved(self, findings: Findings) -> Prices:
        """The middle of the range, then its cautious end to fall back on, and from there bisection alone."""
        top = (1.0,) * len(self.lowest)
        if len(self.planned) == 1:
            return top
        high = min(_well_within_budget(findings), default=top)
        low = max((point for point in findings if point < high), default=self.lowest)
        return tuple(np.mean([low, high], 0).tolist())

    @property
    def confidence(self) -> float:
        return 1 - float(np.clip(RISK_EPISODES / self.n_episodes, 0.05, 0.5))

    def findings(self, budgets: np.ndarray) -> Findings:
        """By price, the cheapest first."""
        points = sorted({result.prices for result in self.results})
        if not points:
            return {}
        rows = np.array([points.index(result.prices) for result in self.results])
        plants = np.array([result.plant for result in self.results])
        seeds = np.array([result.seed for result in self.results])
        costs = np.array([result.costs for result in self.results])
        rewards = paired_means(
            rows, seeds, plants, np.array([result.reward for result in self.results])
        )
        findings = {}
        for row, point in enumerate(points):
            by_plant = {plant: costs[(rows == row) & (plants == plant)] for plant in self.plants}
            by_plant = {plant: episodes for plant, episodes in by_plant.items() if len(episodes)}
            # What the next cheaper price has cost, this one may too.
            largest = costs[(rows == row) | (rows == row - 1)].max(0)
            bounds = np.maximum(largest, ASSUMED_WORSTS * budgets)
            findings[point] = Finding(rewards[row], by_plant, budgets, bounds)
        return findings

    def choice(
        self, findings: Findings, free_share: float, untrained: float, to_come: int = 0
    ) -> Prices:
        """The most cautious of the safe prices that earn nearly the most. If none is safe, the one nearest to it.

        :param free_share: Of the reward, or of its gain over the `untrained` policy's if that is less.
        :param to_come: Judge each as if so many more episodes went like those before.
        """
        safe = [point for point in findings if findings[point].shows_safe(self.confidence, to_come)]
        safe = safe or _well_within_budget(findings)
        if not safe:
            return min(reversed(findings), key=lambda point: findings[point].share_of_budget)
        best = max(findings[point].reward for point in safe)
        enough = best - free_share * min(abs(best), abs(best - untrained))
        return max(point for point in safe if findings[point].reward >= enough)

    def _between(self, findings: Findings) -> Prices | None:
        """A new point, half-way down the widest gap under the best safe one, or under the best one that may be safe."""
        safe = [point for point in findings if findings[point].shows_safe(self.confidence)]
        maybe_safe = [point for point in findings if findings[point].share_of_budget <= AIM]
        gaps = []
        for points in (safe, maybe_safe):
            edge = max(points, key=lambda point: findings[point].reward)
            for index, price in enumerate(edge):
                gap = self._gap_under(edge, index, findings)
                middle = (*edge[:index], price - gap / 2, *edge[index + 1 :])
                if gap > FINEST_GAP and middle not in findings:
                    gaps.append((gap, middle))
        return max(gaps)[1] if gaps else None

    def _gap_under(self, edge: Prices, index: int, findings: Findings) -> float:
        """Down to the next price of this cost that was too low. It is 0 if nothing cheaper earns more."""
        cheaper = [
            point
            for point in findings
            if point[index] < edge[index] and all(np.less_equal(point, edge))
        ]
        if not any(findings[point].reward > findings[edge].reward for point in cheaper):
            return 0.0
        # With several costs, a price that was too low for another one says nothing of this one.
        too_low = [
            point for point in cheaper if len(edge) == 1 or findings[point].shares[index] > AIM
        ]
        return edge[index] - max((point[index] for point in too_low), default=self.lowest[index])


def _well_within_budget(findings: Findings) -> list[Prices]:
    return [point for point in findings if findings[point].share_of_budget <= UNPROVEN_AIM]
