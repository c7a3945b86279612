"""Answers "how much more gain or delay does this loop bear, and is it calm?"."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np

from sb3_ramu.common.utils.validation import InputError, check_integer
from sb3_ramu.evaluation import identity
from sb3_ramu.evaluation.loops import oscillations, responses
from sb3_ramu.evaluation.loops.linearisation import MOST_MISFIT, Linearisation, linearise
from sb3_ramu.evaluation.loops.results import UNSTABLE, Loop, Margins
from sb3_ramu.evaluation.loops.robustness import (
    FREQUENCIES,
    NO_TOLERANCE,
    UNKNOWN_TOLERANCE,
    Disk,
    Tolerance,
    peak_sensitivity,
)
from sb3_ramu.evaluation.loops.twins import Twins
from sb3_ramu.evaluation.stages import extreme_points
from sb3_ramu.evaluation.sweeps import plan_range, system_of_model
from sb3_ramu.plant.adapter import Adapter
from sb3_ramu.plant.costs import CostSettings
from sb3_ramu.plant.describing.inspection import signal_index
from sb3_ramu.plant.describing.labels import Labels
from sb3_ramu.plant.describing.making import EnvSource
from sb3_ramu.plant.describing.system import System
from sb3_ramu.plant.exported import facing, opened
from sb3_ramu.plant.premises import check_premises
from sb3_ramu.plant.runner import Runner, moves
from sb3_ramu.plant.seeding import first_seed

MOST_CORNERS = 16
LEAST_STEPS = 24
# The size of a set point's step, in the swings that the test signal gave that reading.
STEP_SWINGS = 2


def margins(
    model: Any,
    env: EnvSource | gym.Env | None = None,
    *,
    uncertainty: Mapping[str, Any] | None = None,
    errors: Sequence[int | str] | None = None,
    env_kwargs: Mapping[str, Any] | None = None,
    n_episodes: int = 3,
    episode_length: int | None = None,
    seed: int = 0,
    signals: Mapping[str, Any] | None = None,
) -> Margins:
    """Measure a loop's stability margins, and its responses to steps of set point and of load.

    They are those of small departures from the episodes that the env gives. The env needs no cost, but must repeat
    from its seed.

    :param model: Any controller that `sweep` takes
    :param errors: The observations, by index or name, that the controller holds at a set point. By default, those that the
        model integrates, or else those that the env's `set_points` name
    :param n_episodes: On each plant. More of them average over more working points

    The other arguments are those of `sweep`.
    """
    model = opened(model)
    seed = check_integer("seed", seed, 0, 2**31)
    n_episodes = check_integer("n_episodes", n_episodes, 1, 1000)
    if episode_length is None:
        episode_length = getattr(model, "episode_length", None)
    else:
        episode_length = check_integer("episode_length", episode_length)
    as_trained = system_of_model(model, env)
    conditions, stated = plan_range(model, as_trained.nominal().changed(env_kwargs), uncertainty)
    if not isinstance(env, System):
        identity.check_same_system(model, as_trained, conditions, env is not None)
    points = extreme_points(conditions, stated, MOST_CORNERS)
    sample = conditions.make(points[0])
    labels = Labels.of(sample, signals)
    error_readings = _error_readings(errors, model, labels)
    model = facing(model, sample)
    if not conditions.system.is_object:
        sample.close()

    costs = CostSettings(budget=1, key="no cost is read", missing=0, episode_length=episode_length)
    plant, driving, _ = check_premises(conditions, costs, model, Adapter(model), deterministic=True)
    seeds = [first_seed(seed, stream=3) + number for number in range(n_episodes)]
    loops: list[Loop] = []
    nominal = None
    with Runner(plant) as runner:
        for point in points:
            twins = Twins(runner, model, driving, point, seeds)
            is_nominal = not loops
            if is_nominal:
                _check_measurable(twins)
            loop, linear = _measured(twins, conditions.named(point), labels, seed, nominal)
            if is_nominal:
                nominal = linear
                loop = _with_steps(loop, twins, linear, error_readings, labels)
            loops.append(loop)
    return Margins(loops, labels)


def _error_readings(errors: Any, model: Any, labels: Labels) -> list[int]:
    if errors is None:
        held = [name for name in labels.set_points if name in labels.observations]
        errors = getattr(model, "integrate", None) or held
    if isinstance(errors, int | str):
        errors = [errors]
    return [signal_index("errors", name, labels.observations) for name in errors]


def _check_measurable(twins: Twins) -> None:
    length = int(np.median([len(episode.actions) for episode in twins.usual]))
    if length < LEAST_STEPS:
        raise InputError(
            f"Episodes of {length} steps are too short to show whether a loop settles. Make them longer."
        )
    oscillations.check_repeats(twins)


def _measured(
    twins: Twins, plant: dict[str, Any], labels: Labels, seed: int, nominal: Linearisation | None
) -> tuple[Loop, Linearisation | None]:
    variations = [moves(episode.actions, twins.space).sum() for episode in twins.usual]
    loop = Loop(
        plant=plant,
        together=UNKNOWN_TOLERANCE,
        actuators=dict.fromkeys(labels.actions, UNKNOWN_TOLERANCE),
        disk=Disk(math.nan),
        peak_sensitivity=math.nan,
        total_variation=float(np.mean(variations)),
        limit_cycle=None,
    )
    if min(len(episode.actions) for episode in twins.usual) < 4:
        return _faulty(loop, "its episodes end at once"), None
    if not twins.is_continuous:
        return replace(loop, limit_cycle=oscillations.limit_cycle(twins, None)), None
    pulsed = oscillations.pulse_responses(twins)
    loop = replace(loop, limit_cycle=oscillations.limit_cycle(twins, pulsed))
    if oscillations.runs_away(twins, pulsed):
        return _faulty(loop, "it is unstable, and runs away"), None
    if oscillations.rests_on_bounds(twins):
        return _faulty(loop, "the actuators are on their bounds"), None
    linear = linearise(twins, np.random.default_rng(seed), nominal)
    if linear is None:
        return loop, None
    loop = replace(loop, misfit=linear.misfit)
    if not linear.is_stable:
        return _faulty(loop, UNSTABLE), linear
    if linear.misfit > MOST_MISFIT:
        return _faulty(loop, "it is too far from linear"), linear
    return _with_margins(loop, linear.complementary_sensitivity(FREQUENCIES)), linear


def _faulty(loop: Loop, fault: str) -> Loop:
    return replace(
        loop,
        together=NO_TOLERANCE,
        actuators=dict.fromkeys(loop.actuators, NO_TOLERANCE),
        disk=Disk(0.0),
        peak_sensitivity=math.inf,
        fault=fault,
    )


def _with_margins(loop: Loop, complementary: np.ndarray) -> Loop:
    return replace(
        loop,
        together=Tolerance.of(np.linalg.eigvals(complementary)),
        actuators={
            name: Tolerance.of(complementary[:, index, [index]])
            for index, name in enumerate(loop.actuators)
        },
        disk=Disk.of(complementary),
        peak_sensitivity=peak_sensitivity(complementary),
    )


def _with_steps(
    loop: Loop, twins: Twins, linear: Linearisation | None, errors: list[int], labels: Labels
) -> Loop:
    """The steps are about as large as the test signal that served best."""
    measures = {}
    set_point_steps = {}
    for reading in errors:
        name = labels.observations[reading]
        spread = float(twins.usual[0].observations[:, reading].std())
        size = spread if linear is None else STEP_SWINGS * float(linear.swings[reading])
        measures[name] = responses.NO_STEP
        if size > 0:
            set_point_steps[name] = responses.set_point_step(twins, reading, size)
            blur = responses.resolution(twins, reading) / size
            measures[name] = responses.measure(set_point_steps[name].readings[:, reading], blur)
    load_steps = {
        name: responses.load_step(twins, actuator, linear.amplitude)
        for actuator, name in enumerate(labels.actions)
        if linear is not None
    }
    return replace(loop, errors=measures, set_point_steps=set_point_steps, load_steps=load_steps)
