"""Collects data with costs: acts, checks each transition, and stores it."""

import math
from typing import Any

import numpy as np
from stable_baselines3.common.noise import ActionNoise
from stable_baselines3.common.vec_env import VecEnv

from sb3_ramu.buffers import CostReplayBuffer, NoteWidths
from sb3_ramu.data.actions import DiscreteActions
from sb3_ramu.data.costs import CostReader, unbudgeted_cost
from sb3_ramu.data.experience import Episode, Experience
from sb3_ramu.data.spaces import feature_names, flatten, perturbable_mask
from sb3_ramu.envs.system import has_attribute
from sb3_ramu.policies import Actor, RAMUPolicy
from sb3_ramu.training.presets import EpisodePlan, Preset
from sb3_ramu.training.settings import Settings
from sb3_ramu.uncertainty.faults import Faults
from sb3_ramu.uncertainty.points import naming_point
from sb3_ramu.utils.validation import InputError

STUDY_ROWS = 50_000  # at a time, so that a long log takes little extra memory


class Collector:
    """The part of RAMUSafe that faces the environment. `step` is the number that errors name."""

    def __init__(
        self, settings: Settings, policy: RAMUPolicy, adversary: Actor | None, experience: Experience, preset: Preset
    ) -> None:
        self.settings, self._policy, self._adversary, self._experience = settings, policy, adversary, experience
        self._preset = preset
        self.read_costs = CostReader(settings.cost_budget, settings.cost_key, settings.missing_cost)
        self.step_is_unstored = False
        self.rows_seen = 0  # of those ever added to the buffer
        self.masked_env: VecEnv | None = None
        self._masks: np.ndarray | None = None
        self._inputs, self._starting = np.zeros((0, 0), np.float32), np.zeros(0, bool)
        self._plans: dict[int, EpisodePlan] = {}
        self._faults: dict[int, Faults] = {}  # they are applied here, so that any VecEnv can have them
        self._noisy = perturbable_mask(policy.observation_space, None)

    def attach(self, env: VecEnv, new_episodes: bool) -> None:
        self.masked_env = env if self._policy.actions.is_discrete and has_attribute(env, "action_masks") else None
        if new_episodes or len(self._starting) != env.num_envs:
            self._inputs = np.zeros((env.num_envs, len(self._policy.observation_mean)), np.float32)
            self._starting = np.ones(env.num_envs, bool)
            self._contexts = np.zeros((env.num_envs, 0), np.float32)
            self._prices = np.zeros((env.num_envs, self._policy.n_prices), np.float32)
        self._contexts = np.pad(self._contexts, ((0, 0), (0, self._policy.n_context - self._contexts.shape[1])))
        self._masks = self._read_masks()

    def act(self, observations: Any, action_noise: ActionNoise | None, step: int) -> tuple[np.ndarray, np.ndarray]:
        """Actions for the env and for the buffer. They come from the preset, during warm-up too, or from the adversary."""
        policy, preset, self.step_is_unstored = self._policy, self._preset, True
        if self._starting.any():
            self._start_episodes(self._finite_features(observations, step))
        forbidden = self._forbidden(self._masks)
        actions, explores = preset.act(self._inputs, forbidden)
        if not preset.is_updating and not explores.all():
            policy.normalizer.validated.add(self._inputs[~explores])
        if self.settings.adversary_prob > 0 and self._adversary is not None:
            takes_over = explores & (np.random.random(len(actions)) < self.settings.adversary_prob)
            if takes_over.any():
                unavailable = None if forbidden is None else forbidden[takes_over]
                actions[takes_over] = policy.sample_actions(self._adversary, self._inputs[takes_over], False, unavailable)
        if policy.actions.is_discrete:
            stored = commanded = policy.actions.to_env(actions)
        else:
            stored = actions.reshape(len(actions), *policy.actions.shape)
            if action_noise is not None:
                stored = np.clip(stored + (explores * np.broadcast_to(action_noise(), stored.shape).T).T, -1, 1)
            if policy.structure is not None:
                stored = policy.structure.limited(self._inputs, stored.reshape(len(stored), -1)).reshape(stored.shape)
            commanded = policy.unscale_action(stored := stored.astype(np.float32))
        if self._faults:
            commanded = commanded.copy()
            for row, faults in self._faults.items():
                commanded[row] = faults.actuate(commanded[row], None if self._masks is None else self._masks[row])
        return commanded, stored

    def _start_episodes(self, features: np.ndarray) -> None:
        for row in np.flatnonzero(self._starting).tolist():
            self._plan_episode(row)
            self._inputs[row] = 0  # the memory is empty
            self._inputs[row, : features.shape[1]] = (
                features[row] if row not in self._faults else self._faults[row].sense(features[row], self._noisy)
            )
        self._starting[:] = False

    def _plan_episode(self, row: int) -> None:
        plan = self._plans[row] = self._preset.start_episode(row, self.settings)
        self._contexts[row, : len(plan.context)], self._prices[row] = plan.context, plan.prices
        self._faults.pop(row, None)
        if plan.faults:
            self._faults[row] = Faults(plan.faults, self._policy.action_space, np.random.default_rng(np.random.randint(2**31)))

    def _read_masks(self) -> np.ndarray | None:
        if self.masked_env is None or not isinstance(actions := self._policy.actions, DiscreteActions):
            return None
        return actions.check_masks(self.masked_env.env_method("action_masks"), self.masked_env.num_envs)

    def _forbidden(self, masks: np.ndarray | None) -> np.ndarray | None:
        actions = self._policy.actions
        return actions.forbidden(masks) if masks is not None and isinstance(actions, DiscreteActions) else None

    def store(
        self, buffer: CostReplayBuffer, actions: np.ndarray, outcome: tuple[Any, np.ndarray, np.ndarray, list[Any]], step: int
    ) -> list[Episode]:
        """Store what a VecEnv's step returned for the last actions. Returns the episodes that it finished."""
        (observations, rewards, dones, infos), policy = outcome, self._policy
        inputs, following = self._inputs, self._next_inputs(observations, actions, dones, infos, step)
        signals = np.array([self._signals(row, reward, infos[row], step) for row, reward in enumerate(rewards.tolist())])
        costs, size = signals[:, 1 : 1 + policy.n_costs], buffer.obs_shape[0]

        self.study_new_rows(buffer)
        position, masks = buffer.pos, self._read_masks()
        buffer.add(inputs[:, :size], following[:, :size], actions, rewards, dones, infos, costs)
        last_masks = masks if masks is None or self._masks is None else np.where(dones[:, None], self._masks, masks)
        for notes, rows, flags in ((buffer.notes, inputs, self._masks), (buffer.next_notes, following, last_masks)):
            if notes.shape[2]:
                forbidden = np.zeros((len(rows), buffer.note_widths.masks)) if flags is None else self._forbidden(flags)
                np.concatenate([rows[:, size:], self._contexts, forbidden, self._prices], 1, out=notes[position])
        self.step_is_unstored, self.rows_seen = False, buffer.n_added
        self._inputs, self._masks, self._starting = following.copy(), masks, np.array(dones, bool)

        self._experience.add_transitions(inputs, following)
        finished = {}
        for row, is_done in enumerate(dones.tolist()):
            if self._experience.add_signals(row, signals[row]) == self.settings.episode_length or is_done:
                terminated = is_done and not infos[row].get("TimeLimit.truncated", False)
                finished[row] = self._experience.finish_episode(row, terminated, self.settings.gamma, step)
        self._preset.observe(self.settings, finished, step)
        for row in finished:
            if not dones[row]:  # a piece of an endless episode: the plant goes on, under the next plan
                self._plan_episode(row)
        return list(finished.values())

    def _next_inputs(
        self, observations: Any, actions: np.ndarray, dones: np.ndarray, infos: list[Any], step: int
    ) -> np.ndarray:
        features, memory = self._finite_features(observations, step), self._policy.memory
        for row in np.flatnonzero(dones).tolist():
            if (last := infos[row].get("terminal_observation")) is not None:  # `observations` starts the next episode
                batch = {key: [value] for key, value in last.items()} if isinstance(last, dict) else [last]
                features[row] = self._finite_features(batch, step, row)[0]
        for row, faults in self._faults.items():
            features[row] = faults.sense(features[row], self._noisy)
        if memory is None:
            return features
        return memory.recall(memory.remember(self._inputs, self._policy.actions.to_rows(actions)), features)

    def study_new_rows(self, buffer: CostReplayBuffer) -> None:
        """Take statistics from the rows that something else has added to the buffer, and work out their memory."""
        policy, before = self._policy, buffer.note_widths
        n_masks = before.masks if self.masked_env is None else policy.actions.width
        widths = NoteWidths(policy.memory.n_features if policy.memory else 0, policy.n_context, n_masks, policy.n_prices)
        if widths != before:
            buffer.resize_notes(widths)
        count, self.rows_seen = min(buffer.n_added - self.rows_seen, buffer.size()), buffer.n_added
        if policy.memory is not None and (lacking := count if widths.memory == before.memory else buffer.size()) > 0:
            buffer.note_memory(policy.memory, lacking)
        if widths.prices and (lacking := count if widths.prices == before.prices else buffer.size()) > 0:
            drawn = np.random.default_rng(buffer.n_added).uniform(-1, 1, (lacking, buffer.n_envs, widths.prices))
            buffer.notes[buffer.latest_rows(lacking), :, -widths.prices :] = drawn  # every price learns from them
        if count <= 0:
            return
        rows = buffer.latest_rows(count)
        for index in range(buffer.n_envs):
            for chunk in np.array_split(rows, math.ceil(count / STUDY_ROWS)):
                self._experience.add_transitions(*buffer.policy_inputs(chunk, index))
                self._experience.absorb_pending()
            costs = buffer.costs[rows, index] if buffer.cost_names else np.full(count, np.nan)
            signals, dones = np.column_stack([buffer.rewards[rows, index], costs]), buffer.dones[rows, index] > 0
            terminated = dones & (buffer.timeouts[rows, index] == 0)
            self._experience.study(signals, dones, terminated, self.settings.gamma, self.settings.episode_length)

    def _signals(self, row: int, reward: float, info: dict[str, Any], step: int) -> list[float]:
        try:
            if not math.isfinite(reward):
                raise InputError(f"At step {step} the reward is {reward}. Make the env return finite rewards.")
            costs = self.read_costs(info, step) or [unbudgeted_cost(info, self.settings.cost_key, self.settings.missing_cost)]
        except InputError as error:
            raise naming_point(error, self._plans[row].point) from None
        return [reward, *costs]

    def _finite_features(self, observations: Any, step: int, first_row: int = 0) -> np.ndarray:
        features = flatten(self._policy.observation_space, observations)
        if not np.isfinite(features).all():
            row, column = np.argwhere(~np.isfinite(features))[0]
            error = InputError(
                f"At step {step} the observation has {features[row, column]} in "
                f"{feature_names(self._policy.observation_space)[column]}. Make the env return finite observations."
            )
            raise naming_point(error, self._plans.get(first_row + row, EpisodePlan()).point)
        return features
