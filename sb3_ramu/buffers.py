"""A replay buffer that keeps each transition's costs."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.preprocessing import get_action_dim
from stable_baselines3.common.type_aliases import ReplayBufferSamples
from stable_baselines3.common.vec_env import VecNormalize

from sb3_ramu.common import migrations
from sb3_ramu.common.data.actions import actions_of
from sb3_ramu.common.data.batch import Batch
from sb3_ramu.common.data.costs import CostReader
from sb3_ramu.common.data.spaces import Standardization, check_observation_space, flatten
from sb3_ramu.common.networks.memory import Memory
from sb3_ramu.common.utils.files import check_format_version
from sb3_ramu.common.utils.machine import memory_limit
from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.logs.transitions import Transitions

__all__ = ["CostReplayBuffer"]

BUFFER_FORMAT = 4
LOG_ROWS = 20_000  # converted at a time, so that a long log takes little extra memory
_ARRAYS = ("observations", "next_observations", "actions", "rewards", "costs", "dones", "timeouts")
# These have no columns until a model needs them. See `Batch`.
_OPTIONAL_ARRAYS = (
    "memories",
    "next_memories",
    "forbidden",
    "next_forbidden",
    "contexts",
    "prices",
)


class CostReplayBufferSamples(ReplayBufferSamples):
    """SB3's samples, with `costs` shaped (batch, constraints)."""

    costs: th.Tensor


