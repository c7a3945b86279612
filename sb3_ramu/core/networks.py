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

from sb3_ramu.core.primitives import (
    Array,
    activate,
    affine,
    clamp,
    concatenate,
    elu,
    gumbel,
    layer_norm,
    log_softmax,
    softplus,
    tanh,
)

LAYER_NORM_EPS = 1e-3
HIDDEN_INIT_GAIN = 0.333
OUTPUT_INIT_GAIN = 1e-4
MIN_STD = 1e-3
INPUT_LIMIT = 10.0
FORBIDDEN_LOGIT = -1e9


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
        return linear + norm + [(self.n_gains, self.n_outputs // 2)] * bool(self.n_gains)

    def unpack(self, weights: th.Tensor) -> list[th.Tensor]:
        """Views of the flat vector, one per entry of `shapes`."""
        shapes = self.shapes
        parts = weights.split([rows * columns for rows, columns in shapes], dim=-1)
        return [part.unflatten(-1, shape) for part, shape in zip(parts, shapes, strict=True)]

    def unpack_array(self, weights: np.ndarray) -> list[np.ndarray]:
        """The same for one network's weights in NumPy."""
        starts = pairwise(accumulate((rows * columns for rows, columns in self.shapes), initial=0))
        return [weights[start:stop].reshape(shape) for (start, stop), shape in zip(starts, self.shapes, strict=True)]

    def transform_outputs(self, weights: th.Tensor, factor: float, shift: float = 0.0) -> None:
        """In place, so that every output is `factor` times what it was, plus `shift`."""
        matrix, bias = self.unpack(weights)[2 * len(self.widths) :][:2]
        matrix *= factor
        bias.mul_(factor).add_(shift)

    def with_inputs(self, weights: th.Tensor, position: int, change: int) -> th.Tensor:
        """The weights with so many more inputs at `position`, which have no effect yet; if negative, with so many fewer."""
        width = self.shapes[0][1]
        added = weights.new_zeros(*weights.shape[:-1], max(change, 0) * width)
        return th.cat([weights[..., : position * width], added, weights[..., (position - min(change, 0)) * width :]], -1)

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

    def __call__(self, parts: Sequence[Array], x: Array, bfloat16: bool = False, anchor: th.Tensor | None = None) -> Array:
        """Run the network, or the stack of networks, on rows `x`.

        :param parts: The result of `unpack`.
        :param bfloat16: Round the operands of the large matrix products to bfloat16.
        :param anchor: Rows that successive blocks of `x` lie close to. Each block is then run as its difference
            from them. The anchor's rounding error is common to all blocks, so small differences between blocks survive.
        """
        depth = len(self.widths)
        if self.plain:
            x, anchor = clamp(x, -INPUT_LIMIT, INPUT_LIMIT), None
            if parts[0].ndim > x.ndim:  # left to broadcast, a product whose rows need a gradient transposes its result
                x = x.expand(len(parts[0]), -1, -1)
        for layer in range(depth):
            weight, bias = parts[2 * layer], parts[2 * layer + 1]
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
        weight, bias = parts[2 * depth], parts[2 * depth + 1]
        if self.n_outputs == 1:  # as a sum, it fuses with the activation before it
            return (x * weight.mT).sum(-1, keepdim=True) + bias
        return affine(x, weight, bias)

    def hidden(self, parts: Sequence[Array], x: Array) -> Array:
        """What the last layer takes."""
        x = clamp(x, -INPUT_LIMIT, INPUT_LIMIT) if self.plain else x
        for layer in range(len(self.widths)):
            x = self._activate(parts, layer, affine(x, parts[2 * layer], parts[2 * layer + 1]))
        return x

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


@dataclass(frozen=True)
class GaussianActor:
    """An unsquashed diagonal Gaussian over actions in [-1, 1]."""

    mlp: MLP
    initial_std: float

    @property
    def n_actions(self) -> int:
        return self.mlp.n_outputs // 2

    def act(self, parts: Sequence[Array], states: Array, noise: Array | None, forbidden: None = None) -> Array:
        """Actions for standard normal `noise`, or the mean ones for None."""
        if noise is None:
            return clamp(self.mlp(parts, states)[:, : self.n_actions], -1, 1)
        mean, std = self(parts, states)
        return clamp(mean + std * noise, -1, 1)

    def __call__(self, parts: Sequence[Array], states: Array, bfloat16: bool = False) -> tuple[Array, Array]:
        """The mean and standard deviation at rows of normalised observations."""
        outputs, n_actions = self.mlp(parts, states, bfloat16), self.n_actions
        return outputs[:, :n_actions], clamp(softplus(outputs[:, n_actions:]) * (self.initial_std / math.log(2)), MIN_STD)


@dataclass(frozen=True)
class CategoricalActor:
    """Independent distributions over the numbered choices of each group of actions.

    :param groups: How many choices each has.
    """

    mlp: MLP
    groups: tuple[int, ...]

    @property
    def n_actions(self) -> int:
        return self.mlp.n_outputs

    def split(self, rows: Array) -> list[Array]:
        """The columns of each group."""
        return [rows[..., start:stop] for start, stop in pairwise(accumulate(self.groups, initial=0))]

    def act(self, parts: Sequence[Array], states: Array, noise: Array | None, forbidden: Array | None = None) -> Array:
        """The number of each group's choice, drawn by standard normal `noise`, or the likeliest for None."""
        logits = self.mlp(parts, states)
        logits = logits if forbidden is None else logits + FORBIDDEN_LOGIT * forbidden
        return concatenate(
            [part.argmax(-1)[:, None] for part in self.split(logits if noise is None else logits + gumbel(noise))]
        )

    def __call__(self, parts: Sequence[Array], states: Array, bfloat16: bool = False) -> Array:
        """Log-probabilities."""
        return self.normalized(self.mlp(parts, states, bfloat16))

    def normalized(self, logits: Array, forbidden: Array | None = None) -> Array:
        """Log-probabilities that leave nothing to the choices where `forbidden` is 1."""
        logits = logits if forbidden is None else logits + FORBIDDEN_LOGIT * forbidden
        return concatenate([log_softmax(part) for part in self.split(logits)])


@dataclass(frozen=True)
class Critics:
    """Stacked critics, with weights shaped (heads, critics per head, size). Head 0 is reward; the rest are costs.

    :param discrete: There is one output per action, and an action is a row of probabilities, such as a one-hot one.
        The values of several groups of actions add up.
    """

    mlp: MLP
    discrete: bool = False

    def __call__(
        self,
        weights: th.Tensor,
        states: th.Tensor,
        actions: th.Tensor,
        bfloat16: bool = False,
        anchor_actions: th.Tensor | None = None,
    ) -> th.Tensor:
        """Every critic's unscaled output, shaped (heads, critics per head, *actions.shape[:-1]).

        :param anchor_actions: One action per state that all of `actions` lie close to; see `MLP.__call__`.
        """
        if self.discrete:
            return (self.of_every_action(weights, states) * actions).sum(-1)
        rows = self._rows(states, actions)
        anchor = None if anchor_actions is None else self._rows(states, anchor_actions)
        outputs = self.mlp(self.mlp.unpack(weights.flatten(0, 1)), rows, bfloat16, anchor)
        return outputs.reshape(*weights.shape[:2], *actions.shape[:-1])

    def of_every_action(self, weights: th.Tensor, states: th.Tensor) -> th.Tensor:
        """For discrete actions: outputs shaped (heads, critics per head, states, actions)."""
        outputs = self.mlp(self.mlp.unpack(weights.flatten(0, 1)), self._padded(states, 0))
        return outputs.unflatten(0, weights.shape[:2])

    def _padded(self, states: th.Tensor, n_actions: int) -> th.Tensor:
        """Critics that can be told the point of the uncertainty, and are not, take its centre."""
        missing = self.mlp.n_inputs - states.shape[-1] - n_actions
        return th.nn.functional.pad(states, (0, missing)) if missing else states

    def _rows(self, states: th.Tensor, actions: th.Tensor) -> th.Tensor:
        states = self._padded(states, actions.shape[-1])
        return th.cat([states.expand(*actions.shape[:-1], -1), actions.clamp(-1, 1)], dim=-1).flatten(0, -2)
