"""Fits the model to single steps, and to twins.

Twins are two episodes with one seed, of which one is dithered. Given the calm one's residuals, the model must retrace the
dithered one for many steps. The noise cancels, so this teaches the plant's response itself. A model that is fitted to single
steps alone has tiny errors, and yet promises what the plant does not do.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sb3_ramu.common.networks.primitives import Array
from sb3_ramu.identification.history import History
from sb3_ramu.identification.model import Model, Network, Weights, new_model
from sb3_ramu.identification.records import Steps, joined
from sb3_ramu.identification.simulation import over_rows, residuals, simulate
from sb3_ramu.identification.soap import Soap

N_ROWS = 256  # in a batch. Half are from the latest data
N_WINDOWS = 12  # of twins, in a batch
WINDOW_STEPS = 24
LEARNING_RATE = 3e-3
ROTATION_PERIOD = 50
INPUT_PRICE = 0.01  # so that a network drops the inputs that only happen to go with its target
EVENT_WEIGHT = 10  # of whether a step costs, or ends its episode
# An error counts by its size beyond this, so that a jump of a set point does not swamp the rest.
KNEE = 0.003
MOST_GRADIENT = 1e5  # only against overflow. A tighter cap would hide the model's slow errors
ACTION_UNIT = 0.1  # of an error in a retraced action

Feedback = Callable[[Array], Array]  # a jax.tree_util.Partial from states to actions


class Identification:
    """Holds all the steps so far, and the model that is fitted to them.

    :param sample: Sets the model's units. It is not among the steps until it is added.
    :param usual_cost: A step's cost is taken to be about this, until one has been seen.
    """

    def __init__(
        self, history: History, sample: Steps, usual_cost: np.ndarray, random: np.random.Generator
    ) -> None:
        self._random = random
        self._usual_cost = usual_cost
        self._steps = sample.at(slice(0))
        self._twins = np.zeros((2, 0), int)  # pieces
        self._n_fitted = 0
        self.model = new_model(history, sample.real(), random)
        self._optimizer = Soap(self.model.weights, ROTATION_PERIOD)

    def add(self, steps: Steps) -> None:
        self._steps = joined([self._steps, steps])

    def add_twins(self, calm: Steps, dithered: Steps, pairs: np.ndarray) -> None:
        """:param pairs: Two rows, with the pieces of each that cover the same time of the same seed."""
        first_pieces = len(self._steps.alive) + np.array([[0], [len(calm.alive)]])
        self._twins = np.hstack([self._twins, first_pieces + pairs])
        self._steps = joined([self._steps, calm, dithered])
        calm = calm.at(pairs[0])
        dithered = dithered.at(pairs[1])
        differs = ((calm.changes != dithered.changes) * calm.alive * dithered.alive).any((0, 1))
        units = self.model.units
        self.model = replace(
            self.model, units=units._replace(is_driven=np.maximum(units.is_driven, differs))
        )

    def fit(self, feedback: Feedback, n_updates: int) -> Model:
        """:param feedback: Any controller that holds the plant. It keeps a retraced episode near the real one."""
        self._widen_units()
        pieces, times = np.nonzero(self._steps.alive[..., 0])
        first_new = min(int(np.searchsorted(pieces, self._n_fitted)), len(pieces) - 1)
        self._n_fitted = len(self._steps.alive)
        weights = self.model.weights
        for rate in np.linspace(LEARNING_RATE, LEARNING_RATE / 60, n_updates):
            any_rows = self._random.integers(len(pieces), size=N_ROWS // 2)
            new_rows = self._random.integers(first_new, len(pieces), N_ROWS // 2)
            rows = np.append(any_rows, new_rows)
            steps = self._steps.at((pieces[rows], times[rows]))
            gradients = _gradients(weights, self.model, feedback, steps, *self._windows())
            weights = self._optimizer.step(weights, gradients, rate)
        self.model = replace(self.model, weights=weights)
        return self.model

    def _windows(self) -> tuple[Steps, Steps]:
        """The same stretch of time in both twins, shaped (steps, windows, numbers). An episode's start comes often."""
        calm, dithered = self._twins[:, self._random.integers(self._twins.shape[1], size=N_WINDOWS)]
        width = min(WINDOW_STEPS, self._steps.alive.shape[1])
        lengths = (self._steps.alive[calm] * self._steps.alive[dithered]).sum((1, 2)).astype(int)
        starts = self._random.integers(-width // 2, np.maximum(lengths - width, 0) + 1).clip(0)
        times = starts + np.arange(width)[:, None]
        return self._steps.at((calm, times)), self._steps.at((dithered, times))

    def _widen_units(self) -> None:
        is_alive = self._steps.alive[..., 0] > 0
        readings = self.model.history.readings(self._steps.states)[is_alive]
        room = np.ptp(readings, axis=0) / 2
        costs = self._steps.costs[is_alive]
        floor = costs.min(0, initial=0)
        n_costly = (costs > floor).sum(0)
        units = self.model.units._replace(
            reading_bounds=np.array([readings.min(0) - room, readings.max(0) + room]),
            cost=np.where(
                n_costly, (costs - floor).sum(0) / np.maximum(n_costly, 1), self._usual_cost
            ).astype(np.float32),
            cost_floor=floor,
            costly_share=np.float32(n_costly / len(costs)),
            can_end=self._steps.ends.max(),
        )
        self.model = replace(self.model, units=units)


@jax.jit
@jax.grad
def _gradients(
    weights: Weights, model: Model, feedback: Feedback, steps: Steps, calm: Steps, dithered: Steps
) -> Any:
    model = replace(model, weights=weights)
    return (
        _step_loss(model, steps)
        + _twin_loss(model, feedback, calm, dithered)
        + INPUT_PRICE * _complexity(weights)
    )


def _step_loss(model: Model, steps: Steps) -> Array:
    """Each error counts by its logarithm, as in a likelihood whose spread is not known."""
    units = model.units
    errors = (
        model.changes(steps.states, steps.actions, steps.context) - steps.changes
    ) / units.change
    of_changes = jnp.log(soft_abs(errors, KNEE).mean(0)).sum()

    outcomes = model.outcomes(steps.states, steps.actions, steps.context, steps.changes)
    of_reward = jnp.log(
        soft_abs(outcomes.reward - units.reward.standardize(steps.rewards), KNEE).mean()
    )
    costs = (steps.costs - units.cost_floor) / units.cost
    of_events = _cross_entropy(outcomes.cost_logits, costs > 0) + _cross_entropy(
        outcomes.end_logit, steps.ends
    )
    size_errors = (costs > 0) * soft_abs(outcomes.log_costs - jnp.log(costs + 1e-3), KNEE)
    of_sizes = (
        units.costly_share * jnp.log(size_errors.sum(0) / ((costs > 0).sum(0) + 1) + KNEE)
    ).sum()
    return of_changes + of_reward + EVENT_WEIGHT * of_events + of_sizes


def _twin_loss(model: Model, feedback: Feedback, calm: Steps, dithered: Steps) -> Array:
    """It runs in closed loop, since an unstable plant cannot be retraced otherwise."""

    def act(states: Array, offsets: Array) -> tuple[Array, Array]:
        wanted = feedback(states) + offsets
        return wanted.clip(-1, 1), wanted

    # While the model is right, these offsets give the real actions.
    offsets = dithered.actions - over_rows(feedback, dithered.states)
    retraced = simulate(
        model,
        act,
        dithered.states[0],
        dithered.context,
        residuals(model, calm),
        offsets,
        MOST_GRADIENT,
    )
    of_readings = jnp.cumsum(retraced.changes - dithered.changes, 0) / model.units.change
    # Feedback moves a slow error to these.
    of_actions = (retraced.actions - dithered.actions) / ACTION_UNIT
    errors = soft_abs(jnp.dstack([of_readings, of_actions]), KNEE)
    return jnp.log((calm.alive * dithered.alive * errors).mean((0, 1)) + 1e-6).sum()


def _complexity(weights: Weights) -> Array:
    n_readings = weights.linear[0].shape[1]
    of_dynamics = n_readings**0.5 * _inputs_used(weights.linear, weights.nonlinear)
    of_outcomes = 3 * (_inputs_used(weights.of_readings) + _inputs_used(weights.of_effort))
    of_later_layers = sum(
        (layer**2).sum() for layer in weights.nonlinear[1:] + weights.of_readings[1:]
    )
    return of_dynamics + of_outcomes + 0.01 * of_later_layers


def _inputs_used(*networks: Network) -> Array:
    """A smooth count."""
    squares = sum((network[0][:-1] ** 2).sum(1) for network in networks)
    return jnp.log1p(10 * jnp.sqrt(squares + 1e-6)).sum()


def _cross_entropy(logits: Array, events: Array) -> Array:
    return (jax.nn.softplus(logits) - logits * events).mean(0).sum()


def soft_abs(x: Array, knee: float) -> Array:
    return jnp.sqrt(x * x + knee**2)
