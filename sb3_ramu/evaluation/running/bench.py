"""Runs episodes on chosen plants with chosen seeds, and keeps the envs for the next call."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from sb3_ramu.envs.inspection import own_generators, seed_generators
from sb3_ramu.evaluation.running import copying
from sb3_ramu.evaluation.running.adapter import Adapter, frozen_statistics
from sb3_ramu.evaluation.running.conditions import Conditions, Point
from sb3_ramu.evaluation.running.trials import Trial
from sb3_ramu.running.costs import CostSettings
from sb3_ramu.running.episodes import run_episodes
from sb3_ramu.running.instances import Instances
from sb3_ramu.utils.randomness import seeded
from sb3_ramu.verdicts.episodes import SafetyResult, joined

WIDTH, MOST_KEPT = 35, 50  # envs


class Runs(NamedTuple):
    """Each episode's observations, from its first to its last, its actions, rewards and costs are shaped (steps, numbers)."""

    result: SafetyResult
    observations: list[np.ndarray]
    actions: list[np.ndarray]
    rewards: list[np.ndarray]
    costs: list[np.ndarray]
    terminated: list[bool]


class Bench:
    """Controllers act deterministically. Close it, or use it as a context."""

    def __init__(self, conditions: Conditions, costs: CostSettings) -> None:
        self.conditions, self.costs = conditions, costs
        self._envs: dict[tuple[Point, int], gym.Env] = {}
        self._generators: dict[tuple[Point, int], list[Any]] = {}

    def __enter__(self) -> "Bench":
        return self

    def __exit__(self, *error: object) -> None:
        self._close(len(self._envs))

    def __reduce__(self) -> Any:
        return type(self), (self.conditions, self.costs)

    def _close(self, count: int) -> None:
        for key in list(self._envs)[:count]:
            env = self._envs.pop(key)
            del self._generators[key]
            if not self.conditions.system.is_object:
                env.close()

    def env_at(self, point: Point, copy: int = 0) -> gym.Env:
        if (env := self._envs.pop((point, copy), None)) is None:
            self._close(max(len(self._envs) - MOST_KEPT, 0))
            with seeded(copy):
                env = self.conditions.make(point)
            self._generators[point, copy] = own_generators(env)
        self._envs[point, copy] = env
        return env

    def width_for(self, model: Any, point: Point) -> int:
        """How many of this controller's episodes may run side by side."""
        if self.conditions.system.is_object or copying.declared_width(self.env_at(point), None) == 1:
            return 1
        trial = Trial(self.conditions, self.costs, Adapter(model, None, None), True, 0, 1)
        is_declared = self.costs.episode_length is not None or hasattr(model, "predict")
        if is_declared and copying.declared_width(self.env_at(point), None):
            return WIDTH
        return WIDTH if copying.probed_width(trial, point, model) > 1 else 1

    def run(
        self,
        model: Any,
        points: Sequence[Point],
        seeds: Sequence[int] | np.ndarray,
        width: int,
        wrap: Callable[[gym.Env, int], gym.Env] = lambda env, row: env,
    ) -> Runs:
        """One episode for each point and seed. A model with `for_rows` is told which of them each batch holds."""
        results, observations, actions, rewards, costs, terminated = [], [], [], [], [], []
        for start in range(0, len(points), width):
            rows, copies, envs = range(start, min(start + width, len(points))), Counter[Point](), []
            for row in rows:
                env = self.env_at(points[row], copies[points[row]])
                # An env that ignores the seed of its reset then repeats from it all the same.
                env.unwrapped.np_random = np.random.default_rng(seeds[row])
                seed_generators(self._generators[points[row], copies[points[row]]], seeds[row])
                envs.append(wrap(env, row))
                copies[points[row]] += 1
            instances = Instances(envs, len(envs), False, [self.conditions.named(points[row]) for row in rows])
            instances.seed_offsets = [int(seeds[row] - seeds[start]) for row in rows]
            instances.most_kept_steps = math.inf
            own = model.for_rows(rows) if hasattr(model, "for_rows") else model
            with frozen_statistics(own, None, envs):
                adapted = Adapter(own, None, None)(instances, own)
                results.append(run_episodes(own, adapted, len(envs), True, int(seeds[start]), self.costs))
            seen, taken, earned, spent = instances.history()
            for index, length in enumerate(results[-1].lengths):
                observations.append(np.vstack([instances.first_observations[index], seen[:length, index]]))
                actions.append(taken[:length, index])
                rewards.append(earned[:length, index])
                costs.append(spent[:length, index])
            terminated += instances.terminated.tolist()
        return Runs(joined(results), observations, actions, rewards, costs, terminated)


def moves(actions: np.ndarray, space: gym.Space) -> np.ndarray:
    """Each step's mean change of the actions, as a share of their ranges. A discrete action's change counts as 1."""
    changes = np.abs(np.diff(actions.astype(float), axis=0))
    if isinstance(space, spaces.Box):
        return (changes / np.maximum(space.high.astype(float) - space.low, 1e-30).ravel()).mean(1)
    return (changes > 0).mean(1)
