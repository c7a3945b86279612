"""RAMUSafe: its arguments, and its place in SB3's training loop. The mathematics is in `update`."""

import io
import math
import warnings
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from itertools import chain, repeat
from typing import Any, ClassVar, TypeVar

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import ActionNoise
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, MaybeCallback, Schedule, TrainFreq
from stable_baselines3.common.vec_env import VecEnv

from sb3_ramu import arguments, checkpoints, storage
from sb3_ramu.budget import SHARE_WINDOW, BudgetKeeper, warn_if_over_budget
from sb3_ramu.buffers import CostReplayBuffer
from sb3_ramu.collection import CostCollector
from sb3_ramu.constraints import ConstraintRule
from sb3_ramu.costs import CostBudget, CostReader, explain_six_value_step, named_budgets
from sb3_ramu.experience import Experience
from sb3_ramu.files import PathLike
from sb3_ramu.learner import Learner
from sb3_ramu.observations import perturbable_mask
from sb3_ramu.policies import RAMUPolicy
from sb3_ramu.risk import RiskLike
from sb3_ramu.targets import LearnedTarget, Target
from sb3_ramu.validation import InputError, check_integer, check_names

SelfRAMUSafe = TypeVar("SelfRAMUSafe", bound="RAMUSafe")

# A loop that calls train() itself has no known end. After this many updates it is taken to be a long one.
OPEN_ENDED_UPDATES = 10


