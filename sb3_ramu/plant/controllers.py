"""One way to ask any controller for actions: an SB3 model, an exported file, or a plain function."""

import copy
import inspect
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from gymnasium import spaces

from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.plant.describing.inspection import seed_generators
from sb3_ramu.plant.seeding import generators_of_controller
from sb3_ramu.policies import RAMUPolicy

NOISE_BLOCK = 128  # steps, drawn at a time


class Batch(NamedTuple):
    """The episodes that a controller runs side by side, one in each row.

    :param seeds: Of each row's episode. It is None where a row runs several in turn.
    """

    action_space: Any
    width: int
    deterministic: bool = True
    has_masks: bool = False
    seeds: Sequence[int] | None = None


class Controller(Protocol):
    """It keeps each row's state. A model that is made of others gives one from its method `controller_for(batch)`."""

    def act(
        self, observations: Any, starts: np.ndarray, rows: Sequence[int], masks: np.ndarray | None
    ) -> np.ndarray:
        """The actions of a batch. Only `rows` are in use, and `starts` marks new episodes."""


def check_controller(model: Any) -> Any:
    """A class stands for its instance."""
    if isinstance(model, type) and not is_model(model):
        try:
            model = model()
        except TypeError as error:
            raise InputError(
                f"The class {model.__name__} cannot be made with no arguments ({error}). Pass an instance."
            ) from None
    if not (is_model(model) or callable(model)):
        raise InputError(
            "A controller is an SB3 model, an exported file, or a function from one observation to one action. "
            f"A {type(model).__name__} cannot be called, and has no predict(observation, state, episode_start)."
        )
    return model


def is_model(model: Any) -> bool:
    """Whether it has SB3's `predict`. A Smith predictor or a Kalman filter may have another method of that name."""
    try:
        inspect.signature(model.predict).bind(
            None, state=None, episode_start=None, deterministic=True
        )
    except (AttributeError, TypeError, ValueError):
        return False
    return not callable(model) or "episode_start" in inspect.signature(model.predict).parameters


def is_ours(model: Any) -> bool:
    is_plain = getattr(getattr(model, "predict", None), "__module__", "").startswith("sb3_ramu.")
    return is_plain and type(getattr(model, "policy", None)) is RAMUPolicy


def controller_for(model: Any, batch: Batch) -> Controller:
    if hasattr(model, "controller_for"):
        return model.controller_for(batch)
    if not is_model(model):
        return _Function(model, batch)
    if (
        batch.seeds is not None
        and is_ours(model)
        and not (batch.deterministic or model.policy.deterministic)
    ):
        return _Sampling(model, batch.seeds)
    return _Model(model, batch)


def reset_of(function: Any) -> Any:
    """Its own, or that of the object whose method it is."""
    return getattr(function, "reset", None) or getattr(
        getattr(function, "__self__", None), "reset", None
    )


def copy_of(function: Any) -> Any:
    """None if it holds what cannot be copied, such as a solver. A plain function is its own copy."""
    try:
        return copy.deepcopy(function)
    except Exception:
        return None


class _Model:
    """Anything with SB3's `predict`."""

    def __init__(self, model: Any, batch: Batch) -> None:
        self._model = model
        self._batch = batch
        self._takes_masks = batch.has_masks and _takes_masks(model.predict)
        self._noise_period = _sde_period(model)
        self._state = None
        self._n_steps = 0

    def act(
        self, observations: Any, starts: np.ndarray, rows: Sequence[int], masks: np.ndarray | None
    ) -> np.ndarray:
        if self._noise_period and (self._n_steps % self._noise_period == 0 or starts.all()):
            self._model.policy.reset_noise(self._batch.width)
        self._n_steps += 1
        options = {"action_masks": masks} if self._takes_masks else {}
        actions, self._state = self._model.predict(
            observations,
            state=self._state,
            episode_start=starts,
            deterministic=self._batch.deterministic,
            **options,
        )
        return actions


