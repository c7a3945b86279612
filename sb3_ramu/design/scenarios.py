"""Chooses the episodes of the search, so that a few of them show a cost that is rare."""

from collections import defaultdict, deque

import numpy as np

from sb3_ramu.verdicts.evidence import DEFAULT_MAX_EPISODES

KEPT, RECENT = 300, 20  # episodes of each plant
FOCUS, LEAST_WEIGHT = 6, 0.02  # a plant is run again by this power of its cost, as a share of the costliest one's
SPREADS = 3  # standard errors of a sweep's mean, that its verdict needs as room


class Scenarios:
    """An episode is a plant's number and a seed. Those that had any cost are run again, and each then counts by the share
    of its plant's episodes that had any: stratified sampling."""

    def __init__(self, random: np.random.Generator) -> None:
        self._random = random
        self._had_cost: dict[int, deque[tuple[int, bool]]] = defaultdict(lambda: deque(maxlen=KEPT))
        self._bounds: dict[int, float] = {}

    def add(self, plants: np.ndarray, seeds: np.ndarray, had_cost: np.ndarray) -> None:
        for plant, seed, own in zip(plants, seeds, had_cost, strict=True):
            self._had_cost[int(plant)].append((int(seed), bool(own)))

    def rate(self, plant: int) -> float:
        """A rare cost needs many episodes to show, and one that the search is making common shows only in the last."""
        flags = [had_cost for _, had_cost in self._had_cost[plant]]
        return float(max(np.mean(flags), np.mean(flags[-RECENT:])))

    def draw(self, n_plants: int, count: int) -> tuple[np.ndarray, np.ndarray, int]:
        """Plants and seeds, and how many of them are new. Up to half follow that had cost, most from the costliest plants."""
        random = self._random
        costly = {plant: seeds for plant, own in self._had_cost.items() if (seeds := [seed for seed, had in own if had])}
        weights = np.array([min(self._bounds.get(plant, 1), 2) + 1e-9 for plant in costly])
        weights = (weights / weights.max(initial=0)) ** FOCUS + LEAST_WEIGHT
        again = random.choice(list(costly), count // 2, p=weights / weights.sum()).tolist() if costly else []
        new = np.resize(random.permutation(n_plants), count - len(again)).tolist()
        seeds = [*random.integers(2**28, size=len(new)), *(random.choice(costly[plant]) for plant in again)]
        return np.array(new + again), np.array(seeds), len(new)

    def bounds(self, plants: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """What a sweep could show of each policy's mean cost on its costliest plant, in budgets.

        :param shares: The costs in budgets of episodes that had any, shaped (episodes, policies, constraints).
        """
        found = np.zeros(shares.shape[1:])
        for plant in set(plants.tolist()):
            mean, square = (self.rate(plant) * (shares[plants == plant] ** power).mean(0) for power in (1, 2))
            own = mean + SPREADS * np.sqrt((square - mean**2).clip(0) / DEFAULT_MAX_EPISODES)
            self._bounds[plant] = 0.8 * self._bounds.get(plant, 1) + 0.2 * max(own.max(1).mean(), 0)
            found = np.maximum(found, own)
        return found