class RAMUSafe(CostCollector):
    """Safe RL with risk-averse model uncertainty (Queeney and Benosman, NeurIPS 2023). Defaults are the paper's.

    Arguments that SB3's SAC also has mean the same here. docs/api.md gives the range of each.

    :param policy: "MlpPolicy", or "MultiInputPolicy" for Dict observations
    :param env: The environment, with continuous bounded actions and a cost in `info`
    :param learning_rate: Adam's rate for the actor and critics, or a schedule
    :param learning_starts: Steps collected with the initial policy before the first update
    :param gradient_steps: Updates after each rollout; -1 makes one per collected transition
    :param cost_budget: Mean undiscounted cost allowed per episode. A dict gives one budget per name in
        `info["costs"]`, a list one per entry of an array `info["cost"]`. None trains without a constraint
    :param cost_key: The entry of `info` that holds the cost
    :param missing_cost: The cost of a step whose `info` has none; None makes that an error
    :param episode_length: The steps that the budget covers, for an environment whose episodes never end
    :param budget_calibration: Slowly move the threshold until measured episode cost is this share of the budget
    :param constraint_rule: "crpo", "lagrangian", "lagrangian:KP,KI,KD", or a rule object
    :param risk_measure: A string such as "wang:0.75", "cvar:0.4" or "expectation", a RiskMeasure, or a function g(u)
    :param cost_risk_measure: A different risk measure for costs; None uses `risk_measure`
    :param perturbation_scale: The paper's ε; 0 is plain safe RL
    :param n_models: The paper's n: perturbed next states per transition
    :param unperturbed: Feature indices, or Dict keys, that are never perturbed (flags, angles that wrap)
    :param target: "ramu", "nominal", "otp", "otp:SCALE", or your own hook; see `sb3_ramu.targets`
    :param adversary_prob: How often an adversary that maximises cost acts in the policy's place during training
    :param adversary_interval: Actor updates per adversary update
    :param n_action_samples: MPO's actions per state
    :param n_cost_samples: How many of those CRPO estimates the cost from; None uses all, as the paper does
    :param kl_bound: The E-step's KL bound
    :param penalty_kl_bound: The KL bound of the E-step's penalty on actions out of bounds
    :param mean_kl_bound: The M-step's KL bound on the mean
    :param std_kl_bound: The M-step's KL bound on the standard deviation
    :param initial_mean_dual: The first multiplier on the mean's KL
    :param initial_std_dual: The first multiplier on the standard deviation's KL
    :param dual_learning_rate: Adam's rate for those multipliers
    :param max_grad_norm: The actor's gradient is clipped to this norm
    :param compile: Compile the update; "auto" does so on a CPU when the run is long enough to repay it
    :param mixed_precision: Use bfloat16 in the large matrix products; "auto" does so where it is faster
    :param policy_kwargs: `net_arch`, `n_critics`, `initial_std`, `min_value_scale`; see `RAMUPolicy`
    """

    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {"MlpPolicy": RAMUPolicy, "MultiInputPolicy": RAMUPolicy}

    def __init__(
        self,
        policy: str | type[RAMUPolicy],
        env: GymEnv | str,
        learning_rate: float | Schedule = 1e-4,
        buffer_size: int = 1_000_000,
        learning_starts: int = 10_000,
        batch_size: int = 256,
        tau: float = 0.005,
        gamma: float = 0.99,
        train_freq: int | tuple[int, str] = 1,
        gradient_steps: int = -1,
        *,
        cost_budget: CostBudget = 100.0,
        cost_key: str = "cost",
        missing_cost: float | None = None,
        episode_length: int | None = None,
        budget_calibration: float | None = None,
        constraint_rule: str | ConstraintRule = "crpo",
        risk_measure: RiskLike = "wang:0.75",
        cost_risk_measure: RiskLike | None = None,
        perturbation_scale: float = 0.10,
        n_models: int = 5,
        unperturbed: Sequence[int | str] | None = None,
        target: str | Target | LearnedTarget = "ramu",
        adversary_prob: float = 0.0,
        adversary_interval: int = 10,
        n_action_samples: int = 20,
        n_cost_samples: int | None = 2,
        kl_bound: float = 0.1,
        penalty_kl_bound: float = 1e-3,
        mean_kl_bound: float = 0.01,
        std_kl_bound: float = 1e-5,
        initial_mean_dual: float = 10.0,
        initial_std_dual: float = 100.0,
        dual_learning_rate: float = 0.01,
        max_grad_norm: float = 0.5,
        compile: bool | str = "auto",
        mixed_precision: bool | str = "auto",
        action_noise: ActionNoise | None = None,
        replay_buffer_class: type[CostReplayBuffer] | None = None,
        replay_buffer_kwargs: dict[str, Any] | None = None,
        optimize_memory_usage: bool = False,
        n_steps: int = 1,
        use_sde: bool = False,
        stats_window_size: int = 100,
        tensorboard_log: str | None = None,
        policy_kwargs: dict[str, Any] | None = None,
        verbose: int = 0,
        seed: int | None = None,
        device: th.device | str = "auto",
        _init_setup_model: bool = True,
    ) -> None:
        if policy == "CnnPolicy":
            raise InputError("There is no CnnPolicy: RAMU perturbs state variables, not images. Use 'MlpPolicy' on the state.")
        if isinstance(policy, str):
            check_names("policy", [policy], self.policy_aliases)
        super().__init__(
            policy,
            env,
            learning_rate,
            buffer_size,
            learning_starts,
            batch_size,
            tau,
            gamma,
            train_freq,
            gradient_steps,
            action_noise=action_noise,
            replay_buffer_class=replay_buffer_class,
            replay_buffer_kwargs=replay_buffer_kwargs,
            optimize_memory_usage=optimize_memory_usage,
            n_steps=n_steps,
            policy_kwargs=policy_kwargs,
            stats_window_size=stats_window_size,
            tensorboard_log=tensorboard_log,
            verbose=verbose,
            device=device,
            support_multi_env=True,
            seed=seed,
            use_sde=use_sde,
            sde_support=False,
        )
        self.cost_budget = cost_budget
        self.cost_key = cost_key
        self.missing_cost = missing_cost
        self.episode_length = episode_length
        self.budget_calibration = budget_calibration
        self.constraint_rule = constraint_rule
        self.risk_measure = risk_measure
        self.cost_risk_measure = cost_risk_measure
        self.perturbation_scale = perturbation_scale
        self.n_models = n_models
        self.unperturbed = unperturbed
        self.target = target
        self.adversary_prob = adversary_prob
        self.adversary_interval = adversary_interval
        self.n_action_samples = n_action_samples
        self.n_cost_samples = n_cost_samples
        self.kl_bound = kl_bound
        self.penalty_kl_bound = penalty_kl_bound
        self.mean_kl_bound = mean_kl_bound
        self.std_kl_bound = std_kl_bound
        self.initial_mean_dual = initial_mean_dual
        self.initial_std_dual = initial_std_dual
        self.dual_learning_rate = dual_learning_rate
        self.max_grad_norm = max_grad_norm
        self.compile = compile
        self.mixed_precision = mixed_precision
        self.trained_on: dict[str, Any] | None = None
        if _init_setup_model:
            if self.env is None:
                raise InputError("RAMUSafe needs an environment. To open a saved model without one, use RAMUSafe.load.")
            self._setup_model()
            _ = self.replay_buffer  # one that cannot fit is refused now

    @staticmethod
    def _wrap_env(env: GymEnv, verbose: int = 0, monitor_wrapper: bool = True) -> VecEnv:
        vec_env = CostCollector._wrap_env(env, verbose, monitor_wrapper)
        arguments.check_env(vec_env)
        return vec_env

    def _setup_model(self) -> None:
        arguments.check_arguments(self)
        self._convert_train_freq()
        self._setup_lr_schedule()
        self.set_random_seed(self.seed)
        self._cost_reader = CostReader(self.cost_budget, self.cost_key, self.missing_cost)
        n_costs = len(self._cost_reader.names)
        policy = self.policy_class(self.observation_space, self.action_space, n_costs=n_costs, **self.policy_kwargs)
        self.policy = policy.to(self.device)  # type: ignore[assignment]
        self.actor = self.policy.actor
        self._recipe, self._recipe_arguments = arguments.make_recipe(self), arguments.recipe_arguments(self)
        self._learner = Learner(self.policy, self._recipe, (self.initial_mean_dual, self.initial_std_dual)).to(self.device)
        self._perturbable = th.as_tensor(perturbable_mask(self.observation_space, self.unperturbed), device=self.device)
        self._experience = Experience(spaces.flatdim(self.observation_space), n_signals=1 + max(n_costs, 1))
        self._budget_keeper = BudgetKeeper(n_costs)
        self._logger = Logger(None, [])  # so that train() works before learn()
        self._while_learning: ExitStack | None = None
        self._updates_start_after = self._direct_updates = 0
        self._updates_before_setup = self._n_updates
        storage.restore_statistics(self)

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
            with ExitStack() as self._while_learning, explain_six_value_step():
                super().learn(total_timesteps, callback, log_interval, tb_log_name, reset_num_timesteps, progress_bar)
        finally:
            self._while_learning = None
        self._warn_after_learning()
        return self

    def _setup_learn(
        self,
        total_timesteps: int,
        callback: MaybeCallback = None,
        reset_num_timesteps: bool = True,
        tb_log_name: str = "run",
        progress_bar: bool = False,
    ) -> tuple[int, BaseCallback]:
        if self.env is None:
            raise InputError("This model has no environment. Pass env= to load(), or call set_env(), before learn().")
        buffer = self.replay_buffer
        if buffer.n_envs != self.n_envs:
            raise InputError(f"The replay buffer was filled by {buffer.n_envs} env(s). Train with as many, not {self.n_envs}.")
        checkpoints.record_resets(self.env)
        self.trained_on = storage.describe_env(self.env)
        self._start_episode_logs(reset_num_timesteps)
        if reset_num_timesteps or self._last_obs is None:
            self._experience.abandon_episodes()
        setup = super()._setup_learn(total_timesteps, callback, reset_num_timesteps, tb_log_name, progress_bar)
        # A model that was loaded without its buffer refills it before it updates.
        missing = min(self.learning_starts, buffer.buffer_size * self.n_envs) - buffer.size() * self.n_envs
        self._updates_start_after = self.num_timesteps + max(missing, 0)
        return setup

    def train(self, gradient_steps: int, batch_size: int = 256) -> None:
        refilling = self._while_learning is not None and self.num_timesteps <= self._updates_start_after
        if refilling or gradient_steps < 1:
            return
        budgets = named_budgets(self.cost_budget)
        if list(budgets) != self._cost_reader.names:
            raise InputError(f"cost_budget may change its values, but not its constraints: {self._cost_reader.names}.")
        if arguments.recipe_arguments(self) != self._recipe_arguments:
            self._recipe, self._recipe_arguments = arguments.make_recipe(self), arguments.recipe_arguments(self)

        learning_rate = self.lr_schedule(self._current_progress_remaining)
        thresholds = np.array(list(budgets.values())) * self._budget_keeper.factors
        if budgets:
            thresholds *= self._threshold_per_unit_budget()
        batches = (self.replay_buffer.sample_batch(batch_size, self.gamma, self._perturbable) for _ in repeat(None))
        first_batch = next(batches)
        state = self._learner.set_inputs(
            self.policy, self._experience, learning_rate=learning_rate, tau=self.tau, thresholds=thresholds
        )
        compile = self.compile if self.device.type == "cpu" else self.compile is True
        self._learner.prepare(self._recipe, state, first_batch, compile, self._expected_updates(gradient_steps))

        updates = range(self._n_updates, self._n_updates + gradient_steps)
        metrics = self._learner.run(state, chain([first_batch], batches).__next__, updates, self.adversary_interval)
        self._check_finite(metrics, updates)
        self._n_updates += gradient_steps

        if budgets and self._experience.recent:
            costs, shares = self._experience.recent_costs(), metrics["cost_update_share"]
            self._budget_keeper.observe(budgets, costs, shares, gradient_steps, self.budget_calibration)
        self._record_training(metrics, learning_rate, thresholds)

    def _expected_updates(self, gradient_steps: int) -> float:
        """The updates since this model was made or loaded, plus those still to come."""
        if self._while_learning is None:
            self._direct_updates += gradient_steps
            return math.inf if self._direct_updates >= OPEN_ENDED_UPDATES else 0
        assert isinstance(self.train_freq, TrainFreq)
        rollout_steps = self.train_freq.frequency * self.n_envs
        if self.train_freq.unit.value == "episode":
            rollout_steps *= self._experience.recent[-1].length
        to_come = (self._total_timesteps - self.num_timesteps) * gradient_steps / rollout_steps
        return self._n_updates - self._updates_before_setup + gradient_steps + to_come

    def _check_finite(self, metrics: dict[str, np.ndarray], updates: range) -> None:
        if not np.isfinite(np.concatenate([value.ravel() for value in metrics.values()])).all():
            broken = [name for name, value in metrics.items() if not np.isfinite(value).all()]
            raise FloatingPointError(
                f"Training stopped at step {self.num_timesteps}: by update {updates.stop}, {', '.join(broken[:3])} went "
                "non-finite. Any checkpoint on disk is from before this. Check your target hook and the size of rewards "
                "and costs, or try a lower learning_rate or mixed_precision=False."
            )

    def _record_training(self, metrics: dict[str, np.ndarray], learning_rate: float, thresholds: np.ndarray) -> None:
        self.logger.record("train/n_updates", self._n_updates, exclude="tensorboard")
        self.logger.record("train/learning_rate", learning_rate)
        self._record_per_cost("train/cost_threshold", thresholds)
        if self.budget_calibration is not None:
            self._record_per_cost("train/calibration_factor", self._budget_keeper.factors)
        for name, value in metrics.items():
            if value.ndim:
                self._record_per_cost(f"train/{name}", value, mean=True)
            else:
                self.logger.record_mean(f"train/{name}", float(value))

    def _warn_after_learning(self) -> None:
        budgets, recent = named_budgets(self.cost_budget), self._experience.recent
        if budgets and self.num_timesteps > self._num_timesteps_at_start and not self._cost_reader.has_seen_cost:
            warnings.warn(
                f"No step reported a cost under {self.cost_key!r}, so missing_cost stood in for all of them. "
                "Check cost_key and the names in cost_budget.",
                stacklevel=3,
            )
        # The adversary's cost is not the policy's, and a handful of updates promises nothing.
        if recent and self._n_updates >= SHARE_WINDOW and self.adversary_prob == 0:
            warn_if_over_budget(budgets, self._experience.recent_costs(), len(recent))

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), *storage.REBUILT_ON_LOAD]

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        return ["policy", "_learner"], []

    def save(
        self, path: PathLike | io.BufferedIOBase, exclude: Iterable[str] | None = None, include: Iterable[str] | None = None
    ) -> None:
        """Save everything but the replay buffer. An existing file is replaced only by a whole one."""
        include = ["_replay_buffer" if name == "replay_buffer" else name for name in include or ()]
        with storage.open_for_saving(path, ".zip") as file, storage.statistics_attached(self):
            super().save(file, exclude, include)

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
        with storage.open_model(path, cls, kwargs) as file:
            return super().load(file, env, device, custom_objects, print_system_info, force_reset, **kwargs)

    def save_replay_buffer(self, path: PathLike | io.BufferedIOBase) -> None:
        with storage.open_for_saving(path, ".pkl") as file:
            super().save_replay_buffer(file)

    def load_replay_buffer(self, path: PathLike | io.BufferedIOBase, truncate_last_traj: bool = True) -> None:
        storage.adopt_buffer(self, storage.read_buffer(path))

    def save_checkpoint(self, path: PathLike) -> None:
        """Atomically save all that training needs to go on: the model, its replay buffer and the random state."""
        checkpoints.save(self, path)

    @classmethod
    def load_checkpoint(cls: type[SelfRAMUSafe], path: PathLike, env: GymEnv, **kwargs: Any) -> SelfRAMUSafe:
        """Restore a checkpoint. Go on with `learn(remaining_steps, reset_num_timesteps=False)`."""
        model = cls.load(path, env, **kwargs)
        checkpoints.restore(model, path)
        return model
