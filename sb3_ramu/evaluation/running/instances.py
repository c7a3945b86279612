"""Runs a sweep's episodes so that each has a seed which replays it.

Envs that are safe to copy run in batches. The policy always sees a whole batch, so its noise in an episode depends on that
episode's seed alone. Any other env is one instance that runs its episodes in a row, as in training.
"""

import hashlib
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from stable_baselines3.common.vec_env import DummyVecEnv

from sb3_ramu.data.costs import CostReader
from sb3_ramu.data.steps import Guarded
from sb3_ramu.envs.inspection import is_safe_to_copy, layers
from sb3_ramu.evaluation.running.adapter import flat_numbers
from sb3_ramu.evaluation.running.traces import MOST_STEPS, Step
from sb3_ramu.uncertainty.faults import FaultWrapper

BATCH = 16
# A sweep's episode seeds count up from the start of one of these blocks. They stay below 2**31, for envs written in C.
_FIRST_SEED, _BLOCK, _N_BLOCKS = 2**29, 2**14, 32_749


def first_seed(seed: int, stream: int = 0) -> int:
    """Where the episodes of a sweep with this seed begin. Near seeds, and other streams, begin far apart."""
    return _FIRST_SEED + (seed * 7919 + stream * 16_001) % _N_BLOCKS * _BLOCK


def start_of_run(episode_seed: int) -> int | None:
    """The seed of the first episode of the sweep that had this one, if a sweep could have."""
    in_a_block = _FIRST_SEED <= episode_seed < _FIRST_SEED + _N_BLOCKS * _BLOCK
    return episode_seed - episode_seed % _BLOCK if in_a_block else None


def batch_width(env: gym.Env, episode_length: int | None) -> int:
    return BATCH if is_safe_to_copy(env) and episode_length is None else 1


class Instances(DummyVecEnv):
    """A VecEnv of `width` rows that runs one episode per reset in the rows numbered `active`, and resets nothing by itself.

    :param envs: One per active row, in order.
    :param in_a_row: Only the first reset gets a seed. Later ones get `np_random` as that seed would set it: an env that goes
        through its data in turn may start again at a seed.
    :param read_costs: With it, `steps` keeps what happened in each episode since the last reset.
    """

    def __init__(self, envs: Sequence[gym.Env], width: int, in_a_row: bool, read_costs: CostReader | None = None) -> None:
        super().__init__([lambda: envs[0]])
        self.num_envs, self.envs, self._in_a_row = width, list(envs), in_a_row
        self.buf_obs = type(self.buf_obs)((key, np.repeat(rows, width, 0)) for key, rows in self.buf_obs.items())
        self.reset_infos = [{} for _ in range(width)]
        self.active: Sequence[int] = range(len(envs))
        self.digests: list[Any] = []
        self.low: Any = np.inf
        self.high: Any = -np.inf
        self._running: dict[int, Guarded] = {}
        self._seed, self._has_begun, self._read_costs = 0, False, read_costs
        self.steps: dict[int, list[Step]] = {}
        self.goes_on = False  # the budget covers a piece of a longer episode, and this is not its first
        self.policy_state: Any = None

    def _get_target_envs(self, indices: Any) -> list[gym.Env]:
        return [self.envs[0] for _ in self._get_indices(indices)]  # wrappers ask every row, and idle rows have no env

    def seed(self, seed: int | None = None) -> list[int]:
        self._seed = seed or 0
        return [self._seed]

    def reset(self) -> Any:
        self.goes_on = bool(self._running)
        if not self.goes_on:
            for row, env in zip(self.active, self.envs, strict=False):
                self._save_obs(row, self._reset(env, self._seed + row))
                self._running[row] = Guarded(env)
        self._hashes = {row: hashlib.blake2b(digest_size=8) for row in self._running}
        self.steps = {row: [] for row in self._running}
        self.digests += self._hashes.values()
        return self._obs_from_buf()

    def _reset(self, env: gym.Env, seed: int) -> Any:
        if not (self._in_a_row and self._has_begun):
            self._has_begun = True
            return env.reset(seed=seed)[0]
        env.unwrapped.np_random = seeding.np_random(seed)[0]
        for layer in layers(env):
            if isinstance(layer, FaultWrapper):
                layer.reseed(seed)
        return env.reset()[0]

    def step_wait(self) -> Any:
        rewards, dones = np.zeros(self.num_envs), np.zeros(self.num_envs, bool)
        infos: list[dict[str, Any]] = [{} for _ in rewards]
        for row, env in list(self._running.items()):
            observation, rewards[row], terminated, truncated, infos[row] = env.step(self.actions[row])
            self._save_obs(row, observation)
            numbers = flat_numbers(observation, keys=self.keys)
            if self._read_costs is not None and len(steps := self.steps[row]) < MOST_STEPS:
                steps.append((numbers, self.actions[row], self._read_costs(infos[row], len(steps) + 1)))
            if self._in_a_row or row == self.active[0]:
                self.low, self.high = np.minimum(self.low, numbers), np.maximum(self.high, numbers)
                self._hashes[row].update(numbers.tobytes())
            self._hashes[row].update(rewards[row].tobytes())
            if terminated or truncated:
                dones[row], infos[row]["terminal_observation"] = True, observation
                del self._running[row]
        return self._obs_from_buf(), rewards, dones, infos
