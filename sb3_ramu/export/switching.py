"""Runs the switch of an exported C file between its policy and a fallback, so that the whole can be swept."""

import ctypes
from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_ramu.common.utils.files import PathLike
from sb3_ramu.common.utils.validation import InputError, check_integer
from sb3_ramu.export.c_files import switch_source
from sb3_ramu.plant.controllers import check_controller, copy_of, reset_of
from sb3_ramu.plant.exported import CController, opened

_RECORDED = (
    "uncertainty",
    "cost_budget",
    "is_budget_stated",
    "cost_key",
    "missing_cost",
    "episode_length",
    "trained_on",
    "needed_wrappers",
)
_SHIM = """
int switch_bytes(void) {{ return (int)sizeof({name}_switch); }}
int is_falling_back({name}_switch *loop) {{ return loop->is_falling_back; }}
"""


def with_fallback(
    path: PathLike, fallback: Any, resume_after: int = 10, take_over_at: int = 0
) -> "Switched":
    """A controller that runs `NAME_control` of an exported .c file, with `fallback` as the user's own controller.

    The fallback is run at every step. While the policy drives, its `track(observation, action)` is then called, if it has one.

    :param fallback: A callable from one observation to one action, such as your PID
    :param resume_after: The steps in a row with a status of 0 after which the policy drives again
    :param take_over_at: The step of each episode until which the fallback drives in any case
    """
    pilot = opened(path)
    fallback = check_controller(fallback)
    if not isinstance(pilot, CController) or pilot.format_version < 2:
        raise InputError(f"{path} cannot track another controller. Export the model again, as C.")
    if not callable(fallback) or pilot.held_wrappers:
        raise InputError(
            "The fallback must be a callable, and the file must hold no wrapper, so that both see one signal."
        )
    resume_after = check_integer("resume_after", resume_after, 0, 2**30)
    take_over_at = check_integer("take_over_at", take_over_at, 0, 2**30)
    return Switched(_Switch(pilot, take_over_at, resume_after), fallback)


class _Switch:
    """The compiled functions. They keep no state, so copies of a controller share them."""

    def __init__(self, pilot: CController, take_over_at: int, resume_after: int) -> None:
        self.pilot = pilot
        self._waits = take_over_at, resume_after
        source = _SHIM.format(name=pilot.c_name)
        if pilot.format_version == 2:
            size = int(np.prod(pilot.action_space.shape or ()))
            is_discrete = not isinstance(pilot.action_space, spaces.Box)
            source = f"#define SWITCH_N_ACTIONS {size}\n{switch_source(pilot.c_name, is_discrete)}{source}"
        self._library = pilot.compiled_with(source)
        self._control = getattr(self._library, f"{pilot.c_name}_control")

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Switch":
        return self

    def __reduce__(self) -> Any:
        return type(self), (self.pilot, *self._waits)

    def begin(self) -> np.ndarray:
        loop = np.zeros(self._library.switch_bytes(), np.uint8)
        getattr(self._library, f"{self.pilot.c_name}_begin")(
            loop.ctypes, *map(ctypes.c_long, self._waits)
        )
        return loop

    def control(
        self, loop: np.ndarray, observation: Any, fallback_action: Any
    ) -> tuple[np.ndarray, bool]:
        """The action, and whether the fallback drives."""
        action = np.zeros(self.pilot.action_space.shape or (), np.float32)
        fallback = np.array(fallback_action, np.float32).reshape(action.shape)
        self._control(
            loop.ctypes, self.pilot.rows_of(observation, 1).ctypes, fallback.ctypes, action.ctypes
        )
        return action, bool(self._library.is_falling_back(loop.ctypes))


class Switched:
    """`is_falling_back` says which of the two gave the last action."""

    def __init__(self, switch: _Switch, fallback: Any) -> None:
        vars(self).update(
            {name: value for name, value in vars(switch.pilot).items() if name in _RECORDED}
        )
        self._switch = switch
        self._given = fallback
        self.reset()

    def reset(self) -> None:
        self._loop = self._switch.begin()
        self.is_falling_back = False
        self._fallback = copy_of(self._given) or self._given
        reset = reset_of(self._fallback)
        if reset is not None:
            reset()

    def __call__(self, observation: Any) -> np.ndarray:
        action, self.is_falling_back = self._switch.control(
            self._loop, observation, self._fallback(observation)
        )
        if not self.is_falling_back and hasattr(self._fallback, "track"):
            self._fallback.track(observation, action)
        return action
