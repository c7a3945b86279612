"""Robust linear regression, with a small network on what that leaves. Each member has its own resample of the log."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch as th

REWEIGHTINGS = 3
OUTLIER = 6  # median errors
RIDGE = 1e-7
WIDTH = 32
UPDATES = 2000
BATCH_SIZE = 256
LEARNING_RATE = 1e-2
WEIGHT_DECAY = 0.05
LEAST_GAIN = 0.05  # of the error on data held back, for which the network is kept
MOST_TRIED_ROWS = 20_000
MOST_INPUTS = 300
ORDERS = (0, 1, 2, 4, 8, 12, 16, 24, 32)
ALIKE = 0.02


@dataclass(frozen=True)
class Regression:
    """`x @ linear + bias + tanh(x @ inner + inner_bias) @ outer`, in the data's own units, on inputs less their `mean`.

    The network sees only the first inputs. Each array but the first has an entry for each member.
    """

    mean: np.ndarray
    linear: np.ndarray
    bias: np.ndarray
    inner: np.ndarray
    inner_bias: np.ndarray
    outer: np.ndarray

    def __call__(self, inputs: np.ndarray, member: int = 0) -> np.ndarray:
        x = inputs - self.mean
        found = x @ self.linear[member] + self.bias[member]
        if self.outer.shape[1]:
            found += (
                np.tanh(
                    x[..., : self.inner.shape[1]] @ self.inner[member] + self.inner_bias[member]
                )
                @ self.outer[member]
            )
        return found

    def projected(self, matrix: np.ndarray) -> "Regression":
        return replace(
            self, linear=self.linear @ matrix, bias=self.bias @ matrix, outer=self.outer @ matrix
        )

    @classmethod
    def fit(
        cls,
        inputs: np.ndarray,
        targets: np.ndarray,
        held: np.ndarray,
        n_seen: int,
        counts: np.ndarray,
        is_robust: bool = True,
    ) -> "Regression":
        """
        :param held: The rows that are held back.
        :param n_seen: How many inputs the network sees.
        :param counts: How often each member has each row.
        :param is_robust: Rows that are far off count less. For a rare cost, they are the ones that matter.
        """
        mean = inputs.mean(0, dtype=float)
        std = _spread(inputs)
        size = _spread(targets)
        x = ((inputs - mean) / std).astype(np.float32)
        y = (targets / size).astype(np.float32)
        counts = counts.astype(np.float32)
        counts[:, held] = 0
        weights = _robust_weights(x, y, counts.mean(0) > 0) if is_robust else np.ones(len(x))
        linear = np.array([_least_squares(x, y, weights * own) for own in counts])
        left = y - (x @ linear[:, :-1].astype(np.float32) + linear[:, -1:].astype(np.float32))
        inner, inner_bias, outer, bias = _network(x[:, :n_seen], left, counts * weights, is_robust)
        closer = left[:, held] - np.tanh(x[held, :n_seen] @ inner + inner_bias) @ outer - bias
        helps = np.abs(closer).mean((0, 1)) < (1 - LEAST_GAIN) * np.abs(left[:, held]).mean((0, 1))
        kept = slice(None if helps.any() else 0)
        return cls(
            *(
                mean,
                linear[:, :-1] / std[:, None] * size,
                (linear[:, -1] + bias[:, 0] * helps) * size,
            ),
            *(
                inner[..., kept] / std[:n_seen, None],
                inner_bias[:, 0, kept],
                (outer * helps * size)[:, kept],
            ),
        )


def least_order(
    inputs_of: Callable[[np.ndarray, int], np.ndarray],
    targets: np.ndarray,
    held: np.ndarray,
    most: int,
) -> int:
    """The fewest earlier steps with which a linear fit predicts the rows held back about as well as with any."""
    rows = np.arange(0, len(targets), -(-len(targets) // MOST_TRIED_ROWS))
    errors = {}
    y = targets[rows] / _spread(targets)
    is_held = np.isin(rows, held)
    for order in ORDERS:
        inputs = inputs_of(rows, order)
        if order and (order > most or inputs.shape[1] > min(MOST_INPUTS, len(rows) / 20)):
            break
        x = (inputs - inputs.mean(0)) / _spread(inputs)
        fit = _least_squares(x, y, _robust_weights(x, y, ~is_held) * ~is_held)
        errors[order] = np.log(np.abs(y - x @ fit[:-1] - fit[-1])[is_held].mean(0) + 0.01).sum()
    return min(order for order, error in errors.items() if error <= min(errors.values()) + ALIKE)


def _spread(columns: np.ndarray) -> np.ndarray:
    spread = columns.std(0, dtype=float)
    return np.where(spread > 1e-7 * np.abs(columns[0]), spread, 1)


def _least_squares(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The last row is the bias."""
    normal = np.zeros((x.shape[1] + 1,) * 2)
    moments = np.zeros((x.shape[1] + 1, y.shape[1]))
    for rows in np.array_split(np.flatnonzero(weights), len(x) // 5000 + 1):
        root = np.sqrt(weights[rows, None], dtype=float)
        block = np.hstack([x[rows] * root, root])
        normal = normal + block.T @ block
        moments = moments + block.T @ (y[rows] * root)
    return np.linalg.solve(normal + RIDGE * (1 + weights.sum()) * np.eye(len(normal)), moments)


def _robust_weights(x: np.ndarray, y: np.ndarray, is_used: np.ndarray) -> np.ndarray:
    """A step on which a set point or a load jumps tells nothing of the plant. One weight serves all targets, so that a sum
    of them that never changes does not change in the fit either."""
    weights = np.ones(len(x))
    for _ in range(REWEIGHTINGS):
        fit = _least_squares(x, y, weights * is_used).astype(x.dtype)
        errors = np.abs(y - x @ fit[:-1] - fit[-1])
        weights = 1 / (1 + (errors / (OUTLIER * (np.median(errors, 0) + 0.01))).max(1) ** 2)
    return weights


def _network(
    x: np.ndarray, left: np.ndarray, weights: np.ndarray, is_robust: bool
) -> list[np.ndarray]:
    """The members learn side by side, on what each one's linear part leaves."""
    n_members, _, n_outputs = left.shape
    size = np.abs(left).mean((0, 1)) + 1e-3
    shapes = [(x.shape[1], WIDTH), (1, WIDTH), (WIDTH, n_outputs), (1, n_outputs)]
    parts = [
        (th.randn(n_members, *shape) * s).requires_grad_()
        for shape, s in zip(shapes, (0.3, 0.5, 0.01, 0), strict=True)
    ]
    adam = th.optim.AdamW(parts, weight_decay=WEIGHT_DECAY, fused=True)
    inputs = th.as_tensor(x)
    targets = th.as_tensor(left / size).float()
    members = th.arange(n_members)[:, None]
    drawn = th.multinomial(th.as_tensor(weights), UPDATES * BATCH_SIZE, replacement=True)
    for update, rows in enumerate(drawn.split(BATCH_SIZE, 1)):
        adam.param_groups[0]["lr"] = LEARNING_RATE * (1.001 - update / UPDATES)
        adam.zero_grad()
        found = th.tanh(inputs[rows] @ parts[0] + parts[1]) @ parts[2] + parts[3]
        th.nn.functional.smooth_l1_loss(
            found, targets[members, rows], beta=1 if is_robust else 1e3
        ).backward()
        adam.step()
    return [
        part.detach().numpy() * factor
        for part, factor in zip(parts, (1, 1, size, size), strict=True)
    ]
