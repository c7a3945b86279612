"""Runs episodes of any controller on an env that the user made."""

import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, unwrap_vec_normalize

from sb3_ramu.data.costs import CostBudget
from sb3_ramu.data.steps import guard_steps, shares_envs
from sb3_ramu.evaluation.running.adapter import Adapter, frozen_statistics
from sb3_ramu.evaluation.running.exported import facing, opened
from sb3_ramu.running.costs import CostSettings
from sb3_ramu.running.episodes import run_episodes
from sb3_ramu.utils.validation import check_integer
from sb3_ramu.verdicts.episodes import SafetyResult

MAX_EPISODES = 1_000_000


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

    :param model: A controller, as in `sweep`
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
    return evaluate(facing(model, vec_env), vec_env, n_eval_episodes, deterministic, seed, settings)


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
