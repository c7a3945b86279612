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

SURVEY_SHARE, LEAST_SURVEYED, MOST_SURVEYED = 0.35, 3, 9  # of the episodes; prices. Neither end of a range is often right
UNPROVEN_AIM = 0.5  # of the budget, where there are too few episodes to show any price safe
FINEST_GAP = 1 / 64
FEW_EPISODES = 16  # a survey would take most of these, and leave only its coarse prices to choose from
RISK_EPISODES = 15  # the choice may be wrong with a chance of this many in all its episodes, from 5% to 50%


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

    def _plan(self, found: dict[Prices, Finding], free_share: float, untrained: float) -> None:
        """The next few episodes. A plant's n-th has the same seed at every price, so that their rewards can be compared."""
        counts = Counter(episode.prices for episode in self.planned)
        surveyed = np.linspace(1, self.lowest, int(np.clip(self.n_episodes**0.5 / 2 + 1, LEAST_SURVEYED, MOST_SURVEYED)))
        each = max(round(SURVEY_SHARE * self.n_episodes / len(surveyed)), 1)
        wanted = dict.fromkeys([*map(tuple, surveyed.tolist()), *counts])
        lacking = [point for point in wanted if counts[point] < each and not (point in found and found[point].is_hopeless)]
        if self.n_episodes < FEW_EPISODES:
            prices = self._halved(found)
        elif lacking or not found:
            prices = min(lacking or wanted, key=counts.__getitem__)
        else:
            to_come = max(self.n_episodes - len(self.planned), 0) // 4
            prices = self.choice(found, free_share, untrained, to_come)
            if len(found) == len(counts) and to_come > each / 2 and found[prices].shows_safe(self.confidence):
                prices = self._between(found) or prices
        own = Counter(episode.plant for episode in self.planned if episode.prices == prices)
        costliest = found[prices].costliest if prices in found else self.plants[0]
        for turn in range(counts[prices], counts[prices] + math.ceil(each / 4)):
            # By turns the costliest plant, and each one in rotation.
            plant = costliest if turn % 2 and len(own) > 1 else min(self.plants, key=own.__getitem__)
            self.planned.append(Assignment(plant, prices, 0.0, self.first_seed + own[plant] * len(self.plants) + plant))
            own[plant] += 1

    def _halved(self, found: dict[Prices, Finding]) -> Prices:
        """The middle of the range, then its cautious end to fall back on, and from there bisection alone."""
        top = (1.0,) * len(self.lowest)
        if len(self.planned) == 1:
            return top
        high = min((point for point, one in found.items() if one.share_of_budget <= UNPROVEN_AIM), default=top)
        low = max((point for point in found if point < high), default=self.lowest)
        return tuple(np.mean([low, high], 0).tolist())

    @property
    def confidence(self) -> float:
        return 1 - float(np.clip(RISK_EPISODES / self.n_episodes, 0.05, 0.5))

    def findings(self, budgets: np.ndarray) -> dict[Prices, Finding]:
        """By price, the cheapest first."""
        points = sorted({result.prices for result in self.results})
        if not points:
            return {}
        row_of = {point: row for row, point in enumerate(points)}
        rows, plants, seeds, rewards = map(
            np.array, zip(*((row_of[r.prices], r.plant, r.seed, r.reward) for r in self.results), strict=True)
        )
        costs, found = np.array([result.costs for result in self.results]), {}
        largest = np.array([costs[rows == row].max(0) for row in range(len(points))])
        for row, (point, reward) in enumerate(zip(points, paired_means(rows, seeds, plants, rewards), strict=True)):
            by_plant = {plant: costs[chosen] for plant in self.plants if (chosen := (rows == row) & (plants == plant)).any()}
            # What the next cheaper price has cost, this one may too.
            bounds = np.maximum(largest[max(row - 1, 0) : row + 1].max(0), ASSUMED_WORSTS * budgets)
            found[point] = Finding(reward, by_plant, budgets, bounds)
        return found

    def choice(self, found: dict[Prices, Finding], free_share: float, untrained: float, to_come: int = 0) -> Prices:
        """The most cautious of the safe prices that earn nearly the most. If none is safe, the one nearest to it.

        :param free_share: Of the reward, or of its gain over the `untrained` policy's if that is less.
        :param to_come: Judge each as if so many more episodes went like those before.
        """
        safe = [point for point, one in found.items() if one.shows_safe(self.confidence, to_come)]
        safe = safe or [point for point, one in found.items() if one.share_of_budget <= UNPROVEN_AIM]
        if not safe:
            return min(reversed(found), key=lambda point: found[point].share_of_budget)
        best = max(found[point].reward for point in safe)
        return max(point for point in safe if found[point].reward >= best - free_share * min(abs(best), abs(best - untrained)))

    def _between(self, found: dict[Prices, Finding]) -> Prices | None:
        """A new point, half-way down the widest gap under the best safe one, or under the best one that may be safe."""
        gaps = []
        for passes in (lambda one: one.shows_safe(self.confidence), lambda one: one.share_of_budget <= AIM):
            edge = max((point for point, one in found.items() if passes(one)), key=lambda point: found[point].reward)
            for index, price in enumerate(edge):
                under = [point for point in found if point[index] < price and all(np.less_equal(point, edge))]
                if any(found[point].reward > found[edge].reward for point in under):
                    # With several costs, a price that was too low for another one says nothing of this one.
                    blamed = [point for point in under if len(edge) == 1 or found[point].shares[index] > AIM]
                    gap = price - max((point[index] for point in blamed), default=self.lowest[index])
                    gaps.append((gap, (*edge[:index], price - gap / 2, *edge[index + 1 :])))
        return max(((gap, point) for gap, point in gaps if gap > FINEST_GAP and point not in found), default=(0, None))[1]
