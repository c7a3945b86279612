"""An exported controller with a fallback, switched as firmware would switch them, so that the whole can be swept."""

import copy
from typing import Any

import numpy as np

from sb3_ramu.evaluation.running.exported import CController, opened
from sb3_ramu.running.controllers import check_controller, reset_of
from sb3_ramu.utils.files import PathLike
from sb3_ramu.utils.validation import InputError, check_integer

_RECORDED = ("uncertainty", "cost_budget", "cost_key", "missing_cost", "episode_length", "trained_on", "needed_wrappers")


def with_fallback(path: PathLike, fallback: Any, resume_after: int = 10, take_over_at: int = 0) -> "Switched":
    """A controller that runs an exported .c file, and hands over to `fallback` whenever its status is not 0.

    While the fallback drives, the file tracks it. While the file drives, the fallback's `track(observation, action)` is
    called if it has one. Otherwise it is run, and its action is not used.

    :param fallback: A callable from one observation to one action, such as your PID
    :param resume_after: The steps in a row with a status of 0 after which the file drives again
    :param take_over_at: The step of each episode until which the fallback drives in any case
    """
    pilot, fallback = opened(path), check_controller(fallback)
    if not isinstance(pilot, CController) or not pilot.can_track:
        raise InputError(f"{path} cannot track another controller. Export the model again, as C.")
    if not callable(fallback) or pilot.held_wrappers:  # type: ignore[attr-defined]
        raise InputError("The fallback must be a callable, and the file must hold no wrapper, so that both see one signal.")
    return Switched(
        pilot, fallback, check_integer("resume_after", resume_after, 0), check_integer("take_over_at", take_over_at, 0)
    )


class Switched:
    """`is_falling_back` says which of the two gave the last action."""

    def __init__(self, pilot: CController, fallback: Any, resume_after: int, take_over_at: int) -> None:
        vars(self).update({name: getattr(pilot, name) for name in _RECORDED})
        self._pilot, self._given, self._resume_after, self._take_over_at = pilot, fallback, resume_after, take_over_at
        self.reset()

    def __deepcopy__(self, memo: dict[int, Any]) -> "Switched":
        return Switched(self._pilot, self._given, self._resume_after, self._take_over_at)  # it compiles only once

    def reset(self) -> None:
        self._states, self._wait, self.is_falling_back = self._pilot.new_states(1), self._take_over_at, False
        self._fallback = copy.deepcopy(self._given)
        if reset := reset_of(self._fallback):
            reset()

    def __call__(self, observation: Any) -> np.ndarray:
        pilot, states, fallback = self._pilot, self._states.copy(), self._fallback
        rows = pilot.rows_of(observation, 1)
        (action,), (status,) = pilot.advance(states, [False], rows)
        self._wait = max(self._wait, 1 + self._resume_after) if status else self._wait
        self.is_falling_back, self._wait = self._wait > 0, max(self._wait - 1, 0)
        if self.is_falling_back:
            action = np.reshape(fallback(observation), action.shape)
            pilot.advance(self._states, [False], rows, applied=action)
            return action
        self._states = states
        fallback.track(observation, action) if hasattr(fallback, "track") else fallback(observation)
        return action
