"""RAMUSafe: its arguments, and the steps of training. The mathematics of one update is in `update.py`."""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any, ClassVar, Literal, TypeVar

import gymnasium as gym
import torch as th
from stable_baselines3.common.noise import ActionNoise
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, MaybeCallback, Schedule
from stable_baselines3.common.utils import configure_logger

from sb3_ramu.buffers import CostReplayBuffer
from sb3_ramu.common.data.batch import Batch
from sb3_ramu.common.data.costs import DEFAULT_BUDGET, CostBudget
from sb3_ramu.common.data.steps import explain_other_conventions
from sb3_ramu.common.networks.optimization import State
from sb3_ramu.common.saving.model import SavableAlgorithm
from sb3_ramu.common.training import notices, offline
from sb3_ramu.common.training.hooks import ExtraLoss
from sb3_ramu.common.training.learner import Means
from sb3_ramu.common.training.recipes import update_of
from sb3_ramu.common.training.runs import supervisor_class
from sb3_ramu.common.training.sac_arguments import SAC_ARGUMENTS, without_sac_only
from sb3_ramu.common.training.settings import SETTING_DOCS, SETTING_NAMES, Settings
from sb3_ramu.common.utils.validation import InputError, check_integer, check_names, suggest
from sb3_ramu.constraints import ConstraintRule
from sb3_ramu.evaluation.verdicts.frontier import Frontier
from sb3_ramu.logs.reader import read_transitions
from sb3_ramu.logs.request import Request
from sb3_ramu.logs.summary import LogSummary
from sb3_ramu.plant.describing.making import EnvSource, own_uncertainty
from sb3_ramu.plant.describing.system import budget_of
from sb3_ramu.plant.uncertainty.adjustable import adjustable
from sb3_ramu.policies import RAMUPolicy
from sb3_ramu.risk import RiskLike
from sb3_ramu.targets import LearnedTarget, Target

SelfRAMUSafe = TypeVar("SelfRAMUSafe", bound="RAMUSafe")
MAX_ENVS = 4096
_NONE_HAS_A_MEANING = ("cost_budget", "n_cost_samples")