class CostReplayBuffer(ReplayBuffer):
    """SB3's replay buffer over flat, raw, float32 observations, with one cost per constraint.

    :param cost_names: The constraints, in the order of the last dimension of `costs`
    """

    memories: np.ndarray
    next_memories: np.ndarray
    forbidden: np.ndarray
    next_forbidden: np.ndarray
    contexts: np.ndarray
    prices: np.ndarray
    held_steps = 1  # a transition of several steps has the mean of so many of its first actions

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
            raise InputError(
                "optimize_memory_usage is not supported: it loses the last observation at a time limit."
            )
        check_observation_space(observation_space)
        n_features = spaces.flatdim(observation_space)
        flat_actions = actions_of(action_space).stored_space
        n_actions = get_action_dim(flat_actions)
        _check_fits_in_memory(
            buffer_size, row_bytes=4 * (2 * n_features + n_actions + len(cost_names) + 3)
        )
        flat_observations = spaces.Box(-np.inf, np.inf, (n_features,), np.float32)
        super().__init__(
            buffer_size,
            flat_observations,
            flat_actions,
            device,
            n_envs,
            handle_timeout_termination=handle_timeout_termination,
        )
        self.cost_names = tuple(cost_names)
        self.costs = np.zeros((self.buffer_size, n_envs, len(cost_names)), dtype=np.float32)
        self.n_added = 0  # rows, ever
        for name in _OPTIONAL_ARRAYS:
            setattr(self, name, np.zeros((self.buffer_size, n_envs, 0), np.float32))
        self.read_as(observation_space)

    def read_as(
        self, observation_space: spaces.Space, read_costs: CostReader | None = None
    ) -> None:
        """Say how `add` reads observations and `infos`. By default costs are where a budget with these names has them."""
        self._actions = actions_of(self.action_space)
        self._env_space = observation_space
        self._read_costs = read_costs or CostReader.of_names(self.cost_names)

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
        for name in _OPTIONAL_ARRAYS:
            getattr(self, name)[self.pos] = 0
        super().add(*rows, np.asarray(action), np.reshape(reward, -1), np.reshape(done, -1), infos)
        self.n_added += 1

    def add_log(self, log: Transitions) -> None:
        """Add all of a log, or nothing. For several envs it is cut into runs, the last padded from its start."""
        n_rows = math.ceil(len(log) / self.n_envs)
        free = self.buffer_size - self.size()
        if n_rows > free:
            raise InputError(
                f"The log has {len(log):,} transitions, and the buffer has room for {free * self.n_envs:,}. Make the model "
                f"with a buffer_size over {(self.size() + n_rows) * self.n_envs:,}, plus the steps that it will learn for."
            )
        for start in range(0, n_rows, LOG_ROWS):
            rows = np.arange(start, min(start + LOG_ROWS, n_rows))
            transitions = (rows[:, None] + n_rows * np.arange(self.n_envs)).ravel() % len(log)
            for name, values in log.take(transitions).items():
                getattr(self, name)[self.pos + rows] = values.reshape(
                    len(rows), self.n_envs, *values.shape[1:]
                )
        last = self.pos + n_rows - 1
        # Each run ends as at a time limit, so that no transition of several steps goes on beyond it.
        self.timeouts[last] = np.maximum(self.timeouts[last], 1 - self.dones[last])
        self.dones[last] = 1
        self.full = last + 1 == self.buffer_size
        self.pos = (last + 1) % self.buffer_size
        self.n_added += n_rows

    def resize(self, name: str, width: int) -> bool:
        """Give an optional array so many columns, of which new ones are zeros. It returns whether that changed it."""
        old = getattr(self, name)
        if old.shape[2] == width:
            return False
        _check_fits_in_memory(
            self.buffer_size * self.n_envs, row_bytes=8 * (self.obs_shape[0] + width)
        )
        new = np.zeros((self.buffer_size, self.n_envs, width), np.float32)
        new[: self.size(), :, : old.shape[2]] = old[: self.size(), :, :width]
        setattr(self, name, new)
        return True

    def fill_memories(self, memory: Memory, count: int) -> None:
        """Work out the policy's memory along the latest `count` rows."""
        for index in range(self.n_envs):
            for rows in self.episodes(count, index):
                actions = self._actions.to_rows(self.actions[rows, index])
                before, after = memory.along(
                    self.observations[rows, index], actions, self.next_observations[rows, index]
                )
                self.memories[rows, index] = before
                self.next_memories[rows, index] = after

    def latest_rows(self, count: int) -> np.ndarray:
        return np.arange(self.pos - min(count, self.size()), self.pos) % self.buffer_size

    def episodes(self, count: int, env_index: int) -> list[np.ndarray]:
        """The latest `count` rows, split where one env's steps do not follow on from each other."""
        rows = self.latest_rows(count)
        jumps = (
            self.next_observations[rows[:-1], env_index] != self.observations[rows[1:], env_index]
        ).any(1)
        return np.split(rows, 1 + np.flatnonzero(jumps | (self.dones[rows[:-1], env_index] > 0)))

    def policy_inputs(self, rows: np.ndarray, env_index: int) -> tuple[np.ndarray, np.ndarray]:
        """Observations with the memory beside them, before and after each of these steps."""
        before = np.hstack([self.observations[rows, env_index], self.memories[rows, env_index]])
        after = np.hstack(
            [self.next_observations[rows, env_index], self.next_memories[rows, env_index]]
        )
        return before, after

    def _rows(self, observations: Any) -> np.ndarray:
        if (
            not isinstance(observations, Mapping)
            and np.size(observations) == self.n_envs * self.obs_shape[0]
        ):
            return np.reshape(observations, (self.n_envs, -1))
        if isinstance(observations, Mapping):
            observations = {
                key: np.reshape(value, (self.n_envs, -1)) for key, value in observations.items()
            }
            return flatten(self._env_space, observations)
        return flatten(self._env_space, np.reshape(observations, (self.n_envs, -1)))

    def sample(self, batch_size: int, env: VecNormalize | None = None) -> CostReplayBufferSamples:
        """As in SB3, with flat observations. `env` normalises observations and rewards, and never costs."""
        rows = self._draw(batch_size)
        before, after, actions, rewards, costs, dones, timeouts = (
            self._take(name, rows) for name in _ARRAYS
        )
        scaling = Standardization.of(env, self._env_space)
        if env is not None and scaling is not None:
            before = np.clip((before - scaling.mean) / scaling.std, -env.clip_obs, env.clip_obs)
            after = np.clip((after - scaling.mean) / scaling.std, -env.clip_obs, env.clip_obs)
        samples = CostReplayBufferSamples(
            observations=self.to_torch(before.astype(np.float32)),
            actions=self.to_torch(actions),
            next_observations=self.to_torch(after.astype(np.float32)),
            dones=self.to_torch((dones * (1 - timeouts))[:, None]),
            rewards=self.to_torch(self._normalize_reward(rewards[:, None], env)),
        )
        samples.costs = self.to_torch(costs)
        return samples

    def sample_batch(
        self, batch_size: int, gamma: float, perturbable: th.Tensor, n_steps: int = 1
    ) -> Batch:
        """Uniformly drawn transitions of up to `n_steps` steps. A time limit bootstraps; a termination does not."""
        return self.batch_at(self._draw(batch_size), gamma, perturbable, n_steps)

    def batch_at(
        self, first_rows: np.ndarray, gamma: float, perturbable: th.Tensor, n_steps: int = 1
    ) -> Batch:
        """The transitions that start at these rows, which count through every env at each position."""
        rows = first_rows
        actions = self._actions.to_rows(self._take("actions", rows))
        rewards = self._take("rewards", rows)
        costs = self._take("costs", rows)
        discounts = np.full(len(rows), gamma, np.float32)
        n_held = np.ones((len(rows), 1), np.float32)
        goes_on = np.ones(len(rows), bool)
        for step in range(1, n_steps):
            following = (rows + self.n_envs) % (self.buffer_size * self.n_envs)
            goes_on &= self._follows_on(rows, following)
            rows = np.where(goes_on, following, rows)
            weights = goes_on * discounts
            rewards += weights * self._take("rewards", rows)
            costs += weights[:, None] * self._take("costs", rows)
            discounts[goes_on] *= gamma
            if step < self.held_steps:
                actions += goes_on[:, None] * self._actions.to_rows(self._take("actions", rows))
                n_held += goes_on[:, None]
        is_terminated = self._take("dones", rows) * (1 - self._take("timeouts", rows))
        arrays = {
            "observations": np.hstack(
                [self._take("observations", first_rows), self._take("memories", first_rows)]
            ),
            "actions": actions / n_held,
            "next_observations": self._next_inputs(rows),
            "rewards": rewards,
            "costs": costs,
            "discounts": discounts * (1 - is_terminated),
        }
        for name, at in {
            "forbidden": first_rows,
            "next_forbidden": rows,
            "contexts": first_rows,
            "prices": first_rows,
        }.items():
            if getattr(self, name).shape[2]:
                arrays[name] = self._take(name, at)
        if n_steps > 1:
            arrays["successors"] = self._next_inputs(first_rows)
        return Batch(
            perturbable=perturbable,
            **{name: th.from_numpy(array).to(self.device) for name, array in arrays.items()},
        )

    def _follows_on(self, rows: np.ndarray, following: np.ndarray) -> np.ndarray:
        """A stretch ends with its episode, at the newest row, and where the env was reset in mid-episode."""
        is_continued = (
            self._take("observations", following) == self._take("next_observations", rows)
        ).all(1)
        return (
            is_continued & (self._take("dones", rows) == 0) & (following // self.n_envs != self.pos)
        )

    def _next_inputs(self, rows: np.ndarray) -> np.ndarray:
        return np.hstack([self._take("next_observations", rows), self._take("next_memories", rows)])

    def _draw(self, batch_size: int) -> np.ndarray:
        if self.size() == 0:
            raise InputError(
                "The replay buffer is empty. Call learn() or load_replay_buffer() before train()."
            )
        return np.random.randint(0, self.size() * self.n_envs, size=batch_size)

    def _take(self, name: str, rows: np.ndarray) -> np.ndarray:
        array = getattr(self, name)
        return array.reshape(self.buffer_size * self.n_envs, *array.shape[2:]).take(rows, axis=0)

    def __getstate__(self) -> dict[str, Any]:
        """Only the rows that are filled."""
        filled = {
            name: getattr(self, name)[: self.size()] for name in (*_ARRAYS, *_OPTIONAL_ARRAYS)
        }
        state = {
            name: value
            for name, value in vars(self).items()
            if name not in ("_read_costs", "_actions")
        }
        return state | filled | {"device": th.device("cpu"), "format_version": BUFFER_FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        version = state.pop("format_version")
        check_format_version("This replay buffer", version, BUFFER_FORMAT)
        vars(self).update(migrations.upgraded_buffer(state, version))
        self.read_as(self._env_space)
        for name in (*_ARRAYS, *_OPTIONAL_ARRAYS):
            filled = getattr(self, name)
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
