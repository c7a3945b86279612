"""The model: one part predicts how the readings change, and another what a step earns and costs."""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sb3_ramu.common.networks.primitives import Array, concatenate
from sb3_ramu.identification.history import CHAIN, History
from sb3_ramu.identification.records import Scale, Steps

DYNAMICS_WIDTH = 64
OUTCOME_WIDTH = 48
EFFORT_WIDTH = 24
INPUT_LIMIT = 30  # standard deviations
# A limit is sharp, on the scale of a reading's spread. With these gains a network gets that sharp in few updates.
READING_GAIN = 3
LOGIT_GAIN = 6
LEAST_ACTION_STD = 0.1  # an actuator that has rested so far may move later
FIRST_COST_LOGIT = -3
FIRST_END_LOGIT = -6

Network = list[Array]  # a matrix for each layer, whose last row is the bias


class Weights(NamedTuple):
    """The changes are the sum of the first two networks, and the outcomes of the last two."""

    linear: Network
    nonlinear: Network
    of_readings: Network
    of_effort: Network


class Units(NamedTuple):
    """What the data say of the size of each signal. The last five are set anew before each fit.

    :param is_driven: 0 for a reading that no action changes, such as a set point. The model leaves that one alone.
    :param cost_floor: The least that a step costs, if that is under zero.
    :param costly_share: Of the steps, that cost more than that.
    :param reading_bounds: Imagined readings stay between these two rows.
    """

    inputs: Scale
    state: Array
    change: Array
    reward: Scale
    is_driven: Array
    cost: Array = None
    cost_floor: Array = None
    costly_share: Array = None
    can_end: Array = None
    reading_bounds: Array = None


class Outcomes(NamedTuple):
    """Each step's reward, in standard deviations; whether it has each cost, and how much if so; and whether it is the last."""

    reward: Array
    cost_logits: Array
    log_costs: Array
    end_logit: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model:
    """Its methods take rows of steps."""

    history: History = field(metadata={"static": True})
    weights: Weights
    units: Units

    def changes(self, states: Array, actions: Array, context: Array) -> Array:
        inputs = self._inputs(states, actions, context)
        changes = _run(self.weights.linear, inputs) + _run(self.weights.nonlinear, inputs)
        return changes * (self.units.change * self.units.is_driven)

    def outcomes(self, states: Array, actions: Array, context: Array, changes: Array) -> Outcomes:
        """They follow from the present alone. A policy learns to fool a network that also sees its past actions."""
        n_readings = changes.shape[1]
        inputs = self._inputs(states, actions, context)
        readings = inputs[:, :n_readings]
        last_changes = inputs[:, n_readings : 2 * n_readings]
        next_readings = readings + changes / self.history.readings(self.units.inputs.std)
        plant = inputs[:, -context.shape[1] : -1]
        present = concatenate([readings, next_readings, last_changes, changes / self.units.change])
        action_and_move = inputs[:, self.history.n_remembered :][:, : 2 * actions.shape[1]]
        effort = concatenate(
            [action_and_move, READING_GAIN * readings * (1 - self.units.is_driven), plant]
        )
        outputs = _run(self.weights.of_readings, concatenate([READING_GAIN * present, plant]))
        outputs += _run(self.weights.of_effort, effort)
        cost_logits, log_costs = jnp.split(outputs[:, 2:], 2, axis=1)
        return Outcomes(
            reward=outputs[:, :1],
            cost_logits=LOGIT_GAIN * cost_logits + FIRST_COST_LOGIT,
            log_costs=log_costs,
            end_logit=outputs[:, 1:2] + FIRST_END_LOGIT,
        )

    def _inputs(self, states: Array, actions: Array, context: Array) -> Array:
        inputs = _raw_inputs(self.history, states, actions, context)
        return self.units.inputs.standardize(inputs).clip(-INPUT_LIMIT, INPUT_LIMIT)


def new_model(history: History, steps: Steps, random: np.random.Generator) -> Model:
    """:param steps: Rows, which set the units."""
    inputs = Scale.of(_raw_inputs(history, steps.states, steps.actions, steps.context))
    n_readings = history.memory.n_observed
    n_actions = history.memory.n_actions
    n_context = steps.context.shape[1]
    n_outcomes = 2 + 2 * steps.costs.shape[1]
    actions = inputs.std[history.memory.actions_at : history.n_remembered + n_actions]
    actions[:] = np.maximum(actions, LEAST_ACTION_STD)
    inputs.std[-n_context:] = 1
    weights = Weights(
        linear=_new_network(random, len(inputs.std), n_readings),
        nonlinear=_new_network(random, len(inputs.std), DYNAMICS_WIDTH, DYNAMICS_WIDTH, n_readings),
        of_readings=_new_network(
            random, 4 * n_readings + n_context - 1, OUTCOME_WIDTH, OUTCOME_WIDTH, n_outcomes
        ),
        of_effort=_new_network(
            random,
            2 * n_actions + n_readings + n_context - 1,
            EFFORT_WIDTH,
            EFFORT_WIDTH,
            n_outcomes,
        ),
    )
    units = Units(
        inputs=inputs,
        state=steps.states.std(0),
        change=np.sqrt((steps.changes**2).mean(0)) + 1e-12,
        reward=Scale.of(steps.rewards),
        is_driven=np.zeros(n_readings, np.float32),
    )
    return Model(history, weights, units)


def _raw_inputs(history: History, states: Array, actions: Array, context: Array) -> Array:
    moves = concatenate([actions] * len(CHAIN)) - history.past_actions(states, actions)
    return concatenate([states[:, : history.n_remembered], actions, moves, context])


def _new_network(random: np.random.Generator, *sizes: int) -> Network:
    """Its outputs start near zero."""
    matrices = [random.normal(0, rows**-0.5, (rows, columns)) for rows, columns in pairwise(sizes)]
    layers = [np.pad(matrix, ((0, 1), (0, 0))) for matrix in matrices]
    layers[-1] *= 0.01
    return [layer.astype(np.float32) for layer in layers]


def _run(network: Network, x: Array) -> Array:
    for layer in network[:-1]:
        x = x @ layer[:-1] + layer[-1]
        x = 0.5 * (x + jnp.sqrt(x * x + 1))  # a smooth ReLU, since the policy learns from its slope
    return x @ network[-1][:-1] + network[-1][-1]
