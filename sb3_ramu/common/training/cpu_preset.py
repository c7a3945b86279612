"""The default preset: the paper's update, at sizes and rates that suit a CPU."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_ramu.buffers import CostReplayBuffer
from sb3_ramu.common.data.experience import Episode, Experience
from sb3_ramu.common.training.settings import Settings
from sb3_ramu.common.training.supervisor import Call, EpisodePlan, Explorer, Outlook, Supervisor
from sb3_ramu.common.utils.randomness import next_noise
from sb3_ramu.common.utils.validation import check_integer
from sb3_ramu.policies import RAMUPolicy

# The networks are narrow and quick to follow, since they get a quarter of the paper's updates.
SETTINGS: dict[str, Any] = {
    "learning_rate": 1e-3,
    "batch_size": 128,
    "tau": 0.02,
    "n_action_samples": 10,
    "shared_action_noise": True,
    "mean_kl_bound": 0.05,
    "std_kl_bound": 1e-4,
    "initial_mean_dual": 1,
    "initial_std_dual": 10,
}
NETWORKS = {"net_arch": [128, 128], "n_critics": 1}
MOST_INITIAL_STD = 0.5
# Over the actions. Any one of them may break a limit, and if every step costs, no action looks better than another.
MOST_SUMMED_INITIAL_STD = 3.0
N_UPDATES = 250_000  # that a run aims at
LEAST_UPDATES_PER_STEP = 0.25
ROLLOUT_UPDATES = 50
MOST_WARM_UP = 5000
# Longer returns hold more of an old policy's actions and less of the perturbation: gaits come late, and are frail.
MOST_RETURN_STEPS = 3
RETURNS_PER_EPISODE = 40  # at least
SETTLING_SHARE = 0.2  # of a call's steps
LEAST_SETTLING_CALL = 10_000  # steps. A shorter one may be a piece of a longer run
FINAL_RATE_SHARE = 0.03


@dataclass
class Settling:
    """Where a call of `learn()` stands. CRPO swings about its threshold, so toward the end the steps must shorten."""

    start: int = 0
    step: int = 0
    end: int = 0

    def plan(self, call: Call) -> None:
        """A call that ends where the last one was to end takes up its plan, as after a checkpoint."""
        self.step = call.steps.start
        if call.is_new_run or call.steps.stop != self.end:
            self.start = call.steps.start
            self.end = call.steps.stop

    @property
    def share_left(self) -> float:
        """It is 1 until the call begins to settle, and 0 at its end."""
        length = self.end - self.start
        if length < LEAST_SETTLING_CALL:
            return 1.0
        return min(max(self.end - self.step, 0) / (SETTLING_SHARE * length), 1.0)


class PersistentExplorer(Explorer):
    """Samples from the policy with noise that lasts about as long as a return.

    Where steps are short, one action alone changes the return too little for a critic to learn from. The persistence
    fades as a call settles, so that the last episodes are those of the policy as it will be used.
    """

    def __init__(self, policy: RAMUPolicy, settling: Settling) -> None:
        super().__init__(policy)
        self._settling = settling
        self._noise = np.zeros((0, 0), np.float32)
        self._return_steps = 1
        self._has_log = False

    def begin(self, settings: Settings, call: Call) -> None:
        self._return_steps = settings.n_steps
        self._has_log = call.has_log
        shape = (call.env.num_envs, self._policy.actor.function.n_actions)
        if self._noise.shape != shape:
            self._noise = np.zeros(shape, np.float32)

    def start_episode(self, row: int, settings: Settings) -> EpisodePlan:
        self._noise[row] = np.random.standard_normal(self._noise.shape[1])
        self._return_steps = settings.n_steps
        return EpisodePlan()

    @property
    def _correlation(self) -> float:
        # After a log has been loaded the env may be the real plant, which lasting noise would push further.
        if self._has_log:
            return 0.0
        return (1 - 1 / self._return_steps) * self._settling.share_left

    def act(
        self, inputs: np.ndarray, forbidden: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        shock = np.random.standard_normal(self._noise.shape)
        self._noise[:] = next_noise(self._noise, shock, self._correlation)
        actions = self._policy.sample_actions(
            self._policy.actor, inputs, forbidden=forbidden, noise=self._noise
        )
        return actions, np.ones(len(inputs), bool)

    def observe(self, settings: Settings, finished: dict[int, Episode], step: int) -> None:
        self._settling.step = step


class CpuPreset(Supervisor):
    explorer: PersistentExplorer

    def __init__(self, policy: RAMUPolicy, experience: Experience) -> None:
        super().__init__(policy, experience)
        self._settling = Settling()
        self.explorer = PersistentExplorer(policy, self._settling)

    @staticmethod
    def choose(
        given: Mapping[str, Any], observations: spaces.Space, actions: spaces.Space
    ) -> dict[str, Any]:
        std = min(MOST_SUMMED_INITIAL_STD / spaces.flatdim(actions), MOST_INITIAL_STD)
        networks = NETWORKS | {"initial_std": std}
        return SETTINGS | {"policy_kwargs": networks} | _run_settings(Outlook(), given)

    def revise(
        self, settings: Settings, kept: Mapping[str, Any], outlook: Outlook
    ) -> dict[str, Any]:
        return _run_settings(outlook, kept)

    def begin(self, settings: Settings, call: Call) -> None:
        if call.steps:
            self._settling.plan(call)
            self.explorer.begin(settings, call)

    def controls(
        self,
        settings: Settings,
        buffer: CostReplayBuffer,
        n_updates: int,
        learning_rate: float,
        may_decay: bool,
    ) -> dict[str, Any]:
        if may_decay:
            learning_rate *= max(self._settling.share_left, FINAL_RATE_SHARE)
        return super().controls(settings, buffer, n_updates, learning_rate, may_decay)

    def finish(self, settings: Settings) -> None:
        """Updates that follow, as by `train()`, are no part of this call."""
        self._settling.start = self._settling.end

    def get_state(self) -> dict[str, Any]:
        return asdict(self._settling)

    def set_state(self, state: dict[str, Any]) -> None:
        vars(self._settling).update(state)


def _return_steps(episode_length: int | None) -> int:
    """A critic's errors add up once for each return in its horizon, so a few steps make it both quicker and truer."""
    return min(max((episode_length or 0) // RETURNS_PER_EPISODE, 1), MOST_RETURN_STEPS)


def _run_settings(outlook: Outlook, kept: Mapping[str, Any]) -> dict[str, Any]:
    """:param kept: The user's own settings."""
    total_steps = outlook.total_steps or 10**6
    settings: dict[str, Any] = {
        "learning_starts": min(max(total_steps // 10, 100), MOST_WARM_UP),
        "n_steps": _return_steps(outlook.episode_length),
    }
    if kept["target"] == "ramu":
        # Not from measured lengths, since each change of ε would compile the update again.
        n_steps = check_integer(
            "n_steps", kept.get("n_steps", _return_steps(outlook.stated_length))
        )
        # A long return is perturbed only once, and its swings partly cancel.
        growth = math.sqrt(min(n_steps, MOST_RETURN_STEPS))
        settings["perturbation_scale"] = round(Settings.perturbation_scale * growth, 2)
    # The other is then SB3's usual, or one update for each step.
    if "train_freq" in kept or "gradient_steps" in kept:
        return settings | {"train_freq": 1, "gradient_steps": -1}
    updates_per_step = min(max(N_UPDATES / total_steps, LEAST_UPDATES_PER_STEP), 1)
    train_freq = max(round(ROLLOUT_UPDATES / updates_per_step / outlook.n_envs), 1)
    return settings | {
        "train_freq": train_freq,
        "gradient_steps": max(round(updates_per_step * train_freq * outlook.n_envs), 1),
    }
