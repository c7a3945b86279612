"""RAMUSafe: its arguments, and its place in SB3's training loop. The mathematics is in `core.update`."""

import copy
import io
import math
import warnings
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any, ClassVar, TypeVar

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import ActionNoise
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, MaybeCallback, RolloutReturn, Schedule
from stable_baselines3.common.vec_env import VecEnv, VecNormalize, unwrap_vec_normalize

from sb3_ramu.budget import SHARE_WINDOW, BudgetKeeper, warn_if_over_budget
from sb3_ramu.buffers import CostReplayBuffer
from sb3_ramu.core.interfaces import Batch, ConstraintRule, LearnedTarget, Target
from sb3_ramu.data.costs import CostBudget
from sb3_ramu.data.experience import Experience
from sb3_ramu.data.spaces import Standardization, actions_of, check_observation_space, perturbable_mask
from sb3_ramu.data.steps import check_last_info, explain_other_conventions, guard_steps, shares_envs
from sb3_ramu.envs.record import EnvRecord
from sb3_ramu.envs.system import describe_env, time_limit
from sb3_ramu.policies import POLICY_KWARGS, RAMUPolicy
from sb3_ramu.risk import RiskLike
from sb3_ramu.saving import checkpoints, formats
from sb3_ramu.training import logs, notices, presets
from sb3_ramu.training.collection import Collector
from sb3_ramu.training.learner import Learner
from sb3_ramu.training.sac_arguments import SAC_ARGUMENTS, SAC_POLICY_KWARGS, without_sac_only
from sb3_ramu.training.selection import Snapshot
from sb3_ramu.training.settings import SETTING_DOCS, SETTING_NAMES, Settings
from sb3_ramu.training.supervisor import Supervisor
from sb3_ramu.utils.files import PathLike
from sb3_ramu.utils.validation import InputError, check_integer, check_names, suggest

SelfRAMUSafe = TypeVar("SelfRAMUSafe", bound="RAMUSafe")

# A loop that calls train() itself has no known end. After this many updates it is taken to be a long one.
OPEN_ENDED_UPDATES = 10
BATCHES_AT_ONCE = 50


