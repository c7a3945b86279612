"""Checks that a controller's actions follow from its own episode's readings alone, by showing it some episodes again."""

import pickle
import random
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm

from sb3_ramu.common.utils.randomness import seeded
from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.plant.controllers import (
    Batch,
    controller_for,
    copy_of,
    is_model,
    is_ours,
    reset_of,
    row_of,
)
from sb3_ramu.plant.seeding import generators_of_controller

N_RECORDED = 2  # episodes
MOST_RECORDED_STEPS = 2000
TOLERANCE = 1e-4  # of an action's range, for a solver that starts from its last solution
WATCHED_STEPS = 10  # for calls of the clock
PAUSES = {1: 0.02, 3: 0.02, 5: 1.1}  # seconds before these steps, for a controller that calls it
_CLOCKS = {
    "time",
    "monotonic",
    "perf_counter",
    "time_ns",
    "monotonic_ns",
    "perf_counter_ns",
    "now",
    "utcnow",
}

_READS_CLOCK = (
    "The controller's actions depend on the wall clock, and a simulation does not run in real time. Give it the sampling "
    "period in place of the clock, as in simple-pid's pid(value, dt=...) with sample_time=None."
)
_KEEPS_STATE = (
    "The controller gave other actions for the same readings in a new episode. So it keeps a state that is not reset, or "
    "it reads something other than the observation. Pass the object that holds the state, and not a function around it, "
    "or give it a reset() that clears all of that state."
)
_SHARES_STATE = (
    "The controller's copies share a state, so it cannot drive several envs at once. Pass one env."
)


class Step(NamedTuple):
    observation: Any
    mask: np.ndarray | None
    action: np.ndarray


def is_trusted(model: Any) -> bool:
    """Whether its state is known to be only what `predict` returns."""
    module = getattr(getattr(model, "predict", None), "__module__", "")
    is_library = module.startswith(("sb3_ramu.", "stable_baselines3.", "sb3_contrib."))
    return is_library and is_model(model)


class Recorder:
    """A model that notes what another is shown in its first row, and what it does there, for the first few episodes."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self.episodes: list[list[Step]] = []
        self._is_recording = True

    def controller_for(self, batch: Batch) -> "Recorder":
        self._batch = batch
        self._controller = controller_for(self.model, batch)
        return self

    def act(
        self, observations: Any, starts: np.ndarray, rows: Sequence[int], masks: np.ndarray | None
    ) -> np.ndarray:
        if starts[0] and 0 in rows:
            self._is_recording = len(self.episodes) < N_RECORDED
            self.episodes += [[]] * self._is_recording
        if not (self._is_recording and 0 in rows and len(self.episodes[-1]) < MOST_RECORDED_STEPS):
            return self._controller.act(observations, starts, rows, masks)
        observation = deepcopy(row_of(observations, 0))
        actions = self._controller.act(observations, starts, rows, masks)
        self.episodes[-1].append(
            Step(observation, None if masks is None else masks[0], np.array(actions[0]))
        )
        return actions

    def check(self) -> None:
        """Refuse a controller whose actions in an episode depend on the clock, on the episodes before, or on anything else."""
        first = self.episodes[0]
        last = self.episodes[-1]
        with _watching_the_clock() as clock_calls:
            self._replay([first[:WATCHED_STEPS]])
        with seeded(0):
            untouched = _global_randomness()
            once = self._replay([first], reseeds=False)
            is_random = untouched != _global_randomness() or bool(
                generators_of_controller(self.model)
            )
        self._replay([last])
        again = self._replay([first], PAUSES if clock_calls else {})
        applied = np.array([step.action for step in first])
        repeats = self._agree(once, again)
        if repeats and self._batch.width > 1 and not is_random and not self.can_run_side_by_side():
            raise InputError(_SHARES_STATE)
        if not repeats or not (is_random or self._agree(once, applied)):
            raise InputError(_READS_CLOCK if clock_calls else _KEEPS_STATE)
        self._expected = once

    def check_again(self) -> None:
        """After many episodes, since a state such as a latched alarm may be set only in a rare one."""
        if not self._agree(self._replay(self.episodes[:1]), self._expected):
            raise InputError(_KEEPS_STATE)

    def can_run_side_by_side(self) -> bool:
        if not is_model(self.model):
            copied = copy_of(self.model)
            if copied is None or (copied is self.model and reset_of(copied) is not None):
                return False
        first = self.episodes[0]
        last = self.episodes[-1]
        # The other row gets another episode, backward, so that a state which they share gets other readings.
        other = [last[-1 - step % len(last)] for step in range(len(first))]
        try:
            return self._agree(self._replay([first, other]), self._replay([first]))
        except Exception:  # whatever a batch runs into
            return False

    def _replay(
        self,
        episodes: list[list[Step]],
        pauses: dict[int, float] | None = None,
        reseeds: bool = True,
    ) -> np.ndarray:
        """The actions in the first of these episodes, which run side by side."""
        if reseeds:
            with seeded(0):
                return self._replay(episodes, pauses, reseeds=False)
        width = len(episodes)
        controller = controller_for(
            self.model, self._batch._replace(width=width, seeds=range(width))
        )
        actions = []
        for index, steps in enumerate(zip(*episodes, strict=True)):
            if pauses and index in pauses:
                time.sleep(pauses[index])
            observations = _stacked([step.observation for step in steps])
            masks = None if steps[0].mask is None else _stacked([step.mask for step in steps])
            actions.append(
                np.array(
                    controller.act(observations, np.full(width, index == 0), range(width), masks)[0]
                )
            )
        return np.array(actions)

    def _agree(self, first: np.ndarray, second: np.ndarray) -> bool:
        space = self._batch.action_space
        gaps = np.abs(first.astype(float) - second.astype(float))
        if not isinstance(space, spaces.Box):
            return not gaps.any()
        # Bounds may be far off, or absent.
        spans = np.minimum(space.high.astype(float) - space.low, 1e3 * np.abs(first).max())
        return bool((gaps <= TOLERANCE * spans).all())


def runs_side_by_side(model: Any, deterministic: bool) -> bool:
    """For a trusted model: whether its actions in one episode are the same whichever others share its batch."""
    if isinstance(model, BaseAlgorithm):
        return deterministic or is_ours(model)
    return deterministic or getattr(model, "is_deterministic", False)


def _stacked(rows: list[Any]) -> Any:
    if isinstance(rows[0], dict):
        return {key: np.array([row[key] for row in rows]) for key in rows[0]}
    return np.array(rows)


def _global_randomness() -> bytes:
    import torch as th

    return pickle.dumps(
        (random.getstate(), np.random.get_state(), th.get_rng_state().numpy().tobytes())
    )


@contextmanager
def _watching_the_clock() -> Iterator[list[str]]:
    """A profiler sees such a call, under whatever name the controller keeps the function."""
    calls = []

    def note(frame: Any, event: str, function: Any) -> None:
        if event == "c_call" and getattr(function, "__name__", "") in _CLOCKS:
            calls.append(function.__name__)

    earlier = sys.getprofile()
    if earlier is not None:  # another profiler may not survive being put back
        yield ["unknown"]
        return
    sys.setprofile(note)
    try:
        yield calls
    finally:
        sys.setprofile(None)
