"""What a few episodes on each of some plants show of a candidate: enough to choose among several, though no verdict."""

import numpy as np

from sb3_ramu.evaluation.verdicts.evidence import Evidence

AIM = 0.9  # of the budget. A default sweep cannot verify a mean much nearer to it
HOPELESS = 5  # budgets


class Finding:
    """Costs are shaped (episodes, constraints). `bounds` are the most that an episode is taken to cost."""

    def __init__(
        self,
        reward: float,
        by_plant: dict[int, np.ndarray],
        budgets: np.ndarray,
        bounds: np.ndarray,
    ) -> None:
        self.reward = reward
        self.by_plant = by_plant
        self.budgets = budgets
        self.bounds = bounds
        self.means = np.array([costs.mean(0) for costs in by_plant.values()])
        shares = self.means / np.maximum(budgets, 1e-30)
        self.shares = shares.max(0)
        self.share_of_budget = shares.max()
        self.costliest = list(by_plant)[shares.max(1).argmax()]
        self.n_episodes = sum(map(len, by_plant.values()))
        medians = np.median(np.concatenate(list(by_plant.values())), 0)
        self.is_hopeless = self.n_episodes > 3 and (medians > HOPELESS * budgets).any()

    def shows_safe(self, confidence: float, to_come: int = 0) -> bool:
        """Whether no plant's mean is near the budget, and the costliest one's episodes are evidence for it."""
        if self.share_of_budget > AIM:
            return False
        plants = list(self.by_plant.values())
        for constraint, costliest in enumerate(self.means.argmax(0)):
            costs = plants[costliest][:, constraint]
            expected = np.resize(costs, len(costs) + to_come)
            budget = self.budgets[constraint]
            if not Evidence(expected, budget, self.bounds[constraint], confidence).shows_at_most(
                budget
            ):
                return False
        return True


def paired_means(
    rows: np.ndarray, seeds: np.ndarray, plants: np.ndarray, rewards: np.ndarray
) -> np.ndarray:
    """Each row's mean reward over the plants, once each seed's luck is taken out by least squares."""
    # A two-way layout, in which the episodes of one seed are a block.
    _, first, blocks = np.unique(seeds, return_index=True, return_inverse=True)
    counts = np.zeros((rows.max() + 1, len(first)))
    np.add.at(counts, (rows, blocks), 1)
    block_means = np.bincount(blocks, rewards) / counts.sum(0)
    shares = counts / counts.sum(0)
    normal = np.diag(counts.sum(1)) - shares @ counts.T
    gains_within_blocks = np.bincount(rows, rewards - block_means[blocks])
    effects = np.linalg.lstsq(normal, gains_within_blocks, rcond=1e-9)[0]
    luck = block_means - effects @ shares
    luck_by_plant = [luck[plants[first] == plant].mean() for plant in np.unique(plants)]
    return effects + np.mean(luck_by_plant)
