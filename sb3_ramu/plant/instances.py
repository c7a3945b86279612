"""A VecEnv that runs one episode in each row, from that row's seed, and keeps their steps."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import Any

import numpy as np
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv

from sb3_ramu.common.data.steps import Guarded, one_number
from sb3_ramu.plant.seeding import SeededEnv
from sb3_ramu.plant.uncertainty.points import naming_point


class Instances(DummyVecEnv):
    """It resets nothing by itself. Set `episode_seeds` before each reset.

    A reset leaves episodes alone that are still running: the budget then covers a piece of a longer one.

    :param points: Where in the uncertainty each row's env is, for errors to name.
    """

    def __init__(self, envs: Sequence[SeededEnv], points: Sequence[Mapping[str, Any]]) -> None:
        super().__init__([lambda: envs[0].env])
        self.num_envs = len(envs)
        self.envs = [seeded.env for seeded in envs]
        self.buf_obs = type(self.buf_obs)(
            (key, np.repeat(rows, len(envs), 0)) for key, rows in self.buf_obs.items()
        )
        self.reset_infos = [{} for _ in envs]
        self.points = points
        self.episode_seeds: Sequence[int] = ()
        self._seeded_envs = envs
        self._running: dict[int, Any] = {}  # by row, the env's `step`

    @property
    def is_running(self) -> bool:
        return bool(self._running)

    def reset(self) -> Any:
        if not self.is_running:
            for row, seeded in enumerate(self._seeded_envs):
                try:
                    self._save_obs(row, seeded.reset(self.episode_seeds[row]))
                except Exception as error:
                    naming_point(error, self.points[row])
                    raise
                if isinstance(seeded.env, Monitor):
                    self._running[row] = Guarded(seeded.env).step
                else:
                    self._running[row] = seeded.env.step
        self.terminated = np.zeros(self.num_envs, bool)  # as opposed to cut off by a time limit
        self._observations = [self._copy_of_observations()]
        self._actions: list[np.ndarray] = []
        self._rewards: list[list[float]] = []
        return self._copy_of_observations()

    def step_wait(self) -> Any:
        rewards = [0.0] * self.num_envs
        dones = np.zeros(self.num_envs, bool)
        infos: list[dict[str, Any]] = [{}] * self.num_envs
        actions = self.actions
        plain = self.buf_obs.get(None)  # type: ignore[call-overload]
        ended = []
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
                    self.terminated[row] = terminated
                    ended.append(row)
        except Exception as error:
            naming_point(error, self.points[row])
            raise
        for row in ended:
            dones[row] = True
            del self._running[row]
        self._observations.append(self._copy_of_observations())
        self._actions.append(actions)
        self._rewards.append(rewards)
        return self._copy_of_observations(), np.array(rewards), dones, infos

    def _copy_of_observations(self) -> Any:
        return self.buf_obs[None].copy() if None in self.buf_obs else self._obs_from_buf()  # type: ignore[index]

    def history(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The observations, actions and rewards since the last reset, each shaped (steps, rows, numbers)."""

        def table(steps: list[Any]) -> np.ndarray:
            return np.reshape(steps, (len(steps), self.num_envs, -1))

        if None in self.buf_obs:
            observations = table(self._observations)
        else:
            observations = np.dstack(
                [table([step[key] for step in self._observations]) for key in self.keys]
            )
        return observations, table(self._actions), table(self._rewards)
