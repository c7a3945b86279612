"""What a preset does during a run. These classes do as the paper does. The default and `auto` have their own."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv

from sb3_ramu.budget import SHARE_WINDOW, warn_if_over_budget
from sb3_ramu.buffers import CostReplayBuffer
from sb3_ramu.common.data.batch import Batch
from sb3_ramu.common.data.experience import Episode, Experience
from sb3_ramu.common.training import notices
from sb3_ramu.common.training.settings import Settings
from sb3_ramu.evaluation.verdicts.frontier import Frontier
from sb3_ramu.policies import RAMUPolicy

SMALL: dict[str, Any] = {
    "learning_rate": 1e-3,
    "learning_starts": 2000,
    "batch_size": 128,
    "tau": 0.02,
    "gamma": 0.98,
    "train_freq": 50,
    "n_action_samples": 10,
    "std_kl_bound": 1e-4,
    "initial_mean_dual": 1,
    "initial_std_dual": 10,
    "policy_kwargs": {
        "net_arch": [64, 64],
        "n_critics": 1,
        "initial_std": 0.5,
        "min_value_scale": 1,
    },
}


class Outlook(NamedTuple):
    """What is known of a run, for the settings that follow it.

    :param total_steps: None until `learn()` is called.
    :param stated_length: Of an episode: the user's `episode_length`, or the env's time limit.
    :param episode_length: That, or else the longest recent episode, if there is one.
    """

    n_envs: int = 1
    total_steps: int | None = None
    stated_length: int | None = None
    episode_length: int | None = None


class Call(NamedTuple):
    """One call of `learn()`."""

    env: VecEnv
    steps: range
    is_new_run: bool  # the count of steps was reset, or a log has just been loaded
    new_episodes: bool
    has_log: bool  # so the env may be the real plant


class EpisodePlan(NamedTuple):
    """
    :param point: Of the uncertainty.
    :param faults: Those of its parameters that are faults of the actuators and sensors.
    :param context: The point as the critics take it.
    """

    point: Mapping[str, Any] = {}
    faults: Mapping[str, float] = {}
    context: Sequence[float] = ()
    prices: Any = ()


class Explorer:
    """Acts while data is collected: by sampling from the policy, on the one plant. A row is one env of the VecEnv."""

    def __init__(self, policy: RAMUPolicy) -> None:
        self._policy = policy

    @property
    def is_frozen(self) -> bool:
        """Whether updates have stopped, so that the policy can be measured."""
        return False

    def prepare_resets(self, settings: Settings, env: VecEnv) -> None:
        """Tell each env what its next episode is to be."""

    def start_episode(self, row: int, settings: Settings) -> EpisodePlan:
        return EpisodePlan()

    def act(
        self, inputs: np.ndarray, forbidden: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The actor's kind of actions, and which rows explore, and so may get the user's noise or the adversary."""
        actions = self._policy.sample_actions(self._policy.actor, inputs, forbidden=forbidden)
        return actions, np.ones(len(inputs), bool)

    def observe(self, settings: Settings, finished: dict[int, Episode], step: int) -> None:
        """Account for one step of every env, and for the episodes that it finished, by row."""


class Supervisor:
    """The constraint rule keeps the budget, and the last policy is the result."""

    def __init__(self, policy: RAMUPolicy, experience: Experience) -> None:
        self._policy = policy
        self._experience = experience
        self.explorer = Explorer(policy)

    @staticmethod
    def choose(
        given: Mapping[str, Any], observations: spaces.Space, actions: spaces.Space
    ) -> dict[str, Any]:
        """The preset's settings, before anything is known of the run."""
        return dict(SMALL) if given["preset"] == "small" else {}

    def revise(
        self, settings: Settings, kept: Mapping[str, Any], outlook: Outlook
    ) -> dict[str, Any]:
        """What it would choose now. The user's own settings are `kept`, and stay."""
        return {}

    def begin(self, settings: Settings, call: Call) -> None:
        """Before the envs are reset, if they will be. A call with no steps only checks the env."""

    def study(self, buffer: CostReplayBuffer) -> None:
        """Look at the data before some updates, and before the settings are revised."""

    def controls(
        self,
        settings: Settings,
        buffer: CostReplayBuffer,
        n_updates: int,
        learning_rate: float,
        may_decay: bool,
    ) -> dict[str, Any]:
        """Scale the networks to the data, and return the entries of the update's state that it sets.

        :param may_decay: The learning rate is the preset's own.
        """
        self._policy.refresh_scales()
        return {"learning_rate": learning_rate}

    def adjusted(self, batch: Batch, settings: Settings) -> Batch:
        return batch

    def logged(self, settings: Settings) -> dict[str, Any]:
        return {}

    def finish(self, settings: Settings) -> None:
        """After the call's last update, unless a callback stopped it."""

    def report(self, settings: Settings, n_updates: int) -> None:
        """Tell the user how the call ended."""
        experience = self._experience
        # The adversary's cost is not the policy's, and a handful of updates promises nothing.
        if not experience.recent or n_updates < SHARE_WINDOW or settings.adversary_prob > 0:
            return
        costs = experience.recent_costs()
        warn_if_over_budget(settings.budgets, costs, len(experience.recent))
        reward = float(np.mean([episode.totals[0] for episode in experience.recent]))
        notices.warn_if_nothing_learned(reward, costs, experience.untrained, settings.budgets)

    def frontier(self, settings: Settings) -> Frontier:
        return Frontier()

    def get_state(self) -> dict[str, Any]:
        return {}

    def set_state(self, state: dict[str, Any]) -> None:
        """It keeps nothing."""
