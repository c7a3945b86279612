"""The SB3 side of collecting data with costs: acting, checking each transition, storing it, and logging episodes."""

import math
import warnings
from collections import deque
from typing import Any

import numpy as np
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.noise import ActionNoise
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.type_aliases import RolloutReturn

from sb3_ramu.budget import threshold_per_unit_budget
from sb3_ramu.buffers import CostReplayBuffer
from sb3_ramu.costs import CostBudget, CostReader, unbudgeted_cost
from sb3_ramu.experience import Episode, Experience
from sb3_ramu.learner import Learner
from sb3_ramu.observations import feature_names, flatten
from sb3_ramu.policies import Actor, RAMUPolicy
from sb3_ramu.validation import InputError


class CostCollector(OffPolicyAlgorithm):
    """The base of RAMUSafe that faces the environment."""

    policy: RAMUPolicy
    actor: Actor
    cost_budget: CostBudget
    cost_key: str
    missing_cost: float | None
    episode_length: int | None
    adversary_prob: float
    _learner: Learner
    _experience: Experience
    _cost_reader: CostReader
    _replay_buffer: CostReplayBuffer | None

    @property  # type: ignore[override]
    def replay_buffer(self) -> CostReplayBuffer:
        """Allocated on first use, so that a model loaded only to act has none."""
        if self._replay_buffer is None:
            buffer_class: Any = self.replay_buffer_class or CostReplayBuffer
            self._replay_buffer = buffer_class(
                self.buffer_size,
                self.observation_space,
                self.action_space,
                device=self.device,
                n_envs=self.n_envs,
                cost_names=tuple(self._cost_reader.names),
                **self.replay_buffer_kwargs,
            )
        return self._replay_buffer

    @replay_buffer.setter  # type: ignore[override]
    def replay_buffer(self, buffer: CostReplayBuffer | None) -> None:
        self._replay_buffer = buffer

    def collect_rollouts(self, *args: Any, **kwargs: Any) -> RolloutReturn:
        self._step_is_unstored = False
        try:
            return super().collect_rollouts(*args, **kwargs)
        finally:
            # A callback or an error can come between a step and its storing. The next learn() must then start anew.
            if self._step_is_unstored:
                self._last_obs = None

    def _sample_action(
        self, learning_starts: int, action_noise: ActionNoise | None = None, n_envs: int = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        """Sample from the policy, during warm-up too. The adversary, if there is one, sometimes acts in its place."""
        self._step_is_unstored = True
        self._features = self._finite_features(self._last_obs)
        actions = self.policy.sample_actions(self.actor, self._features)
        if self.adversary_prob > 0 and (adversary := self._learner.adversary) is not None:
            takes_over = np.random.random(n_envs) < self.adversary_prob
            if takes_over.any():
                actions[takes_over] = self.policy.sample_actions(adversary, self._features[takes_over])
        actions = actions.reshape(n_envs, *self.action_space.shape)  # type: ignore[misc]
        if action_noise is not None:
            actions = np.clip(actions + action_noise(), -1, 1).astype(np.float32)
        return self.policy.unscale_action(actions), actions

    def _store_transition(
        self,
        replay_buffer: ReplayBuffer,
        buffer_action: np.ndarray,
        new_obs: np.ndarray | dict[str, np.ndarray],
        reward: np.ndarray,
        dones: np.ndarray,
        infos: list[dict[str, Any]],
    ) -> None:
        assert isinstance(replay_buffer, CostReplayBuffer)
        next_features = self._finite_features(new_obs)
        signals = np.array([self._signals(float(reward[index]), info) for index, info in enumerate(infos)])
        for index, info in enumerate(infos):
            if dones[index] and info.get("terminal_observation") is not None:  # new_obs already starts the next episode
                last = info["terminal_observation"]
                batch = {key: [value] for key, value in last.items()} if isinstance(last, dict) else [last]
                next_features[index] = self._finite_features(batch)[0]

        costs = signals[:, 1 : 1 + self.policy.n_costs]
        replay_buffer.add(self._features, next_features, buffer_action, reward, dones, infos, costs)
        self._experience.add_transitions(self._features, next_features)
        for index, info in enumerate(infos):
            length = self._experience.add_signals(index, signals[index])
            if dones[index] or length == self.episode_length:
                terminated = bool(dones[index]) and not info.get("TimeLimit.truncated", False)
                episode = self._experience.finish_episode(index, terminated, self.gamma, self.num_timesteps)
                self._episode_costs.append(episode.totals[1:])
        self._last_obs = new_obs  # type: ignore[assignment]
        self._last_episode_starts, self._step_is_unstored = dones, False

    def _signals(self, reward: float, info: dict[str, Any]) -> list[float]:
        if not math.isfinite(reward):
            raise InputError(f"At step {self.num_timesteps} the reward is {reward}. Make the env return finite rewards.")
        return [
            reward,
            *(self._cost_reader(info, self.num_timesteps) or [unbudgeted_cost(info, self.cost_key, self.missing_cost)]),
        ]

    def _finite_features(self, observations: Any) -> np.ndarray:
        features = flatten(self.observation_space, observations)
        if not np.isfinite(features).all():
            row, column = np.argwhere(~np.isfinite(features))[0]
            raise InputError(
                f"At step {self.num_timesteps} the observation has {features[row, column]} in "
                f"{feature_names(self.observation_space)[column]}. Make the env return finite observations."
            )
        return features

    def _start_episode_logs(self, reset: bool) -> None:
        if reset or not hasattr(self, "_episode_costs"):
            self._episode_costs: deque[np.ndarray] = deque(maxlen=self._stats_window_size)

    def _threshold_per_unit_budget(self) -> float:
        """From recent episodes; before any has finished, from the length that they are said to have."""
        episodes = self._experience.recent
        if not episodes:
            length = self.episode_length or self._time_limit()
            if length is None:
                length = max(self._experience.longest_running(), 1)
                warnings.warn(
                    "No episode has finished and the env states no time limit, so cost_budget is spread over the steps "
                    "seen so far. Pass episode_length to say how many steps the budget covers.",
                    stacklevel=2,
                )
            episodes = [Episode(length, False, np.zeros(0))]
        return threshold_per_unit_budget(episodes, self.gamma)

    def _time_limit(self) -> int | None:
        if self.env is None:
            return None
        names = ("_max_episode_steps", "max_episode_steps")  # of Gymnasium's TimeLimit, and of the RWRL tasks
        return min(filter(None, (self.env.get_attr(name, 0)[0] for name in names if self.env.has_attr(name))), default=None)

    def _record_per_cost(self, key: str, values: Any, mean: bool = False) -> None:
        """Log one value per constraint: under `key` for a single budget, else under `key/name`."""
        record = self.logger.record_mean if mean else self.logger.record
        for name, value in zip(self._cost_reader.logged_names, values, strict=False):
            if not math.isnan(value):
                record(key if name == "cost" else f"{key}/{name}", float(value))

    def dump_logs(self) -> None:
        if self._episode_costs:
            self._record_per_cost("rollout/ep_cost_mean", np.mean(self._episode_costs, axis=0))
        super().dump_logs()
