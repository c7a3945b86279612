"""Finds out whether episodes can run side by side, on copies of the env and of the controller."""

from dataclasses import replace
from typing import Any

import gymnasium as gym

from sb3_ramu.envs.inspection import declared_independence, holds_a_resource, settings_of
from sb3_ramu.evaluation.running.conditions import Point
from sb3_ramu.evaluation.running.trials import Trial
from sb3_ramu.running.controllers import can_run_side_by_side

DECLARED_WIDTH = 16  # it divides the blocks of seeds, so that `record_episode` finds an episode's row
WIDTH = 25  # it divides the usual numbers of episodes
PROBED_EPISODES = 3
LEAST_EPISODES = 16  # at a point, for the probe to pay


def declared_width(env: gym.Env, episode_length: int | None) -> int | None:
    """What is known without running it. Pieces of one endless episode follow each other."""
    independence = declared_independence(env)
    if episode_length is not None or independence is False or (independence is None and holds_a_resource(env)):
        return 1
    return DECLARED_WIDTH if independence else None


def probed_width(trial: Trial, point: Point, model: Any) -> int:
    """Episodes run side by side only if that is seen to change nothing.

    A few must give the same bits in a row as on copies, and an env must show no trace of how many it has run.
    """
    if not can_run_side_by_side(model, trial.deterministic):
        return 1
    trial, seed = replace(trial, width=PROBED_EPISODES), trial.first_seed
    with trial.plants([point], model, in_a_row=True) as one:
        rows = [trial.episodes(model, one, seed, range(row, row + 1)).trajectories[0] for row in range(PROBED_EPISODES)]
        after_all = settings_of(one.envs[0])
    try:
        with trial.plants([point] * PROBED_EPISODES, model) as copies:
            together = trial.episodes(model, copies, seed, range(PROBED_EPISODES)).trajectories
            after_one = settings_of(copies.envs[-1])
    except Exception:  # whatever a second copy runs into
        return 1
    return WIDTH if (rows, after_all) == (together, after_one) else 1
