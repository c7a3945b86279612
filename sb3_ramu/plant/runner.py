"""The one runner. It makes the envs, seeds every episode, and runs episodes side by side where that changes nothing."""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from sb3_ramu.common.utils.randomness import seeded
from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.evaluation.verdicts.safety_result import SafetyResult, joined
from sb3_ramu.plant.adapter import Adapter, frozen_statistics
from sb3_ramu.plant.conditions import Conditions, Point
from sb3_ramu.plant.controllers import Batch, controller_for
from sb3_ramu.plant.costs import CostSettings
from sb3_ramu.plant.instances import Instances
from sb3_ramu.plant.loop import has_masks, run_episodes
from sb3_ramu.plant.seeding import SeededEnv

WIDTH = 20  # episodes side by side. It divides the usual numbers of them
MOST_KEPT = 50  # envs

Wrap = Callable[[gym.Env, int], gym.Env]  # takes an env and the number of its episode


@dataclass(frozen=True)
class Plant:
    """An env, what may vary in it, how its costs are read, and how its episodes must be run. `premises` finds that out.

    :param is_independent: An episode follows from its seed alone, so any copy of the env can run it.
    :param is_exclusive: Only one instance may be open at a time.
    :param needs_every_seed: See `SeedUse`.
    :param counts_resets: An episode may depend on how many came before it, as when the env goes through scenarios in turn.
    :param lead_doubt: Why single episodes on drawn plants cannot compare two controllers, if they cannot.
    """

    conditions: Conditions
    costs: CostSettings
    is_independent: bool = False
    is_exclusive: bool = True
    needs_every_seed: bool = False
    counts_resets: bool = False
    lead_doubt: str = ""


class Driving(NamedTuple):
    """How a controller is run. `width` episodes go side by side."""

    adapter: Adapter
    deterministic: bool
    width: int = 1


class Episode(NamedTuple):
    """Each array is shaped (steps, numbers). There is one more observation, which is the first."""

    observations: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray
    costs: np.ndarray
    is_terminated: bool

    def digest(self) -> bytes:
        parts = (self.observations, self.rewards, self.costs)
        return hashlib.blake2b(b"".join(part.tobytes() for part in parts), digest_size=8).digest()


class Runs(NamedTuple):
    result: SafetyResult
    episodes: list[Episode]

    def observations(self) -> np.ndarray:
        return np.concatenate([episode.observations for episode in self.episodes])

    def digests(self) -> list[bytes]:
        return [episode.digest() for episode in self.episodes]


class Runner:
    """It keeps its envs for the next call. Use it as a context, which closes them."""

    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        # By point and copy, the last one used last.
        self._envs: dict[tuple[Point, int], SeededEnv] = {}

    def __enter__(self) -> "Runner":
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self, n_kept: int = 0) -> None:
        while len(self._envs) > n_kept:
            env = self._envs.pop(next(iter(self._envs))).env
            if not self.plant.conditions.system.is_object:
                env.close()

    def env_at(self, point: Point, copy: int = 0, seed: int = 0) -> SeededEnv:
        """:param seed: For what the env may draw while it is made."""
        plant = self.plant
        env = self._envs.pop((point, copy), None)
        if env is None:
            self.close(n_kept=0 if plant.is_exclusive else MOST_KEPT)
            with seeded(seed):
                env = SeededEnv(
                    plant.conditions.make(point), plant.is_independent or plant.needs_every_seed
                )
        self._envs[point, copy] = env
        return env

    def run(
        self,
        model: Any,
        driving: Driving,
        points: Sequence[Point],
        seeds: Sequence[int] | np.ndarray,
        wrap: Wrap | None = None,
    ) -> Runs:
        """One episode for each point and seed."""
        batches = []
        for start in range(0, len(points), driving.width):
            numbers = range(start, min(start + driving.width, len(points)))
            batch_seeds = [int(seeds[number]) for number in numbers]
            envs = self._envs_at([points[number] for number in numbers], batch_seeds)
            if wrap is not None:
                envs = [
                    env.wrapped(wrap(env.env, number))
                    for env, number in zip(envs, numbers, strict=True)
                ]
            session = _Session(
                self.plant, model, driving, envs, [points[number] for number in numbers]
            )
            batches.append(session.run(batch_seeds))
        return Runs(
            joined([runs.result for runs in batches]),
            [episode for runs in batches for episode in runs.episodes],
        )

    def run_in_turn(
        self, model: Any, driving: Driving, point: Point, seeds: range
    ) -> Iterator[Runs]:
        """Batch after batch at one point. Where the budget covers a piece of an endless episode, the pieces follow on."""
        session = None
        for start in range(0, len(seeds), driving.width):
            batch_seeds = seeds[start : start + driving.width]
            if session is None or session.width != len(batch_seeds):
                points = [point] * len(batch_seeds)
                session = _Session(
                    self.plant, model, driving, self._envs_at(points, batch_seeds), points
                )
            yield session.run(batch_seeds)

    def _envs_at(self, points: Sequence[Point], seeds: Sequence[int]) -> list[SeededEnv]:
        copies = Counter[Point]()
        envs = []
        for point, seed in zip(points, seeds, strict=True):
            envs.append(self.env_at(point, copies[point], seed))
            copies[point] += 1
        if len({id(env.env.unwrapped) for env in envs}) < len(envs):
            raise InputError(
                "The function returns the same env each time. Make a new one in it, or pass the env itself."
            )
        return envs


class _Session:
    """A controller on some envs. Its state and its stacked frames go on from one piece of an episode to the next."""

    def __init__(
        self,
        plant: Plant,
        model: Any,
        driving: Driving,
        envs: list[SeededEnv],
        points: Sequence[Point],
    ) -> None:
        self.width = len(envs)
        self._costs = plant.costs
        self._model = model
        self._driving = driving
        self._instances = Instances(envs, [plant.conditions.named(point) for point in points])
        self._adapted = driving.adapter(self._instances)

    def run(self, seeds: Sequence[int]) -> Runs:
        instances = self._instances
        instances.episode_seeds = seeds
        step_costs: list[Any] = []
        with ExitStack() as stack:
            stack.enter_context(seeded(seeds[0]))
            stack.enter_context(frozen_statistics(self._model, None, instances.envs))
            if not instances.is_running:
                batch = Batch(
                    instances.action_space,
                    self.width,
                    self._driving.deterministic,
                    has_masks(instances),
                    seeds,
                )
                self._controller = controller_for(self._model, batch)
            result = run_episodes(
                self._controller, self._adapted, self.width, self._costs, step_costs=step_costs
            )
        observations, actions, rewards = instances.history()
        self._driving.adapter.check_range(observations)
        costs = np.reshape(step_costs, (len(step_costs), self.width, -1))
        episodes = [
            Episode(
                observations=observations[: length + 1, row],
                actions=actions[:length, row],
                rewards=rewards[:length, row],
                costs=costs[:length, row],
                is_terminated=bool(instances.terminated[row]),
            )
            for row, length in enumerate(result.lengths)
        ]
        return Runs(replace(result, seeds=np.array(seeds)), episodes)


def moves(actions: np.ndarray, space: gym.Space) -> np.ndarray:
    """Each step's mean change of the actions, as a share of their ranges. A discrete action's change counts as 1."""
    changes = np.abs(np.diff(actions.astype(float), axis=0))
    if isinstance(space, spaces.Box):
        return (changes / np.maximum(space.high.astype(float) - space.low, 1e-30).ravel()).mean(1)
    return (changes > 0).mean(1)
