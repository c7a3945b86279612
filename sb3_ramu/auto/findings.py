"""What a few episodes on each of some plants show of a candidate: enough to choose among several, though no verdict."""

import numpy as np

from sb3_ramu.evaluation.verdicts.evidence import Evidence

AIM = 0.9  # of the budget. A default sweep cannot verify a mean much nearer to it
HOPELESS = 5  # budgets


class Finding:
    """Costs are shaped (episodes, constraints). `bounds` are the most that an episode is taken to cost."""

    def __init__(self, reward: float, by_plant: dict[int, np.ndarray], budgets: np.ndarray, bounds: np.ndarray) -> None:
        self.reward, self.by_plant, self.budgets, self.bounds = reward, by_plant, budgets, bounds
        self.means = np.array([costs.mean(0) for costs in by_plant.values()])
        shares = self.means / np.maximum(budgets, 1e-30)
        self.shares, self.share_of_budget = shares.max(0), shares.max()
        self.costliest = list(by_plant)[shares.max(1).argmax()]
        self.n_episodes = sum(map(len, by_plant.values()))
        self.is_hopeless = (
            self.n_episodes > 3 and (np.median(np.concatenate([*by_plant.values()]), 0) > HOPELESS * budgets).any()
        )

    def shows_safe(self, confidence: float, to_come: int = 0) -> bool:
        """Whether no plant's mean is near the budget, and the costliest one's episodes are evidence for it."""
        if self.share_of_budget > AIM:
            return False
        columns = (list(self.by_plant.values())[row][:, index] for index, row in enumerate(self.means.argmax(0)))
        return all(
            Evidence(np.resize(costs, len(costs) + to_come), budget, bound, confidence).shows_at_most(budget)
            for costs, budget, bound in zip(columns, self.budgets, self.bounds, strict=True)
        )


def paired_means(rows: np.ndarray, seeds: np.ndarray, plants: np.ndarray, rewards: np.ndarray) -> np.ndarray:
    """Each row's mean reward over the plants, once each seed's luck is taken out by least squares."""
    _, first, blocks = np.unique(seeds, return_index=True, return_inverse=True)
    counts = np.zeros((rows.max() + 1, len(first)))
    np.add.at(counts, (rows, blocks), 1)
    block_means, shares = np.bincount(blocks, rewards) / counts.sum(0), counts / counts.sum(0)
    normal = np.diag(counts.sum(1)) - shares @ counts.T
    effects = np.linalg.lstsq(normal, np.bincount(rows, rewards - block_means[blocks]), rcond=1e-9)[0]
    luck = block_means - effects @ shares
    return effects + np.mean([luck[plants[first] == plant].mean() for plant in np.unique(plants)])
