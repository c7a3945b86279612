"""What a controller does by its structure, whatever it has learned: integral action, and a limit on the action's rate.

With integral action it is a linear regulator in velocity form, as a PID is, with override selectors:

    action = last action + clip(gains · terms, lowest, highest)

At rest every term is zero but the errors, so the action moves until they are gone. It moves from the action that was
really taken, so nothing winds up. The network gives `lowest` and `highest`, which close in only to avoid a cost.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from sb3_ramu.core.memory import Memory
from sb3_ramu.core.networks import MLP
from sb3_ramu.core.primitives import Array, affine, clamp, concatenate, standardize

OVERRIDE_REACH = 0.25  # the move that an override allows at an output of 0, and its change per unit. Actions span 2
RATE_SHARE = 1 - 1e-5  # leaves room for rounding


class Moves(NamedTuple):
    """Changes of the action: what the linear law asks for, and what the overrides allow."""

    linear: Array
    lowest: Array
    highest: Array

    @property
    def allowed(self) -> Array:
        return clamp(-clamp(-self.linear, -self.highest), self.lowest)


@dataclass(frozen=True)
class Structure:
    """`inputs` are raw rows of observation and memory.

    :param errors: The features that are integrated.
    :param rate: The largest move in one step, as a share of the action's range.
    """

    memory: Memory
    errors: tuple[int, ...] = ()
    rate: float | None = None

    @property
    def n_terms(self) -> int:
        memory = self.memory
        return len(self.errors) and len(self.errors) + memory.n_features - memory.n_actions + memory.n_observed

    def terms(self, inputs: Array, mean: Array, std: Array) -> Array:
        """The errors; each reading's and each action's distance from its filtered values; and for the first action of an
        episode, the readings themselves and a constant."""
        memory, n = self.memory, self.memory.n_observed
        slower = slice(memory.actions_at + memory.n_actions, -1)
        lags = inputs[:, slower] - concatenate([memory.last_actions(inputs)] * (len(memory.time_constants) - 1))
        scaled, is_first = inputs / std, 1 - inputs[:, -1:]
        first = is_first * standardize(inputs[:, :n], mean[:n], std[:n])
        return concatenate(
            [scaled[:, list(self.errors)], scaled[:, n : memory.actions_at], lags / std[slower], first, is_first]
        )

    def moves(self, mlp: MLP, parts: Sequence[Array], inputs: Array, mean: Array, std: Array) -> Moves:
        outputs, n = OVERRIDE_REACH * mlp(parts, standardize(inputs, mean, std)), self.memory.n_actions
        reach = OVERRIDE_REACH + 2 * (1 - inputs[:, -1:])
        return Moves(affine(self.terms(inputs, mean, std), parts[-1], 0), outputs[:, n:] - reach, outputs[:, :n] + reach)

    def regulate(self, mlp: MLP, parts: Sequence[Array], inputs: Array, mean: Array, std: Array) -> Array:
        return clamp(self.memory.last_actions(inputs) + self.moves(mlp, parts, inputs, mean, std).allowed, -1, 1)

    def limited(self, inputs: Array, actions: Array) -> Array:
        """Within the rate limit. An episode's first action has none before it, and is free."""
        if self.rate is None:
            return actions
        last, reach = self.memory.last_actions(inputs), 2 * RATE_SHARE * self.rate + 2 * (1 - inputs[:, -1:])
        return clamp(actions, last - reach, last + reach)
