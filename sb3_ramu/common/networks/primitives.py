"""Network primitives for tensors and for arrays.

On one observation a torch operation is all overhead, so data collection on a CPU runs the networks on NumPy arrays.
`design` differentiates the same memory, structure and actor on JAX arrays.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch as th
from torch.nn import functional as F

Array = Any  # a tensor, or an array of NumPy or JAX


def affine(x: Array, weight: Array, bias: Array) -> Array:
    if isinstance(x, np.ndarray):
        # Not BLAS, whose threads would compete with torch's. Each row may have weights of its own.
        return np.einsum("bi,io->bo" if weight.ndim == 2 else "bi,bio->bo", x, weight) + bias
    return x @ weight + bias


def layer_norm(x: Array, eps: float) -> Array:
    if isinstance(x, np.ndarray):
        centred = x - np.add.reduce(x, -1, keepdims=True) / x.shape[-1]
        return centred / np.sqrt(
            np.add.reduce(centred * centred, -1, keepdims=True) / x.shape[-1] + eps
        )
    return F.layer_norm(x, (int(x.shape[-1]),), eps=eps)


def tanh(x: Array) -> Array:
    return np.tanh(x) if isinstance(x, np.ndarray) else th.tanh(x)


def elu(x: Array) -> Array:
    return np.maximum(x, np.expm1(np.minimum(x, 0))) if isinstance(x, np.ndarray) else F.elu(x)


def activate(function: Callable[[th.Tensor], th.Tensor], x: Array) -> Array:
    """Any of torch's activations."""
    if isinstance(function, th.nn.ReLU):
        return np.maximum(x, 0) if isinstance(x, np.ndarray) else x.relu()
    return function(th.from_numpy(x)).numpy() if isinstance(x, np.ndarray) else function(x)


def softplus(x: Array) -> Array:
    return np.logaddexp(x, 0) if isinstance(x, np.ndarray) else F.softplus(x)


def log_softmax(x: Array) -> Array:
    if isinstance(x, np.ndarray):
        return x - np.logaddexp.reduce(x, -1, keepdims=True)
    return x.log_softmax(-1)


def clamp(x: Array, low: Array, high: Array = None) -> Array:
    if isinstance(x, np.ndarray):
        return np.maximum(x if high is None else np.minimum(x, high), low)
    return x.clip(low, high)


def normal(like: Array, shape: tuple[int, ...]) -> Array:
    """Standard normal numbers, from torch's generator in either case."""
    if isinstance(like, np.ndarray):
        return th.randn(shape).numpy()
    return th.randn(shape, device=like.device)


def gumbel(normal: Array) -> Array:
    """Standard normal numbers as Gumbel ones: added to log-probabilities, their largest sum is a fair draw."""
    tensor = th.as_tensor(normal)
    drawn = -(-(0.5 + 0.5 * th.erf(tensor / 2**0.5)).clamp(1e-7, 1 - 1e-7).log()).log()
    return drawn.numpy() if isinstance(normal, np.ndarray) else drawn


def standardize(x: Array, mean: Array, std: Array) -> Array:
    return (x - mean) / std


def constant(values: np.ndarray, like: Array) -> Array:
    return like.new_tensor(values) if isinstance(like, th.Tensor) else values


def concatenate(parts: list[Array]) -> Array:
    if isinstance(parts[0], th.Tensor):
        return th.cat(parts, dim=1)
    return parts[0].__array_namespace__().concatenate(parts, axis=1)
