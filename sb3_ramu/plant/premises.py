"""Checks what a verdict rests on, before any episode counts: the env's use of seeds, and what a controller depends on."""

from dataclasses import replace
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from sb3_ramu.common.data.steps import explain_other_conventions
from sb3_ramu.common.utils.randomness import seeded
from sb3_ramu.plant.adapter import Adapter, flat_numbers, frozen_statistics
from sb3_ramu.plant.conditions import Conditions, Point
from sb3_ramu.plant.costs import CostSettings
from sb3_ramu.plant.describing.inspection import (
    declared_independence,
    holds_a_resource,
    settings_of,
)
from sb3_ramu.plant.replay import N_RECORDED, Recorder, is_trusted, runs_side_by_side
from sb3_ramu.plant.runner import WIDTH, Driving, Plant, Runner
from sb3_ramu.plant.seeding import SeededEnv, SeedUse
from sb3_ramu.plant.uncertainty.points import naming_point

PROBED_SEEDS = (11, 12, 13)
REPLAYS_ONE_EPISODE = (
    "The env sets its own seed, so it replays one episode. Make its reset pass on the seed that it is given, as in "
    "super().reset(seed=seed)."
)
REMEMBERS_EPISODES = (
    "The env's episodes depend on those that it has run before, "
    "and each drawn plant has run none. So the draws show no lead."
)


class Premises(NamedTuple):
    """:param recorder: With a controller that is not trusted, it can check that one again afterward."""

    plant: Plant
    driving: Driving
    recorder: Recorder | None


def check_premises(
    conditions: Conditions,
    costs: CostSettings,
    model: Any,
    adapter: Adapter,
    deterministic: bool,
    probes_copies: bool = True,
) -> Premises:
    """It raises an error for a controller that no verdict can be given on. A fault of the env becomes a doubt.

    :param probes_copies: Without it, an env that does not declare itself independent runs its episodes in a row.
    """
    plant = describe(conditions, costs, model, Driving(adapter, deterministic))
    driving, recorder = admit(plant, model, adapter, deterministic)
    if probes_copies and not plant.is_independent and not conditions.system.is_object:
        plant = _probed(plant, model, driving._replace(width=1))
    return Premises(plant, on(plant, driving), recorder)


def on(plant: Plant, driving: Driving) -> Driving:
    """No wider than the plant allows. Pieces of one endless episode follow each other."""
    if plant.is_independent and plant.costs.episode_length is None:
        return driving
    return driving._replace(width=1)


def describe(conditions: Conditions, costs: CostSettings, model: Any, driving: Driving) -> Plant:
    """What the env declares, and what a few resets show. It runs episodes only if the env seems to fix its seed."""
    point = conditions.corners[0]
    with Runner(Plant(conditions, costs)) as runner, explain_other_conventions():
        env = runner.env_at(point).env
        is_object = conditions.system.is_object
        declared = False if is_object else declared_independence(env)
        try:
            with frozen_statistics(model, None, [env]):
                seed_use = SeedUse.of(env)
                counts_resets = not (declared or is_object) and _counts_resets(env, seed_use)
        except Exception as error:
            naming_point(error, conditions.named(point))
            raise
        plant = Plant(
            conditions,
            costs.for_env(env),
            is_independent=bool(declared),
            is_exclusive=declared is False or (declared is None and holds_a_resource(env)),
            needs_every_seed=seed_use.needs_every_seed,
            counts_resets=counts_resets,
        )
    if seed_use.has_fixed_seed and len(set(_digests(plant, model, driving, PROBED_SEEDS))) == 1:
        doubted = replace(plant.costs, doubts=(*plant.costs.doubts, REPLAYS_ONE_EPISODE))
        return replace(plant, costs=doubted, lead_doubt=REPLAYS_ONE_EPISODE)
    return plant


