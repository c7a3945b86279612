"""The running statistics that scale the networks. The policy owns them, so they travel with its parameters."""

from typing import Any

import numpy as np
import torch as th
from torch import nn

CHANCE_REST_SHARE = 0.02  # of the steps


class Moments(nn.Module):
    """A running mean and variance, in float64. Unlike SB3's, it has no prior, which would swamp features of size 1e-4."""

    def __init__(self, size: int) -> None:
        super().__init__()
        # An array, so that it stays on the CPU whatever the device.
        self.table = np.zeros((3, size))

    @property
    def mean(self) -> np.ndarray:
        return self.table[1]

    def add(self, rows: np.ndarray) -> None:
        count, mean, variance = self.table
        share = len(rows) / (count + len(rows))
        shift = rows.mean(0, dtype=np.float64) - mean
        variance = (1 - share) * (variance + share * shift**2) + share * rows.var(
            0, dtype=np.float64
        )
        self.table[:] = count + len(rows), mean + share * shift, variance

    def assume(self, count: int, mean: th.Tensor, std: th.Tensor) -> None:
        """Take these as the moments of `count` rows, unless they are those of an untrained policy."""
        is_trained = bool((std != 1).any())
        self.table[0] = count if is_trained else 0
        self.table[1] = mean.cpu().numpy()
        self.table[2] = std.cpu().numpy() ** 2

    def feature_std(self) -> np.ndarray:
        """The standard deviation, or 1 for a feature that is constant to float32's precision."""
        std = np.sqrt(self.table[2])
        return np.where(std > np.maximum(1e-9, 2e-7 * np.abs(self.mean)), std, 1.0)

    def value_scale(self) -> np.ndarray:
        """The standard deviation, floored at 1% of the mean's size; 1 if only zeros were seen."""
        scale = np.maximum(np.sqrt(self.table[2]), 0.01 * np.abs(self.mean))
        return np.where(scale > 1e-20, scale, 1.0)

    def _save_to_state_dict(
        self, destination: dict[str, Any], prefix: str, keep_vars: bool
    ) -> None:
        destination[f"{prefix}table"] = th.from_numpy(self.table)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *_: Any) -> None:
        if f"{prefix}table" in state_dict:
            self.table[:] = state_dict[f"{prefix}table"].cpu().numpy()


class Extent(Moments):
    """The least and the greatest value of each feature. They are infinite until it has seen one."""

    def __init__(self, size: int) -> None:
        super().__init__(size)
        self.table = np.zeros((2, size))
        self.clear()

    def clear(self) -> None:
        self.table[0] = np.inf
        self.table[1] = -np.inf

    def add(self, rows: np.ndarray) -> None:
        self.table[0] = np.minimum(self.table[0], rows.min(0))
        self.table[1] = np.maximum(self.table[1], rows.max(0))


class Rests(Moments):
    """The most steps in a row for which each feature stayed as it was. It is -1 until a step has been seen."""

    def __init__(self, size: int) -> None:
        super().__init__(size)
        self.table = np.full((1, size), -1.0)

    def add(self, rows: np.ndarray) -> None:
        """These changes are in no order, so a feature that rests more than by chance may rest for any time."""
        rests = np.where((rows == 0).mean(0) > CHANCE_REST_SHARE, np.inf, 0)
        self.table[0] = np.maximum(self.table[0], rests)


class Normalizer(nn.Module):
    """The moments of observations, of their changes, and of the discounted reward and costs to go."""

    def __init__(self, n_features: int, n_costs: int) -> None:
        super().__init__()
        self.observations = Moments(n_features)
        self.changes = Moments(n_features)
        self.rests = Rests(n_features)
        self.extent = Extent(n_features)  # in training
        self.validated = Extent(n_features)  # under the finished policy
        self.returns = Moments(1 + max(n_costs, 1))  # a run without a budget still records its cost
