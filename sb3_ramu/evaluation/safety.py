"""Runs episodes of any controller on an env that the user made."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, unwrap_vec_normalize

from sb3_ramu.common.data.costs import CostBudget
from sb3_ramu.common.data.steps import guard_steps, shares_envs
from sb3_ramu.common.utils.randomness import seeded
from sb3_ramu.common.utils.validation import check_integer
from sb3_ramu.evaluation.verdicts.safety_result import SafetyResult, joined
from sb3_ramu.plant.adapter import Adapter, frozen_statistics
from sb3_ramu.plant.conditions import Conditions
from sb3_ramu.plant.controllers import Batch, controller_for
from sb3_ramu.plant.costs import CostSettings
from sb3_ramu.plant.describing.inspection import own_generators, seed_generators
from sb3_ramu.plant.exported import facing, opened
from sb3_ramu.plant.loop import OnStep, has_masks, run_episodes
from sb3_ramu.plant.premises import describe
from sb3_ramu.plant.replay import Recorder, is_trusted
from sb3_ramu.plant.runner import Driving, Runner
from sb3_ramu.plant.seeding import SeedUse, first_seed

MAX_EPISODES = 1_000_000
MAY_REPLAY = (
    "Each env of the VecEnv earned the same in every episode, so it may replay one. Pass the env itself, whose every "
    "episode is then seeded."
)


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
    settings = CostSettings.of(
        model, cost_budget, cost_key, missing_cost, max_episode_cost, min_episode_cost
    )
    n_episodes = check_integer("n_eval_episodes", n_eval_episodes, 1, MAX_EPISODES)
    seed = int(np.random.randint(2**31)) if seed is None else check_integer("seed", seed, 0)
    _note_use_of_training_env(model, env)
    model = facing(model, env)
    controller = model if is_trusted(model) else Recorder(model)
    with _keeping_sde_noise(model):
        if isinstance(env, VecEnv):
            result = run_on_vec_env(
                model, env, n_episodes, deterministic, settings, seed=seed, controller=controller
            )
            result = result.with_doubts(MAY_REPLAY) if _may_replay(result, env) else result
        else:
            result = _run_on_env(model, controller, env, n_episodes, deterministic, settings, seed)
        # Afterward, since the env may be a real plant, which should run no more episodes than were asked for.
        if isinstance(controller, Recorder):
            controller.check()
    return result


def _run_on_env(
    model: Any,
    controller: Any,
    env: gym.Env,
    n_episodes: int,
    deterministic: bool,
    settings: CostSettings,
    seed: int,
) -> SafetyResult:
    start = first_seed(seed)
    conditions = Conditions.of_object(env)
    driving = Driving(Adapter(model), deterministic)
    with Runner(describe(conditions, settings, model, driving)) as runner:
        batches = runner.run_in_turn(
            controller, driving, conditions.nominal, range(start, start + n_episodes)
        )
        return joined([runs.result for runs in batches])


def run_on_vec_env(
    model: Any,
    env: VecEnv,
    n_episodes: int,
    deterministic: bool,
    settings: CostSettings,
    *,
    seed: int | None = None,
    controller: Any = None,
    on_step: OnStep | None = None,
    monitored: bool = False,
) -> SafetyResult:
    """A VecEnv resets its envs by itself, so only their first episodes get a seed.

    :param controller: Stands in for the model, as a `Recorder` does.
    """
    envs = [guard.env for guard in guard_steps(env)]
    if envs:
        known = settings.for_env(envs[0])
        # A VecEnv's wrapper may change the costs, and so their bounds.
        bounds = known if env is env.unwrapped else settings
        settings = replace(
            known,
            max_episode_cost=bounds.max_episode_cost,
            min_episode_cost=bounds.min_episode_cost,
        )
    adapted = Adapter(model, False if unwrap_vec_normalize(env) else None)(env)
    with ExitStack() as stack:
        stack.enter_context(frozen_statistics(model, env, envs))
        stack.enter_context(_keeping_sde_noise(model))
        if seed is not None:
            stack.enter_context(seeded(seed))
            # It counts up from there, so near seeds would share episodes.
            env.seed(first_seed(seed))
            # Copies may have started a generator of their own alike.
            for row, inner in enumerate(envs):
                seed_generators(own_generators(inner), first_seed(seed) + row)
        batch = Batch(env.action_space, env.num_envs, deterministic, has_masks(env))
        controller = controller_for(model if controller is None else controller, batch)
        return run_episodes(controller, adapted, n_episodes, settings, on_step, monitored)


def _may_replay(result: SafetyResult, env: VecEnv) -> bool:
    """Episodes that repeat are no fault in an env that is seen to honour its seed, and so has no chance in it."""
    totals = np.column_stack([result.rewards, result.lengths, result.costs])
    if not len(np.unique(totals, axis=0)) <= env.num_envs < len(totals):
        return False
    envs = [guard.env for guard in guard_steps(env)]
    with frozen_statistics(None, None, envs):
        return not envs or SeedUse.of(envs[0]).has_fixed_seed


def _note_use_of_training_env(model: Any, env: gym.Env | VecEnv) -> None:
    if not isinstance(model, BaseAlgorithm):
        return
    if shares_envs(env if isinstance(env, VecEnv) else DummyVecEnv([lambda: env]), model.env):
        if getattr(model, "_while_learning", None) is None:
            model._last_obs = None  # the next learn() starts a new episode
        else:
            warnings.warn(
                "Evaluating on the training env cuts its episode short and skews the threshold.",
                stacklevel=3,
            )


@contextmanager
def _keeping_sde_noise(model: Any) -> Iterator[None]:
    """A gSDE policy needs noise for as many envs as it trains on."""
    try:
        yield
    finally:
        if getattr(model, "use_sde", False):
            model.policy.reset_noise(model.n_envs)
