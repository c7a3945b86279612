"""A replay buffer that keeps each transition's costs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.preprocessing import get_action_dim
from stable_baselines3.common.type_aliases import ReplayBufferSamples
from stable_baselines3.common.vec_env import VecNormalize

from sb3_ramu.core.interfaces import Batch
from sb3_ramu.data.costs import CostReader
from sb3_ramu.data.spaces import Standardization, actions_of, check_observation_space, flatten
from sb3_ramu.data.transitions import Transitions
from sb3_ramu.utils.files import check_format_version
from sb3_ramu.utils.machine import memory_limit
from sb3_ramu.utils.validation import InputError

__all__ = ["CostReplayBuffer"]

BUFFER_FORMAT = 1
LOG_ROWS = 20_000  # converted at a time, so that a long log takes little extra memory
_ARRAYS = ("observations", "next_observations", "actions", "rewards", "costs", "dones", "timeouts")


class CostReplayBufferSamples(ReplayBufferSamples):
    """SB3's samples, with `costs` shaped (batch, constraints)."""

    costs: th.Tensor


class CostReplayBuffer(ReplayBuffer):
    """SB3's replay buffer over flat, raw, float32 observations, with one cost per constraint.

    :param cost_names: The constraints, in the order of the last dimension of `costs`
    """

    def __init__(
        self,
        buffer_size: int,
        observation_space: spaces.Space,
        action_space: spaces.Space,
        device: th.device | str = "auto",
        n_envs: int = 1,
        cost_names: tuple[str, ...] = ("cost",),
        handle_timeout_termination: bool = True,
        optimize_memory_usage: bool = False,
    ) -> None:
        if optimize_memory_usage:
            raise InputError("optimize_memory_usage is not supported: it loses the last observation at a time limit.")
        check_observation_space(observation_space)
        n_features, flat_actions = spaces.flatdim(observation_space), actions_of(action_space).stored_space
        n_actions = get_action_dim(flat_actions)
        _check_fits_in_memory(buffer_size, row_bytes=4 * (2 * n_features + n_actions + len(cost_names) + 3))
        flat_observations = spaces.Box(-np.inf, np.inf, (n_features,), np.float32)
        super().__init__(buffer_size, flat_observations, flat_actions, device, n_envs, False, handle_timeout_termination)
        self.cost_names = tuple(cost_names)
        self.costs = np.zeros((self.buffer_size, n_envs, len(cost_names)), dtype=np.float32)
        self.n_added = 0  # rows, ever
        self.read_as(observation_space)

    def read_as(self, observation_space: spaces.Space, read_costs: CostReader | None = None) -> None:
        """Say how `add` reads observations and `infos`. By default costs are where a budget with these names has them."""
        self._actions = actions_of(self.action_space)
        self._env_space, self._read_costs = observation_space, read_costs or CostReader.of_names(self.cost_names)

    def add(  # type: ignore[override]
        self,
        obs: np.ndarray | dict[str, np.ndarray],
        next_obs: np.ndarray | dict[str, np.ndarray],
        action: np.ndarray,
        reward: np.ndarray,
        done: np.ndarray,
        infos: list[dict[str, Any]],
        costs: np.ndarray | None = None,
    ) -> None:
        """As in SB3: one raw step of every env, with actions in [-1, 1]. Costs come from `infos` unless they are given."""
        rows = self._rows(obs), self._rows(next_obs)
        if costs is None:
            costs = np.array([self._read_costs(info, self.n_added + 1) for info in infos])
            for name, values in {"observation": rows, "action": action, "reward": reward}.items():
                if not np.isfinite(values).all():  # type: ignore[call-overload]
                    raise InputError(f"The {name} to add to the buffer is not finite: {values}.")
        self.costs[self.pos] = costs
        super().add(*rows, np.asarray(action), np.reshape(reward, -1), np.reshape(done, -1), infos)
        self.n_added += 1

    def add_log(self, log: Transitions) -> None:
        """Add all of a log, or nothing. For several envs it is cut into runs, the last padded from its start."""
        n_rows, free = -(-len(log) // self.n_envs), self.buffer_size - self.size()
        if n_rows > free:
            raise InputError(
                f"The log has {len(log):,} transitions, and the buffer has room for {free * self.n_envs:,}. Make the model "
                f"with a buffer_size over {(self.size() + n_rows) * self.n_envs:,}, plus the steps that it will learn for."
            )
        for start in range(0, n_rows, LOG_ROWS):
            rows = np.arange(start, min(start + LOG_ROWS, n_rows))
            for name, values in log.take((rows[:, None] + n_rows * np.arange(self.n_envs)).ravel() % len(log)).items():
                getattr(self, name)[self.pos + rows] = values.reshape(len(rows), self.n_envs, *values.shape[1:])
        last = self.pos + n_rows - 1
        self.timeouts[last], self.dones[last] = np.maximum(self.timeouts[last], 1 - self.dones[last]), 1
        self.full, self.pos = last + 1 == self.buffer_size, (last + 1) % self.buffer_size
        self.n_added += n_rows

    def _rows(self, observations: Any) -> np.ndarray:
        if not isinstance(observations, Mapping) and np.size(observations) == self.n_envs * self.obs_shape[0]:
            return np.reshape(observations, (self.n_envs, -1))
        if isinstance(observations, Mapping):
            observations = {key: np.reshape(value, (self.n_envs, -1)) for key, value in observations.items()}
            return flatten(self._env_space, observations)
        return flatten(self._env_space, np.reshape(observations, (self.n_envs, -1)))

    def sample(self, batch_size: int, env: VecNormalize | None = None) -> CostReplayBufferSamples:
        """As in SB3, with flat observations. `env` normalises observations and rewards, and never costs."""
        rows = self._draw(batch_size)
        before, after, actions, rewards, costs, dones, timeouts = (self._take(name, rows) for name in _ARRAYS)
        if scaling := Standardization.of(env, self._env_space):
            assert env is not None
            before, after = (np.clip((x - scaling.mean) / scaling.std, -env.clip_obs, env.clip_obs) for x in (before, after))
        ends, rewards = (dones * (1 - timeouts))[:, None], self._normalize_reward(rewards[:, None], env)
        arrays = (before.astype(np.float32), actions, after.astype(np.float32), ends, rewards)
        samples = CostReplayBufferSamples(*map(self.to_torch, arrays))
        samples.costs = self.to_torch(costs)
        return samples

    def sample_batch(self, batch_size: int, gamma: float, perturbable: th.Tensor, n_steps: int = 1) -> Batch:
        """Uniformly drawn transitions of up to `n_steps` steps. A time limit bootstraps; a termination does not."""
        return self.batch_at(self._draw(batch_size), gamma, perturbable, n_steps)

    def batch_at(self, rows: np.ndarray, gamma: float, perturbable: th.Tensor, n_steps: int = 1) -> Batch:
        """The transitions that start at `rows`, which count through every env at each position."""
        before, after, actions, rewards, costs = (self._take(name, rows) for name in _ARRAYS[:5])
        discounts, going = np.full(len(rows), gamma, np.float32), np.ones(len(rows), bool)
        for _ in range(n_steps - 1):
            # A stretch also ends at the newest row, and where the env was reset in mid-episode.
            following = (rows + self.n_envs) % (self.buffer_size * self.n_envs)
            going &= (self._take("dones", rows) == 0) & (following // self.n_envs != self.pos)
            going &= (self._take("observations", following) == after).all(1)
            rows, weights = np.where(going, following, rows), going * discounts
            after = self._take("next_observations", rows)
            rewards += weights * self._take("rewards", rows)
            costs += weights[:, None] * self._take("costs", rows)
            discounts[going] *= gamma
        discounts *= 1 - self._take("dones", rows) * (1 - self._take("timeouts", rows))
        arrays = (before, self._actions.to_rows(actions), after, rewards, costs, discounts)
        return Batch._make([*(th.from_numpy(array).to(self.device) for array in arrays), perturbable])

    def _draw(self, batch_size: int) -> np.ndarray:
        if self.size() == 0:
            raise InputError("The replay buffer is empty. Call learn() or load_replay_buffer() before train().")
        return np.random.randint(0, self.size() * self.n_envs, size=batch_size)

    def _take(self, name: str, rows: np.ndarray) -> np.ndarray:
        array = getattr(self, name)
        return array.reshape(self.buffer_size * self.n_envs, *array.shape[2:]).take(rows, axis=0)

    def __getstate__(self) -> dict[str, Any]:
        filled = {name: getattr(self, name)[: self.size()] for name in _ARRAYS}
        state = {name: value for name, value in vars(self).items() if name not in ("_read_costs", "_actions")}
        return state | filled | {"device": th.device("cpu"), "format_version": BUFFER_FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format_version("This replay buffer", state.pop("format_version"), BUFFER_FORMAT)
        self.__dict__.update(state)
        self.n_added = state.get("n_added", self.size())
        self.read_as(state.get("_env_space", self.observation_space))
        for name in _ARRAYS:
            filled = state[name]
            if len(filled) < self.buffer_size or not filled.flags.writeable:
                array = np.zeros((self.buffer_size, *filled.shape[1:]), dtype=filled.dtype)
                array[: len(filled)] = filled
                setattr(self, name, array)


def _check_fits_in_memory(buffer_size: int, row_bytes: int) -> None:
    limit = memory_limit()
    if buffer_size * row_bytes > limit:
        raise InputError(
            f"buffer_size={buffer_size:,} needs {buffer_size * row_bytes / 1e9:,.1f} GB, but the memory limit here is "
            f"{limit / 1e9:,.1f} GB. Use a buffer_size well below {limit // row_bytes:,}."
        )
