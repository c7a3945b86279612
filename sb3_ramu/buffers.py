"""A replay buffer that keeps each transition's costs."""

from typing import Any

import numpy as np
import psutil
import torch as th
from gymnasium import spaces
from stable_baselines3.common.buffers import ReplayBuffer

from sb3_ramu.core.interfaces import Batch
from sb3_ramu.data.spaces import check_observation_space
from sb3_ramu.utils.files import check_format_version
from sb3_ramu.utils.validation import InputError

__all__ = ["CostReplayBuffer"]

BUFFER_FORMAT = 1
_ARRAYS = ("observations", "next_observations", "actions", "rewards", "costs", "dones", "timeouts")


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
    ) -> None:
        check_observation_space(observation_space)
        n_features, n_actions = spaces.flatdim(observation_space), spaces.flatdim(action_space)
        _check_fits_in_memory(buffer_size, row_bytes=4 * (2 * n_features + n_actions + len(cost_names) + 3))
        flat_observations = spaces.Box(-np.inf, np.inf, (n_features,), np.float32)
        flat_actions = spaces.Box(-1, 1, (n_actions,), np.float32)
        super().__init__(buffer_size, flat_observations, flat_actions, device, n_envs, False, handle_timeout_termination)
        self.cost_names = tuple(cost_names)
        self.costs = np.zeros((self.buffer_size, n_envs, len(cost_names)), dtype=np.float32)

    def add(  # type: ignore[override]
        self,
        obs: np.ndarray,
        next_obs: np.ndarray,
        action: np.ndarray,
        reward: np.ndarray,
        done: np.ndarray,
        infos: list[dict[str, Any]],
        costs: np.ndarray,
    ) -> None:
        self.costs[self.pos] = costs
        super().add(obs, next_obs, action, reward, done, infos)

    def sample_batch(self, batch_size: int, gamma: float, perturbable: th.Tensor) -> Batch:
        """Uniformly drawn transitions. A time limit bootstraps; a termination does not."""
        if self.size() == 0:
            raise InputError("The replay buffer is empty. Call learn() or load_replay_buffer() before train().")
        n_rows = self.buffer_size * self.n_envs
        rows = np.random.randint(0, self.size() * self.n_envs, size=batch_size)
        observations, next_observations, actions, rewards, costs, dones, timeouts = (
            array.reshape(n_rows, *array.shape[2:]).take(rows, axis=0) for array in (getattr(self, name) for name in _ARRAYS)
        )
        discounts = np.float32(gamma) * (1 - dones * (1 - timeouts))
        arrays = (observations, actions, next_observations, rewards, costs, discounts)
        return Batch._make([*(th.from_numpy(array).to(self.device) for array in arrays), perturbable])

    def __getstate__(self) -> dict[str, Any]:
        filled = {name: getattr(self, name)[: self.size()] for name in _ARRAYS}
        return self.__dict__ | filled | {"device": th.device("cpu"), "format_version": BUFFER_FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format_version("This replay buffer", state.pop("format_version"), BUFFER_FORMAT)
        self.__dict__.update(state)
        for name in _ARRAYS:
            filled = state[name]
            if len(filled) < self.buffer_size or not filled.flags.writeable:
                array = np.zeros((self.buffer_size, *filled.shape[1:]), dtype=filled.dtype)
                array[: len(filled)] = filled
                setattr(self, name, array)


def _check_fits_in_memory(buffer_size: int, row_bytes: int) -> None:
    limit = _memory_limit()
    if buffer_size * row_bytes > limit:
        raise InputError(
            f"buffer_size={buffer_size:,} needs {buffer_size * row_bytes / 1e9:,.1f} GB, but the memory limit here is "
            f"{limit / 1e9:,.1f} GB. Use a buffer_size well below {limit // row_bytes:,}."
        )


def _memory_limit() -> int:
    """Physical memory, or a container's smaller share of it."""
    total = psutil.virtual_memory().total
    try:
        with open("/sys/fs/cgroup/memory.max") as file:
            return min(total, int(file.read()))
    except (OSError, ValueError):
        return total
