"""Runs episodes with any SB3 model and totals their rewards and costs."""

import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, unwrap_vec_normalize

from sb3_ramu.data.costs import DEFAULT_BUDGET, CostBudget, CostReader, named_budgets
from sb3_ramu.data.steps import check_last_info, explain_other_conventions, guard_steps, shares_envs
from sb3_ramu.envs.inspection import known_cost_bound
from sb3_ramu.envs.system import has_attribute
from sb3_ramu.evaluation.results import SafetyResult
from sb3_ramu.evaluation.running.adapter import Adapter, frozen_statistics
from sb3_ramu.evaluation.running.exported import UNKNOWN_BUDGET, opened
from sb3_ramu.evaluation.running.instances import Instances
from sb3_ramu.utils.randomness import seeded
from sb3_ramu.utils.validation import InputError, check_integer, check_names, check_number

MAX_EPISODE_STEPS = MAX_EPISODES = 1_000_000


@dataclass(frozen=True)
class CostSettings:
    """How to read and judge costs. `bounds` and `floors` hold the most and the least that an episode can cost, if known."""

    budget: CostBudget
    key: str
    missing: float | None
    episode_length: int | None
    bounds: dict[str, float]
    floors: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        model: Any,
        cost_budget: CostBudget = None,
        cost_key: str | None = None,
        missing_cost: float | None = None,
        max_episode_cost: CostBudget = None,
        min_episode_cost: CostBudget = None,
    ) -> "CostSettings":
        """What was given, else the model's own, else the paper's budget on `info["cost"]`."""

        def choose(given: Any, name: str, default: Any) -> Any:
            return next((value for value in (given, getattr(model, name, None)) if value is not None), default)

        budget = choose(cost_budget, "cost_budget", DEFAULT_BUDGET)
        key, missing = choose(cost_key, "cost_key", "cost"), choose(missing_cost, "missing_cost", None)
        if budget is UNKNOWN_BUDGET:
            raise InputError("This file does not record its budget. Give cost_budget, or export the model again.")
        bounds = (
            _named_bounds(max_episode_cost, budget),
            _named_bounds(min_episode_cost, budget, "min_episode_cost", "(-inf, inf)"),
        )
        return cls(budget, key, missing, choose(None, "episode_length", None), *bounds)

    def knowing(self, env: gym.Env) -> "CostSettings":
        """With the bounds that a built-in task states, unless the user gave some."""
        if self.key not in ("cost", "costs") or self.missing:
            return self
        known = _named_bounds(known_cost_bound(env), self.budget)
        return replace(self, bounds=self.bounds or known, floors=self.floors or dict.fromkeys(known, 0.0))

    def reader(self) -> CostReader:
        return CostReader(self.budget, self.key, self.missing)


def _named_bounds(
    given: Any, budget: CostBudget, label: str = "max_episode_cost", interval: str = "(0, inf)"
) -> dict[str, float]:
    names = list(named_budgets(budget))
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        if np.ndim(given) and len(given) != len(names):
            raise InputError(f"{label} is one number, or one for each of the {len(names)} budgets, not {given!r}.")
        given = dict(zip(names, given, strict=True)) if np.ndim(given) else dict.fromkeys(names, given)
    check_names(f"constraint in {label}", given, names)
    return {name: check_number(label, bound, interval) for name, bound in given.items()}


def evaluate_safety(
    model: Any,
    env: gym.Env | VecEnv,
    n_eval_episodes: int = 10,
    deterministic: bool = False,
    *,
    seed: int | None = None,
    cost_budget: CostBudget = None,
    cost_key: str | None = None,
    missing_cost: float | None = None,
    max_episode_cost: CostBudget = None,
    min_episode_cost: CostBudget = None,
) -> SafetyResult:
    """Run episodes and total their rewards and costs. Ten give means; a verdict of "safe" takes more.

    :param model: Anything with SB3's `predict`, or the path of an exported .c or .onnx file
    :param env: An environment, or a VecEnv to batch the policy across episodes
    :param deterministic: Use the policy's mean action. By default actions are sampled, as in training and in the paper
    :param seed: Makes the result repeatable, and leaves the global random state as it was
    :param cost_budget: This, `cost_key` and `missing_cost` mean what they do in RAMUSafe, and default to the model's
    :param max_episode_cost: The most that one episode can cost. With it, "safe" carries a guarantee
    :param min_episode_cost: The least that one can cost, if costs can be negative. "Unsafe" then needs it
    """
    model = opened(model)
    settings = CostSettings.of(model, cost_budget, cost_key, missing_cost, max_episode_cost, min_episode_cost)
    vec_env = env if isinstance(env, VecEnv) else DummyVecEnv([lambda: env])
    if isinstance(model, BaseAlgorithm) and shares_envs(vec_env, model.env):
        if getattr(model, "_while_learning", None) is None:
            model._last_obs = None  # the next learn() starts a new episode
        else:
            warnings.warn("Evaluating on the training env cuts its episode short and skews the threshold.", stacklevel=2)
    return evaluate(model, vec_env, n_eval_episodes, deterministic, seed, settings)


