"""What a preset decides: its settings, and how a run collects data, keeps the budget and ends. These are the paper's."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv

from sb3_ramu.budget import SHARE_WINDOW, warn_if_over_budget
from sb3_ramu.buffers import CostReplayBuffer
from sb3_ramu.data.experience import Episode, Experience
from sb3_ramu.policies import RAMUPolicy
from sb3_ramu.training.settings import Settings
from sb3_ramu.verdicts.frontier import Frontier

Init = TypeVar("Init", bound=Callable[..., None])

SMALL: dict[str, Any] = {
    **{"learning_rate": 1e-3, "learning_starts": 2000, "batch_size": 128, "tau": 0.02, "gamma": 0.98, "train_freq": 50},
    **{"n_action_samples": 10, "std_kl_bound": 1e-4, "initial_mean_dual": 1, "initial_std_dual": 10},
    "policy_kwargs": {"net_arch": [64, 64], "n_critics": 1, "initial_std": 0.5, "min_value_scale": 1},
}


def remembers_arguments(init: Init) -> Init:
    """Sets `self._given` to the names of the arguments that were passed: they win over a preset, even at their defaults."""
    names = init.__code__.co_varnames[1 : init.__code__.co_argcount]

    @functools.wraps(init)
    def wrapper(self: Any, *args: Any, **kwargs: Any) -> None:
        self._given = [*names[: len(args)], *kwargs]
        init(self, *args, **kwargs)

    return wrapper  # type: ignore[return-value]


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


class Preset:
    """The policy samples its actions, the constraint rule keeps the budget, and the last policy is the result."""

    batches_at_once: ClassVar[int] = 1
    trains_as_deployed: ClassVar[bool] = True  # so the cost of its training episodes says whether the budget is kept
    stretch_power: ClassVar[float] = 0.0  # the change over n steps is stretched by n to this power, times ε

    def __init__(self, policy: RAMUPolicy, experience: Experience) -> None:
        self._policy, self._experience = policy, experience

    # Settings

    @classmethod
    def choose(cls, given: Mapping[str, Any], observations: spaces.Space, actions: spaces.Space) -> dict[str, Any]:
        """The values for the arguments that were not given. `policy_kwargs` merge key by key."""
        values = cls._values(given, observations, actions)
        networks = values.get("policy_kwargs", {}) | (given.get("policy_kwargs") or {})
        return {name: value for name, value in values.items() if name not in given} | {"policy_kwargs": networks}

    @classmethod
    def _values(cls, given: Mapping[str, Any], observations: spaces.Space, actions: spaces.Space) -> dict[str, Any]:
        return SMALL if Settings(preset=given.get("preset", "paper")).preset == "small" else {}

    def revise(self, settings: Settings, kept: Mapping[str, Any], n_envs: int, time_limit: int | None) -> dict[str, Any]:
        """What it would choose now, from all that it knows of the env. The user's own settings are `kept`, and stay."""
        return {}

    def check(self, settings: Settings, env: VecEnv) -> None:
        """Refuse an env that it cannot train on."""

    # A call of learn()

    def begin(self, settings: Settings, call: Call) -> None:
        """Before the envs are reset, if they will be."""

    @property
    def n_context(self) -> int:
        """How many numbers say which plant an episode ran on."""
        return 0

    def prepare_resets(self, settings: Settings, env: VecEnv) -> None:
        """Tell each env what its next episode is to be."""

    def finish(self, settings: Settings) -> None:
        """After the call's last update, unless a callback stopped it."""

    def report(self, settings: Settings, n_updates: int) -> None:
        """Tell the user how the call ended."""
        experience = self._experience
        # The adversary's cost is not the policy's, and a handful of updates promises nothing.
        if experience.recent and n_updates >= SHARE_WINDOW and settings.adversary_prob == 0:
            warn_if_over_budget(settings.budgets, experience.recent_costs(), len(experience.recent))

    def frontier(self, settings: Settings) -> Frontier:
        return Frontier()

    # Each step. A row is one env of the VecEnv.

    def start_episode(self, row: int, settings: Settings) -> EpisodePlan:
        return EpisodePlan()

    def act(self, inputs: np.ndarray, forbidden: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The actor's kind of actions, and which rows explore, and so may get the user's noise or the adversary."""
        return self._policy.sample_actions(self._policy.actor, inputs, False, forbidden), np.ones(len(inputs), bool)

    def observe(self, settings: Settings, finished: dict[int, Episode], step: int) -> None:
        """Account for one step of every env, and for the episodes that it finished, by row."""

    # Updates

    @property
    def is_updating(self) -> bool:
        return True

    def study(self, settings: Settings, buffer: CostReplayBuffer) -> None:
        """Look at the data before some updates."""

    def controls(
        self, settings: Settings, buffer: CostReplayBuffer, n_updates: int, learning_rate: float, may_decay: bool
    ) -> dict[str, Any]:
        """Scale the networks to the data, and return the entries of the update's state that it sets."""
        self._policy.refresh_scales()
        return {"learning_rate": learning_rate}

    def logged(self, settings: Settings) -> dict[str, Any]:
        return {}

    def get_state(self) -> dict[str, Any]:
        return {}

    def set_state(self, state: dict[str, Any]) -> None:
        """The paper's presets keep nothing."""
