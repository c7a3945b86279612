"""The side of RAMUSafe that builds its parts, follows its settings, and takes a call of `learn()` from start to end."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.callbacks import BaseCallback, CallbackList, ProgressBarCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.type_aliases import (
    MaybeCallback,
    RolloutReturn,
    TrainFreq,
    TrainFrequencyUnit,
)

from sb3_ramu.auto.integrated import error_features
from sb3_ramu.auto.supervisor import Auto
from sb3_ramu.budget import PAPER_RATE, BudgetKeeper
from sb3_ramu.common.data.batch import Batch
from sb3_ramu.common.data.experience import Experience
from sb3_ramu.common.data.spaces import perturbable_mask
from sb3_ramu.common.training import notices, offline
from sb3_ramu.common.training.base import CostAlgorithm
from sb3_ramu.common.training.collection import Collector
from sb3_ramu.common.training.cpu_preset import CpuPreset
from sb3_ramu.common.training.hooks import ExtraLoss
from sb3_ramu.common.training.learner import Learner, Means
from sb3_ramu.common.training.overlap import Overlap
from sb3_ramu.common.training.pace import Pace
from sb3_ramu.common.training.progress import Progress
from sb3_ramu.common.training.sac_arguments import SAC_POLICY_KWARGS, without_sac_only
from sb3_ramu.common.training.settings import SETTING_NAMES, Settings
from sb3_ramu.common.training.supervisor import Call, Outlook, Supervisor
from sb3_ramu.common.utils.saying import is_silenced
from sb3_ramu.common.utils.validation import InputError, check_names
from sb3_ramu.plant.describing.record import EnvRecord
from sb3_ramu.plant.describing.system import describe_env, time_limit
from sb3_ramu.policies import POLICY_KWARGS, RAMUPolicy

ROWS_AT_ONCE = 6400  # that are drawn from the buffer, since a small batch takes nearly as long


def supervisor_class(preset: str) -> type[Supervisor]:
    return {"auto": Auto, "cpu": CpuPreset}.get(preset, Supervisor)


class SupervisedAlgorithm(CostAlgorithm):
    """`_chosen` has the settings that the user left to the preset, as it last set them."""

    _chosen: dict[str, Any]
    _has_log = False
    _has_new_log = False
    # Callbacks add whatever must be undone even if training fails.
    _while_learning: ExitStack | None = None
    _overlap: Overlap | None = None
    trained_on: dict[str, Any] | None = None
    integrate: Any
    uncertainty: Any

    # Settings

    def _read_settings(self) -> Settings:
        """The attributes, checked. As in SB3, a user may change them between calls."""
        return Settings(**{name: getattr(self, name) for name in SETTING_NAMES})

    def _is_open(self, name: str) -> bool:
        """Whether the preset chose this setting, and the user has not changed it since."""
        value = getattr(self, name)
        if isinstance(value, TrainFreq) and value.unit == TrainFrequencyUnit.STEP:
            value = value.frequency
        return name in self._chosen and np.isscalar(value) and value == self._chosen[name]

    @property
    def is_budget_stated(self) -> bool:
        """By the user or by the env. No verdict is given against any other."""
        return not self._is_open("cost_budget")

    def _revise_settings(self) -> Settings:
        """Let the preset choose again, and return the settings as they then stand."""
        settings = self._read_settings()
        stated_length = settings.episode_length or self._time_limit
        length = stated_length or self._experience.longest_recent() or None
        outlook = Outlook(self.n_envs, self._total_timesteps or None, stated_length, length)
        kept = {name: getattr(settings, name) for name in SETTING_NAMES if not self._is_open(name)}
        wanted = self._supervisor.revise(settings, kept, outlook)
        if length is not None:
            wanted["cost_budget"] = round(PAPER_RATE * length, 6)
        changes = {
            name: value
            for name, value in wanted.items()
            if name not in kept and value != self._chosen[name]
        }
        if changes:
            self._chosen |= changes
            vars(self).update(changes)
            settings = self._read_settings()
        self._collector.settings = settings
        self.train_freq = settings.train_freq
        return settings

    # Building

    def _setup_model(self) -> None:
        self.integrate = error_features(
            self._read_settings().integrate, self.observation_space, self.env
        )
        settings = self._read_settings()
        vars(self).update(vars(settings))
        self._check_settings(settings)
        self._setup_lr_schedule()
        self.set_random_seed(self.seed)
        self._make_policy(settings)
        policy = self.policy
        self._learner = Learner(policy, settings).to(self.device)
        perturbable = th.as_tensor(
            perturbable_mask(self.observation_space, settings.unperturbed), device=self.device
        )
        # Never the memory.
        self._perturbable = th.nn.functional.pad(
            perturbable, (0, policy.n_inputs - len(perturbable))
        )
        self._experience = Experience(policy.normalizer)
        self._budget_keeper = BudgetKeeper(policy.n_costs)
        self._supervisor = supervisor_class(settings.preset)(policy, self._experience)
        self._collector = Collector(
            settings, policy, self._learner.adversary, self._experience, self._supervisor.explorer
        )
        self._env_record = EnvRecord()
        self._time_limit = time_limit(self.env)
        self._logger = Logger(None, [])  # so that train() works before learn()
        self._pace = Pace()
        if not self.num_timesteps:
            self._revise_settings()

    def _check_settings(self, settings: Settings) -> None:
        names = list(settings.budgets)
        saved_names = vars(self).pop("_cost_names", names)
        if saved_names != names:
            raise InputError(
                f"This model has critics for the costs {saved_names}, so cost_budget must keep those, in that order."
            )
        if self.action_noise is not None and not isinstance(self.action_space, spaces.Box):
            raise InputError(
                "action_noise is for continuous actions. Leave it out: the policy explores by sampling."
            )
        if settings.train_freq.unit == TrainFrequencyUnit.EPISODE and self.n_envs > 1:
            raise InputError("train_freq in episodes needs a single environment. Give it in steps.")

    def _make_policy(self, settings: Settings) -> None:
        options = without_sac_only(self.policy_kwargs, SAC_POLICY_KWARGS)
        if self.policy_class is RAMUPolicy:
            check_names("key in policy_kwargs", options, POLICY_KWARGS)
        elif not issubclass(self.policy_class, RAMUPolicy):
            raise InputError(
                f"policy must be 'MlpPolicy', 'MultiInputPolicy' or a RAMUPolicy class, not {self.policy_class}."
            )
        options |= {
            "memory": settings.memory,
            "integrate": settings.integrate or (),
            "action_rate": settings.action_rate,
        }
        policy = self.policy_class(
            self.observation_space, self.action_space, n_costs=len(settings.budgets), **options
        )
        self.policy = policy.to(self.device)  # type: ignore[assignment]
        self.policy.input_scaling = vars(self).pop("_input_scaling", None)
        self._follow_vec_normalize()
        self.actor = self.policy.actor
        self.critic = self.policy.critic
        self.critic_target = self.policy.critic_target

    def _extra_losses(self) -> dict[str, ExtraLoss]:
        """By network, those that a subclass adds."""
        return {}

    # A call of learn()

    def _setup_learn(
        self,
        total_timesteps: int,
        callback: MaybeCallback = None,
        reset_num_timesteps: bool = True,
        *args: Any,
        **kwargs: Any,
    ) -> tuple[int, BaseCallback]:
        if self.env is None:
            raise InputError(
                "This model has no environment. Pass env= to load(), or call set_env(), before learn()."
            )
        # Saved with one and loaded without, or so.
        if (self._vec_normalize_env is None) != (self._last_original_obs is None):
            self._last_obs = self._last_original_obs = None
        buffer = self.replay_buffer
        if buffer.n_envs != self.n_envs:
            raise InputError(
                f"The replay buffer was filled by {buffer.n_envs} env(s). Train with as many, not {self.n_envs}."
            )
        self.trained_on = describe_env(self.env)
        self._time_limit = time_limit(self.env)
        self._env_record.observe(self.env)
        start = 0 if reset_num_timesteps else self.num_timesteps
        steps = range(start, start + total_timesteps)
        self._begin_call(steps, reset_num_timesteps)
        end, callback = super()._setup_learn(
            total_timesteps, callback, reset_num_timesteps, *args, **kwargs
        )

        settings = self._revise_settings()
        if steps and not self.is_budget_stated and not self._pace.updates:
            notices.announce_assumed_budget(
                settings.budgets["cost"], settings.episode_length or self._time_limit
            )
        # Copy the log's controller first.
        if steps and self._has_log and buffer.size() and not self._n_updates:
            self._train_offline(
                offline.WARM_START_UPDATES, max(self.lr_schedule(1.0), 1e-3), offline.COPY
            )
        self._pace.begin(
            settings,
            steps,
            stored=buffer.size() * self.n_envs,
            capacity=buffer.buffer_size * self.n_envs,
            n_envs=self.n_envs,
            has_trained=self._n_updates > 0,
        )
        if settings.overlap_updates and self._while_learning is not None:
            if self._extra_losses() or self.policy.has_extractor:
                raise InputError(
                    "An extra loss or a features extractor cannot run beside the env. Leave out overlap_updates."
                )
            self._overlap = self._while_learning.enter_context(Overlap())
            self._while_learning.callback(self._await_updates)
        return end, callback

    def _begin_call(self, steps: range, reset_num_timesteps: bool) -> None:
        assert self.env is not None
        call = Call(
            self.env,
            steps,
            is_new_run=reset_num_timesteps or self._has_new_log,
            new_episodes=reset_num_timesteps or self._last_obs is None,
            has_log=self._has_log,
        )
        self._supervisor.begin(self._read_settings(), call)
        self._has_new_log = self._has_new_log and not steps
        if (
            isinstance(self._supervisor, Auto)
            and self._supervisor.n_context > self.policy.n_context
        ):
            self._learner.widen_context(self._supervisor.n_context)
            self.policy_kwargs = self.policy_kwargs | {"n_context": self.policy.n_context}

    def _init_callback(
        self, callback: MaybeCallback, progress_bar: bool | None = False
    ) -> BaseCallback:
        callback = super()._init_callback(callback, progress_bar=False)
        has_other_bar = any(
            isinstance(child, ProgressBarCallback)
            for child in getattr(callback, "callbacks", [callback])
        )
        is_quiet = not (self.verbose or has_other_bar or is_silenced())
        if self._while_learning is None or not (
            progress_bar or (progress_bar is None and is_quiet)
        ):
            return callback
        progress = Progress(
            self._recent_episodes_in_words, bool(progress_bar), self._while_learning
        )
        both = CallbackList([callback, progress])
        both.model = self
        progress.init_callback(self)  # the user's has been initialised already
        return both

    def _recent_episodes_in_words(self) -> str:
        if not self._experience.recent:
            return ""
        reward, *costs = np.mean([episode.totals for episode in self._experience.recent], axis=0)
        budgets = self._collector.settings.budgets.items()
        spent = [
            f"{name} {cost:.3g} of {budget:g}"
            for (name, budget), cost in zip(budgets, costs, strict=False)
        ]
        return ", ".join([f"reward {reward:.4g}", *spent])

    def collect_rollouts(self, *args: Any, **kwargs: Any) -> RolloutReturn:
        if self._while_learning is None:
            return super().collect_rollouts(*args, **kwargs)
        # End on the step asked for.
        if self._is_open("train_freq") and self._collector.settings.preset in ("cpu", "auto"):
            steps_left = math.ceil((self._total_timesteps - self.num_timesteps) / self.n_envs)
            kwargs["train_freq"] = TrainFreq(
                min(kwargs["train_freq"].frequency, steps_left), TrainFrequencyUnit.STEP
            )
        rollout = super().collect_rollouts(*args, **kwargs)
        if not rollout.continue_training:
            return rollout
        # SB3 counts only the env's steps toward learning_starts, and has no hook between its last update and its callbacks.
        is_last = self.num_timesteps >= self._total_timesteps
        has_started = self.num_timesteps > self.learning_starts
        if (is_last and has_started) or (self._has_log and not has_started):
            self.train(
                self.gradient_steps if self.gradient_steps >= 0 else rollout.episode_timesteps,
                self.batch_size,
            )
        if is_last:
            self._await_updates()
            self._supervisor.finish(self._collector.settings)
        return rollout._replace(continue_training=not is_last)

    # Around the updates

    def _is_waiting(self) -> bool:
        """Whether learn() is still filling the buffer, or the preset has frozen the policy."""
        is_filling = self.num_timesteps <= self._pace.start_after
        return self._while_learning is not None and (
            is_filling or self._supervisor.explorer.is_frozen
        )

    def _settings_for_updates(self) -> Settings:
        """The settings as they stand, once the statistics are up to date."""
        self._collector.study_new_rows(self.replay_buffer)
        self._supervisor.study(self.replay_buffer)
        settings = self._revise_settings()
        self._experience.absorb_running(settings.gamma)
        self._experience.absorb_pending()
        if not self._n_updates and not self._has_log:
            self._experience.untrained = [episode.totals for episode in self._experience.recent]
        names = self._collector.read_costs.names
        if list(settings.budgets) != names:
            raise InputError(
                f"cost_budget may change its values, but not its constraints: {names}."
            )
        return settings

    def _batches(self, settings: Settings, count: int, size: int) -> Iterator[Batch]:
        at_once = max(ROWS_AT_ONCE // size, 1)
        for start in range(0, count, at_once):
            n_rows = min(at_once, count - start) * size
            drawn = self.replay_buffer.sample_batch(
                n_rows, settings.gamma, self._perturbable, settings.n_steps
            )
            yield from self._supervisor.adjusted(drawn, settings).split(size)

    def _count_updates(self, n_updates: int) -> float:
        """It returns how many there will be in all."""
        if self._while_learning is None:
            return self._pace.count(n_updates, to_come=None)
        recent = self._experience.recent
        length = recent[-1].length if recent else self._time_limit or 1
        return self._pace.count(
            n_updates,
            self._pace.updates_after(self.num_timesteps, self._collector.settings, length),
        )

    def _await_updates(self) -> None:
        if self._overlap is None:
            return
        outcome = self._overlap.finish(lambda: self._learner.changed)
        if outcome is not None:
            self._account_for(*outcome)

    def _account_for(self, means: Means, n_updates: int, controls: dict[str, Any]) -> None:
        settings = self._collector.settings
        self._count_and_log(means, n_updates)
        # The episodes of "auto" run at every price, so their cost says nothing of whether the budget is kept.
        if settings.budgets and self._experience.recent and not self.policy.auto:
            costs = self._experience.recent_costs()
            shares = means["cost_update_share"]
            self._budget_keeper.observe(
                settings.budgets, costs, shares, n_updates, settings.budget_calibration
            )
        self._record("train/learning_rate", controls["learning_rate"])
        self._record("train/cost_threshold", controls["thresholds"])
        if settings.budget_calibration is not None:
            self._record("train/calibration_factor", self._budget_keeper.factors)
        for key, value in self._supervisor.logged(settings).items():
            self._record(key, value)

    def _count_and_log(self, means: Means, n_updates: int) -> None:
        broken = [name for name, value in means.items() if not np.isfinite(value).all()]
        if broken:
            raise FloatingPointError(
                f"Training stopped at step {self.num_timesteps}: by update {self._n_updates + n_updates}, "
                f"{', '.join(broken[:3])} went non-finite. Any checkpoint on disk is from before this. Check your target hook "
                "and the size of rewards and costs, or try a lower learning_rate or mixed_precision=False."
            )
        self._n_updates += n_updates
        self.logger.record("train/n_updates", self._n_updates, exclude="tensorboard")
        for name, value in means.items():
            self._record(f"train/{name}", value, mean=True)

    def _train_offline(self, n_updates: int, rate: float, plan: offline.Plan) -> None:
        settings = self._settings_for_updates()
        buffer = self.replay_buffer
        self._supervisor.controls(settings, buffer, self._n_updates, rate, may_decay=False)

        def batch_at(rows: np.ndarray) -> Batch:
            return self._supervisor.adjusted(
                buffer.batch_at(rows, settings.gamma, self._perturbable, settings.n_steps), settings
            )

        safe = offline.safe_steps(
            buffer, settings.budgets, settings.episode_length or self._time_limit
        )
        run = offline.OfflineRun(
            self._learner, settings, plan, safe, buffer.size() * buffer.n_envs, batch_at
        )
        last = self._n_updates + n_updates
        for count, means in run.rounds(n_updates, rate, self._extra_losses()):
            self._count_and_log(means, count)
            is_due = self._n_updates % offline.LOG_INTERVAL < count or self._n_updates == last
            if plan is offline.IMPROVE and is_due:
                self.logger.dump(step=self._n_updates)
