"""Runs episodes with any SB3 model and totals their rewards and costs."""

import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
import torch as th
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, unwrap_vec_normalize

from sb3_ramu.data.costs import DEFAULT_BUDGET, CostBudget, CostReader, explain_six_value_step, named_budgets
from sb3_ramu.evaluation import statistics
from sb3_ramu.utils.validation import InputError, check_integer

MAX_EPISODE_STEPS = 1_000_000


@dataclass(frozen=True)
class SafetyResult:
    """One total per episode."""

    rewards: np.ndarray
    costs_by_name: dict[str, np.ndarray]
    lengths: np.ndarray
    budgets: dict[str, float]

    @property
    def costs(self) -> np.ndarray:
        """Shaped (episodes,) for one constraint, (episodes, constraints) for several."""
        columns = list(self.costs_by_name.values())
        return columns[0] if len(columns) == 1 else np.stack(columns, axis=1)

    @property
    def mean_reward(self) -> float:
        return float(self.rewards.mean())

    @property
    def within_budget(self) -> bool:
        """The paper's test: each mean cost is at most its budget. `verdict` allows for chance as well."""
        return all(costs.mean() <= self.budgets[name] for name, costs in self.costs_by_name.items())

    def verdict(self, confidence: float = 0.95) -> statistics.Verdict:
        """Safe, unsafe or undecided, by where the confidence interval of each mean cost lies."""
        return statistics.judge([(costs, self.budgets[name]) for name, costs in self.costs_by_name.items()], confidence)

    def __str__(self) -> str:
        costs = [f"{name} {costs.mean():.4g} (budget {self.budgets[name]:g})" for name, costs in self.costs_by_name.items()]
        return f"reward {self.mean_reward:.4g}, {', '.join(costs)}, {len(self.rewards)} episodes: {self.verdict()}"


@dataclass(frozen=True)
class CostSettings:
    """How to read and judge costs."""

    budget: CostBudget
    key: str
    missing: float | None
    episode_length: int | None

    @classmethod
    def of(
        cls, model: Any, cost_budget: CostBudget = None, cost_key: str | None = None, missing_cost: float | None = None
    ) -> "CostSettings":
        """What was given, else the model's own, else the paper's budget on `info["cost"]`."""

        def choose(given: Any, name: str, default: Any) -> Any:
            return next((value for value in (given, getattr(model, name, None)) if value is not None), default)

        return cls(
            choose(cost_budget, "cost_budget", DEFAULT_BUDGET),
            choose(cost_key, "cost_key", "cost"),
            choose(missing_cost, "missing_cost", None),
            choose(None, "episode_length", None),
        )

    def reader(self) -> CostReader:
        return CostReader(self.budget, self.key, self.missing)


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
) -> SafetyResult:
    """Run episodes and total their rewards and costs.

    :param model: Anything with SB3's `predict`
    :param env: An environment, or a VecEnv to batch the policy across episodes
    :param deterministic: Use the policy's mean action. By default actions are sampled, as in training and in the paper
    :param seed: Makes the result repeatable, and leaves the global random state as it was
    :param cost_budget: This, `cost_key` and `missing_cost` mean what they do in RAMUSafe, and default to the model's
    """
    n_eval_episodes = check_integer("n_eval_episodes", n_eval_episodes)
    vec_env = env if isinstance(env, VecEnv) else DummyVecEnv([lambda: env])
    settings = CostSettings.of(model, cost_budget, cost_key, missing_cost)
    return run_episodes(model.predict, vec_env, n_eval_episodes, deterministic, seed, settings)


def run_episodes(
    predict: Callable[..., Any], env: VecEnv, n_episodes: int, deterministic: bool, seed: int | None, settings: CostSettings
) -> SafetyResult:
    read_costs = settings.reader()
    normalizer = unwrap_vec_normalize(env)
    # A fixed quota for each environment: taking the first episodes to finish would favour short ones.
    quotas = [len(share) for share in np.array_split(range(n_episodes), env.num_envs)]
    finished: list[list[np.ndarray]] = [[] for _ in quotas]
    totals = np.zeros((env.num_envs, 2 + len(read_costs.names)))  # length, reward, costs

    with nullcontext() if seed is None else seeded(seed), explain_six_value_step():
        if seed is not None:
            env.seed(seed)
        observations, state, starts = env.reset(), None, np.ones(env.num_envs, dtype=bool)
        while active := [index for index, quota in enumerate(quotas) if len(finished[index]) < quota]:
            actions, state = predict(observations, state=state, episode_start=starts, deterministic=deterministic)
            observations, rewards, starts, infos = env.step(actions)
            rewards = rewards if normalizer is None else normalizer.get_original_reward()
            for index in active:
                step = int(totals[index, 0]) + 1
                totals[index] += [1, rewards[index], *read_costs(infos[index], step)]
                if starts[index] or step == settings.episode_length:
                    finished[index].append(totals[index].copy())
                    totals[index] = 0
                elif step >= MAX_EPISODE_STEPS:
                    raise InputError(f"An episode has not ended after {step:,} steps. Wrap the env in gymnasium's TimeLimit.")
            if not (np.isfinite(actions).all() and np.isfinite(rewards).all()):
                raise InputError(f"At step {step} an observation, action or reward is not finite. Check the environment.")

    lengths, rewards, *costs = np.array([episode for episodes in finished for episode in episodes]).T
    return SafetyResult(
        rewards, dict(zip(read_costs.names, costs, strict=True)), lengths.astype(int), named_budgets(settings.budget)
    )


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the global generators and use one thread, so that results repeat exactly; then put everything back."""
    python_state, numpy_state, n_threads = random.getstate(), np.random.get_state(), th.get_num_threads()
    with th.random.fork_rng(devices=range(th.cuda.device_count())):
        random.seed(seed)
        np.random.seed(seed)
        th.manual_seed(seed)
        th.set_num_threads(1)
        try:
            yield
        finally:
            random.setstate(python_state)
            np.random.set_state(numpy_state)
            th.set_num_threads(n_threads)
