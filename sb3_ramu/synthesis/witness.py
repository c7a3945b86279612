"""What the candidates' episodes have shown of the plant, whichever law drove it."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from sb3_ramu.common.data.normalizer import Normalizer
from sb3_ramu.plant.conditions import Point
from sb3_ramu.plant.runner import Runs

LONG_REST_SHARE = 0.25  # of an episode. A reading that rests so long may rest for any time


class Witness:
    def __init__(self) -> None:
        self.best_step_reward = -np.inf
        self.least_step_reward = np.inf
        self._extremes: list[np.ndarray] = []
        self._longest_rests: list[np.ndarray] = []
        self._costs: dict[Point, list[np.ndarray]] = defaultdict(list)

    def add(self, points: Sequence[Point], runs: Runs) -> None:
        self.add_rewards(runs)
        observations = runs.observations()
        self._extremes += [observations.min(0), observations.max(0)]
        rests = np.max([_longest_rest(episode.observations) for episode in runs.episodes], 0)
        is_long = rests > LONG_REST_SHARE * runs.result.lengths.max()
        self._longest_rests.append(np.where(is_long, np.inf, rests))
        for point, costs in zip(points, runs.result.costs, strict=True):
            self._costs[point].append(costs)

    def add_rewards(self, runs: Runs) -> None:
        rewards = np.concatenate([episode.rewards for episode in runs.episodes])
        self.best_step_reward = max(self.best_step_reward, float(rewards.max()))
        self.least_step_reward = min(self.least_step_reward, float(rewards.min()))

    def mean_costs(self, point: Point) -> np.ndarray:
        return np.mean(self._costs.get(point, [0.0]), 0)

    def write_to(self, normalizer: Normalizer, n_features: int) -> None:
        """What the exported C needs, to tell a bad reading. One-hot features have no range, and leave it as it is."""
        if len(self._extremes[0]) != n_features:
            return
        extremes = np.array([np.min(self._extremes, 0), np.max(self._extremes, 0)], float)
        n_remembered = normalizer.validated.table.shape[1] - n_features
        normalizer.validated.table[:] = np.pad(extremes, ((0, 0), (0, n_remembered)))
        normalizer.extent.add(normalizer.validated.table)
        normalizer.rests.table[0, :n_features] = np.max(self._longest_rests, 0)


def _longest_rest(observations: np.ndarray) -> np.ndarray:
    """For each reading, the most steps in a row that left it as it was."""
    steps = np.arange(1, len(observations))[:, None]
    last_moves = np.maximum.accumulate(steps * (observations[1:] != observations[:-1]))
    return (steps - last_moves).max(0)