def evaluate(
    model: Any,
    env: VecEnv,
    n_episodes: int,
    deterministic: bool,
    seed: int | None,
    settings: CostSettings,
    on_step: Callable[[dict[str, Any], bool], None] | None = None,
    monitored: bool = False,
) -> SafetyResult:
    """`run_episodes` on an env that the user made."""
    n_episodes = check_integer("n_eval_episodes", n_episodes, 1, MAX_EPISODES)
    guards = guard_steps(env)
    if guards and env is env.unwrapped:
        settings = settings.knowing(guards[0].env)
    if seed is not None and env.num_envs > 1:  # a VecEnv counts up from its seed, so near seeds would share episodes
        seed = int(np.random.SeedSequence(seed).generate_state(1)[0] >> 2)
    adapter = Adapter(model, False if unwrap_vec_normalize(env) else None, None)
    with frozen_statistics(model, env, [guard.env for guard in guards]):
        return run_episodes(
            model, adapter(env, model), n_episodes, deterministic, seed, settings, on_step, monitored=monitored
        )


def run_episodes(
    model: Any,
    env: VecEnv,
    n_episodes: int,
    deterministic: bool,
    seed: int | None,
    settings: CostSettings,
    on_step: Callable[[dict[str, Any], bool], None] | None = None,
    first_row: int = 0,
    monitored: bool = False,
) -> SafetyResult:
    """Episodes are shared among the rows from `first_row` on. `on_step` gets each step's `info` and `done`.

    :param monitored: Take an episode's reward from SB3's Monitor, if it has one, as `evaluate_policy` does.
    """
    read_costs, normalizer = settings.reader(), unwrap_vec_normalize(env)
    # A fixed quota for each environment: taking the first episodes to finish would favour short ones.
    quotas = [0] * first_row + [len(share) for share in np.array_split(range(n_episodes), env.num_envs - first_row)]
    finished: list[list[np.ndarray]] = [[] for _ in quotas]
    totals = np.zeros((env.num_envs, 2 + len(read_costs.names)))  # length, reward, costs

    with nullcontext() if seed is None else seeded(seed), explain_other_conventions(), _sde_noise(model, env) as next_noise:
        if seed is not None:
            env.seed(seed)
        observations, state, starts = env.reset(), None, np.ones(env.num_envs, dtype=bool)
        if isinstance(instances := env.unwrapped, Instances) and instances.goes_on:
            state, starts = instances.policy_state, ~starts
        has_masks = _takes_masks(model, env)
        while active := [index for index, quota in enumerate(quotas) if len(finished[index]) < quota]:
            next_noise(starts)
            masks = (
                {"action_masks": np.stack([np.hstack(mask) for mask in env.env_method("action_masks")])} if has_masks else {}
            )
            actions, state = model.predict(
                observations, state=state, episode_start=starts, deterministic=deterministic, **masks
            )
            observations, rewards, starts, infos = env.step(actions)
            rewards = rewards if normalizer is None else normalizer.get_original_reward()
            for index in active:
                step = int(totals[index, 0]) + 1
                totals[index] += [1, rewards[index], *read_costs(infos[index], step)]
                if on_step is not None:
                    on_step(infos[index], bool(starts[index]))
                if starts[index] or step == settings.episode_length:
                    check_last_info(env, index)
                    if monitored and settings.episode_length is None and "episode" in infos[index]:
                        totals[index, 1] = infos[index]["episode"]["r"]
                    finished[index].append(totals[index].copy())
                    totals[index] = 0
                elif step >= MAX_EPISODE_STEPS:
                    raise InputError(f"An episode has not ended after {step:,} steps. Wrap the env in gymnasium's TimeLimit.")
            if not (np.isfinite(actions).all() and np.isfinite(rewards).all()):
                raise InputError(f"At step {step} an observation, action or reward is not finite. Check the environment.")

    if isinstance(instances, Instances):
        instances.policy_state = state
    lengths, rewards, *columns = np.array([episode for episodes in finished for episode in episodes]).T
    costs = dict(zip(read_costs.names, columns, strict=True))
    budgets = named_budgets(settings.budget)
    return SafetyResult(rewards, costs, lengths.astype(int), budgets, settings.bounds, None, settings.floors).check_bounds()


def _takes_masks(model: Any, env: VecEnv) -> bool:
    if isinstance(env.action_space, gym.spaces.Box) or not has_attribute(env, "action_masks"):
        return False
    if "action_masks" in inspect.signature(model.predict).parameters:
        return True
    warnings.warn("The env has action_masks(), but this model takes none, so it may choose forbidden actions.", stacklevel=2)
    return False


@contextmanager
def _sde_noise(model: Any, env: VecEnv) -> Iterator[Callable[[np.ndarray], None]]:
    """A function that, called before each step, redraws a gSDE policy's noise as often as training did."""
    if not getattr(model, "use_sde", False):
        yield lambda starts: None
        return
    frequency = getattr(model, "train_freq", None)
    rollout = model.n_steps if frequency is None else frequency.frequency if frequency.unit.value == "step" else 0
    period = min((count for count in (model.sde_sample_freq, rollout) if count > 0), default=MAX_EPISODE_STEPS)
    steps = iter(range(2**62))

    def next_noise(starts: np.ndarray) -> None:
        if next(steps) % period == 0 or starts.all():
            model.policy.reset_noise(env.num_envs)

    try:
        yield next_noise
    finally:
        model.policy.reset_noise(model.n_envs)
