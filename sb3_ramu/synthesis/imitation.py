"""Fits a law to what the baseline would do in each state."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sb3_ramu.common.networks.primitives import Array
from sb3_ramu.identification.fitting import soft_abs
from sb3_ramu.identification.history import History
from sb3_ramu.identification.model import LEAST_ACTION_STD
from sb3_ramu.identification.records import Scale
from sb3_ramu.identification.soap import Soap
from sb3_ramu.synthesis.collection import Episodes
from sb3_ramu.synthesis.law import Law

BATCH_SIZE = 128
LEARNING_RATE = 3e-3
ROTATION_PERIOD = 50
KNEE = 0.001  # an error counts by its size beyond this. Actions run from -1 to 1
MOVE_WEIGHT = 2  # of an error in the move from the step before. Without it the copy is rough
EXACT_MISFIT = 1e-4
HELD = 0.01  # a move that falls this far short of the linear law's was held back
CLEARANCE = 0.1  # between an override and a move that it did not hold
OVERRIDE_MISFIT = 0.9  # times that without overrides


@dataclass(frozen=True)
class Copy:
    """:param follows_itself: The baseline moves on from its own last action, and not from the one that was applied."""

    law: Law
    follows_itself: bool = False
    misfit: float = np.inf


class Imitation:
    """
    :param choices: How many there are in each group of discrete actions. It is empty for continuous ones.
    :param n_updates: For each fit.
    """

    def __init__(
        self,
        history: History,
        choices: tuple[int, ...],
        n_updates: int,
        random: np.random.Generator,
    ) -> None:
        self.lessons: list[Episodes] = []
        self.n_fits = 0
        self._history = history
        self._choices = choices
        self._n_updates = n_updates
        self._random = random

    def first_copy(self, untrained: Law) -> Copy:
        states = np.concatenate([episodes.steps.real().states for episodes in self.lessons])
        scale = Scale.of(states[:, : untrained.mlp.n_inputs])
        of_actions = scale.std[self._history.memory.actions_at :]
        of_actions[:] = np.maximum(of_actions, LEAST_ACTION_STD)
        law = replace(untrained, scale=scale)
        # A PID keeps its own integral, or reads back the actuator. A regulator copies either exactly, if it is told which.
        copies = [
            self.fit(Copy(law, follows_itself)) for follows_itself in {False, law.is_regulator}
        ]
        return min(copies, key=lambda copy: copy.misfit)

    def with_overrides_if_needed(self, copy: Copy) -> Copy:
        """A regulator gets overrides if they explain the baseline clearly better, as when that has a selector."""
        structure = copy.law.structure
        if (
            structure is None
            or not 0 < len(structure.errors) < structure.memory.n_observed
            or copy.misfit < EXACT_MISFIT
        ):
            return copy
        *hidden, last, gains = copy.law.weights
        law = replace(
            copy.law,
            structure=replace(structure, overrides=True),
            weights=[*hidden, 0 * last, gains],
        )
        other = self.fit(self.fit(replace(copy, law=law)))
        return other if other.misfit < OVERRIDE_MISFIT * copy.misfit else copy

    def fit(self, copy: Copy) -> Copy:
        self.n_fits += 1
        law = copy.law
        states = np.concatenate(
            [
                one.labelled_states if copy.follows_itself else one.steps.states
                for one in self.lessons
            ]
        )
        labels = np.concatenate([one.labels for one in self.lessons])
        pieces, times = np.nonzero(
            np.concatenate([one.steps.alive[..., 0] for one in self.lessons])
        )
        optimizer = Soap(law.weights, ROTATION_PERIOD)
        weights = law.weights
        misfits = []
        for share_left in np.linspace(1, 1 / 60, self._n_updates):
            rows = self._random.integers(len(pieces), size=BATCH_SIZE)
            index = np.tile(pieces[rows], 2), np.append(times[rows], np.maximum(times[rows] - 1, 0))
            gradients, misfit = _gradients(
                weights, law, states[index], labels[index], self._choices
            )
            weights = optimizer.step(weights, gradients, share_left * LEARNING_RATE)
            misfits.append(float(misfit))
        return Copy(
            law.with_weights(weights),
            copy.follows_itself,
            float(np.mean(misfits[-self._n_updates // 5 :])),
        )


@partial(jax.jit, static_argnames="choices")
@partial(jax.grad, has_aux=True)
def _gradients(
    weights: list[Array], law: Law, states: Array, labels: Array, choices: tuple[int, ...]
) -> Any:
    law = law.with_weights(weights)
    if choices:
        logits = jnp.split(law.outputs(states), np.cumsum(choices)[:-1], axis=1)
        misfit = (
            -(labels * jnp.hstack([jax.nn.log_softmax(group) for group in logits])).sum(1).mean()
        )
        return misfit, misfit
    misfit = _misfit(law.wanted(states), labels)
    has_overrides = law.structure is not None and law.structure.overrides
    return _override_loss(law, states, labels) if has_overrides else misfit, misfit


def _misfit(wanted: Array, labels: Array) -> Array:
    """The second half of the rows are the steps before those of the first."""
    errors = jnp.where(wanted * jnp.trunc(labels) > 1, 0, wanted - labels)  # past a bound is on it
    now, before = jnp.split(errors, 2)
    return (soft_abs(now, KNEE) - KNEE + MOVE_WEIGHT * (soft_abs(now - before, KNEE) - KNEE)).mean()


def _override_loss(law: Law, states: Array, labels: Array) -> Array:
    """An override that does not act has no slope in the misfit. So it is told to stand at a held move, and clear of others."""
    assert law.structure is not None
    moves = law.moves(states)
    last = law.structure.memory.last_actions(states)
    linear = (last + jax.lax.stop_gradient(moves.linear)).clip(-1, 1) - last
    wanted = labels - last
    loss = jnp.zeros(())
    for sign, override in ((1, moves.highest), (-1, moves.lowest)):
        is_held = sign * (linear - wanted) > HELD
        gap = sign * (override - wanted)
        loss += jnp.where(
            is_held, jnp.abs(gap), jax.nn.relu(-gap) + 0.05 * jax.nn.relu(CLEARANCE - gap)
        ).mean()
    return loss
