"""The fitted plant, as a Gymnasium env."""

import pickle
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np
from gymnasium import spaces

from sb3_ramu.common.data.actions import actions_of
from sb3_ramu.common.migrations import upgraded_fit
from sb3_ramu.common.saving.pickling import unpickle
from sb3_ramu.common.utils.files import PathLike, check_format_version, existing_path, write_bytes
from sb3_ramu.common.utils.validation import InputError, check_integer
from sb3_ramu.identification.from_log.controller import LoggedController
from sb3_ramu.identification.from_log.coverage import held_after, held_before
from sb3_ramu.identification.from_log.fit import Fit
from sb3_ramu.identification.from_log.log import Log
from sb3_ramu.identification.from_log.quality import Quality
from sb3_ramu.identification.from_log.record import Record
from sb3_ramu.identification.from_log.scoring import as_numbers, shaped_like
from sb3_ramu.identification.from_log.step_responses import QUIET_MEMBER
from sb3_ramu.logs.transitions import of_three
from sb3_ramu.plant.uncertainty.ranges import MEMBER

FIT_FORMAT = 2
MAGIC = b"sb3-ramu fitted plant\n"
ERROR_SHARE = 0.3  # of the fit's errors elsewhere in the log, that an episode meets besides its own
# Of its own errors, that an episode of the quiet member keeps. They may be loads, or the fit's failure to follow a test
# signal. A controller that only fights the latter gains nothing on the real plant.
QUIET_SHARE = 0.3
REACHED = 1.0  # of the log's span. So far beyond it, readings stop


