"""What evaluation episodes have shown of the present policy's cost on each plant."""

from dataclasses import dataclass, field

import numpy as np

SPREAD_PAIRS = 12


@dataclass
class MeasuredCosts:
    """Fading means, shaped (plants, constraints), which are NaN for a plant that has had no episode yet."""

    means: np.ndarray
    latest: np.ndarray
    weights: np.ndarray
    steps: np.ndarray  # when each plant's latest episode ended
    pairs: list[np.ndarray] = field(default_factory=list)  # the costs of successive episodes on one plant

    @classmethod
    def none_yet(cls, n_plants: int, n_costs: int) -> "MeasuredCosts":
        return cls(*np.full((2, n_plants, n_costs), np.nan), *np.zeros((2, n_plants)))

    def add(self, plant: int, costs: np.ndarray, step: int, time_constant: float) -> None:
        if self.weights[plant]:
            self.pairs = [*self.pairs[1 - SPREAD_PAIRS :], np.array([self.latest[plant], costs])]
        self.weights[plant] = 1 + self.weights[plant] * np.exp(-abs(step - self.steps[plant]) / time_constant)
        earlier = np.nan_to_num(self.means[plant])
        self.means[plant] = earlier + (costs - earlier) / self.weights[plant]
        self.latest[plant], self.steps[plant] = costs, step

    def since(self, step: int) -> np.ndarray:
        """The means. A plant that has had no episode after `step` counts as no cheaper than the cheapest that has."""
        fresh = self.means[self.steps > step]
        return np.maximum(self.means, fresh.min(0)) if len(fresh) else self.means.copy()

    @property
    def worst(self) -> np.ndarray:
        """Each constraint's cost on its costliest plant."""
        return np.fmax.reduce(self.means, axis=0)

    def costliest_first(self, budgets: np.ndarray) -> np.ndarray:
        """The plants in order. Those not yet measured come first, and ties fall at random."""
        shares = np.nan_to_num(self.means / np.maximum(budgets, 1e-30), nan=np.inf).max(1, initial=-np.inf)
        return np.lexsort((np.random.random(len(shares)), -shares))

    @property
    def variation(self) -> np.ndarray:
        """The standard deviation of an episode's cost over its mean. Differences leave out the trend. NaN: not known."""
        if len(self.pairs) < 2:
            return np.full(self.means.shape[1], np.nan)
        pairs = np.array(self.pairs)
        size = np.abs(pairs).mean((0, 1))
        return np.sqrt(np.square(pairs[:, 0] - pairs[:, 1]).mean(0) / 2) / np.where(size > 0, size, np.nan)