def admit(
    plant: Plant, model: Any, adapter: Adapter, deterministic: bool
) -> tuple[Driving, Recorder | None]:
    """Check the controller, and say how many of its episodes can run side by side, if the plant allows."""
    alone = Driving(adapter, deterministic)
    if is_trusted(model):
        return alone._replace(width=WIDTH if runs_side_by_side(model, deterministic) else 1), None
    recorder = Recorder(model)
    with Runner(plant) as runner:
        runner.run(recorder, alone, plant.conditions.corners[:N_RECORDED], PROBED_SEEDS)
    recorder.check()
    return alone._replace(width=WIDTH if recorder.can_run_side_by_side() else 1), recorder


def skip_episodes(env: SeededEnv, count: int, seed: int) -> None:
    """Take an env that counts its resets to where it would be after so many episodes."""
    with seeded(seed):
        for _ in range(count):
            env.reset(seed)


def _counts_resets(env: gym.Env, seed_use: SeedUse) -> bool:
    """Whether resets with one seed leave it in different states."""
    seeded_env = SeededEnv(env, seed_use.needs_every_seed)
    states = []
    for _ in range(3):
        with seeded(0):
            observation = seeded_env.reset(0)
        states.append((flat_numbers(observation).tobytes(), settings_of(env)))
    return states[1] != states[2]


def _probed(plant: Plant, model: Any, driving: Driving) -> Plant:
    """Episodes are independent only if they are seen to be: a few give the same bits in a row as on copies side by side,
    and the env shows no trace of how many it has run."""
    point = plant.conditions.corners[0]
    with Runner(plant) as runner:
        in_a_row = runner.run(model, driving, [point] * len(PROBED_SEEDS), PROBED_SEEDS)
        after_all = settings_of(runner.env_at(point).env)
    if not (plant.is_exclusive or plant.counts_resets):
        independent = replace(plant, is_independent=True)
        actions = [episode.actions for episode in in_a_row.episodes]
        try:
            with Runner(independent) as runner:
                script = _Script(actions)
                together = runner.run(
                    script,
                    Driving(Adapter(script), True, len(actions)),
                    [point] * len(actions),
                    PROBED_SEEDS,
                )
                after_one = settings_of(runner.env_at(point, copy=len(actions) - 1).env)
            if (together.digests(), after_one) == (in_a_row.digests(), after_all):
                return independent
        except Exception:  # whatever a second copy runs into
            plant = replace(plant, is_exclusive=True)

    def last_on_a_new_env() -> bytes:
        return _digests(plant, model, driving, PROBED_SEEDS[-1:], n_skipped=len(PROBED_SEEDS) - 1)[
            0
        ]

    on_new_env = last_on_a_new_env()
    # Otherwise it is only noise.
    if on_new_env != in_a_row.digests()[-1] and on_new_env == last_on_a_new_env():
        return replace(plant, lead_doubt=plant.lead_doubt or REMEMBERS_EPISODES)
    return plant


def _digests(
    plant: Plant, model: Any, driving: Driving, seeds: tuple[int, ...], n_skipped: int = 0
) -> list[bytes]:
    point: Point = plant.conditions.corners[0]
    with Runner(plant) as runner:
        env = runner.env_at(point, seed=PROBED_SEEDS[0])
        skip_episodes(env, n_skipped if plant.counts_resets else min(n_skipped, 1), seeds[0])
        return runner.run(model, driving, [point] * len(seeds), seeds).digests()


class _Script:
    """A model that takes given actions, a list of them for each row."""

    def __init__(self, actions: list[np.ndarray]) -> None:
        self._actions = actions
        self._step = -1

    def controller_for(self, batch: Any) -> "_Script":
        self._space = batch.action_space
        return self

    def act(self, *_: Any) -> np.ndarray:
        self._step += 1
        rows = [actions[min(self._step, len(actions) - 1)] for actions in self._actions]
        return np.reshape(rows, (len(rows), *self._space.shape))
