"""What a controller does by its structure, whatever it has learned: integral action, and a limit on the action's rate.

With integral action it is a linear regulator in velocity form, as a PID is:

    action = last action + gains · differences + pace × gains · errors

At rest every difference is zero, so the action moves until the errors are gone. It moves from the action that was really
taken, so nothing winds up. The network sets the pace, which is always positive: it can slow the integral, but never stop it.
It also chooses where an episode's first action stands.

A copy of a controller that has override selectors gets those in place of the pace. The network then bounds the whole move.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from sb3_ramu.common.networks.memory import Memory
from sb3_ramu.common.networks.mlp import MLP
from sb3_ramu.common.networks.primitives import Array, affine, clamp, concatenate, standardize

# The move that an override allows at an output of 0, and its change per unit. Actions span 2.
OVERRIDE_REACH = 0.25
PACES = (0.1, 1.5)  # the least and the greatest
ROUNDING = 1e-5  # the room that the rate limit leaves for it


class Moves(NamedTuple):
    """Changes of the action: the linear law's, its integral part, and what overrides would allow."""

    linear: Array
    integral: Array
    pace: Array
    start: Array  # added to an episode's first action
    lowest: Array
    highest: Array


@dataclass(frozen=True)
class Structure:
    """`inputs` are raw rows of observation and memory.

    :param errors: The features that are integrated.
    :param rate: The largest move in one step, as a share of the action's range.
    """

    memory: Memory
    errors: tuple[int, ...] = ()
    rate: float | None = None
    overrides: bool = False

    @property
    def largest_move(self) -> float:
        rate = self.rate or 1
        return 2 * rate - min(ROUNDING, rate / 10)

    @property
    def n_terms(self) -> int:
        return self.n_running_terms + self.memory.n_observed + 1 if self.errors else 0

    @property
    def n_running_terms(self) -> int:
        """Those that come first. The others are for an episode's first action."""
        return len(self.errors) + self.memory.n_features - self.memory.n_actions - 1

    def terms(self, inputs: Array, mean: Array, std: Array) -> Array:
        """The errors; each reading's and each action's distance from its filtered values; and for the first action of an
        episode, the readings themselves and a constant."""
        memory = self.memory
        readings = slice(memory.n_observed)
        slower_filters = slice(memory.actions_at + memory.n_actions, -1)
        last_actions = concatenate([memory.last_actions(inputs)] * (len(memory.time_constants) - 1))
        scaled = inputs / std
        errors = scaled[:, list(self.errors)]
        reading_lags = scaled[:, memory.n_observed : memory.actions_at]
        action_lags = (inputs[:, slower_filters] - last_actions) / std[slower_filters]
        is_first = _is_first_step(inputs)
        first_readings = is_first * standardize(inputs[:, readings], mean[readings], std[readings])
        return concatenate([errors, reading_lags, action_lags, first_readings, is_first])

    def moves(
        self, mlp: MLP, parts: Sequence[Array], inputs: Array, mean: Array, std: Array
    ) -> Moves:
        outputs = mlp(parts, standardize(inputs, mean, std))
        # The network has two outputs for each action: the pace and the start, or else the two overrides.
        first_outputs = outputs[:, : self.memory.n_actions]
        second_outputs = outputs[:, self.memory.n_actions :]
        is_first = _is_first_step(inputs)
        reach = OVERRIDE_REACH + 2 * is_first
        terms = self.terms(inputs, mean, std)
        gains = parts[-1]
        n_errors = len(self.errors)
        return Moves(
            linear=affine(terms, gains, 0),
            integral=affine(terms[:, :n_errors], gains[..., :n_errors, :], 0),
            pace=1 + first_outputs,
            start=second_outputs * is_first,
            lowest=OVERRIDE_REACH * second_outputs - reach,
            highest=OVERRIDE_REACH * first_outputs + reach,
        )

    def move(self, moves: Moves) -> Array:
        if self.overrides:
            return clamp(-clamp(-moves.linear, -moves.highest), moves.lowest)
        return moves.linear + (clamp(moves.pace, *PACES) - 1) * moves.integral + moves.start

    def wanted(
        self, mlp: MLP, parts: Sequence[Array], inputs: Array, mean: Array, std: Array
    ) -> Array:
        """The regulator's action, before the actuators' bounds."""
        return self.memory.last_actions(inputs) + self.move(
            self.moves(mlp, parts, inputs, mean, std)
        )

    def regulate(
        self, mlp: MLP, parts: Sequence[Array], inputs: Array, mean: Array, std: Array
    ) -> Array:
        return clamp(self.wanted(mlp, parts, inputs, mean, std), -1, 1)

    def limited(self, inputs: Array, actions: Array) -> Array:
        """Within the rate limit. An episode's first action has none before it, and is free."""
        if self.rate is None:
            return actions
        last = self.memory.last_actions(inputs)
        reach = self.largest_move + 2 * _is_first_step(inputs)
        return clamp(actions, last - reach, last + reach)


def _is_first_step(inputs: Array) -> Array:
    return 1 - inputs[:, -1:]
