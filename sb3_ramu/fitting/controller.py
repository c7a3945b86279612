"""A copy of the controller that wrote the log, fitted as the plant is."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_ramu.common.data.actions import actions_of
from sb3_ramu.fitting.dynamics import inputs_of
from sb3_ramu.fitting.record import Record
from sb3_ramu.fitting.regression import Regression, least_order

MOST_ORDER = 16
JITTER = 0.01


@dataclass(frozen=True)
class Law:
    """
    :param first: An episode's first action, from its first observation and a constant.
    :param surprises: For each step held back, how far its action was from the law's.
    """

    order: int
    action: Regression
    first: np.ndarray
    surprises: np.ndarray

    @classmethod
    def fit(cls, record: Record) -> "Law":
        def inputs(rows: np.ndarray, order: int) -> np.ndarray:
            history = record.history(rows, order + 1)
            # Each observation, with the action that led to it.
            history[:, :-1, n:] = history[:, 1:, n:].copy()
            history[..., n:] *= order > 0
            return inputs_of(history[:, :-1])

        n = record.observations.shape[1]
        starts = record.windows[:, 0]
        held = record.rows(held_back=True)
        # An episode's first action has none before it.
        rows = np.flatnonzero(record.firsts < np.arange(len(record)))
        actions = record.actions[rows]
        held = np.flatnonzero(np.isin(rows, held))
        order = least_order(
            lambda chosen, order: inputs(rows[chosen], order), actions, held, MOST_ORDER
        )
        # A little noise keeps the law from leaning on small differences between inputs that are nearly alike.
        known = inputs(rows, order)
        known += (
            JITTER
            * known.std(0)
            * np.random.default_rng(0).standard_normal(known.shape, np.float32)
        )
        action = Regression.fit(
            known,
            actions,
            held,
            (1 + (order > 0)) * (n + actions.shape[1]),
            np.ones((1, len(rows))),
        )
        seen = np.c_[record.observations[starts], np.ones(len(starts))].astype(float)
        first = np.linalg.lstsq(seen, record.actions[starts], rcond=None)[0]
        return cls(
            order, action, first, actions[held] - action(inputs(rows[held], order)).clip(-1, 1)
        )


class LoggedController:
    """It acts as the log's controller did, less any test signal."""

    def __init__(
        self, law: Law, observation_space: spaces.Space, action_space: spaces.Space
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
        if self._history is not None:
            self._history[0] = np.append(seen, self._history[0, len(seen) :] * (law.order > 0))
            wanted = law.action(inputs_of(self._history))
        else:
            wanted = (
                np.append(seen, 1) @ law.first
                if law.order
                else law.action(np.append(seen, np.zeros(kind.width)))
            )
        action = kind.nearest(wanted[None])
        row = np.append(seen, kind.to_rows(kind.from_env(action)))
        self._history = (
            np.tile(row, (1 + law.order, 1))
            if self._history is None
            else np.vstack([row, self._history[:-1]])
        )
        return action[0]