class FittedPlant(gym.Env):
    """An episode starts as a logged one did, and meets that one's noise, loads and set points. Print it for what was found.

    Actions other than the log's move the plant away from it, as this member of the plausible plants predicts. RAMU's stretch
    scales each actuator's effect, and is held for the episode. A step outside what the log shows has
    `info["outside_log"]`. Its cost is not known, so it counts as the costliest step, and earns the least.
    """

    independent_episodes = True

    def __init__(self, fit: Fit, fit_member: int = 0) -> None:
        log = fit.log
        self._get_fit = lambda: fit  # an env's attributes are compared as its settings
        self.fit_member = check_integer(MEMBER, fit_member, 0, len(fit.members.taps) - 1)
        self.observation_space = log.observation_space
        self.action_space = log.action_space
        self.observation_names = log.reading_names
        self.action_names = log.action_names
        self.max_episode_steps = log.record.length
        self._actions = actions_of(log.action_space)
        self._response = fit.members.at(self.fit_member)
        self._reward = log.reward_function and of_three(log.reward_function)
        self._cost = log.cost_function and of_three(log.cost_function)
        actuators = slice(len(fit.signals.modelled), fit.signals.n_driven)
        self._action_mean = fit.signals.scale.mean[actuators]
        self._action_std = fit.signals.scale.std[actuators]
        low, high = fit.extremes
        space: Any = spaces.flatten_space(log.observation_space)
        self._lowest = np.maximum(low - REACHED * (high - low), space.low)
        self._highest = np.minimum(high + REACHED * (high - low), space.high)

    @property
    def fit(self) -> Fit:
        return self._get_fit()

    @property
    def quality(self) -> Quality:
        return self.fit.quality

    @property
    def verdict_assumptions(self) -> tuple[str, ...]:
        return (
            "This verdict is about plants that were fitted to a log, and not about the real one. It knows only the loads "
            f"of the log's {len(self.fit.log.record.windows):,} episodes. A step outside what the log shows counts as "
            "the costliest.",
        )

    @property
    def verdict_doubts(self) -> tuple[str, ...]:
        return self.quality.doubts

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        fit = self.fit
        record = fit.log.record
        random = self.np_random
        is_quiet = self.fit_member == QUIET_MEMBER
        windows = fit.fitted_windows if is_quiet else record.windows
        start, stop = windows[random.integers(len(windows))]
        if record.is_cut:
            shift = random.integers(min(record.stops[start] - stop, stop - start) + 1)
            start, stop = start + shift, stop + shift
        self._rows = np.arange(start, stop)
        self._step = 0
        self._departures = self._response.no_departures(len(self._rows))
        curvature = self._response.curvature
        self._logged = curvature.logged(record, fit.signals, self._rows) if curvature else None
        first = random.integers(len(fit.fitted_rows))
        elsewhere = fit.fitted_rows.take(first + self._rows, mode="wrap")
        self._errors = ERROR_SHARE * random.choice([-1, 1]) * fit.errors[elsewhere]
        if is_quiet:
            self._errors = (QUIET_SHARE - 1) * fit.errors[self._rows]
        stretches = random.uniform(-2, 2, len(fit.signals.actuators))
        self._stretches = fit.log.perturbation_scale * stretches
        self._held = held_before(record, start) if record.ages[start] else None
        self._seen = record.observations[start].clip(self._lowest, self._highest)
        return fit.log.shaped(self._seen), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        fit = self.fit
        taken = self._actions.to_rows(self._actions.from_env(np.asarray(action)))[0]
        before = self._seen
        self._seen = after = self._advance(taken)
        self._held = held_after(taken if self._held is None else self._held, taken)
        observations = fit.log.shaped(before), action, fit.log.shaped(after)
        if self._reward:
            reward = np.asarray(self._reward(*observations), float).item()
        else:
            assert fit.reward is not None
            reward = fit.reward(before, taken, after)
        if self._cost:
            cost = self._cost(*observations)
        else:
            cost = np.array([lookup(before, taken, after) for lookup in fit.costs])
        is_outside = not fit.coverage.covers(after, taken, self._held)
        if is_outside:
            reward = min(reward, fit.least_reward)
            cost = shaped_like(cost, np.maximum(as_numbers(cost), fit.worst_costs))
        info = {"cost": cost, "outside_log": is_outside}
        if not self._cost:
            info["costs"] = dict(zip(fit.log.cost_names, cost.tolist(), strict=True))
        return observations[2], reward, False, self._step >= len(self._rows), info

    def _advance(self, action: np.ndarray) -> np.ndarray:
        """The next features."""
        fit = self.fit
        record = fit.log.record
        step = min(self._step, len(self._rows) - 1)
        self._step += 1
        row = self._rows[step]
        now = self._response.reach - 1 + step
        n_readings = len(fit.signals.modelled)
        taken = action[fit.signals.actuators]
        moves = (taken - record.actions[row, fit.signals.actuators]) / self._action_std
        stretched = self._stretches * (taken - self._action_mean) / self._action_std
        self._departures[now, n_readings:] = moves + stretched
        logged = None if self._logged is None else self._logged[step]
        readings = self._response.next(self._departures, step, logged) + self._errors[step]
        self._departures[now + 1, :n_readings] = readings
        features = (
            record.following[row] + np.concatenate([readings, moves]) @ fit.signals.derivation
        )
        return np.asarray(np.minimum(np.maximum(features, self._lowest), self._highest))

    def as_factory(self) -> Callable[..., "FittedPlant"]:
        factory: Any = partial(FittedPlant, self.fit)
        factory.__name__ = "fitted plant"
        factory.fit = self.fit
        factory.brings_uncertainty = {MEMBER: list(range(len(self.fit.members.taps)))}
        return factory

    @classmethod
    def upgraded_factory(cls, factory: Any) -> Callable[..., "FittedPlant"]:
        """Of one that a model's file holds."""
        (fit,) = factory.args
        return factory if isinstance(fit, Fit) else cls._of(upgraded_fit(vars(fit), 1)).as_factory()

    def logged_controller(self) -> LoggedController:
        """A linear copy of the controller that wrote the log, for `sweep`, `compare` and `design`."""
        return LoggedController(self.fit.law, self.observation_space, self.action_space)

    def __str__(self) -> str:
        record = self.fit.log.record
        return f"A plant fitted to {len(record):,} steps in {len(record.windows):,} episodes.\n\n{self.quality}"

    def save(self, path: PathLike) -> None:
        """The file holds the log and your functions. As with a model's file, opening it can run code."""
        log = self.fit.log
        saved = {field.name: getattr(log, field.name) for field in fields(Log)}
        saved["record"] = {field.name: getattr(log.record, field.name) for field in fields(Record)}
        write_bytes(path, MAGIC + cloudpickle.dumps({"format_version": FIT_FORMAT} | saved))

    @classmethod
    def load(cls, path: PathLike) -> "FittedPlant":
        """It fits the plant again, to the log that the file holds."""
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
        version = saved.pop("format_version")
        check_format_version(str(path), version, FIT_FORMAT)
        return cls._of(upgraded_fit(saved, version))

    @classmethod
    def _of(cls, saved: dict[str, Any]) -> "FittedPlant":
        record = Record(**saved.pop("record"))
        return cls(Fit.of(Log(record=record, **saved)))
