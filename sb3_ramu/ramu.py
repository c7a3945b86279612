"""RAMUSafe: its arguments, and what it does between rollouts. The mathematics is in `core.update`."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from itertools import chain
from typing import Any, ClassVar, TypeVar, cast

import gymnasium as gym
import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import ActionNoise
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, MaybeCallback, RolloutReturn, Schedule, TrainFreq, TrainFrequencyUnit
from stable_baselines3.common.utils import configure_logger

from sb3_ramu.auto.preset import Auto
from sb3_ramu.budget import BudgetKeeper
from sb3_ramu.buffers import CostReplayBuffer
from sb3_ramu.core.interfaces import Batch, ConstraintRule, LearnedTarget, Target
from sb3_ramu.data.costs import CostBudget
from sb3_ramu.data.experience import Experience
from sb3_ramu.data.spaces import perturbable_mask
from sb3_ramu.data.steps import explain_other_conventions
from sb3_ramu.envs.making import EnvSource, own_uncertainty
from sb3_ramu.envs.record import EnvRecord
from sb3_ramu.envs.system import describe_env, time_limit
from sb3_ramu.logs.reader import read_transitions
from sb3_ramu.logs.request import Request
from sb3_ramu.logs.summary import LogSummary
from sb3_ramu.policies import PAPER_NETWORKS, POLICY_KWARGS, RAMUPolicy
from sb3_ramu.risk import RiskLike
from sb3_ramu.saving.model import SavableAlgorithm
from sb3_ramu.training import notices, offline, presets
from sb3_ramu.training.collection import Collector
from sb3_ramu.training.errors import error_features
from sb3_ramu.training.learner import Learner
from sb3_ramu.training.overlap import Overlap
from sb3_ramu.training.pace import Pace
from sb3_ramu.training.sac_arguments import SAC_ARGUMENTS, SAC_POLICY_KWARGS, without_sac_only
from sb3_ramu.training.settings import SETTING_DOCS, SETTING_NAMES, Settings
from sb3_ramu.uncertainty.adjustable import adjustable
from sb3_ramu.utils.validation import InputError, check_integer, check_names, suggest
from sb3_ramu.verdicts.frontier import Frontier

SelfRAMUSafe = TypeVar("SelfRAMUSafe", bound="RAMUSafe")
MAX_ENVS = 4096


def _preset_class(name: str) -> type[presets.Preset]:
    return Auto if Settings(preset=name).preset == "auto" else presets.Preset


class RAMUSafe(SavableAlgorithm):
    """Safe RL with risk-averse model uncertainty (Queeney and Benosman, NeurIPS 2023). Defaults are the paper's.

    Arguments that SB3's SAC also has mean the same here. docs/api.md gives the range of each.

    :param policy: "MlpPolicy", or "MultiInputPolicy" for Dict observations
    :param env: The environment, with a cost in `info`; or its id, or a function or class that makes it from keywords
    :param n_envs: How many copies of the env step together. It needs an id, or a function or class that makes the env
    :param policy_kwargs: `net_arch`, `n_critics`, `activation_fn`, `initial_std`, `min_value_scale`; see `RAMUPolicy`
    """

    __doc__ = f"{(__doc__ or '').rstrip()}\n{SETTING_DOCS}"
    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {"MlpPolicy": RAMUPolicy, "MultiInputPolicy": RAMUPolicy}

    _given: list[str]
    log_summary: LogSummary | None = None  # of the last call of load_transitions

    @presets.remembers_arguments
    def __init__(
        self,
        policy: str | type[RAMUPolicy],
        env: GymEnv | EnvSource,
        learning_rate: float | Schedule = Settings.learning_rate,
        buffer_size: int = Settings.buffer_size,
        learning_starts: int = Settings.learning_starts,
        batch_size: int = Settings.batch_size,
        tau: float = Settings.tau,
        gamma: float = Settings.gamma,
        train_freq: int | tuple[int, str] = Settings.train_freq,
        gradient_steps: int = Settings.gradient_steps,
        *,
        preset: str = Settings.preset,
        cost_budget: CostBudget = Settings.cost_budget,
        uncertainty: Mapping[str, Any] | None = Settings.uncertainty,
        memory: bool = Settings.memory,
        integrate: Sequence[int | str] | None = Settings.integrate,
        action_rate: float | None = Settings.action_rate,
        n_envs: int = 1,
        cost_key: str = Settings.cost_key,
        missing_cost: float | None = Settings.missing_cost,
        episode_length: int | None = Settings.episode_length,
        budget_calibration: float | None = Settings.budget_calibration,
        constraint_rule: str | ConstraintRule = Settings.constraint_rule,
        risk_measure: RiskLike = Settings.risk_measure,
        cost_risk_measure: RiskLike | None = Settings.cost_risk_measure,
        perturbation_scale: float | Sequence[float] = Settings.perturbation_scale,
        n_models: int = Settings.n_models,
        shared_action_noise: bool = Settings.shared_action_noise,
        unperturbed: Sequence[int | str] | None = Settings.unperturbed,
        target: str | Target | LearnedTarget = Settings.target,
        adversary_prob: float = Settings.adversary_prob,
        adversary_interval: int = Settings.adversary_interval,
        n_action_samples: int = Settings.n_action_samples,
        n_cost_samples: int | None = Settings.n_cost_samples,
        kl_bound: float = Settings.kl_bound,
        penalty_kl_bound: float = Settings.penalty_kl_bound,
        mean_kl_bound: float = Settings.mean_kl_bound,
        std_kl_bound: float = Settings.std_kl_bound,
        initial_mean_dual: float = Settings.initial_mean_dual,
        initial_std_dual: float = Settings.initial_std_dual,
        dual_learning_rate: float = Settings.dual_learning_rate,
        max_grad_norm: float = Settings.max_grad_norm,
        compile: bool | str = Settings.compile,
        mixed_precision: bool | str = Settings.mixed_precision,
        overlap_updates: bool = Settings.overlap_updates,
        action_noise: ActionNoise | None = None,
        replay_buffer_class: type[CostReplayBuffer] | None = Settings.replay_buffer_class,
        replay_buffer_kwargs: dict[str, Any] | None = None,
        optimize_memory_usage: bool = Settings.optimize_memory_usage,
        n_steps: int = Settings.n_steps,
        use_sde: bool = Settings.use_sde,
        stats_window_size: int = 100,
        tensorboard_log: str | None = None,
        policy_kwargs: dict[str, Any] | None = None,
        verbose: int = 0,
        seed: int | None = Settings.seed,
        device: th.device | str = "auto",
        _init_setup_model: bool = True,
        **sac_arguments: Any,
    ) -> None:
        if preset == "auto" and (brought := own_uncertainty(getattr(env, "source", env))):
            uncertainty = brought | dict(uncertainty or {})
            self._given.append("uncertainty")
        settings = {name: value for name, value in locals().items() if name in SETTING_NAMES}
        for name in without_sac_only(sac_arguments, SAC_ARGUMENTS):
            raise TypeError(f"RAMUSafe got an unexpected keyword argument {name!r}. {suggest(name, SETTING_NAMES)}")
        if policy == "CnnPolicy":
            raise InputError("There is no CnnPolicy: RAMU perturbs state variables, not images. Use 'MlpPolicy' on the state.")
        if isinstance(policy, str):
            check_names("policy", [policy], self.policy_aliases)
        self._n_copies = n_envs = check_integer("n_envs", n_envs, 1, MAX_ENVS)
        is_plain_id = isinstance(env, str) and not uncertainty and n_envs == 1 and env.rpartition(":")[2] in gym.registry
        super().__init__(
            policy,
            cast(str, env) if is_plain_id else adjustable(env, uncertainty, n_envs),  # SB3 makes a plain id
            learning_rate,
            action_noise=action_noise,
            replay_buffer_kwargs=replay_buffer_kwargs,
            policy_kwargs=policy_kwargs,
            stats_window_size=check_integer("stats_window_size", stats_window_size),
            tensorboard_log=tensorboard_log,
            verbose=verbose,
            device=device,
            support_multi_env=True,
            sde_support=False,
        )
        if self.env is not None and n_envs not in (1, self.n_envs):
            raise InputError(
                f"n_envs={n_envs} makes copies of the env, and an env object cannot be copied. Pass a function or class that "
                "makes it, or its id. For a VecEnv, leave n_envs out."
            )
        vars(self).update(settings)
        self._chosen: dict[str, Any] = {}  # what the preset set
        if self.env is not None and _init_setup_model:
            given = {name: getattr(self, name) for name in self._given if name in (*settings, "policy_kwargs")}
            self._chosen = _preset_class(preset).choose(given, self.observation_space, self.action_space)
            vars(self).update(self._chosen)
        self._has_log = self._has_new_log = False
        self.trained_on: dict[str, Any] | None = None
        self._episode_costs = deque()
        if _init_setup_model:
            if self.env is None:
                raise InputError("RAMUSafe needs an environment. To open a saved model without one, use RAMUSafe.load.")
            self._setup_model()
            self._preset.check(self._collector.settings, self.env)
            self._env_record.observe(self.env)
            _ = self.replay_buffer  # one that cannot fit is refused now

    def _read_settings(self) -> Settings:
        """The attributes, checked. As in SB3, a user may change them between calls."""
        return Settings(**{name: getattr(self, name) for name in SETTING_NAMES})

    def _setup_model(self) -> None:
        self.integrate: Any = error_features(self._read_settings().integrate, self.observation_space, self.env)
        settings = self._read_settings()
        vars(self).update(vars(settings))
        names = list(settings.budgets)
        if (saved := vars(self).pop("_cost_names", names)) != names:
            raise InputError(f"This model has critics for the costs {saved}, so cost_budget must keep those, in that order.")
        if self.action_noise is not None and not isinstance(self.action_space, spaces.Box):
            raise InputError("action_noise is for continuous actions. Leave it out: the policy explores by sampling.")
        if settings.train_freq.unit.value == "episode" and self.n_envs > 1:
            raise InputError("train_freq in episodes needs a single environment. Give it in steps.")
        policy_kwargs = without_sac_only(self.policy_kwargs, SAC_POLICY_KWARGS)
        if self.policy_class is RAMUPolicy:
            check_names("key in policy_kwargs", policy_kwargs, POLICY_KWARGS)
        elif not issubclass(self.policy_class, RAMUPolicy):
            raise InputError(f"policy must be 'MlpPolicy', 'MultiInputPolicy' or a RAMUPolicy class, not {self.policy_class}.")
        self._setup_lr_schedule()
        self.set_random_seed(self.seed)
        # A user's class need not take these.
        policy_kwargs |= {name: value for name in ("memory", "integrate", "action_rate") if (value := getattr(settings, name))}
        policy = self.policy_class(self.observation_space, self.action_space, n_costs=len(names), **policy_kwargs)
        self.policy = policy.to(self.device)  # type: ignore[assignment]
        self.actor = self.policy.actor
        self.policy.input_scaling = vars(self).pop("_input_scaling", None)
        self._follow_vec_normalize()
        self._learner = Learner(self.policy, settings).to(self.device)
        self._perturbable = th.as_tensor(perturbable_mask(self.observation_space, settings.unperturbed), device=self.device)
        self._experience, self._budget_keeper = Experience(self.policy.normalizer), BudgetKeeper(len(names))
        self._preset = _preset_class(settings.preset)(self.policy, self._experience)
        self._collector = Collector(settings, self.policy, self._learner.adversary, self._experience, self._preset)
        self._env_record = EnvRecord()
        self._time_limit = time_limit(self.env)
        self._logger = Logger(None, [])  # so that train() works before learn()
        self._while_learning = None
        self._overlap: Overlap | None = None
        self._pace, self._has_announced = Pace(), False
        if not self.num_timesteps:
            self._revise_settings()

    def _is_open(self, name: str) -> bool:
        """Whether the preset chose this setting, and the user has not changed it since."""
        return name in self._chosen and getattr(self, name) in (
            self._chosen[name],
            (self._chosen[name], TrainFrequencyUnit.STEP),
        )

    def _revise_settings(self) -> Settings:
        """Let the preset choose again, and return the settings as they then stand."""
        settings = self._read_settings()
        kept = {name: getattr(settings, name) for name in SETTING_NAMES if not self._is_open(name)}
        chosen = self._preset.revise(settings, kept, self.n_envs, self._time_limit).items()
        if changes := {name: value for name, value in chosen if name not in kept and value != self._chosen[name]}:
            self._chosen |= changes
            vars(self).update(changes)
            settings = self._read_settings()
        self._collector.settings, self.train_freq = settings, settings.train_freq
        return settings

    @property
    def frontier(self) -> Frontier:
        """What safety costs: reward and cost at each price that the last run of preset="auto" validated."""
        return self._preset.frontier(self._collector.settings)

    def learn(
        self: SelfRAMUSafe,
        total_timesteps: int = 1_000_000,
        callback: MaybeCallback = None,
        log_interval: int = 4,
        tb_log_name: str = "RAMU",
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
    ) -> SelfRAMUSafe:
        total_timesteps = check_integer("total_timesteps", total_timesteps, 0)
        try:
            # Callbacks add to this stack whatever must be undone even if training fails.
            with ExitStack() as self._while_learning, explain_other_conventions():
                super().learn(total_timesteps, callback, log_interval, tb_log_name, reset_num_timesteps, progress_bar)
        finally:
            self._while_learning = self._overlap = None
            self._env_record.observe_run(self.env)
        notices.after_learning(self._collector.settings, self._collector.read_costs, self._pace)
        self._preset.report(self._collector.settings, self._n_updates)
        self._pace.end()
        return self

    def _setup_learn(
        self, total_timesteps: int, callback: MaybeCallback = None, reset_num_timesteps: bool = True, *args: Any, **kwargs: Any
    ) -> tuple[int, BaseCallback]:
        if self.env is None:
            raise InputError("This model has no environment. Pass env= to load(), or call set_env(), before learn().")
        if (self._vec_normalize_env is None) != (self._last_original_obs is None):  # saved with one and loaded without, or so
            self._last_obs = self._last_original_obs = None
        buffer, new_episodes = self.replay_buffer, reset_num_timesteps or self._last_obs is None
        if buffer.n_envs != self.n_envs:
            raise InputError(f"The replay buffer was filled by {buffer.n_envs} env(s). Train with as many, not {self.n_envs}.")
        self.trained_on, self._time_limit = describe_env(self.env), time_limit(self.env)
        self._env_record.observe(self.env)
        start = 0 if reset_num_timesteps else self.num_timesteps
        steps = range(start, start + total_timesteps)
        call = presets.Call(self.env, steps, reset_num_timesteps or self._has_new_log, new_episodes, self._has_log)
        self._preset.begin(self._read_settings(), call)
        self._has_new_log &= not steps
        if self._preset.n_context > self.policy.n_context:
            self._learner.widen_context(self._preset.n_context)
            self.policy_kwargs = self.policy_kwargs | {"n_context": self._preset.n_context}
        end, callback = super()._setup_learn(total_timesteps, callback, reset_num_timesteps, *args, **kwargs)

        settings = self._revise_settings()
        if steps and self._has_log and buffer.size() and not self._n_updates:  # copy the log's controller first
            self._train_offline(offline.WARM_START_UPDATES, max(self.lr_schedule(1.0), 1e-3), offline.COPY)
        stored, capacity = buffer.size() * self.n_envs, buffer.buffer_size * self.n_envs
        self._pace.begin(settings, steps, stored, capacity, self.n_envs, self._n_updates > 0)
        if settings.overlap_updates and self._while_learning is not None:
            self._overlap = self._while_learning.enter_context(Overlap())
            self._while_learning.callback(self._await_updates)
        is_slow = self.policy.net_arch == PAPER_NETWORKS and self.device.type == "cpu" and not self.policy.auto
        if is_slow and not self._has_announced and (n_updates := self._updates_to_come()):
            notices.announce_duration(self._learner.recipe, self.policy.n_critics, settings.batch_size, n_updates)
            self._has_announced = True
        return end, callback

    def _updates_to_come(self) -> float:
        recent = self._experience.recent
        length = recent[-1].length if recent else self._time_limit or 1
        return self._pace.updates_after(self.num_timesteps, self._collector.settings, length)

    def collect_rollouts(self, *args: Any, **kwargs: Any) -> RolloutReturn:
        if self._while_learning is not None and self._is_open("train_freq") and self.policy.auto:  # end on the step asked for
            left = math.ceil((self._total_timesteps - self.num_timesteps) / self.n_envs)
            kwargs["train_freq"] = TrainFreq(min(kwargs["train_freq"].frequency, left), TrainFrequencyUnit.STEP)
        rollout = super().collect_rollouts(*args, **kwargs)
        if self._while_learning is None or not rollout.continue_training:
            return rollout
        # SB3 counts only the env's steps toward learning_starts, and has no hook between its last update and its callbacks.
        is_last, has_started = self.num_timesteps >= self._total_timesteps, self.num_timesteps > self.learning_starts
        if (is_last and has_started) or (self._has_log and not has_started):
            self.train(self.gradient_steps if self.gradient_steps >= 0 else rollout.episode_timesteps, self.batch_size)
        if is_last:
            self._await_updates()
            self._preset.finish(self._collector.settings)
        return rollout._replace(continue_training=not is_last)

    def train(self, gradient_steps: int, batch_size: int = 256) -> None:
        """Algorithm 1: for each batch, robust targets, a critic step, the choice of objective, and an actor step."""
        if gradient_steps < 1 or self._is_waiting():
            return self._await_updates()
        settings = self._settings_for_updates()
        batches = self._batches(settings, gradient_steps, batch_size)
        if self._overlap is not None:
            batches = iter(list(batches))  # while the last updates still run, and before the buffer changes
            self._await_updates()
        controls = self._controls(settings)
        updates = range(self._n_updates, self._n_updates + gradient_steps)
        expected = self._pace.count(gradient_steps, None if self._while_learning is None else self._updates_to_come())
        state = self._learner.prepare(settings, first := next(batches), expected, controls)
        drawn = chain([first], batches)
        if self._overlap is not None and self.num_timesteps < self._total_timesteps:
            self._overlap.start(state, lambda copy: (self._learner.update(copy, drawn, updates), updates, controls))
        else:
            self._account_for(self._learner.update(state, drawn, updates), updates, controls)

    def _await_updates(self) -> None:
        if self._overlap is not None and (outcome := self._overlap.finish(lambda: self._learner.changed)):
            self._account_for(*outcome)

    def _account_for(self, metrics: dict[str, np.ndarray], updates: range, controls: dict[str, Any]) -> None:
        self._check_finite(metrics, updates)
        self._n_updates, settings = updates.stop, self._collector.settings
        if settings.budgets and self._experience.recent and self._preset.trains_as_deployed:
            costs, shares = self._experience.recent_costs(), metrics["cost_update_share"]
            self._budget_keeper.observe(settings.budgets, costs, shares, len(updates), settings.budget_calibration)
        self._record_training(metrics, controls)

    def _is_waiting(self) -> bool:
        """Whether learn() is still filling the buffer, or the preset has frozen the policy."""
        is_filling = self.num_timesteps <= self._pace.start_after
        return self._while_learning is not None and (is_filling or not self._preset.is_updating)

    def _settings_for_updates(self) -> Settings:
        """The settings as they stand, once the statistics are up to date."""
        self._collector.study_new_rows(self.replay_buffer)
        self._preset.study(self._collector.settings, self.replay_buffer)
        settings = self._revise_settings()
        self._experience.absorb_running(settings.gamma)
        self._experience.absorb_pending()
        if list(settings.budgets) != (names := self._collector.read_costs.names):
            raise InputError(f"cost_budget may change its values, but not its constraints: {names}.")
        return settings

    def _controls(self, settings: Settings) -> dict[str, Any]:
        """The entries of the update's state that change as training goes on."""
        length, rate = settings.episode_length or self._time_limit, self.lr_schedule(self._current_progress_remaining)
        thresholds = self._budget_keeper.thresholds(settings.budgets, self._experience, settings.gamma, length)
        return {"thresholds": thresholds} | self._preset.controls(
            settings, self.replay_buffer, self._n_updates, rate, self._is_open("learning_rate")
        )

    def _perturbable_for(self, settings: Settings) -> th.Tensor:
        """With a zero for each of the buffer's notes, which asks for them."""
        stretch = settings.n_steps**self._preset.stretch_power
        return th.nn.functional.pad(self._perturbable * stretch, (0, sum(self.replay_buffer.note_widths)))

    def _batches(self, settings: Settings, count: int, size: int) -> Iterator[Batch]:
        longer = {"n_steps": settings.n_steps} if settings.n_steps > 1 else {}  # a user's buffer need not take it
        together, perturbable = self._preset.batches_at_once, self._perturbable_for(settings)
        for start in range(0, count, together):
            drawn = self.replay_buffer.sample_batch(min(together, count - start) * size, settings.gamma, perturbable, **longer)
            if together == 1:
                yield drawn
            else:
                yield from (
                    Batch._make([*part, perturbable]) for part in zip(*(x.split(size) for x in drawn[:-1]), strict=True)
                )

    def _check_finite(self, metrics: dict[str, np.ndarray], updates: range) -> None:
        if broken := [name for name, value in metrics.items() if not np.isfinite(value).all()]:
            raise FloatingPointError(
                f"Training stopped at step {self.num_timesteps}: by update {updates.stop}, {', '.join(broken[:3])} went "
                "non-finite. Any checkpoint on disk is from before this. Check your target hook and the size of rewards "
                "and costs, or try a lower learning_rate or mixed_precision=False."
            )

    def _record_training(self, metrics: dict[str, np.ndarray], controls: dict[str, Any]) -> None:
        self.logger.record("train/n_updates", self._n_updates, exclude="tensorboard")
        logged = {"train/learning_rate": controls["learning_rate"], "train/cost_threshold": controls["thresholds"]}
        logged |= self._preset.logged(self._collector.settings)
        if self._collector.settings.budget_calibration is not None:
            logged["train/calibration_factor"] = self._budget_keeper.factors
        for key, value in logged.items():
            self._record(key, value)
        for name, value in metrics.items():
            self._record(f"train/{name}", value, mean=True)

    def load_transitions(
        self: SelfRAMUSafe,
        source: Any,
        columns: Mapping[str, Any] | None = None,
        cost_function: Callable[..., Any] | None = None,
        reward_function: Callable[..., Any] | None = None,
        *,
        gaps: str = "error",
        decimal: str | None = None,
        date_format: str | None = None,
        timezone: str | None = None,
        sheet: str | None = None,
        encoding: str | None = None,
    ) -> SelfRAMUSafe:
        """Add a plant's log to the replay buffer. On any error the model is left as it was. See docs/logs.md.

        It returns the model, which then prints as its `log_summary`: what was read, dropped and clipped.

        :param source: A file, a DataFrame, a dict of arrays, a Minari dataset, or "minari:ID"
        :param columns: The names of its columns by role, as in `{"observations": ["T1", "T2"], "actions": "power"}`
        :param cost_function: Gives each step's cost, as in `CostWrapper`, in place of the log's
        :param reward_function: The same for the reward
        :param gaps: "split" ends an episode at a gap in time, a bad cell or a sentinel, which is otherwise an error.
            "hold" lets every tag of a log in long format keep its latest value
        :param decimal: "." or ",", where the file leaves it open
        :param date_format: As `strptime` takes it, for dates that are not recognised, or can be read in two ways
        :param timezone: Of dates in local time, as in "Europe/Berlin"
        :param sheet: Of a workbook that has several logs
        :param encoding: Of a text file that is in neither Unicode nor Windows-1252, as in "shift_jis"
        """
        settings, functions = self._read_settings(), {"costs": cost_function, "rewards": reward_function}
        request = Request(
            *(self.observation_space, self.action_space, settings.budgets, self._collector.read_costs),
            functions={role: function for role, function in functions.items() if function is not None},
            unread=() if settings.budgets else ("costs",),
            full_length=settings.episode_length or self._time_limit,
            never_ends=settings.episode_length is not None,
            most_transitions=(self.replay_buffer.buffer_size - self.replay_buffer.size()) * self.n_envs,
            columns=columns or {},
            gaps=gaps,
            decimal=decimal,
            date_format=date_format,
            timezone=timezone,
            sheet=sheet,
            encoding=encoding,
        )
        log, summary = read_transitions(source, request)
        self.replay_buffer.add_log(log)
        self.log_summary = summary
        if self.verbose >= 1:
            print(summary)
        del log
        self._collector.study_new_rows(self.replay_buffer)
        self._has_log = self._has_new_log = True
        return self

    def __repr__(self) -> str:
        return super().__repr__() if self.log_summary is None else f"{type(self).__name__} has loaded {self.log_summary}"

    def learn_offline(self: SelfRAMUSafe, n_updates: int) -> SelfRAMUSafe:
        """Learn from the loaded transitions alone, staying near their episodes within budget. It never runs the env."""
        n_updates = check_integer("n_updates", n_updates)
        if not self.replay_buffer.size():
            raise InputError("There is nothing to learn from. Call load_transitions() before learn_offline().")
        if not self._custom_logger:
            self._logger = configure_logger(
                self.verbose, self.tensorboard_log, "RAMU", reset_num_timesteps=not self._n_updates
            )
        self._train_offline(n_updates, self.lr_schedule(1.0), offline.IMPROVE)
        if self._collector.read_costs.names:
            notices.warn_of_unmeasured_cost()
        return self

    def _train_offline(self, n_updates: int, rate: float, plan: offline.Plan) -> None:
        settings = self._settings_for_updates()
        self._preset.controls(settings, self.replay_buffer, self._n_updates, rate, False)
        perturbable, last = self._perturbable_for(settings), self._n_updates + n_updates
        safe = offline.safe_steps(self.replay_buffer, settings.budgets, settings.episode_length or self._time_limit)
        for count, metrics in offline.train_offline(
            self._learner, self.replay_buffer, safe, settings, perturbable, n_updates, rate, plan
        ):
            self._check_finite(metrics, range(self._n_updates, self._n_updates + count))
            self._n_updates += count
            for name, value in metrics.items():
                self._record(f"train/{name}", value, mean=True)
            if plan is offline.IMPROVE and (self._n_updates % offline.LOG_INTERVAL < count or self._n_updates == last):
                self.logger.record("train/n_updates", self._n_updates, exclude="tensorboard")
                self.logger.dump(step=self._n_updates)
