"""The plant's next observation, from its last few observations and actions: an ARX model with a small network."""

from dataclasses import dataclass

import numpy as np

from sb3_ramu.fitting.record import Record
from sb3_ramu.fitting.regression import Regression, least_order

N_MEMBERS = 5
# A combination of the features whose usual step is under this share of theirs is a set point or the like.
STILL = 1e-3


@dataclass(frozen=True)
class Dynamics:
    """
    :param order: How many earlier steps it reads, which is also the longest dead time that it can show.
    :param residuals: For each member and each logged step, what it did not predict: noise, loads and set points.
    :param free: The projection onto the changes of the observation that an action can cause.
    """

    order: int
    step: Regression
    residuals: np.ndarray
    free: np.ndarray

    @classmethod
    def fit(
        cls, record: Record, is_exogenous: np.ndarray, random: np.random.Generator
    ) -> "Dynamics":
        changes = record.following.astype(float) - record.observations
        held = record.rows(held_back=True)
        free = _free_changes(changes, is_exogenous)
        length = int(np.median(np.diff(record.windows)))
        targets = changes @ free
        width = changes.shape[1] + record.actions.shape[1]
        order = least_order(
            lambda rows, order: inputs_of(record.history(rows, order)), targets, held, length // 4
        )
        blocks = np.arange(len(record)) // length
        # A bootstrap that leaves nothing quite out.
        counts = random.poisson(1, (N_MEMBERS, blocks[-1] + 1))[:, blocks] + 0.1
        inputs = inputs_of(record.history(np.arange(len(record)), order))
        step = Regression.fit(inputs, targets, held, width, counts).projected(free)
        return cls(
            order,
            step,
            np.array([changes - step(inputs, member) for member in range(N_MEMBERS)]),
            free,
        )

    def change(self, history: np.ndarray, member: int) -> np.ndarray:
        """Of the observation, with no residual. `history` is as `Record.history` gives it, for one step or many."""
        return self.step(inputs_of(history), member)


def inputs_of(history: np.ndarray) -> np.ndarray:
    """The present, and each earlier step's change. Changes are far less alike than the values are."""
    found = history.copy()
    found[..., 1:, :] = history[..., :-1, :] - history[..., 1:, :]
    return found.reshape(*history.shape[:-2], -1)


def _free_changes(changes: np.ndarray, is_exogenous: np.ndarray) -> np.ndarray:
    """A set point nearly always stands still, as does the sum of a reading and its error. The fit must not move them."""
    size = np.quantile(np.abs(changes), 0.9, axis=0)
    is_free = ~is_exogenous & (size > 0)
    shares = changes[:, is_free] / size[is_free]
    free = np.zeros((len(size),) * 2)
    if is_free.any():
        usual = shares
        for _ in range(3):  # the steps on which such a combination jumps drop out
            axes = np.linalg.eigh(usual.T @ usual)[1]
            distances = (np.abs(shares @ axes) / ((usual @ axes).std(0) + 1e-9)).max(1)
            usual = shares[distances <= np.quantile(distances, 0.9)]
        moving = axes[:, np.quantile(np.abs(shares @ axes), 0.9, axis=0) > STILL]
        free[np.ix_(is_free, is_free)] = moving @ moving.T * size[is_free] / size[is_free, None]
    return free