class RAMUSafe(SavableAlgorithm):
    """Safe RL with risk-averse model uncertainty (Queeney and Benosman, NeurIPS 2023).

    Arguments that SB3's SAC also has mean the same here. docs/api.md gives the range of each, and each preset's choice.

    :param policy: "MlpPolicy", or "MultiInputPolicy" for Dict observations
    :param env: The environment, with a cost in `info`; or its id, or a function or class that makes it from keywords
    :param n_envs: How many copies of the env step together. It needs an id, or a function or class that makes the env
    :param policy_kwargs: Such as `net_arch`, `n_critics` and `features_extractor_class`; see `RAMUPolicy`
    """

    __doc__ = f"{(__doc__ or '').rstrip()}\n{SETTING_DOCS}"
    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {
        "MlpPolicy": RAMUPolicy,
        "MultiInputPolicy": RAMUPolicy,
    }

    log_summary: LogSummary | None = None  # of the last call of load_transitions

    def __init__(
        self,
        policy: str | type[RAMUPolicy],
        env: GymEnv | EnvSource,
        learning_rate: float | Schedule | None = None,
        buffer_size: int = Settings.buffer_size,
        learning_starts: int | None = None,
        batch_size: int | None = None,
        tau: float | None = None,
        gamma: float | None = None,
        train_freq: int | tuple[int, str] | None = None,
        gradient_steps: int | None = None,
        *,
        preset: str = "cpu",
        cost_budget: CostBudget | Literal["env"] = "env",
        uncertainty: Mapping[str, Any] | None = Settings.uncertainty,
        memory: bool = Settings.memory,
        integrate: Sequence[int | str] | None = Settings.integrate,
        action_rate: float | None = Settings.action_rate,
        n_envs: int = 1,
        cost_key: str = Settings.cost_key,
        missing_cost: float | None = Settings.missing_cost,
        episode_length: int | None = Settings.episode_length,
        budget_calibration: float | None = Settings.budget_calibration,
        constraint_rule: str | ConstraintRule | None = None,
        risk_measure: RiskLike = Settings.risk_measure,
        cost_risk_measure: RiskLike | None = Settings.cost_risk_measure,
        perturbation_scale: float | Sequence[float] | None = None,
        n_models: int | None = None,
        shared_action_noise: bool | None = None,
        unperturbed: Sequence[int | str] | None = Settings.unperturbed,
        target: str | Target | LearnedTarget = Settings.target,
        adversary_prob: float = Settings.adversary_prob,
        adversary_interval: int = Settings.adversary_interval,
        n_action_samples: int | None = None,
        n_cost_samples: int | None = Settings.n_cost_samples,
        kl_bound: float = Settings.kl_bound,
        penalty_kl_bound: float = Settings.penalty_kl_bound,
        mean_kl_bound: float | None = None,
        std_kl_bound: float | None = None,
        initial_mean_dual: float | None = None,
        initial_std_dual: float | None = None,
        dual_learning_rate: float = Settings.dual_learning_rate,
        max_grad_norm: float | None = None,
        compile: bool | str = Settings.compile,
        mixed_precision: bool | str = Settings.mixed_precision,
        overlap_updates: bool = Settings.overlap_updates,
        action_noise: ActionNoise | None = None,
        replay_buffer_class: type[CostReplayBuffer] | None = Settings.replay_buffer_class,
        replay_buffer_kwargs: dict[str, Any] | None = None,
        optimize_memory_usage: bool = Settings.optimize_memory_usage,
        n_steps: int | None = None,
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
        preset = Settings(preset=preset).preset
        if preset == "auto":
            uncertainty = _with_own_uncertainty(env, uncertainty)
        arguments = {name: value for name, value in locals().items() if name in SETTING_NAMES}
        _check_arguments(policy, self.policy_aliases, sac_arguments)
        self._n_copies = check_integer("n_envs", n_envs, 1, MAX_ENVS)
        is_plain_id = (
            isinstance(env, str)
            and not uncertainty
            and n_envs == 1
            and env.rpartition(":")[2] in gym.registry
        )
        super().__init__(
            policy,
            env if is_plain_id else adjustable(env, uncertainty, self._n_copies),  # type: ignore[arg-type]
            learning_rate=0.0,  # it is set below, with the other settings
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
        self._episode_costs = deque()
        self._set_arguments(arguments)
        if not _init_setup_model:
            return
        if self.env is None:
            raise InputError(
                "RAMUSafe needs an environment. To open a saved model without one, use RAMUSafe.load."
            )
        if self._n_copies not in (1, self.n_envs):
            raise InputError(
                f"n_envs={n_envs} makes copies of the env, and an env object cannot be copied. Pass a function or class that "
                "makes it, or its id. For a VecEnv, leave n_envs out."
            )
        self._setup_model()
        # So that an env which it cannot train on is refused now.
        self._begin_call(steps=range(0), reset_num_timesteps=True)
        self._env_record.observe(self.env)
        _ = self.replay_buffer  # and so is a buffer that cannot fit

    def _set_arguments(self, arguments: dict[str, Any]) -> None:
        """What the user gave wins over the preset, and that over the paper's settings."""
        given = {
            name: value
            for name, value in arguments.items()
            if value is not None or name in _NONE_HAS_A_MEANING
        }
        if isinstance(given["cost_budget"], str) and given["cost_budget"] == "env":
            declared = budget_of(self.env) if given["cost_key"] in ("cost", "costs") else None
            del given["cost_budget"]
            given |= {} if declared is None else {"cost_budget": declared}
        chosen = {"cost_budget": DEFAULT_BUDGET}
        if self.env is not None:
            chosen |= supervisor_class(given["preset"]).choose(
                given, self.observation_space, self.action_space
            )
        self.policy_kwargs = chosen.pop("policy_kwargs", {}) | self.policy_kwargs  # type: ignore[operator]
        self._chosen = {name: value for name, value in chosen.items() if name not in given}
        vars(self).update(
            {name: getattr(Settings, name) for name in SETTING_NAMES} | self._chosen | given
        )

    def learn(
        self: SelfRAMUSafe,
        total_timesteps: int = 1_000_000,
        callback: MaybeCallback = None,
        log_interval: int = 4,
        tb_log_name: str = "RAMU",
        reset_num_timesteps: bool = True,
        progress_bar: bool | None = None,
    ) -> SelfRAMUSafe:
        """As in SB3.

        :param progress_bar: By default, a long run with `verbose=0` shows one, or else prints a line each minute
        """
        total_timesteps = check_integer("total_timesteps", total_timesteps, 0)
        try:
            with ExitStack() as self._while_learning, explain_other_conventions():
                super().learn(
                    total_timesteps,
                    callback,
                    log_interval,
                    tb_log_name,
                    reset_num_timesteps,
                    progress_bar,  # type: ignore[arg-type]
                )
        finally:
            self._while_learning = self._overlap = None
            self._env_record.observe_run(self.env)
        notices.after_learning(self._collector.settings, self._collector.read_costs, self._pace)
        self._supervisor.report(self._collector.settings, self._n_updates)
        self._pace.end()
        return self

    def train(self, gradient_steps: int, batch_size: int = 256) -> None:
        """Run `update.update`, the paper's Algorithm 1, on so many batches. Discrete actions and "auto" have their own."""
        if gradient_steps < 1 or self._is_waiting():
            self._await_updates()
            return
        settings = self._settings_for_updates()
        batches = self._batches(settings, gradient_steps, batch_size)
        if self._overlap is not None:
            # While the last updates still run, and before the buffer changes.
            batches = iter(list(batches))
            self._await_updates()

        # The budget is on an episode's total cost, and CRPO needs it as a threshold on the critic's discounted estimate.
        episode_length = settings.episode_length or self._time_limit
        thresholds = self._budget_keeper.thresholds(
            settings.budgets, self._experience, settings.gamma, episode_length
        )
        learning_rate = self.lr_schedule(self._current_progress_remaining)
        controls = self._supervisor.controls(
            settings,
            self.replay_buffer,
            self._n_updates,
            learning_rate,
            may_decay=self._is_open("learning_rate"),
        )
        controls["thresholds"] = thresholds
        state = self._learner.prepare(settings, controls)

        update = update_of(self.policy)
        numbers = range(self._n_updates, self._n_updates + gradient_steps)
        n_expected = self._count_updates(gradient_steps)

        def run(state: State) -> Means:
            with self.policy.training_extractors():
                return self._learner.run(
                    update, state, batches, numbers, n_expected, self._extra_losses()
                )

        if self._overlap is not None and self.num_timesteps < self._total_timesteps:
            self._overlap.start(state, lambda copy: (run(copy), gradient_steps, controls))
        else:
            self._account_for(run(state), gradient_steps, controls)

    def extra_actor_loss(self, batch: Batch) -> th.Tensor | float:
        """Override this to add a term to the actor's loss. It runs eagerly before each update, and may use `self.logger`.

        Compute it from `self.actor` and `self.critic`, which take `batch.observations`. Only the actor follows its gradient.
        """
        return 0.0

    def extra_critic_loss(self, batch: Batch) -> th.Tensor | float:
        """The same for the critics. Their own loss is half a squared error, in units of `self.policy.value_scales`."""
        return 0.0

    def _extra_losses(self) -> dict[str, ExtraLoss]:
        methods = {"actor": self.extra_actor_loss, "critics": self.extra_critic_loss}
        not_overridden = (RAMUSafe.extra_actor_loss, RAMUSafe.extra_critic_loss)
        return {
            network: method
            for network, method in methods.items()
            if getattr(method, "__func__", None) not in not_overridden
        }

    @property
    def frontier(self) -> Frontier:
        """What safety costs: reward and cost at each price that the last run of preset="auto" validated."""
        return self._supervisor.frontier(self._collector.settings)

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
        settings = self._read_settings()
        functions = {"costs": cost_function, "rewards": reward_function}
        request = Request(
            observation_space=self.observation_space,
            action_space=self.action_space,
            budgets=settings.budgets,
            read_costs=self._collector.read_costs,
            functions={
                role: function for role, function in functions.items() if function is not None
            },
            unread=() if settings.budgets else ("costs",),
            full_length=settings.episode_length or self._time_limit,
            never_ends=settings.episode_length is not None,
            most_transitions=(self.replay_buffer.buffer_size - self.replay_buffer.size())
            * self.n_envs,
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
        del log  # before the rows are studied, which takes memory too
        self.log_summary = summary
        if self.verbose >= 1:
            print(summary)
        self._collector.study_new_rows(self.replay_buffer)
        self._has_log = self._has_new_log = True
        return self

    def __repr__(self) -> str:
        if self.log_summary is None:
            return super().__repr__()
        return f"{type(self).__name__} has loaded {self.log_summary}"

    def learn_offline(self: SelfRAMUSafe, n_updates: int) -> SelfRAMUSafe:
        """Learn from the loaded transitions alone, staying near their episodes within budget. It never runs the env."""
        n_updates = check_integer("n_updates", n_updates)
        if not self.replay_buffer.size():
            raise InputError(
                "There is nothing to learn from. Call load_transitions() before learn_offline()."
            )
        if not self._custom_logger:
            self._logger = configure_logger(
                self.verbose, self.tensorboard_log, "RAMU", reset_num_timesteps=not self._n_updates
            )
        self._train_offline(n_updates, self.lr_schedule(1.0), offline.IMPROVE)
        if self._collector.read_costs.names:
            notices.warn_of_unmeasured_cost()
        return self


def _with_own_uncertainty(
    env: Any, uncertainty: Mapping[str, Any] | None
) -> Mapping[str, Any] | None:
    """A fitted plant brings its own."""
    brought = own_uncertainty(getattr(env, "source", env))
    return brought | dict(uncertainty or {}) if brought else uncertainty


def _check_arguments(
    policy: Any, aliases: Mapping[str, Any], sac_arguments: dict[str, Any]
) -> None:
    for name in without_sac_only(sac_arguments, SAC_ARGUMENTS):
        raise TypeError(
            f"RAMUSafe got an unexpected keyword argument {name!r}. {suggest(name, SETTING_NAMES)}"
        )
    if policy == "CnnPolicy":
        raise InputError(
            "There is no CnnPolicy: RAMU perturbs state variables, not images. Use 'MlpPolicy' on the state."
        )
    if isinstance(policy, str):
        check_names("policy", [policy], aliases)
