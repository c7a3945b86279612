"""Steps plants so that each episode has a seed which replays it.

Envs that can be copied run side by side, one episode each. Any other is one instance that runs its episodes in a row, as in
training.
"""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv

from sb3_ramu.data.steps import Guarded, one_number
from sb3_ramu.envs.inspection import layers
from sb3_ramu.uncertainty.faults import FaultWrapper
from sb3_ramu.uncertainty.points import naming_point

MOST_KEPT_STEPS = 20_000
# A sweep's episode seeds count up from the start of one of these blocks. They stay below 2**31, for envs written in C.
_FIRST_SEED, _BLOCK, _N_BLOCKS = 2**29, 2**14, 32_749


def first_seed(seed: int, stream: int = 0) -> int:
    """Where the episodes of a sweep with this seed begin. Near seeds, and other streams, begin far apart."""
    return _FIRST_SEED + (seed * 7919 + stream * 16_001) % _N_BLOCKS * _BLOCK


def start_of_run(episode_seed: int) -> int | None:
    """The seed of the first episode of the sweep that had this one, if a sweep could have."""
    in_a_block = _FIRST_SEED <= episode_seed < _FIRST_SEED + _N_BLOCKS * _BLOCK
    return episode_seed - episode_seed % _BLOCK if in_a_block else None


class Instances(DummyVecEnv):
    """A VecEnv of `width` rows that runs one episode per reset in the rows numbered `active`, and resets nothing by itself.

    :param envs: One per active row, in order.
    :param in_a_row: Only the first reset gets a seed. Later ones get `np_random` as that seed would set it: an env that goes
        through its data in turn may start again at a seed.
    :param points: Where in the uncertainty each row's env is, for errors to name.
    """

    def __init__(self, envs: Sequence[gym.Env], width: int, in_a_row: bool, points: Sequence[Mapping[str, Any]] = ()) -> None:
        self.active: Sequence[int] = range(len(envs))
        super().__init__([lambda: envs[0]])
        self.num_envs, self.envs, self._in_a_row, self.points = width, list(envs), in_a_row, dict(enumerate(points))
        self.buf_obs = type(self.buf_obs)((key, np.repeat(rows, width, 0)) for key, rows in self.buf_obs.items())
        self.reset_infos = [{} for _ in range(width)]
        self._running: dict[int, Any] = {}
        self._seed, self._has_begun = 0, False
        self.seed_offsets: Sequence[int] = range(width)  # rows with the same one meet the same chance
        self._steps: list[list[Any]] = []
        self.most_kept_steps: float = MOST_KEPT_STEPS
        self.terminated = np.zeros(width, bool)  # as opposed to cut off by a time limit
        self.goes_on = False  # the budget covers a piece of a longer episode, and this is not its first
        self.policy_state: Any = None

    def _get_target_envs(self, indices: Any) -> list[gym.Env]:
        envs = dict(zip(self.active, self.envs, strict=False))
        return [envs.get(row, self.envs[0]) for row in self._get_indices(indices)]  # wrappers ask idle rows too

    def seed(self, seed: int | None = None) -> list[int]:
        self._seed = seed or 0
        return [self._seed]

    def reset(self) -> Any:
        self.goes_on, self._steps = bool(self._running), []
        for row, env in () if self.goes_on else zip(self.active, self.envs, strict=False):
            try:
                self._save_obs(row, self._reset(env, self._seed + self.seed_offsets[row]))
            except Exception as error:
                naming_point(error, self.points.get(row, {}))
                raise
            self._running[row] = Guarded(env).step if isinstance(env, Monitor) else env.step
        for rows in self.buf_obs.values():  # an idle row shows the controller something that it can take
            rows[[row for row in range(self.num_envs) if row not in self._running]] = rows[next(iter(self._running))]
        self.first_observations = np.hstack([self.buf_obs[key].reshape(self.num_envs, -1) for key in self.keys])
        return self._observations()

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
        rewards, dones, actions = [0.0] * self.num_envs, np.zeros(self.num_envs, bool), self.actions
        infos: list[dict[str, Any]] = [{}] * self.num_envs
        plain, ended = self.buf_obs.get(None), []  # type: ignore[call-overload]
        try:
            for row, step in self._running.items():
                observation, reward, terminated, truncated, infos[row] = step(actions[row])
                rewards[row] = reward if isinstance(reward, float) else one_number(reward)
                if plain is None:
                    self._save_obs(row, observation)
                else:
                    plain[row] = observation
                if terminated or truncated:
                    infos[row] = infos[row] | {"terminal_observation": deepcopy(observation)}
                    ended.append(row)
                    self.terminated[row] = terminated
        except Exception as error:
            naming_point(error, self.points.get(row, {}))
            raise
        for row in ended:
            dones[row] = self._running.pop(row) is not None
        if len(self._steps) < self.most_kept_steps:
            self._steps.append([self._observations(), actions, rewards])
        return self._observations(), np.array(rewards), dones, infos

    def _observations(self) -> Any:
        return self.buf_obs[None].copy() if None in self.buf_obs else self._obs_from_buf()  # type: ignore[index]

    def note_costs(self, costs: list[list[float]]) -> None:
        """Those of each row in the last step."""
        if len(self._steps[-1]) == 3:
            self._steps[-1].append(costs)

    def history(self) -> list[np.ndarray]:
        """The observations after each step since the last reset, its actions, rewards and costs: (steps, rows, numbers)."""
        observations, *others = zip(*self._steps, strict=True)
        parts = [observations] if None in self.buf_obs else [[seen[key] for seen in observations] for key in self.keys]
        tables = [np.reshape(table, (len(self._steps), self.num_envs, -1)) for table in (*parts, *others)]
        return [np.concatenate(tables[:-3], 2), *tables[-3:]]
