"""Runs the model in closed loop, along recorded steps."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sb3_ramu.common.networks.primitives import Array
from sb3_ramu.identification.model import Model
from sb3_ramu.identification.records import Steps

FADE = 0.995  # of the gradient, in each step back


class Simulated(NamedTuple):
    """Shaped (steps, pieces, numbers). `wanted` are the actions before their limits."""

    states: Array
    actions: Array
    wanted: Array
    changes: Array


def residuals(model: Model, steps: Steps) -> Array:
    """What the model leaves unexplained: the noise, the loads and the changes of set point, with its own errors."""
    return steps.changes - over_rows(model.changes, steps.states, steps.actions, steps.context)


def simulate(
    model: Model,
    act: Callable[[Array, Array], tuple[Array, Array]],
    first_states: Array,
    context: Array,
    disturbances: Array,
    offsets: Array,
    most_gradient: float,
) -> Simulated:
    """`context`, `disturbances` and `offsets` are shaped (steps, pieces, numbers).

    :param act: From states and that step's offsets, to the actions and those that were wanted.
    :param disturbances: Are added to the predicted changes.
    :param most_gradient: A cap on that of each state, in standard deviations.
    """
    history = model.history

    def step(states: Array, given: tuple[Array, Array, Array]) -> tuple[Array, Simulated]:
        context, disturbance, offset = given
        states = _damped(states, model.units.state / most_gradient)
        actions, wanted = act(states, offset)
        changes = model.changes(states, actions, context) + disturbance
        readings = (history.readings(states) + changes).clip(*model.units.reading_bounds)
        next_states = history.advance(states, actions, readings)
        return next_states, Simulated(states, actions, wanted, changes)

    return jax.lax.scan(step, first_states, (context, disturbances, offsets))[1]


def over_rows(function: Callable[..., Array], *arrays: Array) -> Array:
    """Applies a function of rows to arrays that have two leading dimensions."""
    leading = arrays[0].shape[:2]
    results = function(*(array.reshape(-1, array.shape[-1]) for array in arrays))
    return jax.tree.map(lambda rows: rows.reshape(*leading, -1), results)


@jax.custom_vjp
def _damped(states: Array, units: Array) -> Array:
    """The same states. On the way back, each one's gradient fades, and is capped at a length of 1 in these units.

    A loop that chatters would make it overflow. The whole row shrinks alike, since its parts cancel each other.
    """
    return states


def _damp(units: Array, gradients: Array) -> tuple[Array, None]:
    lengths = jnp.linalg.norm(gradients * units, axis=1, keepdims=True)
    return FADE * gradients / jnp.maximum(lengths, 1), None


_damped.defvjp(lambda states, units: (states, units), _damp)
