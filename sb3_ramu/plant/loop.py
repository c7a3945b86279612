"""The one loop in which a controller drives a VecEnv. It totals each episode's reward and costs."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv, unwrap_vec_normalize

from sb3_ramu.common.data.steps import check_last_info, explain_other_conventions
from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.evaluation.verdicts.safety_result import SafetyResult
from sb3_ramu.plant.controllers import Controller
from sb3_ramu.plant.costs import CostSettings
from sb3_ramu.plant.describing.system import has_attribute
from sb3_ramu.plant.instances import Instances
from sb3_ramu.plant.uncertainty.points import naming_point

MAX_EPISODE_STEPS = 1_000_000

OnStep = Callable[[dict[str, Any], bool], None]  # takes a step's `info` and `done`


def has_masks(env: VecEnv) -> bool:
    return not isinstance(env.action_space, spaces.Box) and has_attribute(env, "action_masks")


def run_episodes(
    controller: Controller,
    env: VecEnv,
    n_episodes: int,
    settings: CostSettings,
    on_step: OnStep | None = None,
    monitored: bool = False,
    step_costs: list[Any] | None = None,
) -> SafetyResult:
    """The episodes are shared among the rows.

    :param monitored: Take an episode's reward from SB3's Monitor, if it has one, as `evaluate_policy` does.
    :param step_costs: Gets every row's costs at each step.
    """
    read_costs = settings.reader()
    normalizer = unwrap_vec_normalize(env)
    instances = env.unwrapped if isinstance(env.unwrapped, Instances) else None
    is_masked = has_masks(env)
    # A fixed quota for each row: taking the first episodes to finish would favour short ones.
    quotas = [len(share) for share in np.array_split(range(n_episodes), env.num_envs)]
    finished: list[list[np.ndarray]] = [[] for _ in quotas]
    active = [row for row, quota in enumerate(quotas) if quota]
    totals = np.zeros((env.num_envs, 2 + len(read_costs.names)))  # length, reward, costs
    no_costs = [0.0] * len(read_costs.names)
    n_steps = 0

    def failure(error: InputError, row: int) -> InputError:
        return error if instances is None else naming_point(error, instances.points[row])

    with explain_other_conventions():
        starts = np.full(env.num_envs, instances is None or not instances.is_running)
        observations = env.reset()
        while active:
            masks = None
            if is_masked:
                masks = np.stack([np.hstack(mask) for mask in env.env_method("action_masks")])
            actions = controller.act(observations, starts, active, masks)
            observations, rewards, starts, infos = env.step(actions)
            n_steps += 1
            costs = [no_costs] * env.num_envs
            lengths = totals[:, 0].astype(int).tolist()
            try:
                for row in active:
                    costs[row] = read_costs(infos[row], lengths[row] + 1)
            except InputError as error:
                raise failure(error, row) from None
            totals[:, 0] += 1
            totals[:, 1] += rewards if normalizer is None else normalizer.get_original_reward()
            totals[:, 2:] += costs
            if step_costs is not None:
                step_costs.append(costs)
            if on_step is not None:
                for row in active:
                    on_step(infos[row], bool(starts[row]))
            if not (np.isfinite(actions).all() and np.isfinite(rewards).all()):
                row = int(
                    np.argmin(
                        np.isfinite(np.reshape(actions, (len(rewards), -1))).all(1)
                        & np.isfinite(rewards)
                    )
                )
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
                    text = f"An episode has not ended after {MAX_EPISODE_STEPS:,} steps. Wrap the env in a TimeLimit."
                    raise failure(InputError(text), row)
            active = [row for row in active if len(finished[row]) < quotas[row]]

    episodes = np.array([episode for of_row in finished for episode in of_row])
    return settings.result(
        rewards=episodes[:, 1], costs=episodes[:, 2:], lengths=episodes[:, 0].astype(int)
    )
