"""The side of RAMUSafe that meets SB3's loop of rollouts: the env, its VecNormalize, the buffer, and the logs of episodes."""

import warnings
from collections import deque
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.noise import ActionNoise
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.type_aliases import GymEnv, MaybeCallback, RolloutReturn
from stable_baselines3.common.vec_env import VecEnv, VecNormalize, unwrap_vec_normalize

from sb3_ramu.buffers import CostReplayBuffer
from sb3_ramu.common.data.actions import actions_of
from sb3_ramu.common.data.experience import Experience
from sb3_ramu.common.data.spaces import Standardization, check_observation_space
from sb3_ramu.common.data.steps import check_last_info, guard_steps, shares_envs
from sb3_ramu.common.training import logs
from sb3_ramu.common.training.collection import Collector, Outcome
from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.plant.uncertainty.adjustable import adjustable
from sb3_ramu.policies import RAMUPolicy


class CostAlgorithm(OffPolicyAlgorithm):
    """An off-policy algorithm whose collector keeps raw observations, rewards and costs."""

    policy: RAMUPolicy
    _collector: Collector
    _experience: Experience
    _episode_costs: deque[np.ndarray]
    _replay_buffer: CostReplayBuffer | None
    _trained_with_masks = False
    _n_copies = 1  # that it makes of an env that is given as a function

    @staticmethod
    def _wrap_env(env: GymEnv, verbose: int = 0, monitor_wrapper: bool = True) -> VecEnv:
        vec_env = OffPolicyAlgorithm._wrap_env(adjustable(env), verbose, monitor_wrapper)
        check_observation_space(vec_env.observation_space)
        actions_of(vec_env.action_space)
        normalizer = unwrap_vec_normalize(vec_env)
        if (
            normalizer is not None
            and normalizer.norm_obs
            and normalizer.observation_space != vec_env.observation_space
        ):
            raise InputError(
                "A wrapper reshapes what VecNormalize returns, so the raw observations are lost. Make VecNormalize the "
                "outermost wrapper, or remove it: RAMUSafe standardises observations itself."
            )
        guard_steps(vec_env)
        return vec_env

    def set_env(self, env: Any, force_reset: bool = True) -> None:
        """As in SB3. `env` may also be an id, or a function or class that makes the env."""
        normalizer = self._vec_normalize_env
        super().set_env(
            adjustable(env, getattr(self, "uncertainty", None), self._n_copies), force_reset
        )
        # The last observation is in another VecNormalize's units, or in none.
        if self._vec_normalize_env is not normalizer:
            self._last_obs = None

    def _follow_vec_normalize(self) -> None:
        """Training uses raw observations. `predict` gets normalised ones, as in SB3, so the policy must undo that."""
        scaling = Standardization.of(self._vec_normalize_env, self.observation_space)
        if scaling is not None:
            self.policy.input_scaling = (scaling.mean, scaling.std)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = False,
        action_masks: Any = None,
    ) -> tuple[np.ndarray, Any]:
        """As in SB3. With `memory=True`, pass back the state that it returns.

        :param action_masks: What the env's `action_masks()` returns, as in sb3-contrib
        """
        self._follow_vec_normalize()
        if action_masks is not None:
            return self.policy.predict(
                observation, state, episode_start, deterministic, action_masks
            )
        if self._trained_with_masks:
            warnings.warn(
                "This model trained with action masks, and predict() got none, so it may choose a forbidden action. "
                "Pass action_masks=env.action_masks().",
                stacklevel=2,
            )
        return super().predict(observation, state, episode_start, deterministic)

    @property  # type: ignore[override]
    def replay_buffer(self) -> CostReplayBuffer:
        """Allocated on first use, so that a model loaded only to act has none."""
        if self._replay_buffer is None:
            buffer_class: Any = self.replay_buffer_class or CostReplayBuffer
            options = {
                "device": self.device,
                "n_envs": self.n_envs,
                "cost_names": tuple(self._collector.read_costs.names),
            }
            options |= self.replay_buffer_kwargs
            self._adopt(
                buffer_class(self.buffer_size, self.observation_space, self.action_space, **options)
            )
        assert self._replay_buffer is not None
        return self._replay_buffer

    @replay_buffer.setter  # type: ignore[override]
    def replay_buffer(self, buffer: CostReplayBuffer | None) -> None:
        if buffer is None:
            self._replay_buffer = None
        else:
            self._adopt(buffer)

    def _adopt(self, buffer: CostReplayBuffer) -> None:
        """Take a loaded buffer. A model that has seen no data takes its statistics from it too."""
        if not isinstance(buffer, CostReplayBuffer):
            raise InputError(
                f"A {type(buffer).__name__} keeps no costs. Use sb3_ramu.buffers.CostReplayBuffer."
            )
        held = (buffer.obs_shape[0], buffer.action_space, list(buffer.cost_names))
        needed = (
            spaces.flatdim(self.observation_space),
            self.policy.actions.stored_space,
            self._collector.read_costs.names,
        )
        if held != needed:
            raise InputError(
                f"The buffer's (features, actions, costs) are {held}, and the model's {needed}. Load its own."
            )
        buffer.device = self.device
        self._replay_buffer = buffer
        buffer.read_as(self.observation_space, self._collector.read_costs)
        self._collector.rows_seen = 0 if self._experience.is_empty() else buffer.n_added
        self._collector.study_new_rows(buffer)

    def _setup_learn(
        self,
        total_timesteps: int,
        callback: MaybeCallback = None,
        reset_num_timesteps: bool = True,
        *args: Any,
        **kwargs: Any,
    ) -> tuple[int, BaseCallback]:
        self.policy.input_scaling = None  # from now on the policy sees what this env returns
        self._follow_vec_normalize()
        self._episode_costs = deque(
            [] if reset_num_timesteps else self._episode_costs, self._stats_window_size
        )
        new_episodes = reset_num_timesteps or self._last_obs is None
        if new_episodes:
            self._experience.abandon_episodes()
        total_timesteps, callback = super()._setup_learn(
            total_timesteps, callback, reset_num_timesteps, *args, **kwargs
        )
        assert self.env is not None
        self._collector.attach(self.env, new_episodes)
        self._trained_with_masks = self._collector.masked_env is not None
        if any(shares_envs(eval_env, self.env) for eval_env in _evaluation_envs(callback)):
            warnings.warn(
                "A callback evaluates on the training env itself. That cuts training episodes short, so their measured "
                "cost and the threshold are wrong. Give the callback an env of its own.",
                stacklevel=5,
            )
        return total_timesteps, callback

    def collect_rollouts(self, *args: Any, **kwargs: Any) -> RolloutReturn:
        self._collector.step_is_unstored = False
        try:
            return super().collect_rollouts(*args, **kwargs)
        finally:
            # A callback or an error can come between a step and its storing. The next learn() must then start anew.
            if self._collector.step_is_unstored:
                self._last_obs = None
            self._follow_vec_normalize()

    def _sample_action(
        self, learning_starts: int, action_noise: ActionNoise | None = None, n_envs: int = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        raw = self._last_obs if self._vec_normalize_env is None else self._last_original_obs
        return self._collector.act(raw, action_noise, self.num_timesteps)

    def _store_transition(
        self, replay_buffer: ReplayBuffer, buffer_action: np.ndarray, *outcome: Any
    ) -> None:  # type: ignore
        assert isinstance(replay_buffer, CostReplayBuffer)
        assert self.env is not None
        observations, rewards, dones, infos = outcome
        for index in np.flatnonzero(dones):
            check_last_info(self.env, int(index))
        normalizer = self._vec_normalize_env
        if normalizer is None:
            raw = Outcome(observations, rewards, dones, infos)
        else:
            raw_infos = [_with_raw_observation(info, normalizer) for info in infos]
            raw = Outcome(
                normalizer.get_original_obs(), normalizer.get_original_reward(), dones, raw_infos
            )
            self._last_original_obs = raw.observations
        finished = self._collector.store(replay_buffer, buffer_action, raw, self.num_timesteps)
        self._episode_costs.extend(episode.totals[1:] for episode in finished)
        self._last_obs = observations
        self._last_episode_starts = dones

    def _record(self, key: str, values: Any, mean: bool = False) -> None:
        logs.record(self.logger, key, values, self._collector.read_costs.logged_names, mean)

    def dump_logs(self) -> None:
        if self._episode_costs:
            self._record("rollout/ep_cost_mean", np.mean(self._episode_costs, axis=0))
        super().dump_logs()


def _with_raw_observation(info: dict[str, Any], normalizer: VecNormalize) -> dict[str, Any]:
    last = info.get("terminal_observation")
    if last is None:
        return info
    return info | {"terminal_observation": normalizer.unnormalize_obs(last)}


def _evaluation_envs(callback: BaseCallback) -> list[VecEnv]:
    eval_env = getattr(callback, "eval_env", None)
    direct = [eval_env] if isinstance(eval_env, VecEnv) else []
    children = [*getattr(callback, "callbacks", ()), getattr(callback, "callback", None)]
    return direct + [
        env
        for child in children
        if isinstance(child, BaseCallback)
        for env in _evaluation_envs(child)
    ]
