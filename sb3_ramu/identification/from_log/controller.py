"""A linear copy of the controller that wrote the log."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_ramu.common.data.actions import actions_of
from sb3_ramu.identification.from_log.record import Record
from sb3_ramu.identification.from_log.response import Response
from sb3_ramu.identification.from_log.signals import Signals
from sb3_ramu.identification.records import Scale

ORDERS = (0, 1, 2, 4, 8, 16)
MOST_ROWS = 20_000
HELD_BACK_EVERY = 5  # blocks
BLOCK_ROWS = 20
RIDGE = (
    1e-7  # it keeps the law from leaning on small differences between inputs that are nearly alike
)
ALIKE = 1.02  # times the least error
LEAST_FEEDBACK_GAIN = 0.9  # times the error with no readings
LEAST_FREE_SHARE = 0.2


@dataclass(frozen=True)
class LoggedLaw:
    """
    :param taps: Shaped (steps, readings and then actions, actions), with the oldest step first. The last step's action is
        the one that is sought, so its taps are zero.
    :param first: An episode's first action, from its first observation and a constant.
    :param has_feedback: The readings tell clearly more of the next action than the earlier actions do.
    """

    taps: np.ndarray
    constant: np.ndarray
    first: np.ndarray
    has_feedback: bool

    @classmethod
    def fit(cls, record: Record) -> "LoggedLaw":
        rows = np.flatnonzero(record.ages > 0)
        rows = rows[:: -(-len(rows) // MOST_ROWS)]
        width = record.observations.shape[1] + record.actions.shape[1]
        orders = [order for order in ORDERS if order * width < len(rows) / 10]
        fits = [_fit(record, rows, order) for order in orders]
        least = min(error for *_, error in fits)
        taps, constant, error = next(fit for fit in fits if fit[2] <= ALIKE * least)
        blind_error = _fit(record, rows, orders[-1], sees_readings=False)[2]
        starts = record.windows[:, 0]
        scale = Scale.of(record.observations)
        seen = np.c_[scale.standardize(record.observations[starts]), np.ones(len(starts))]
        first = np.linalg.lstsq(seen.astype(float), record.actions[starts], rcond=1e-3)[0]
        first[:-1] /= scale.std[:, None]
        first[-1] -= scale.mean @ first[:-1]
        return cls(taps, constant, first, error < LEAST_FEEDBACK_GAIN * blind_error)

    def feedback(self, signals: Signals) -> Response | None:
        """How its actions depart from the log's, with the model's driven signals."""
        if not self.has_feedback:
            return None
        n_readings = signals.derivation.shape[1]
        n_modelled = len(signals.modelled)
        action_std = signals.scale.std[n_modelled : signals.n_driven]
        through_readings = signals.derivation @ self.taps[:, :n_readings]
        taps = np.zeros((len(self.taps) + 1, *through_readings.shape[1:]))
        taps[1:, :n_modelled] = through_readings[:, :n_modelled]
        # A reading shows the action before it.
        taps[:-1, n_modelled:] = through_readings[:, n_modelled:]
        taps[1:, n_modelled:] += self.taps[:, n_readings + signals.actuators] * action_std[:, None]
        return Response(taps[..., signals.actuators] / action_std, None, np.zeros(0))


def _fit(
    record: Record, rows: np.ndarray, order: int, sees_readings: bool = True
) -> tuple[np.ndarray, np.ndarray, float]:
    """The taps, the constant, and the mean size of the error on steps held back."""
    earlier = record.earlier(rows, np.arange(order, -1, -1))
    inputs = np.dstack([record.observations[earlier] * sees_readings, record.actions[earlier]])
    inputs[:, -1, record.observations.shape[1] :] = 0
    flat = inputs.reshape(len(rows), -1).astype(float)
    std = Scale.of(flat).std
    known = np.c_[(flat - flat.mean(0)) / std, np.ones(len(rows))]
    is_held = np.arange(len(rows)) // BLOCK_ROWS % HELD_BACK_EVERY == 1
    targets = record.actions[rows]
    weights = np.zeros((known.shape[1], targets.shape[1]))
    for column, target in enumerate(targets.T):
        is_free = np.abs(target) < 1  # on a bound, the action does not show what the law wanted
        is_used = ~is_held & (is_free | (is_free.mean() < LEAST_FREE_SHARE) | (target.min() == 0))
        used = known[is_used]
        squares = used.T @ used + RIDGE * len(rows) * np.eye(len(weights))
        weights[:, column] = np.linalg.solve(squares, used.T @ target[is_used])
    error = np.abs((known[is_held] @ weights).clip(-1, 1) - targets[is_held]).mean()
    taps = weights[:-1] / std[:, None]
    return taps.reshape(*inputs.shape[1:], -1), weights[-1] - flat.mean(0) @ taps, error + 1e-5


class LoggedController:
    """It acts as the log's controller did, less any test signal."""

    def __init__(
        self, law: LoggedLaw, observation_space: spaces.Space, action_space: spaces.Space
    ) -> None:
        self._law = law
        self._space = observation_space
        self._actions = actions_of(action_space)
        self.reset()

    def reset(self) -> None:
        self._history: np.ndarray | None = None

    def __call__(self, observation: Any) -> Any:
        law = self._law
        kind = self._actions
        seen = np.asarray(spaces.flatten(self._space, observation), float)
        is_first = self._history is None
        row = np.append(seen, np.zeros(kind.width))
        if self._history is None:
            self._history = np.tile(row, (len(law.taps), 1))
        self._history = np.vstack([self._history[1:], row])
        wanted = np.tensordot(self._history, law.taps, 2) + law.constant
        if is_first and len(law.taps) > 1:
            wanted = np.append(seen, 1) @ law.first
        action = kind.nearest(wanted[None])
        steps = slice(None) if is_first else -1
        self._history[steps, len(seen) :] = kind.to_rows(kind.from_env(action))[0]
        return action[0]