class RAMUSafe(OffPolicyAlgorithm):
    """Safe RL with risk-averse model uncertainty (Queeney and Benosman, NeurIPS 2023). Defaults are the paper's.

    Arguments that SB3's SAC also has mean the same here. docs/api.md gives the range of each.

    :param policy: "MlpPolicy", or "MultiInputPolicy" for Dict observations
    :param env: The environment, with continuous bounded actions and a cost in `info`
    :param policy_kwargs: `net_arch`, `n_critics`, `initial_std`, `min_value_scale`; see `RAMUPolicy`
    """

    __doc__ = f"{(__doc__ or '').rstrip()}\n{SETTING_DOCS}"
    policy: RAMUPolicy
    _replay_buffer: CostReplayBuffer | None
    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {"MlpPolicy": RAMUPolicy, "MultiInputPolicy": RAMUPolicy}

    _given: list[str]

    @presets.remembers_arguments
    def __init__(
        self,
        policy: str | type[RAMUPolicy],
        env: GymEnv | str,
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
        cost_key: str = Settings.cost_key,
        missing_cost: float | None = Settings.missing_cost,
        episode_length: int | None = Settings.episode_length,
        budget_calibration: float | None = Settings.budget_calibration,
        constraint_rule: str | ConstraintRule = Settings.constraint_rule,
        risk_measure: RiskLike = Settings.risk_measure,
        cost_risk_measure: RiskLike | None = Settings.cost_risk_measure,
        perturbation_scale: float | Sequence[float] = Settings.perturbation_scale,
        n_models: int = Settings.n_models,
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
        settings = {name: value for name, value in locals().items() if name in SETTING_NAMES}
        for name in without_sac_only(sac_arguments, SAC_ARGUMENTS):
            raise TypeError(f"RAMUSafe got an unexpected keyword argument {name!r}. {suggest(name, SETTING_NAMES)}")
        if policy == "CnnPolicy":
            raise InputError("There is no CnnPolicy: RAMU perturbs state variables, not images. Use 'MlpPolicy' on the state.")
        if isinstance(policy, str):
            check_names("policy", [policy], self.policy_aliases)
        super().__init__(
            policy,
            env,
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
        vars(self).update(settings)
        self._chosen: dict[str, Any] = {}  # what the preset set
        if self.env is not None and _init_setup_model:
            given = {name: getattr(self, name) for name in self._given if name in (*settings, "policy_kwargs")}
            self._chosen = presets.choose(preset, given, self.observation_space, self.action_space, self.n_envs)
            vars(self).update(self._chosen)
        self._has_announced = False
        self.trained_on: dict[str, Any] | None = None
        self._episode_costs: deque[np.ndarray] = deque()
        if _init_setup_model:
            if self.env is None:
                raise InputError("RAMUSafe needs an environment. To open a saved model without one, use RAMUSafe.load.")
            self._setup_model()
            _ = self.replay_buffer  # one that cannot fit is refused now

    @staticmethod
    def _wrap_env(env: GymEnv, verbose: int = 0, monitor_wrapper: bool = True) -> VecEnv:
        vec_env = OffPolicyAlgorithm._wrap_env(env, verbose, monitor_wrapper)
        check_observation_space(vec_env.observation_space)
        actions_of(vec_env.action_space)
        normalizer = unwrap_vec_normalize(vec_env)
        if normalizer is not None and normalizer.norm_obs and normalizer.observation_space != vec_env.observation_space:
            raise InputError(
                "A wrapper reshapes what VecNormalize returns, so the raw observations are lost. Make VecNormalize the "
                "outermost wrapper, or remove it: RAMUSafe standardises observations itself."
            )
        guard_steps(vec_env)
        return vec_env

    def _read_settings(self) -> Settings:
        """The attributes, checked. As in SB3, a user may change them between calls."""
        return Settings(**{name: getattr(self, name) for name in SETTING_NAMES})

    def _setup_model(self) -> None:
        settings = self._read_settings()
        vars(self).update(vars(settings))
        names = list(settings.budgets)
        if (saved := vars(self).pop("_cost_names", names)) != names:
            raise InputError(f"This model has critics for the costs {saved}, so cost_budget must keep those, in that order.")
        if self.action_noise is not None and isinstance(self.action_space, spaces.Discrete):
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
        policy = self.policy_class(self.observation_space, self.action_space, n_costs=len(names), **policy_kwargs)
        self.policy = policy.to(self.device)  # type: ignore[assignment]
        self.actor = self.policy.actor
        self.policy.input_scaling = vars(self).pop("_input_scaling", None)
        self._follow_vec_normalize()
        self._learner = Learner(self.policy, settings).to(self.device)
        self._perturbable = th.as_tensor(perturbable_mask(self.observation_space, settings.unperturbed), device=self.device)
        self._experience, self._budget_keeper = Experience(self.policy.normalizer), BudgetKeeper(len(names))
        self._supervisor = Supervisor(self.policy) if self.policy.auto else None
        self._collector = Collector(settings, self.policy, self._learner.adversary, self._experience, self._supervisor)
        self._env_record = EnvRecord()
        self._time_limit = time_limit(self.env)
        self._logger = Logger(None, [])  # so that train() works before learn()
        self._while_learning: ExitStack | None = None
        self._updates_start_after = self._direct_updates = 0
        self._updates_before_setup = self._n_updates
        if not self.num_timesteps:
            self._choose_late(self._time_limit)

    def _is_open(self, name: str) -> bool:
        """Whether "auto" chose this setting, and the user has not changed it since."""
        return self._supervisor is not None and name in self._chosen and getattr(self, name) == self._chosen[name]

    def _choose_late(self, length: int | None, **others: Any) -> None:
        """Let "auto" fill in the settings that depend on the length of episodes, and any `others`."""
        length = self._collector.settings.episode_length or length
        for name, value in ((presets.for_episodes_of(length) if length else {}) | others).items():
            if self._is_open(name):
                self._chosen[name] = vars(self)[name] = value

    def _follow_vec_normalize(self) -> None:
        """Training uses raw observations. `predict` gets normalised ones, as in SB3, so the policy must undo that."""
        if scaling := Standardization.of(self._vec_normalize_env, self.observation_space):
            self.policy.input_scaling = (scaling.mean, scaling.std)

    def predict(
        self, observation: Any, state: Any = None, episode_start: np.ndarray | None = None, deterministic: bool = False
    ) -> tuple[np.ndarray, Any]:
        self._follow_vec_normalize()
        return super().predict(observation, state, episode_start, deterministic)

    @property  # type: ignore[override]
    def replay_buffer(self) -> CostReplayBuffer:
        """Allocated on first use, so that a model loaded only to act has none."""
        if self._replay_buffer is None:
            buffer_class: Any = self.replay_buffer_class or CostReplayBuffer
            options = {"device": self.device, "n_envs": self.n_envs, "cost_names": tuple(self._collector.read_costs.names)}
            options |= self.replay_buffer_kwargs
            self._adopt(buffer_class(self.buffer_size, self.observation_space, self.action_space, **options))
        assert self._replay_buffer is not None
        return self._replay_buffer

    @replay_buffer.setter  # type: ignore[override]
    def replay_buffer(self, buffer: CostReplayBuffer | None) -> None:
        if buffer is None:
            self._replay_buffer = None
        else:
            self._adopt(buffer)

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
            self._while_learning = None
            self._env_record.observe_run(self.env)
        self._warn_after_learning()
        return self

    def _setup_learn(
        self, total_timesteps: int, callback: MaybeCallback = None, reset_num_timesteps: bool = True, *args: Any, **kwargs: Any
    ) -> tuple[int, BaseCallback]:
        if self.env is None:
            raise InputError("This model has no environment. Pass env= to load(), or call set_env(), before learn().")
        buffer = self.replay_buffer
        if buffer.n_envs != self.n_envs:
            raise InputError(f"The replay buffer was filled by {buffer.n_envs} env(s). Train with as many, not {self.n_envs}.")
        self.policy.input_scaling = None  # from now on the policy sees what this env returns
        self._follow_vec_normalize()
        self._collector.study_new_rows(buffer)
        self.trained_on = describe_env(self.env)
        self._env_record.observe(self.env)
        if not self._n_updates and total_timesteps:  # a short run gets a short warm-up
            self._choose_late(
                None, learning_starts=min(self.learning_starts, max((self.num_timesteps + total_timesteps) // 5, 100))
            )
        self._time_limit, self._collector.settings = time_limit(self.env), self._read_settings()
        self._episode_costs = deque([] if reset_num_timesteps else self._episode_costs, self._stats_window_size)
        if new_episodes := reset_num_timesteps or self._last_obs is None:
            self._experience.abandon_episodes()
        setup = super()._setup_learn(total_timesteps, callback, reset_num_timesteps, *args, **kwargs)
        if any(shares_envs(eval_env, self.env) for eval_env in _evaluation_envs(setup[1])):
            warnings.warn(
                "A callback evaluates on the training env itself. That cuts training episodes short, so their measured "
                "cost and the threshold are wrong. Give the callback an env of its own.",
                stacklevel=4,
            )
        # A model that was loaded without its buffer refills it before it updates.
        missing = min(self.learning_starts, buffer.buffer_size * self.n_envs) - buffer.size() * self.n_envs
        self._updates_start_after = self.num_timesteps + max(missing, 0)
        self._starts_over = bool(self._n_updates or self._updates_start_after > self.learning_starts)
        self._starts_over |= reset_num_timesteps and buffer.size() > 0
        self._updates_before_learn = self._n_updates
        self._returned: Snapshot | None = None
        if self._supervisor is not None:
            self._supervisor.begin(self.num_timesteps, self._total_timesteps, self.n_envs, new_episodes)
        elif self._is_slow() and (n_updates := self._updates_in(self._total_timesteps - self._updates_start_after)) > 0:
            notices.announce_duration(self._learner.recipe, self.policy.n_critics, self.batch_size, n_updates)
            self._has_announced = True
        return setup

    def _is_slow(self) -> bool:
        """Whether this model has the paper's networks on a CPU, and has not yet said how long that takes."""
        return self.device.type == "cpu" and self.policy.net_arch == [256] * 3 and not self._has_announced

    def _updates_in(self, n_steps: int) -> float:
        frequency, recent = self._collector.settings.train_freq, self._experience.recent
        length = 1 if frequency.unit.value == "step" else recent[-1].length if recent else self._time_limit or 1000
        return (
            n_steps
            if self.gradient_steps < 0
            else n_steps * self.gradient_steps / (frequency.frequency * length * self.n_envs)
        )

    def collect_rollouts(self, *args: Any, **kwargs: Any) -> RolloutReturn:
        self._collector.step_is_unstored = False
        try:
            rollout = super().collect_rollouts(*args, **kwargs)
        finally:
            # A callback or an error can come between a step and its storing. The next learn() must then start anew.
            if self._collector.step_is_unstored:
                self._last_obs = None
            self._follow_vec_normalize()
        if self._supervisor is not None and self.num_timesteps >= self._total_timesteps > 0 and self._while_learning:
            self._returned = self._supervisor.finish(self._collector.settings)
        return rollout

    def _sample_action(
        self, learning_starts: int, action_noise: ActionNoise | None = None, n_envs: int = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        raw = self._last_obs if self._vec_normalize_env is None else self._last_original_obs
        return self._collector.act(raw, action_noise, self.num_timesteps)

    def _store_transition(self, replay_buffer: ReplayBuffer, buffer_action: np.ndarray, *outcome: Any) -> None:  # type: ignore
        assert isinstance(replay_buffer, CostReplayBuffer)
        assert self.env is not None
        observations, rewards, dones, infos = outcome
        for index in np.flatnonzero(dones):
            check_last_info(self.env, int(index))
        if (normalizer := self._vec_normalize_env) is not None:
            observations, rewards = normalizer.get_original_obs(), normalizer.get_original_reward()
            infos = [_with_raw_observation(info, normalizer) for info in infos]
            self._last_original_obs = observations
        finished = self._collector.store(
            replay_buffer, buffer_action, (observations, rewards, dones, infos), self.num_timesteps
        )
        self._episode_costs.extend(episode.totals[1:] for episode in finished)
        self._last_obs, _, self._last_episode_starts, _ = outcome

    def train(self, gradient_steps: int, batch_size: int = 256) -> None:
        """Algorithm 1: for each batch, robust targets, a critic step, the choice of objective, and an actor step."""
        if gradient_steps < 1 or self._is_waiting():
            return
        settings = self._settings_for_updates()
        controls = self._controls(settings)
        updates = range(self._n_updates, self._n_updates + gradient_steps)
        batches = self._batches(settings, gradient_steps, batch_size)
        metrics = self._learner.update(settings, batches.__next__, updates, self._expected_updates(gradient_steps), **controls)
        self._check_finite(metrics, updates)
        self._n_updates += gradient_steps

        if settings.budgets and self._experience.recent:
            costs, shares = self._experience.recent_costs(), metrics["cost_update_share"]
            self._budget_keeper.observe(settings.budgets, costs, shares, gradient_steps, settings.budget_calibration)
        self._record_training(metrics, controls)

    def _is_waiting(self) -> bool:
        """Whether learn() is still filling the buffer, or "auto" has begun its trial."""
        if self._while_learning is None:
            return False
        frozen = self._supervisor is not None and (self._supervisor.trial_start is not None or not self._supervisor.is_running)
        return frozen or self.num_timesteps <= self._updates_start_after

    def _settings_for_updates(self) -> Settings:
        """The settings as they stand, once the statistics are up to date."""
        experience = self._experience
        self._collector.study_new_rows(self.replay_buffer)
        experience.absorb_pending()
        if self._supervisor is not None:
            lengths = [self._supervisor.longest_episode, experience.longest_running(), *(e.length for e in experience.recent)]
            self._choose_late(self._time_limit or max(lengths))
        settings = self._collector.settings = self._read_settings()
        if list(settings.budgets) != (names := self._collector.read_costs.names):
            raise InputError(f"cost_budget may change its values, but not its constraints: {names}.")
        if self._supervisor is not None and not self._has_announced:
            notices.announce_choices(self._choices())
            self._has_announced = True
        return settings

    def _choices(self) -> dict[str, Any]:
        shown = ("gamma", "n_steps", "learning_rate", "learning_starts", "batch_size", "n_models")
        networks = {"net_arch": self.policy.net_arch, "n_critics": self.policy.n_critics}
        return {name: getattr(self, name) for name in shown if self._is_open(name)} | networks

    def _controls(self, settings: Settings) -> dict[str, Any]:
        """The entries of the update's state that change as training goes on."""
        length, rate = settings.episode_length or self._time_limit, self.lr_schedule(self._current_progress_remaining)
        controls = {"thresholds": self._budget_keeper.thresholds(settings.budgets, self._experience, settings.gamma, length)}
        if self._supervisor is None:
            return controls | {"learning_rate": rate}
        return controls | self._supervisor.controls(settings, rate, decays=self._is_open("learning_rate"))

    def _batches(self, settings: Settings, count: int, size: int) -> Iterator[Batch]:
        longer = {"n_steps": settings.n_steps} if settings.n_steps > 1 else {}  # a user's buffer need not take it
        # "auto" draws many batches at once, and stretches an n-step change less, as independent errors would.
        together, stretch = (BATCHES_AT_ONCE, settings.n_steps**-0.5) if self._supervisor else (1, 1)
        perturbable = self._perturbable * stretch if stretch != 1 else self._perturbable
        for start in range(0, count, together):
            drawn = self.replay_buffer.sample_batch(min(together, count - start) * size, settings.gamma, perturbable, **longer)
            if together == 1:
                yield drawn
            else:
                yield from (
                    Batch._make([*part, perturbable]) for part in zip(*(x.split(size) for x in drawn[:-1]), strict=True)
                )

    def _expected_updates(self, gradient_steps: int) -> float:
        """The updates since this model was made or loaded, plus those still to come."""
        if self._while_learning is None:
            self._direct_updates += gradient_steps
            return math.inf if self._direct_updates >= OPEN_ENDED_UPDATES else 0
        to_come = self._updates_in(self._total_timesteps - self.num_timesteps)
        return self._n_updates - self._updates_before_setup + gradient_steps + to_come

    def _check_finite(self, metrics: dict[str, np.ndarray], updates: range) -> None:
        if broken := [name for name, value in metrics.items() if not np.isfinite(value).all()]:
            raise FloatingPointError(
                f"Training stopped at step {self.num_timesteps}: by update {updates.stop}, {', '.join(broken[:3])} went "
                "non-finite. Any checkpoint on disk is from before this. Check your target hook and the size of rewards "
                "and costs, or try a lower learning_rate or mixed_precision=False."
            )

    def _record_training(self, metrics: dict[str, np.ndarray], controls: dict[str, Any]) -> None:
        self.logger.record("train/n_updates", self._n_updates, exclude="tensorboard")
        self.logger.record("train/learning_rate", controls["learning_rate"])
        self._record("train/cost_threshold", controls["thresholds"])
        if self._supervisor is not None:
            for name in ("noise", "fault_size"):
                self.logger.record(f"auto/{name}", controls[name])
            self._record("auto/aim", self._supervisor.steering.aims)
            for name in ("gamma", "n_steps"):
                self.logger.record(f"auto/{name}", getattr(self, name))
        if self._collector.settings.budget_calibration is not None:
            self._record("train/calibration_factor", self._budget_keeper.factors)
        for name, value in metrics.items():
            self._record(f"train/{name}", value, mean=True)

    def _record(self, key: str, values: Any, mean: bool = False) -> None:
        logs.record(self.logger, key, values, self._collector.read_costs.logged_names, mean)

    def dump_logs(self) -> None:
        if self._episode_costs:
            self._record("rollout/ep_cost_mean", np.mean(self._episode_costs, axis=0))
        super().dump_logs()

    def _warn_after_learning(self) -> None:
        settings, recent = self._collector.settings, self._experience.recent
        budgets = settings.budgets
        if budgets and self.num_timesteps > self._num_timesteps_at_start and not self._collector.read_costs.has_seen_cost:
            warnings.warn(
                f"No step reported a cost under {settings.cost_key!r}, so missing_cost stood in for all of them. "
                "Check cost_key and the names in cost_budget.",
                stacklevel=3,
            )
        if self._starts_over and self._n_updates == self._updates_before_learn and settings.gradient_steps:
            warnings.warn(
                f"learn() made no update: it was still collecting its learning_starts={self.learning_starts:,} steps. "
                "To go on where a run stopped, pass reset_num_timesteps=False and keep the buffer (save_checkpoint "
                "does), or lower learning_starts.",
                stacklevel=3,
            )
        if self._returned is not None:
            notices.announce_snapshot(self._returned, budgets)
        elif self._supervisor is not None and self._supervisor.is_running:
            notices.say("a callback stopped training before the trial, so this is the latest policy, untested.")
        # The adversary's cost is not the policy's, and a handful of updates promises nothing.
        elif recent and self._n_updates >= SHARE_WINDOW and settings.adversary_prob == 0:
            warn_if_over_budget(budgets, self._experience.recent_costs(), len(recent))

    def _excluded_save_params(self) -> list[str]:
        rebuilt = [
            "actor",
            "lr_schedule",
            "_replay_buffer",
            "_collector",
            "_perturbable",
            "_while_learning",
            "_supervisor",
            "_returned",
        ]
        return [*super()._excluded_save_params(), *rebuilt, *self._parts()]

    def _parts(self) -> dict[str, formats.Part]:
        auto = {} if self._supervisor is None else {"_supervisor": self._supervisor}
        return auto | {"_experience": self._experience, "_budget_keeper": self._budget_keeper, "_env_record": self._env_record}

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        return ["policy", "_learner"], []

    def save(
        self, path: PathLike | io.BufferedIOBase, exclude: Iterable[str] | None = None, include: Iterable[str] | None = None
    ) -> None:
        """Save everything but the replay buffer. An existing file is replaced only by a whole one."""
        include = ["_replay_buffer" if name == "replay_buffer" else name for name in include or ()]
        self._follow_vec_normalize()
        if self._while_learning is not None:
            self._env_record.observe_run(self.env)
        saved = copy.copy(self)
        vars(saved)["_input_scaling"] = self.policy.input_scaling
        vars(saved).update(formats.pack_parts(self._parts(), self._collector.read_costs.names))
        with formats.open_for_saving(path, ".zip") as file:
            super(RAMUSafe, saved).save(file, exclude, include)

    @classmethod
    def load(  # type: ignore[override]
        cls: type[SelfRAMUSafe],
        path: PathLike | io.BufferedIOBase,
        env: GymEnv | None = None,
        device: th.device | str = "auto",
        custom_objects: dict[str, Any] | None = None,
        print_system_info: bool = False,
        force_reset: bool = True,
        **kwargs: Any,
    ) -> SelfRAMUSafe:
        """Load a saved model, or the model in a checkpoint. Keyword arguments replace its settings.

        Like every SB3 model file, it can run code: load only files that you trust.
        """
        with formats.open_model(path, cls, kwargs) as file:
            model = super().load(file, env, device, custom_objects, print_system_info, force_reset, **kwargs)
        formats.unpack_parts(vars(model), model._parts(), model.policy.normalizer)
        return model

    def save_replay_buffer(self, path: PathLike | io.BufferedIOBase) -> None:
        with formats.open_for_saving(path, ".pkl") as file:
            super().save_replay_buffer(file)

    def load_replay_buffer(self, path: PathLike | io.BufferedIOBase, truncate_last_traj: bool = True) -> None:
        self._adopt(formats.read_buffer(path))

    def _adopt(self, buffer: CostReplayBuffer) -> None:
        """Take a loaded buffer. A model that has seen no data takes its statistics from it too."""
        if not isinstance(buffer, CostReplayBuffer):
            raise InputError(f"A {type(buffer).__name__} keeps no costs. Use sb3_ramu.buffers.CostReplayBuffer.")
        found = (buffer.obs_shape[0], buffer.action_space, list(buffer.cost_names))
        needed = (spaces.flatdim(self.observation_space), self.policy.actions.stored_space, self._collector.read_costs.names)
        if found != needed:
            raise InputError(f"The buffer's (features, actions, costs) are {found}, and the model's {needed}. Load its own.")
        buffer.device, self._replay_buffer = self.device, buffer
        buffer.read_as(self.observation_space, self._collector.read_costs)
        self._collector.rows_seen = 0 if self._experience.is_empty() else buffer.n_added
        self._collector.study_new_rows(buffer)

    def save_checkpoint(self, path: PathLike) -> None:
        """Atomically save all that training needs to go on: the model, its replay buffer and the random state."""
        if not all(tensor.isfinite().all() for tensor in self._learner.state().values()):
            raise FloatingPointError(f"The model has non-finite weights, so {path} was left as it was.")
        checkpoints.save(self, path)

    @classmethod
    def load_checkpoint(cls: type[SelfRAMUSafe], path: PathLike, env: GymEnv, **kwargs: Any) -> SelfRAMUSafe:
        """Restore a checkpoint. Go on with `learn(remaining_steps, reset_num_timesteps=False)`."""
        model = cls.load(path, env, **kwargs)
        model._resume(path)
        return model

    def _resume(self, checkpoint: PathLike) -> None:
        self._adopt(checkpoints.restore(self, checkpoint))

    def _rest_of(self, total_timesteps: int) -> dict[str, Any]:
        """The arguments of `learn` that take this model, new or resumed, to so many steps in all."""
        return {"total_timesteps": max(total_timesteps - self.num_timesteps, 0), "reset_num_timesteps": not self.num_timesteps}


def _with_raw_observation(info: dict[str, Any], normalizer: VecNormalize) -> dict[str, Any]:
    last = info.get("terminal_observation")
    return info if last is None else info | {"terminal_observation": normalizer.unnormalize_obs(last)}


def _evaluation_envs(callback: BaseCallback) -> list[VecEnv]:
    own = [env] if isinstance(env := getattr(callback, "eval_env", None), VecEnv) else []
    children = [*getattr(callback, "callbacks", ()), getattr(callback, "callback", None)]
    return own + [env for child in children if isinstance(child, BaseCallback) for env in _evaluation_envs(child)]
