"""Collects data with costs: acts, checks each transition, and stores it."""

import math
from typing import Any, NamedTuple

import numpy as np
from stable_baselines3.common.noise import ActionNoise
from stable_baselines3.common.vec_env import VecEnv

from sb3_ramu.buffers import CostReplayBuffer
from sb3_ramu.common.data.actions import DiscreteActions
from sb3_ramu.common.data.costs import CostReader
from sb3_ramu.common.data.experience import Episode, Experience
from sb3_ramu.common.data.spaces import batch_of_one, feature_names, flatten, perturbable_mask
from sb3_ramu.common.networks.modules import Actor
from sb3_ramu.common.training.settings import Settings
from sb3_ramu.common.training.studying import fit_columns, study_rows
from sb3_ramu.common.training.supervisor import EpisodePlan, Explorer
from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.plant.describing.system import has_attribute
from sb3_ramu.plant.uncertainty.faults import Faults
from sb3_ramu.plant.uncertainty.points import naming_point
from sb3_ramu.policies import RAMUPolicy


class Outcome(NamedTuple):
    """Of a VecEnv's step, with raw observations and rewards."""

    observations: Any
    rewards: np.ndarray
    dones: np.ndarray
    infos: list[dict[str, Any]]


class Collector:
    """The part of RAMUSafe that faces the environment. A row is one env, and `step` is the number that errors name."""

    def __init__(
        self,
        settings: Settings,
        policy: RAMUPolicy,
        adversary: Actor | None,
        experience: Experience,
        explorer: Explorer,
    ) -> None:
        self.settings = settings
        self.read_costs = CostReader(settings.cost_budget, settings.cost_key, settings.missing_cost)
        self.step_is_unstored = False
        self.rows_seen = 0  # of those ever added to the buffer
        self.masked_env: VecEnv | None = None
        self._policy = policy
        self._adversary = adversary
        self._experience = experience
        self._explorer = explorer
        self._masks: np.ndarray | None = None
        self._inputs = np.zeros((0, 0), np.float32)  # each row's observation and memory
        self._is_starting = np.zeros(0, bool)
        self._plans: dict[int, EpisodePlan] = {}
        # They are applied here, so that any VecEnv can have them.
        self._faults: dict[int, Faults] = {}
        self._takes_noise = perturbable_mask(policy.observation_space, None)

    def attach(self, env: VecEnv, new_episodes: bool) -> None:
        policy = self._policy
        if policy.actions.is_discrete and has_attribute(env, "action_masks"):
            self.masked_env = env
        else:
            self.masked_env = None
        if new_episodes or len(self._is_starting) != env.num_envs:
            self._inputs = np.zeros((env.num_envs, policy.n_inputs), np.float32)
            self._is_starting = np.ones(env.num_envs, bool)
            self._contexts = np.zeros((env.num_envs, 0), np.float32)
            self._prices = np.zeros((env.num_envs, policy.n_prices), np.float32)
        self._contexts = np.pad(
            self._contexts, ((0, 0), (0, policy.n_context - self._contexts.shape[1]))
        )
        self._masks = self._read_masks()

    # Acting

    def act(
        self, observations: Any, action_noise: ActionNoise | None, step: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Actions for the env and for the buffer. They come from the explorer, during warm-up too, or from the adversary."""
        policy = self._policy
        self.step_is_unstored = True
        if self._is_starting.any():
            self._start_episodes(self._finite_features(observations, step))
        forbidden = self._forbidden(self._masks)
        actions, explores = self._explorer.act(self._inputs, forbidden)
        if self._explorer.is_frozen and not explores.all():
            policy.normalizer.validated.add(self._inputs[~explores])
        self._let_adversary_act(actions, explores, forbidden)
        if policy.actions.is_discrete:
            stored = commanded = policy.actions.to_env(actions)
        else:
            stored = self._with_noise(actions, explores, action_noise)
            commanded = policy.unscale_action(stored)
        if self._faults:
            commanded = commanded.copy()
            for row, faults in self._faults.items():
                commanded[row] = faults.actuate(
                    commanded[row], None if self._masks is None else self._masks[row]
                )
        return commanded, stored

    def _let_adversary_act(
        self, actions: np.ndarray, explores: np.ndarray, forbidden: np.ndarray | None
    ) -> None:
        if self._adversary is None or not self.settings.adversary_prob:
            return
        rows = explores & (np.random.random(len(actions)) < self.settings.adversary_prob)
        if rows.any():
            own_forbidden = None if forbidden is None else forbidden[rows]
            actions[rows] = self._policy.sample_actions(
                self._adversary, self._inputs[rows], forbidden=own_forbidden
            )

    def _with_noise(
        self, actions: np.ndarray, explores: np.ndarray, action_noise: ActionNoise | None
    ) -> np.ndarray:
        """In the shape of the env's actions, and within the rate limit."""
        shape = (len(actions), *self._policy.actions.shape)
        if action_noise is not None:
            noise = np.broadcast_to(action_noise(), shape).reshape(actions.shape)
            actions = np.clip(actions + explores[:, None] * noise, -1, 1)
        if self._policy.structure is not None:
            actions = self._policy.structure.limited(self._inputs, actions)
        return actions.reshape(shape).astype(np.float32)

    def _start_episodes(self, features: np.ndarray) -> None:
        for row in np.flatnonzero(self._is_starting).tolist():
            self._plan_episode(row)
            self._inputs[row] = 0  # the memory is empty
            self._inputs[row, : features.shape[1]] = self._sensed(row, features[row])
        self._is_starting[:] = False

    def _plan_episode(self, row: int) -> None:
        plan = self._plans[row] = self._explorer.start_episode(row, self.settings)
        self._contexts[row, : len(plan.context)] = plan.context
        self._prices[row] = plan.prices
        self._faults.pop(row, None)
        if plan.faults:
            random = np.random.default_rng(np.random.randint(2**31))
            self._faults[row] = Faults(plan.faults, self._policy.action_space, random)

    def _sensed(self, row: int, features: np.ndarray) -> np.ndarray:
        if row in self._faults:
            return self._faults[row].sense(features, self._takes_noise)
        return features

    def _read_masks(self) -> np.ndarray | None:
        actions = self._policy.actions
        if self.masked_env is None or not isinstance(actions, DiscreteActions):
            return None
        return actions.check_masks(
            self.masked_env.env_method("action_masks"), self.masked_env.num_envs
        )

    def _forbidden(self, masks: np.ndarray | None) -> np.ndarray | None:
        actions = self._policy.actions
        if masks is not None and isinstance(actions, DiscreteActions):
            return actions.forbidden(masks)
        return None

    # Storing

    def store(
        self, buffer: CostReplayBuffer, actions: np.ndarray, outcome: Outcome, step: int
    ) -> list[Episode]:
        """Store what came of the last actions. It returns the episodes that they finished."""
        inputs = self._inputs
        next_inputs = self._next_inputs(actions, outcome, step)
        signals = np.array([self._signals(row, outcome, step) for row in range(len(inputs))])
        next_masks = self._read_masks()
        self.study_new_rows(buffer)

        position = buffer.pos
        n_observed = buffer.obs_shape[0]
        costs = signals[:, 1 : 1 + self._policy.n_costs]
        before = inputs[:, :n_observed]
        after = next_inputs[:, :n_observed]
        buffer.add(before, after, actions, outcome.rewards, outcome.dones, outcome.infos, costs)
        buffer.memories[position] = inputs[:, n_observed:]
        buffer.next_memories[position] = next_inputs[:, n_observed:]
        buffer.contexts[position] = self._contexts
        buffer.prices[position] = self._prices
        if self._masks is not None and next_masks is not None:
            buffer.forbidden[position] = self._forbidden(self._masks)
            # After an episode's end, the env's mask is that of the next episode.
            buffer.next_forbidden[position] = self._forbidden(
                np.where(outcome.dones[:, None], self._masks, next_masks)
            )

        self.step_is_unstored = False
        self.rows_seen = buffer.n_added
        self._inputs = next_inputs.copy()
        self._masks = next_masks
        self._is_starting = np.array(outcome.dones, bool)
        self._experience.add_transitions(inputs, next_inputs)
        return self._finish_episodes(signals, outcome, step)

    def _finish_episodes(self, signals: np.ndarray, outcome: Outcome, step: int) -> list[Episode]:
        finished = {}
        for row, is_done in enumerate(outcome.dones.tolist()):
            length = self._experience.add_signals(row, signals[row])
            if is_done or length == self.settings.episode_length:
                is_terminated = is_done and not outcome.infos[row].get("TimeLimit.truncated", False)
                finished[row] = self._experience.finish_episode(
                    row, is_terminated, self.settings.gamma, step
                )
        self._explorer.observe(self.settings, finished, step)
        for row in finished:
            # A piece of an endless episode: the plant goes on, under the next plan.
            if not outcome.dones[row]:
                self._plan_episode(row)
        return list(finished.values())

    def _next_inputs(self, actions: np.ndarray, outcome: Outcome, step: int) -> np.ndarray:
        features = self._finite_features(outcome.observations, step)
        for row in np.flatnonzero(outcome.dones).tolist():
            # `observations` starts the next episode.
            last = outcome.infos[row].get("terminal_observation")
            if last is not None:
                features[row] = self._finite_features(batch_of_one(last), step, first_row=row)[0]
        for row in self._faults:
            features[row] = self._sensed(row, features[row])
        memory = self._policy.memory
        if memory is None:
            return features
        return memory.recall(
            memory.remember(self._inputs, self._policy.actions.to_rows(actions)), features
        )

    def study_new_rows(self, buffer: CostReplayBuffer) -> None:
        """Take in the rows that something else has added to the buffer, such as a log's."""
        count = max(min(buffer.n_added - self.rows_seen, buffer.size()), 0)
        self.rows_seen = buffer.n_added
        fit_columns(buffer, self._policy, has_masks=self.masked_env is not None, n_new=count)
        if count:
            study_rows(buffer, count, self._experience, self.settings)

    def _signals(self, row: int, outcome: Outcome, step: int) -> list[float]:
        """The reward, and then the costs."""
        reward = float(outcome.rewards[row])
        info = outcome.infos[row]
        try:
            if not math.isfinite(reward):
                raise InputError(
                    f"At step {step} the reward is {reward}. Make the env return finite rewards."
                )
            costs = self.read_costs.logged(info, step)
        except InputError as error:
            raise naming_point(error, self._plans[row].point) from None
        return [reward, *costs]

    def _finite_features(self, observations: Any, step: int, first_row: int = 0) -> np.ndarray:
        space = self._policy.observation_space
        features = flatten(space, observations)
        if not np.isfinite(features).all():
            row, column = np.argwhere(~np.isfinite(features))[0]
            error = InputError(
                f"At step {step} the observation has {features[row, column]} in {feature_names(space)[column]}. "
                "Make the env return finite observations."
            )
            raise naming_point(error, self._plans.get(first_row + row, EpisodePlan()).point)
        return features
