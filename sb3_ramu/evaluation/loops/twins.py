"""Runs an episode again with one seed and one change. Noise, loads and set points cancel in the difference."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from sb3_ramu.plant.conditions import Point
from sb3_ramu.plant.runner import Driving, Episode, Runner

LEAST_WINDOW_SHARE = 1 / 3  # of an episode
MORE_SAMPLES = 5


class Probe(NamedTuple):
    """A change to an episode, from the start of its window.

    :param episode: The number of the usual episode.
    :param loads: Are added to the actions, as shares of their ranges. It is shaped (steps, actuators).
    :param biases: By a reading's number, what is added to it.
    """

    episode: int
    loads: np.ndarray
    biases: dict[int, float]


class Difference(NamedTuple):
    """A probed episode less the usual one. Each field is shaped (steps, numbers), and actions are shares of their ranges.

    :param readings: As the controller saw them before each command.
    :param loads: What the plant got beyond the command, within the actuators' bounds.
    :param is_free: Where the command is off its bounds in both episodes.
    """

    readings: np.ndarray
    commands: np.ndarray
    loads: np.ndarray
    is_free: np.ndarray


class Echo(NamedTuple):
    """A reading that only repeats the last action, in the actuator's units or as a share of its range."""

    reading: int
    actuator: int
    scale: float


class Twins:
    """One controller on one plant, with a usual episode for each seed."""

    def __init__(
        self, runner: Runner, model: Any, driving: Driving, point: Point, seeds: Sequence[int]
    ) -> None:
        self._runner = runner
        self._model = model
        self._driving = driving
        self._point = point
        self._seeds = seeds
        self.usual = runner.run(model, driving, [point] * len(seeds), seeds).episodes
        self.space: Any = runner.env_at(point).env.action_space
        is_box = isinstance(self.space, spaces.Box)
        self.is_continuous = is_box and np.issubdtype(self.space.dtype, np.floating)
        self.n_actuators = self.usual[0].actions.shape[1]
        self.windows = [_window(self.is_free(episode)) for episode in self.usual]
        self._echoes = _echoes_of(self.usual[0], self.spans) if self.is_continuous else []

    @property
    def spans(self) -> np.ndarray:
        if not self.is_continuous:
            return np.ptp(self.usual[0].actions.astype(float), axis=0).clip(1)
        return np.maximum(self.space.high.astype(float) - self.space.low, 1e-30).ravel()

    @cached_property
    def samples(self) -> list[Episode]:
        """The usual episodes, and further ones if a reading rests in them, since they may have missed its jumps."""
        first = self.usual[0].observations
        if (first[1:] != first[:-1]).mean(0).min() > 0.5:
            return self.usual
        seeds = range(self._seeds[-1] + 1, self._seeds[-1] + 1 + MORE_SAMPLES)
        more = self._runner.run(self._model, self._driving, [self._point] * len(seeds), seeds)
        return self.usual + more.episodes

    def is_free(self, episode: Episode) -> np.ndarray:
        if not self.is_continuous:
            return np.ones(episode.actions.shape, bool)
        actions = episode.actions
        return (self.space.low.ravel() < actions) & (actions < self.space.high.ravel())

    def differences(self, probes: Sequence[Probe]) -> list[Difference]:
        """Each lasts as long as its probe's loads, unless an episode ends sooner."""

        def wrap(env: gym.Env, number: int) -> gym.Env:
            probe = probes[number]
            start = self.windows[probe.episode].start
            return _Probed(env, start, probe.loads * self.spans, probe.biases, self._echoes)

        seeds = [self._seeds[probe.episode] for probe in probes]
        points = [self._point] * len(probes)
        episodes = self._runner.run(self._model, self._driving, points, seeds, wrap).episodes
        return [self._difference(*pair) for pair in zip(probes, episodes, strict=True)]

    def _difference(self, probe: Probe, probed: Episode) -> Difference:
        usual = self.usual[probe.episode]
        start = self.windows[probe.episode].start
        steps = slice(start, min(len(usual.actions), len(probed.actions)))
        commands = probed.actions[steps].astype(float)
        applied = commands + probe.loads[: len(commands)] * self.spans
        if self.is_continuous:
            applied = applied.clip(self.space.low.ravel(), self.space.high.ravel())
        return Difference(
            readings=probed.observations[steps].astype(float) - usual.observations[steps],
            commands=(commands - usual.actions[steps]) / self.spans,
            loads=(applied - commands) / self.spans,
            is_free=self.is_free(usual)[steps] & self.is_free(probed)[steps],
        )


class _Probed(gym.Wrapper):
    """The episode ends with the loads. An echo goes on showing the controller's own command."""

    def __init__(
        self,
        env: gym.Env,
        start: int,
        loads: np.ndarray,
        biases: dict[int, float],
        echoes: list[Echo],
    ) -> None:
        super().__init__(env)
        self._loads = loads
        self._biases = biases
        self._echoes = echoes
        self._step = -start

    def step(self, action: Any) -> Any:
        space: Any = self.action_space
        applied = action
        shifts = dict(self._biases) if self._step >= -1 else {}
        if self._step >= 0 and self._loads[self._step].any():
            loaded = action + self._loads[self._step].reshape(space.shape)
            applied = loaded.clip(space.low, space.high).astype(space.dtype)
            taken_back = np.ravel(action - applied)
            shifts |= {
                echo.reading: echo.scale * taken_back[echo.actuator] for echo in self._echoes
            }
        observation, reward, terminated, truncated, info = self.env.step(applied)
        self._step += 1
        if shifts:
            observation = _shifted(observation, self.observation_space, shifts)
        return observation, reward, terminated, truncated or self._step == len(self._loads), info


def _shifted(observation: Any, space: gym.Space, shifts: dict[int, float]) -> Any:
    if isinstance(space, spaces.Dict):
        parts = {}
        first = 0
        for name, part in space.items():
            own = {number - first: shift for number, shift in shifts.items()}
            parts[name] = _shifted(observation[name], part, own)
            first += np.size(observation[name])
        return parts
    shifted = np.array(observation)
    for number, shift in shifts.items():
        if 0 <= number < shifted.size:
            shifted.flat[number] += shift
    return shifted


def _window(is_free: np.ndarray) -> range:
    """The longest stretch in which no actuator meets or leaves a bound, since a bound opens the loop.

    If every one is short, it is the rest of the episode, from when an actuator is first free.
    """
    n_steps = len(is_free)
    changes = 1 + np.flatnonzero((is_free[1:] != is_free[:-1]).any(1))
    # The first step is left out, since a controller may treat it apart.
    stretches = map(range, [1, *changes], [*changes, n_steps])
    closed = [steps for steps in stretches if steps and is_free[steps.start].any()]
    longest = max(closed, key=len, default=range(1, n_steps))
    if len(longest) >= LEAST_WINDOW_SHARE * n_steps:
        return longest
    return range(min(closed[0].start, n_steps // 2), n_steps)


def _echoes_of(episode: Episode, spans: np.ndarray) -> list[Echo]:
    echoes = []
    for actuator, actions in enumerate(episode.actions.T.astype(float)):
        for scale in {1.0, 1 / spans[actuator], 2 / spans[actuator]}:
            gaps = np.ptp(episode.observations[1:] - scale * actions[:, None], axis=0)
            readings = np.flatnonzero(gaps < 1e-5 * scale * np.ptp(actions))
            echoes += [Echo(int(reading), actuator, scale) for reading in readings]
    return echoes
