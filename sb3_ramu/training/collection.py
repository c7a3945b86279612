"""Collects data with costs: acts, checks each transition, and stores it."""

import math
from typing import Any

import numpy as np
from stable_baselines3.common.noise import ActionNoise

from sb3_ramu.buffers import CostReplayBuffer
from sb3_ramu.data.costs import CostReader, unbudgeted_cost
from sb3_ramu.data.experience import Episode, Experience
from sb3_ramu.data.spaces import feature_names, flatten
from sb3_ramu.policies import Actor, RAMUPolicy
from sb3_ramu.training.settings import Settings
from sb3_ramu.training.supervisor import Supervisor
from sb3_ramu.utils.validation import InputError

STUDY_ROWS = 50_000  # at a time, so that a long log takes little extra memory


class Collector:
    """The part of RAMUSafe that faces the environment. `step` is the number that errors name."""

    def __init__(
        self,
        settings: Settings,
        policy: RAMUPolicy,
        adversary: Actor | None,
        experience: Experience,
        supervisor: Supervisor | None,
    ) -> None:
        self._supervisor = supervisor
        self.settings, self._policy, self._adversary, self._experience = settings, policy, adversary, experience
        self.read_costs = CostReader(settings.cost_budget, settings.cost_key, settings.missing_cost)
        self.step_is_unstored = False
        self.rows_seen = 0  # of those ever added to the buffer

    def act(self, observations: Any, action_noise: ActionNoise | None, step: int) -> tuple[np.ndarray, np.ndarray]:
        """Actions for the env and for the buffer. They come from the policy, during warm-up too, or from its adversary."""
        policy, self.step_is_unstored = self._policy, True
        self._features = self._finite_features(observations, step)
        supervisor = self._supervisor
        actions = supervisor.act(self._features) if supervisor else policy.sample_actions(policy.actor, self._features)
        on_trial = supervisor is not None and supervisor.trial_start is not None  # then the policy acts alone
        if self.settings.adversary_prob > 0 and self._adversary is not None and not on_trial:
            takes_over = np.random.random(len(actions)) < self.settings.adversary_prob
            if takes_over.any():
                actions[takes_over] = policy.sample_actions(self._adversary, self._features[takes_over])
        actions = actions.reshape(len(actions), *(policy.action_space.shape or ()))
        if policy.actions.is_discrete:
            return (policy.actions.to_env(actions),) * 2
        if action_noise is not None and not on_trial:
            actions = np.clip(actions + action_noise(), -1, 1).astype(np.float32)
        return policy.unscale_action(actions), actions

    def store(
        self, buffer: CostReplayBuffer, actions: np.ndarray, outcome: tuple[Any, np.ndarray, np.ndarray, list[Any]], step: int
    ) -> list[Episode]:
        """Store what a VecEnv's step returned for the last actions. Returns the episodes that it finished."""
        observations, rewards, dones, infos = outcome
        next_features = self._finite_features(observations, step)
        signals = np.array([self._signals(float(rewards[index]), info, step) for index, info in enumerate(infos)])
        for index, info in enumerate(infos):
            if dones[index] and info.get("terminal_observation") is not None:  # `observations` starts the next episode
                last = info["terminal_observation"]
                batch = {key: [value] for key, value in last.items()} if isinstance(last, dict) else [last]
                next_features[index] = self._finite_features(batch, step)[0]

        self.study_new_rows(buffer)
        buffer.add(self._features, next_features, actions, rewards, dones, infos, signals[:, 1 : 1 + self._policy.n_costs])
        self.step_is_unstored, self.rows_seen = False, buffer.n_added
        self._policy.note_signs(signals[:, 1 : 1 + self._policy.n_costs])
        timeouts = [info.get("TimeLimit.truncated", False) for info in infos]
        self._experience.add_transitions(self._features, next_features)
        finished = {
            index: self._experience.finish_episode(index, bool(done and not timeouts[index]), self.settings.gamma, step)
            for index, done in enumerate(dones)
            if self._experience.add_signals(index, signals[index]) == self.settings.episode_length or done
        }
        if self._supervisor is not None:
            self._supervisor.observe(self.settings, signals, finished, step)
        return list(finished.values())

    def study_new_rows(self, buffer: CostReplayBuffer) -> None:
        """Take statistics from the rows that something else has added to the buffer."""
        count, self.rows_seen = min(buffer.n_added - self.rows_seen, buffer.size()), buffer.n_added
        if count <= 0:
            return
        rows = np.arange(buffer.pos - count, buffer.pos) % buffer.buffer_size
        for index in range(buffer.n_envs):
            for chunk in np.array_split(rows, math.ceil(count / STUDY_ROWS)):
                self._experience.add_transitions(buffer.observations[chunk, index], buffer.next_observations[chunk, index])
                self._experience.absorb_pending()
            self._policy.note_signs(buffer.costs[rows, index])
            costs = buffer.costs[rows, index] if buffer.cost_names else np.full(count, np.nan)
            signals, dones = np.column_stack([buffer.rewards[rows, index], costs]), buffer.dones[rows, index] > 0
            terminated = dones & (buffer.timeouts[rows, index] == 0)
            self._experience.study(signals, dones, terminated, self.settings.gamma, self.settings.episode_length)

    def _signals(self, reward: float, info: dict[str, Any], step: int) -> list[float]:
        if not math.isfinite(reward):
            raise InputError(f"At step {step} the reward is {reward}. Make the env return finite rewards.")
        costs = self.read_costs(info, step) or [unbudgeted_cost(info, self.settings.cost_key, self.settings.missing_cost)]
        return [reward, *costs]

    def _finite_features(self, observations: Any, step: int) -> np.ndarray:
        features = flatten(self._policy.observation_space, observations)
        if not np.isfinite(features).all():
            row, column = np.argwhere(~np.isfinite(features))[0]
            raise InputError(
                f"At step {step} the observation has {features[row, column]} in "
                f"{feature_names(self._policy.observation_space)[column]}. Make the env return finite observations."
            )
        return features
