"""The fitted plant, as a Gymnasium env."""

import pickle
from collections.abc import Callable
from dataclasses import asdict, dataclass, fields
from functools import cached_property, partial
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np
from gymnasium import spaces

from sb3_ramu.common.data.actions import actions_of
from sb3_ramu.common.saving.pickling import unpickle
from sb3_ramu.common.utils.files import PathLike, check_format_version, existing_path, write_bytes
from sb3_ramu.common.utils.validation import InputError, check_integer
from sb3_ramu.fitting.controller import Law, LoggedController
from sb3_ramu.fitting.dynamics import Dynamics
from sb3_ramu.fitting.quality import Quality
from sb3_ramu.fitting.record import Record
from sb3_ramu.fitting.regression import Regression
from sb3_ramu.fitting.scoring import Learned
from sb3_ramu.logs.transitions import of_three
from sb3_ramu.plant.describing.making import MEMBER

FIT_FORMAT = 1
MAGIC = b"sb3-ramu fitted plant\n"
# beyond the log's span, as shares of it: where reward ends, and where readings do
CREDITED = 0.1
REACHED = 1.0


@dataclass(frozen=True)
class Fit:
    """
    :param reward: A function as `load_transitions` takes it, or what was learned in its place. So is `cost`.
    :param stretch: RAMU's ε for each feature.
    :param rewards: The log's.
    """

    observation_space: spaces.Space
    action_space: spaces.Space
    record: Record
    dynamics: Dynamics
    law: Law
    quality: Quality
    reward: Any
    cost: Any
    cost_names: list[str]
    stretch: np.ndarray
    rewards: np.ndarray

    def __deepcopy__(self, memo: dict[int, Any]) -> "Fit":
        return self

    @property
    def logged_reward(self) -> float:
        """Per episode."""
        return float(
            np.mean(
                [self.rewards[start:stop].sum(dtype=float) for start, stop in self.record.windows]
            )
        )

    @cached_property
    def span(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest value in the log of each feature, and then of each action."""
        parts = np.vstack([self.record.observations, self.record.following]), self.record.actions
        return np.concatenate([part.min(0) for part in parts]), np.concatenate(
            [part.max(0) for part in parts]
        )

    def shaped(self, row: np.ndarray) -> Any:
        space = self.observation_space
        if isinstance(space, spaces.Box):
            return row.astype(space.dtype).reshape(space.shape)
        return spaces.unflatten(space, row)


class FittedPlant(gym.Env):
    """An episode starts as a logged one did, and meets that one's noise, loads and set points. Print it for its quality.

    The log's own actions repeat the log. Any others move the plant away from it, as this member of the ensemble predicts.
    RAMU's stretch scales each feature's part of that, and is held for the episode. A step outside the log's span earns the
    log's least reward, and has `info["outside_log"]`.
    """

    independent_episodes = True

    def __init__(self, fit: Fit, fit_member: int = 0) -> None:
        self._get_fit = lambda: fit  # an env's attributes are compared as its settings
        self.fit_member = check_integer(MEMBER, fit_member, 0, len(fit.dynamics.residuals) - 1)
        self.observation_space = fit.observation_space
        self.action_space = fit.action_space
        self.observation_names = fit.quality.names
        self.max_episode_steps = int(np.diff(fit.record.windows).max())
        self._actions = actions_of(fit.action_space)
        self._least_reward = float(fit.rewards.min())
        self._score = [
            one if isinstance(one, Learned) else of_three(one) for one in (fit.reward, fit.cost)
        ]
        low, high = fit.span
        n = fit.record.observations.shape[1]
        self._middle = (low + high) / 2
        self._credited = (0.5 + CREDITED) * (high - low) + 1e-6 * np.abs(high)
        self._reached = low[:n] - REACHED * (high - low)[:n], high[:n] + REACHED * (high - low)[:n]

    @property
    def fit(self) -> Fit:
        return self._get_fit()

    @property
    def quality(self) -> Quality:
        return self.fit.quality

    @property
    def verdict_assumptions(self) -> tuple[str, ...]:
        return (
            "This verdict is about a plant that was fitted to a log, and not about the real one.",
        )

    @property
    def verdict_doubts(self) -> tuple[str, ...]:
        return tuple(self.quality.doubts)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        fit = self.fit
        self._row, self._stop = fit.record.windows[
            self.np_random.integers(len(fit.record.windows))
        ].tolist()
        self._history = fit.record.history(np.array([self._row]), fit.dynamics.order)[0].astype(
            float
        )
        self._stretch = (
            2
            * fit.stretch
            * self.np_random.uniform(-1, 1, len(fit.stretch))[:, None]
            * fit.dynamics.free
        )
        self._seen = fit.record.observations[self._row]
        return fit.shaped(self._seen), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        fit = self.fit
        history = self._history
        row = min(self._row, self._stop - 1)
        n = len(self._seen)
        history[0, n:] = taken = self._actions.to_rows(self._actions.from_env(np.asarray(action)))[
            0
        ]
        after = (
            history[0, :n]
            + fit.dynamics.change(history, self.fit_member)
            + fit.dynamics.residuals[self.fit_member, row]
        )
        history[1:] = history[:-1]
        history[0, :n] = after = np.minimum(np.maximum(after, self._reached[0]), self._reached[1])
        logged = fit.record.following[row]
        before = self._seen
        self._row = self._row + 1
        departure = after - logged
        self._seen = seen = logged + departure @ fit.dynamics.free + departure @ self._stretch
        shaped = fit.shaped(before), action, fit.shaped(seen)
        reward, cost = (
            one(before, taken, seen) if isinstance(one, Learned) else one(*shaped)
            for one in self._score
        )
        info = {
            "cost": cost,
            "outside_log": bool((np.abs(history[0] - self._middle) > self._credited).any()),
        }
        if isinstance(fit.cost, Learned):
            info["costs"] = dict(zip(fit.cost_names, cost.tolist(), strict=True))
        reward = np.asarray(reward, float).item()
        return (
            shaped[2],
            min(reward, self._least_reward) if info["outside_log"] else reward,
            False,
            self._row >= self._stop,
            info,
        )

    def as_factory(self) -> Callable[..., "FittedPlant"]:
        factory: Any = partial(FittedPlant, self.fit)
        factory.__name__ = "fitted plant"
        factory.fit = self.fit
        factory.brings_uncertainty = {MEMBER: list(range(len(self.fit.dynamics.residuals)))}
        return factory

    def logged_controller(self) -> LoggedController:
        """A copy of the controller that wrote the log, for `sweep`, `compare` and `design`."""
        return LoggedController(self.fit.law, self.observation_space, self.action_space)

    def __str__(self) -> str:
        record = self.fit.record
        order = self.fit.dynamics.order
        size = f"{len(record):,} steps in {len(record.windows):,} episodes"
        return f"A plant fitted to {size}. It reads {order} earlier step(s).\n{self.quality}"

    def save(self, path: PathLike) -> None:
        """The file holds the log, the fit and your functions. As with a model's file, opening it can run code."""
        saved = {field.name: getattr(self.fit, field.name) for field in fields(Fit)}
        plain = {
            name: asdict(part)
            for name, part in saved.items()
            if isinstance(part, Record | Dynamics | Law | Quality | Learned)
        }
        write_bytes(path, MAGIC + cloudpickle.dumps({"format_version": FIT_FORMAT} | saved | plain))

    @classmethod
    def load(cls, path: PathLike) -> "FittedPlant":
        content = existing_path(path, ".fit").read_bytes()
        if not content.startswith(MAGIC):
            raise InputError(
                f"{path} is no fitted plant. Make one with fit_plant(...).save(path), or with sb3-ramu fit."
            )
        try:
            saved = unpickle(content[len(MAGIC) :])
        except ImportError as error:
            raise InputError(
                f"{path} names a function that cannot be imported ({error}). Run from its folder."
            ) from None
        except (pickle.UnpicklingError, EOFError):
            raise InputError(f"{path} is damaged or cut short. Fit the plant again.") from None
        check_format_version(str(path), saved.pop("format_version"), FIT_FORMAT)
        kinds = {
            "record": Record,
            "dynamics": Dynamics,
            "law": Law,
            "quality": Quality,
            "reward": Learned,
            "cost": Learned,
        }
        for name, kind in kinds.items():
            part = saved[name]
            if isinstance(part, dict):
                saved[name] = kind(
                    **{
                        key: Regression(**x) if isinstance(x, dict) else x
                        for key, x in part.items()
                    }
                )
        return cls(Fit(**saved))
