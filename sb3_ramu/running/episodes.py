"""Runs episodes of any controller on a VecEnv, and totals their rewards and costs."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, unwrap_vec_normalize

from sb3_ramu.data.costs import named_budgets
from sb3_ramu.data.steps import check_last_info, explain_other_conventions
from sb3_ramu.running.controllers import controller_for
from sb3_ramu.running.costs import CostSettings
from sb3_ramu.running.instances import Instances
from sb3_ramu.uncertainty.points import naming_point
from sb3_ramu.utils.randomness import seeded
from sb3_ramu.utils.validation import InputError
from sb3_ramu.verdicts.episodes import SafetyResult

MAX_EPISODE_STEPS = 1_000_000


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
    instances = env.unwrapped if isinstance(env.unwrapped, Instances) else None
    # A fixed quota for each environment: taking the first episodes to finish would favour short ones.
    quotas = [0] * first_row + [len(share) for share in np.array_split(range(n_episodes), env.num_envs - first_row)]
    finished: list[list[np.ndarray]] = [[] for _ in quotas]
    active = [row for row, quota in enumerate(quotas) if quota]
    totals = np.zeros((env.num_envs, 2 + len(read_costs.names)))  # length, reward, costs
    no_costs, n_steps = [0.0] * len(read_costs.names), 0

    def failure(error: InputError, row: int) -> InputError:
        return error if instances is None else naming_point(error, instances.points.get(row, {}))

    with ExitStack() as stack:
        stack.enter_context(explain_other_conventions())
        if getattr(model, "use_sde", False):
            stack.callback(model.policy.reset_noise, model.n_envs)
        if seed is not None:
            stack.enter_context(seeded(seed))
            env.seed(seed)
        observations, state, starts = env.reset(), None, np.ones(env.num_envs, dtype=bool)
        if instances is not None and instances.goes_on:
            state, starts = instances.policy_state, ~starts
        own_seeds = None if instances is None or seed is None else range(seed, seed + env.num_envs)
        controller = controller_for(model, env, deterministic, own_seeds)
        while active:
            actions, state = controller.act(observations, state, starts, active)
            observations, rewards, starts, infos = env.step(actions)
            costs, n_steps = [no_costs] * env.num_envs, n_steps + 1
            lengths = totals[:, 0].astype(int).tolist()
            try:
                for row in active:
                    costs[row] = read_costs(infos[row], lengths[row] + 1)
            except InputError as error:
                raise failure(error, row) from None
            totals[:, 0] += 1
            totals[:, 1] += rewards if normalizer is None else normalizer.get_original_reward()
            totals[:, 2:] += costs
            if instances is not None:
                instances.note_costs(costs)
            for row in active if on_step is not None else ():
                on_step(infos[row], bool(starts[row]))  # type: ignore[misc]
            if not (np.isfinite(actions).all() and np.isfinite(rewards).all()):
                row = int(np.argmin(np.isfinite(np.reshape(actions, (len(rewards), -1))).all(1) & np.isfinite(rewards)))
                text = f"At step {lengths[row] + 1} an observation, action or reward is not finite. Check the environment."
                raise failure(InputError(text), row)
            if settings.episode_length is None and n_steps < MAX_EPISODE_STEPS and not starts.any():
                continue
            for row in active:
                if starts[row] or totals[row, 0] == settings.episode_length:
                    check_last_info(env, row)
                    if monitored and settings.episode_length is None and "episode" in infos[row]:
                        totals[row, 1] = infos[row]["episode"]["r"]
                    finished[row].append(totals[row].copy())
                    totals[row] = 0
                elif totals[row, 0] >= MAX_EPISODE_STEPS:
                    text = (
                        f"An episode has not ended after {MAX_EPISODE_STEPS:,} steps. Wrap the env in gymnasium's TimeLimit."
                    )
                    raise failure(InputError(text), row)
            active = [row for row in active if len(finished[row]) < quotas[row]]

    if instances is not None:
        instances.policy_state = state
    steps, rewards, *columns = np.array([episode for episodes in finished for episode in episodes]).T
    named, budgets = dict(zip(read_costs.names, columns, strict=True)), named_budgets(settings.budget)
    return SafetyResult(rewards, named, steps.astype(int), budgets, settings.bounds, None, settings.floors).check_bounds()
