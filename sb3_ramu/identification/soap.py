"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each matrix's gradients.

A plant's past actions and filtered readings are nearly collinear. Adam crawls along such inputs, and this does not.
"""

from typing import Any

import jax
import numpy as np

MOMENTUM = 0.9
DECAY = 0.98  # of the second moments
WARM_UP_STEPS = 30
FIRST_ROTATIONS = (5, 20)  # steps


class Soap:
    """Optimises any tree of matrices, in NumPy.

    :param period: The steps from one eigendecomposition to the next.
    """

    def __init__(self, weights: Any, period: int) -> None:
        self._moments = [_Moments(*matrix.shape) for matrix in jax.tree.leaves(weights)]
        self._period = period
        self._n_steps = 0

    def step(self, weights: Any, gradients: Any, rate: float) -> Any:
        gradients = [np.asarray(gradient) for gradient in jax.tree.leaves(gradients)]
        if not all(np.isfinite(gradient).all() for gradient in gradients):
            return weights
        self._n_steps += 1
        rate = float(rate) * min(self._n_steps / WARM_UP_STEPS, 1)
        matrices, tree = jax.tree.flatten(weights)
        new_matrices = []
        for matrix, gradient, moments in zip(matrices, gradients, self._moments, strict=True):
            moments.add(gradient)
            new_matrices.append(matrix - rate * moments.direction(self._n_steps))
            if self._n_steps % self._period == 0 or self._n_steps in FIRST_ROTATIONS:
                moments.rotate()
        return jax.tree.unflatten(tree, new_matrices)


class _Moments:
    """Of one matrix's gradients. The variance is in the two bases."""

    def __init__(self, n_rows: int, n_columns: int) -> None:
        self._mean = np.zeros((n_rows, n_columns), np.float32)
        self._variance = np.zeros_like(self._mean)
        self._row_basis = np.eye(n_rows, dtype=np.float32)
        self._column_basis = np.eye(n_columns, dtype=np.float32)
        self._row_covariance = np.zeros_like(self._row_basis)
        self._column_covariance = np.zeros_like(self._column_basis)

    def add(self, gradient: np.ndarray) -> None:
        self._mean += (1 - MOMENTUM) * (gradient - self._mean)
        self._variance += (1 - DECAY) * (self._in_bases(gradient) ** 2 - self._variance)
        self._row_covariance += (1 - DECAY) * (gradient @ gradient.T - self._row_covariance)
        self._column_covariance += (1 - DECAY) * (gradient.T @ gradient - self._column_covariance)

    def direction(self, n_steps: int) -> np.ndarray:
        variance = self._variance / (1 - DECAY**n_steps)
        size = np.sqrt(variance) + (1e-3 * np.sqrt(variance.mean()) + 1e-20)
        return (
            self._row_basis @ (self._in_bases(self._mean) / size).clip(-2, 2) @ self._column_basis.T
        )

    def rotate(self) -> None:
        """Take the latest eigenvectors as the bases, and carry the variances over to them."""
        row_basis = np.linalg.eigh(self._row_covariance.astype(float))[1].astype(np.float32)
        column_basis = np.linalg.eigh(self._column_covariance.astype(float))[1].astype(np.float32)
        self._variance = (
            (row_basis.T @ self._row_basis) ** 2
            @ self._variance
            @ (self._column_basis.T @ column_basis) ** 2
        )
        self._row_basis = row_basis
        self._column_basis = column_basis

    def _in_bases(self, matrix: np.ndarray) -> np.ndarray:
        return self._row_basis.T @ matrix @ self._column_basis
