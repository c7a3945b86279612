"""What holds a regulator's gains to those that descent starts from."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sb3_ramu.common.networks.primitives import Array
from sb3_ramu.identification.fitting import soft_abs
from sb3_ramu.synthesis.law import Law

LEAST_INTEGRAL = 0.3  # times the first
NO_INTEGRAL = 0.2  # times that of a PI whose integral time is an episode
LEAST_INTEGRAL_MOVE = 0.01  # in an episode, at a typical error. Actions span 2
# Of the reward's worth, for a change of gain that moves an actuator by 1 at a typical reading.
GAIN_PRICE = 0.03
KNEE = 0.003


class Tether(NamedTuple):
    """The arrays have a row for each term, and a column for each actuator.

    :param integrals: For each error, the way in which its integral moves the actuators. A row of zeros leaves that open.
    :param effects: How far a gain of 1 moves an actuator at a typical reading, for the gains that have a price.
    """

    first_gains: Array
    integrals: Array
    effects: Array

    @classmethod
    def of(cls, law: Law, episode_length: float) -> "Tether | None":
        if law.structure is None or not law.is_regulator:
            return None
        errors = list(law.structure.errors)
        memory = law.structure.memory
        gains = law.weights[-1]
        std = law.scale.std
        n_filters = len(memory.time_constants)
        lags = slice(len(errors), len(errors) + n_filters * memory.n_observed)
        effects = np.ones((len(gains), 1), np.float32)
        spreads = np.outer(memory.time_constants, std[: memory.n_observed]).ravel()
        effects[lags, 0] = spreads / std[memory.n_observed : memory.actions_at]

        # With next to no integral action, its way is that of the proportional action, as in a PI.
        proportional = sum(np.split((effects * gains)[lags], n_filters))
        slowest = np.asarray(proportional)[errors] / episode_length
        integrals = gains[: len(errors)]
        sizes = np.linalg.norm([integrals, slowest], axis=2, keepdims=True)
        integrals = np.where(sizes[0] > NO_INTEGRAL * sizes[1], integrals, slowest)
        has_feedback = sizes.max(0) * episode_length > LEAST_INTEGRAL_MOVE
        return cls(gains, np.float32(integrals * has_feedback), effects * law.is_linear)

    def held(self, law: Law) -> Law:
        """An integral that pushes the wrong way can gain in one episode, and run away after it. So its way is fixed."""
        *layers, gains = law.weights
        n_errors = len(self.integrals)
        squares = (self.integrals**2).sum(1, keepdims=True)
        sizes = (gains[:n_errors] * self.integrals).sum(1, keepdims=True) / (squares + 1e-30)
        integrals = sizes.clip(LEAST_INTEGRAL) * self.integrals + (squares == 0) * gains[:n_errors]
        gains = gains.__array_namespace__().concatenate([integrals, gains[n_errors:]])
        return replace(law, weights=[*layers, gains])

    def charge(self, law: Law) -> Array:
        """Lags of one reading are nearly alike, so large gains that cancel would otherwise come free."""
        changes = self.effects * (law.weights[-1] - self.first_gains)
        return GAIN_PRICE * soft_abs(changes, KNEE).sum()
