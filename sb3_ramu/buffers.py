"""A replay buffer that keeps each transition's costs."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.preprocessing import get_action_dim
from stable_baselines3.common.type_aliases import ReplayBufferSamples
from stable_baselines3.common.vec_env import VecNormalize

from sb3_ramu.core.interfaces import Batch
from sb3_ramu.core.memory import Memory
from sb3_ramu.data.actions import actions_of
from sb3_ramu.data.costs import CostReader
from sb3_ramu.data.spaces import Standardization, check_observation_space, flatten
from sb3_ramu.logs.transitions import Transitions
from sb3_ramu.utils.files import check_format_version
from sb3_ramu.utils.machine import memory_limit
from sb3_ramu.utils.validation import InputError

__all__ = ["CostReplayBuffer"]

BUFFER_FORMAT = 3
LOG_ROWS = 20_000  # converted at a time, so that a long log takes little extra memory
_ARRAYS = ("observations", "next_observations", "actions", "rewards", "costs", "dones", "timeouts")
_NOTES = ("notes", "next_notes")


class NoteWidths(NamedTuple):
    """The columns kept beside each observation.

    They are the policy's memory, the point of the uncertainty, the forbidden actions, and the episode's prices of cost.
    """

    memory: int = 0
    context: int = 0
    masks: int = 0
    prices: int = 0


class CostReplayBufferSamples(ReplayBufferSamples):
    """SB3's samples, with `costs` shaped (batch, constraints)."""

    costs: th.Tensor


class CostReplayBuffer(ReplayBuffer):
    """SB3's replay buffer over flat, raw, float32 observations, with one cost per constraint.

    :param cost_names: The constraints, in the order of the last dimension of `costs`
    """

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
        self.note_widths = NoteWidths()
        self.notes, self.next_notes = np.zeros((2, self.buffer_size, n_envs, 0), np.float32)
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
        self.costs[self.pos], self.notes[self.pos], self.next_notes[self.pos] = costs, 0, 0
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

    def resize_notes(self, widths: NoteWidths) -> None:
        """Each kind of note keeps its values, as far as they fit. New columns are zeros."""
        _check_fits_in_memory(self.buffer_size * self.n_envs, row_bytes=8 * (self.obs_shape[0] + sum(widths)))
        for name in _NOTES:
            old, new = getattr(self, name)[: self.size()], np.zeros((self.buffer_size, self.n_envs, sum(widths)), np.float32)
            for kind, kept in enumerate(map(min, widths, self.note_widths)):
                new[: len(old), :, sum(widths[:kind]) :][..., :kept] = old[..., sum(self.note_widths[:kind]) :][..., :kept]
            setattr(self, name, new)
        self.note_widths = widths

    def note_memory(self, memory: Memory, count: int) -> None:
        """Work out the policy's memory along the latest `count` rows."""
        for index in range(self.n_envs):
            for rows in self.episodes(count, index):
                actions = self._actions.to_rows(self.actions[rows, index])
                found = memory.along(self.observations[rows, index], actions, self.next_observations[rows, index])
                self.notes[rows, index, : memory.n_features], self.next_notes[rows, index, : memory.n_features] = found

    def latest_rows(self, count: int) -> np.ndarray:
        return np.arange(self.pos - min(count, self.size()), self.pos) % self.buffer_size

    def episodes(self, count: int, env_index: int) -> list[np.ndarray]:
        """The latest `count` rows, split where one env's steps do not follow on from each other."""
        rows = self.latest_rows(count)
        jumps = (self.next_observations[rows[:-1], env_index] != self.observations[rows[1:], env_index]).any(1)
        return np.split(rows, 1 + np.flatnonzero(jumps | (self.dones[rows[:-1], env_index] > 0)))

    def policy_inputs(self, rows: np.ndarray, env_index: int) -> tuple[np.ndarray, np.ndarray]:
        """Observations with the memory beside them, before and after each of these steps."""
        width = self.note_widths.memory
        before = np.hstack([self.observations[rows, env_index], self.notes[rows, env_index, :width]])
        return before, np.hstack([self.next_observations[rows, env_index], self.next_notes[rows, env_index, :width]])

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
        """The transitions that start at `rows`, which count through every env at each position.

        If `perturbable` has entries for the notes too, they follow each observation. After several steps, the next
        observation's are followed by the policy's inputs after the first.
        """
        before, after, actions, rewards, costs = (self._take(name, rows) for name in _ARRAYS[:5])
        discounts, going = np.full(len(rows), gamma, np.float32), np.ones(len(rows), bool)
        first_rows, actions, n_held = rows, self._actions.to_rows(actions), np.ones((len(rows), 1), np.float32)
        for step in range(1, n_steps):
            # A stretch also ends at the newest row, and where the env was reset in mid-episode.
            following = (rows + self.n_envs) % (self.buffer_size * self.n_envs)
            going &= (self._take("dones", rows) == 0) & (following // self.n_envs != self.pos)
            going &= (self._take("observations", following) == after).all(1)
            rows, weights = np.where(going, following, rows), going * discounts
            after = self._take("next_observations", rows)
            rewards += weights * self._take("rewards", rows)
            costs += weights[:, None] * self._take("costs", rows)
            discounts[going] *= gamma
            if step < self.held_steps:
                actions += going[:, None] * self._actions.to_rows(self._take("actions", rows))
                n_held += going[:, None]
        discounts *= 1 - self._take("dones", rows) * (1 - self._take("timeouts", rows))
        if perturbable is not None and len(perturbable) > before.shape[1]:
            before, following = np.hstack([before, self._take("notes", first_rows)]), [after, self._take("next_notes", rows)]
            if n_steps > 1:
                memory = self._take("next_notes", first_rows)[:, : self.note_widths.memory]
                following += [self._take("next_observations", first_rows), memory]
            after = np.hstack(following)
        arrays = (before, actions / n_held, after, rewards, costs, discounts)
        return Batch._make([*(th.from_numpy(array).to(self.device) for array in arrays), perturbable])

    def _draw(self, batch_size: int) -> np.ndarray:
        if self.size() == 0:
            raise InputError("The replay buffer is empty. Call learn() or load_replay_buffer() before train().")
        return np.random.randint(0, self.size() * self.n_envs, size=batch_size)

    def _take(self, name: str, rows: np.ndarray) -> np.ndarray:
        array = getattr(self, name)
        return array.reshape(self.buffer_size * self.n_envs, *array.shape[2:]).take(rows, axis=0)

    def __getstate__(self) -> dict[str, Any]:
        filled = {name: getattr(self, name)[: self.size()] for name in (*_ARRAYS, *_NOTES)} | {
            "note_widths": tuple(self.note_widths)
        }
        state = {name: value for name, value in vars(self).items() if name not in ("_read_costs", "_actions")}
        return state | filled | {"device": th.device("cpu"), "format_version": BUFFER_FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format_version("This replay buffer", state.pop("format_version"), BUFFER_FORMAT)
        self.__dict__.update(state)
        self.n_added = state.get("n_added", self.size())
        self.read_as(state.get("_env_space", self.observation_space))
        self.note_widths = NoteWidths(*state.get("note_widths", ()))  # format 1 has no notes, and 2 no prices
        for name in (*_ARRAYS, *_NOTES):
            filled = state.get(name, np.zeros((0, self.n_envs, 0), np.float32))
            setattr(self, name, filled)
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