class _Sampling:
    """A RAMUSafe that samples its actions. Each episode's noise comes from that episode's seed."""

    def __init__(self, model: Any, seeds: Sequence[int]) -> None:
        model._follow_vec_normalize()
        self._policy = model.policy
        self._generators = [np.random.default_rng([seed, 2]) for seed in seeds]
        self._noise: list[np.ndarray] = []
        self._state = None

    def act(
        self, observations: Any, starts: np.ndarray, rows: Sequence[int], masks: np.ndarray | None
    ) -> np.ndarray:
        if not self._noise:
            shape = (NOISE_BLOCK, self._policy.actions.width)
            self._noise = list(
                np.stack(
                    [random.standard_normal(shape, np.float32) for random in self._generators], 1
                )
            )
        actions, self._state = self._policy.act(
            observations, self._state, starts, False, masks, noise=self._noise.pop()
        )
        return actions


class _Function:
    """A callable from one observation to one action. Each row has a copy of it."""

    def __init__(self, function: Any, batch: Batch) -> None:
        self._function = function
        self._batch = batch
        self._takes_masks = batch.has_masks and _takes_masks(function)
        self._is_random = bool(generators_of_controller(function))
        self._copies: dict[int, Any] = {}

    def act(
        self, observations: Any, starts: np.ndarray, rows: Sequence[int], masks: np.ndarray | None
    ) -> np.ndarray:
        space = self._batch.action_space
        shape = space.shape or ()
        for row in np.flatnonzero(starts).tolist():
            if row in rows:
                self._copies[row] = self._started(row)
        actions = np.zeros((len(starts), *shape))
        for row in rows:
            function = self._copies[row]
            seen = row_of(observations, row)
            if masks is not None and self._takes_masks:
                action = function(seen, action_masks=masks[row])
            else:
                action = function(seen)
            try:
                if getattr(action, "shape", None) != shape:
                    action = np.reshape(np.asarray(action, float), shape)
                actions[row] = action
            except (ValueError, TypeError):
                raise InputError(
                    f"The controller returned {action!r}, and the env takes one action of {space}."
                ) from None
        return _within(space, actions, rows)

    def _started(self, row: int) -> Any:
        """One with a `reset` is used as it is, if it runs alone. Any other starts each episode as a new copy."""
        function = self._function
        if reset_of(function) is None or self._batch.width > 1:
            copied = copy_of(function)
            if copied is None and self._batch.width > 1:
                raise InputError("The controller cannot be copied for several envs. Pass one env.")
            function = function if copied is None else copied
        reset = reset_of(function)
        if reset is not None:
            reset()
        if self._is_random:  # or else each copy would draw the same numbers
            seed = np.random.randint(2**31) if self._batch.seeds is None else self._batch.seeds[row]
            seed_generators(generators_of_controller(function), seed, stream=1)
        return function


def row_of(observations: Any, row: int) -> Any:
    if isinstance(observations, dict):
        return {key: part[row] for key, part in observations.items()}
    return observations[row]


def _within(space: Any, actions: np.ndarray, rows: Sequence[int]) -> np.ndarray:
    if not np.isfinite(actions).all():
        raise InputError(
            f"The controller returned {actions[~np.isfinite(actions)][0]}. Make it return finite actions."
        )
    if isinstance(space, spaces.Box):  # as SB3's predict does, since an actuator has its bounds
        rounded = actions if np.issubdtype(space.dtype, np.floating) else actions.round()
        return rounded.clip(space.low, space.high).astype(space.dtype)
    for row in rows:
        if (actions[row] % 1).any() or actions[row].astype(space.dtype) not in space:
            raise InputError(
                f"The controller returned {actions[row]}, which is no action of {space}."
            )
    return actions.astype(space.dtype)


def _takes_masks(function: Any) -> bool:
    if "action_masks" in inspect.signature(function).parameters:
        return True
    warnings.warn(
        "The env has action_masks(), but this model takes none, so it may choose forbidden actions.",
        stacklevel=2,
    )
    return False


def _sde_period(model: Any) -> float:
    """How often training redrew a gSDE policy's noise. It is 0 for any other."""
    if not getattr(model, "use_sde", False):
        return 0
    frequency = getattr(model, "train_freq", None)
    if frequency is None:
        rollout = model.n_steps
    else:
        rollout = frequency.frequency if frequency.unit.value == "step" else 0
    return min((count for count in (model.sde_sample_freq, rollout) if count > 0), default=np.inf)
