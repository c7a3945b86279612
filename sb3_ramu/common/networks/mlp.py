"""Multilayer perceptrons as pure functions of one flat weight vector.

Flat vectors make Adam and Polyak averaging one operation each. A leading dimension on the vector
runs a stack of networks in one batched product.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
import torch as th

from sb3_ramu.common.networks.primitives import (
    Array,
    activate,
    affine,
    clamp,
    elu,
    layer_norm,
    tanh,
)

LAYER_NORM_EPS = 1e-3
HIDDEN_INIT_GAIN = 0.333
OUTPUT_INIT_GAIN = 1e-4
INPUT_LIMIT = 10.0


@dataclass(frozen=True)
class MLP:
    """Linear, LayerNorm, tanh, then Linear and ELU for each further width, then Linear.

    The flat vector holds each layer's weight (inputs by outputs) and bias, then the norm's gain and shift.
    An `activation` takes the place of both tanh and ELU.

    :param plain: Start as torch's Linear does, and clip the inputs. Its random biases matter when there are few inputs.
        With `layer_norm`, normalise the later layers too: where most targets are 0, their ReLUs would otherwise all die.
    :param n_gains: The rows of a further matrix at the end of the vector, for a `Structure`. It starts at zero.
    """

    n_inputs: int
    widths: tuple[int, ...]
    n_outputs: int
    layer_norm: bool = True
    activation: Callable[[th.Tensor], th.Tensor] | None = None
    plain: bool = False
    n_gains: int = 0

    @property
    def shapes(self) -> list[tuple[int, int]]:
        sizes = pairwise((self.n_inputs, *self.widths, self.n_outputs))
        linear = [shape for fan_in, fan_out in sizes for shape in ((fan_in, fan_out), (1, fan_out))]
        norm = [(1, self.widths[0])] * 2 if self.layer_norm else []
        gains = [(self.n_gains, self.n_outputs // 2)] if self.n_gains else []
        return linear + norm + gains

    def unpack(self, weights: th.Tensor) -> list[th.Tensor]:
        """Views of the flat vector, one per entry of `shapes`."""
        shapes = self.shapes
        parts = weights.split([rows * columns for rows, columns in shapes], dim=-1)
        return [part.unflatten(-1, shape) for part, shape in zip(parts, shapes, strict=True)]

    def unpack_array(self, weights: np.ndarray) -> list[np.ndarray]:
        """The same for one network's weights in NumPy."""
        starts = pairwise(accumulate((rows * columns for rows, columns in self.shapes), initial=0))
        return [
            weights[start:stop].reshape(shape)
            for (start, stop), shape in zip(starts, self.shapes, strict=True)
        ]

    def transform_outputs(self, weights: th.Tensor, factor: float, shift: float = 0.0) -> None:
        """In place, so that every output is `factor` times what it was, plus `shift`."""
        last_layer = 2 * len(self.widths)
        matrix, bias = self.unpack(weights)[last_layer : last_layer + 2]
        matrix *= factor
        bias.mul_(factor).add_(shift)

    def with_inputs(self, weights: th.Tensor, position: int, change: int) -> th.Tensor:
        """The weights with so many more inputs at `position`, which have no effect yet; if negative, with so many fewer."""
        width = self.shapes[0][1]
        added = weights.new_zeros(*weights.shape[:-1], max(change, 0) * width)
        before = weights[..., : position * width]
        after = weights[..., (position - min(change, 0)) * width :]
        return th.cat([before, added, after], -1)

    def initial_weights(self, *stack: int) -> th.Tensor:
        weights = th.zeros(*stack, sum(rows * columns for rows, columns in self.shapes))
        parts = self.unpack(weights)
        for layer, gain in enumerate([HIDDEN_INIT_GAIN] * len(self.widths) + [OUTPUT_INIT_GAIN]):
            matrix = parts[2 * layer]
            limit = math.sqrt(3 * gain / matrix.shape[-1])
            if self.plain:
                limit = (1 if layer < len(self.widths) else 0.01) / math.sqrt(matrix.shape[-2])
                parts[2 * layer + 1].uniform_(-limit, limit)
            matrix.uniform_(-limit, limit)
        if self.layer_norm:
            parts[-2].fill_(1.0)
        return weights

    def __call__(
        self,
        parts: Sequence[Array],
        x: Array,
        bfloat16: bool = False,
        anchor: th.Tensor | None = None,
    ) -> Array:
        """Run the network, or the stack of networks, on rows `x`.

        :param parts: The result of `unpack`.
        :param bfloat16: Round the operands of the large matrix products to bfloat16.
        :param anchor: Rows that successive blocks of `x` lie close to. Each block is then run as its difference
            from them. The anchor's rounding error is common to all blocks, so small differences between blocks survive.
        """
        depth = len(self.widths)
        if self.plain:
            x = clamp(x, -INPUT_LIMIT, INPUT_LIMIT)
            anchor = None
            # Left to broadcast, a product whose rows need a gradient transposes its result.
            if parts[0].ndim > x.ndim:
                x = x.expand(len(parts[0]), -1, -1)
        for layer in range(depth):
            weight, bias = parts[2 * layer : 2 * layer + 2]
            if not bfloat16 or (self.plain and layer == 0):  # rounded inputs would blur a limit
                x = affine(x, weight, bias)
            elif anchor is None:
                x = _rounded_product(x, weight) + bias
            else:
                differences = _add_to_blocks(x, -anchor)
                anchor = _rounded_product(anchor, weight) + bias
                x = _add_to_blocks(_rounded_product(differences, weight), anchor)
                anchor = self._activate(parts, layer, anchor)
            x = self._activate(parts, layer, x)
        weight, bias = parts[2 * depth : 2 * depth + 2]
        if self.n_outputs == 1:  # as a sum, it fuses with the activation before it
            return (x * weight.mT).sum(-1, keepdim=True) + bias
        return affine(x, weight, bias)

    def _activate(self, parts: Sequence[Array], layer: int, x: Array) -> Array:
        if layer == 0 and self.layer_norm:
            x = layer_norm(x, LAYER_NORM_EPS) * parts[-2] + parts[-1]
        elif self.plain and self.layer_norm:
            x = layer_norm(x, LAYER_NORM_EPS)
        if self.activation is not None:
            return activate(self.activation, x)
        return tanh(x) if layer == 0 and self.layer_norm else elu(x)


def _rounded_product(x: th.Tensor, weight: th.Tensor) -> th.Tensor:
    return (x.bfloat16() @ weight.bfloat16()).float()


def _add_to_blocks(rows: th.Tensor, block: th.Tensor) -> th.Tensor:
    return (rows.unflatten(-2, (-1, block.shape[-2])) + block.unsqueeze(-3)).flatten(-3, -2)
