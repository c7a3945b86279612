"""Answers "over what range of conditions can I trust this policy?"."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import Any, Literal

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecNormalize

from sb3_ramu.data.costs import CostBudget, named_budgets
from sb3_ramu.data.steps import explain_other_conventions
from sb3_ramu.envs.inspection import is_safe_to_copy
from sb3_ramu.envs.making import EnvSource
from sb3_ramu.envs.system import System, system_to_test
from sb3_ramu.evaluation.results import SweepResult, with_shared_floors
from sb3_ramu.evaluation.running import identity
from sb3_ramu.evaluation.running.adapter import Adapter
from sb3_ramu.evaluation.running.conditions import Conditions, Point, plan_conditions, stated_values
from sb3_ramu.evaluation.running.episodes import CostSettings
from sb3_ramu.evaluation.running.exported import opened
from sb3_ramu.evaluation.running.instances import first_seed
from sb3_ramu.evaluation.running.search import search_box
from sb3_ramu.evaluation.running.traces import Trace
from sb3_ramu.evaluation.running.trials import Outcome, Trial
from sb3_ramu.uncertainty.ranges import Uncertainty, check_uncertainty
from sb3_ramu.utils.machine import available_cores
from sb3_ramu.utils.validation import InputError, check_integer, check_number
from sb3_ramu.verdicts.evidence import DEFAULT_MAX_EPISODES, least_episodes
from sb3_ramu.verdicts.ranges import levels_for

MAX_DEFAULT_EPISODES, MAX_TOTAL_EPISODES = 10_000, 10_000_000


def sweep(
    model: Any,
    env: EnvSource | gym.Env | None = None,
    parameter: str | Sequence[str] | Mapping[str, Sequence[float]] | None = None,
    values: Sequence[Any] | None = None,
    *,
    uncertainty: Mapping[str, Any] | None = None,
    env_kwargs: Mapping[str, Any] | None = None,
    nominal: Any = None,
    n_eval_episodes: int | None = None,
    max_episodes: int | None = None,
    max_episode_cost: CostBudget = None,
    min_episode_cost: CostBudget = None,
    deterministic: bool = False,
    seed: int = 0,
    n_workers: int | None = None,
    confidence: float = 0.95,
    cost_budget: CostBudget = None,
    cost_key: str | None = None,
    missing_cost: float | None = None,
    vec_normalize: VecNormalize | Literal[False] | None = None,
    frame_stack: int | None = None,
    progress_bar: bool | None = None,
) -> SweepResult:
    """Evaluate a model at each value of a parameter, until the verdict there is decided.

    :param model: Any SB3 model, or the path of an exported .c or .onnx file
    :param env: An id, a function that makes the environment from keywords, or for faults alone an env. By default, what
        RAMUSafe trained on
    :param parameter: Any keyword of the environment, a task's physical parameter, or a fault such as "action_gain".
        A dict from names to values sweeps several: two as a grid, more by a search of their box for the worst case
    :param uncertainty: In place of `parameter` and `values`, as RAMUSafe takes it. By default, the model's own
    :param env_kwargs: Keywords for the environment, on top of those that it was trained with
    :param nominal: The parameter's usual value, if it is not the keyword's default
    :param n_eval_episodes: Run exactly this many at each value, in place of running until decided
    :param max_episodes: Where to give up as undecided: 500, or more if a loose `max_episode_cost` needs it
    :param seed: Every value gets the same episode seeds, so that differences come from the parameter
    :param n_workers: Processes to use. By default one per core for built-in tasks, and one for any other env, whose
        copies might disturb each other. The result does not depend on it
    :param vec_normalize: The VecNormalize that the model trained under, by default its own; False for none
    :param frame_stack: The number of frames that the model's VecFrameStack stacked
    :param progress_bar: By default, shown on a terminal

    The other arguments are those of `evaluate_safety`.
    """
    confidence, seed = check_number("confidence", confidence, "(0, 1)"), check_integer("seed", seed, 0, 2**31)
    model = opened(model)
    costs = CostSettings.of(model, cost_budget, cost_key, missing_cost, max_episode_cost, min_episode_cost)
    as_trained = system_of_model(model, env)
    system = (as_trained if isinstance(env, System) else as_trained.nominal()).changed(env_kwargs)
    conditions, uncertainty = plan_sweep(model, system, parameter, values, nominal, uncertainty)
    if not isinstance(env, System):  # that is a whole recipe, as a grid or RL Zoo recorded it
        with explain_other_conventions():
            identity.check_same_system(model, as_trained, conditions)

    sample = conditions.make(conditions.corners[0])
    costs, in_parallel = costs.knowing(sample), is_safe_to_copy(sample)
    if not system.is_object:
        sample.close()
    n_workers = check_integer("n_workers", (available_cores() if in_parallel else 1) if n_workers is None else n_workers)
    limit = _episode_limit(n_eval_episodes, max_episodes, costs, confidence)
    adapter = Adapter(model, vec_normalize, frame_stack)
    trial = Trial(conditions, costs, adapter, deterministic, first_seed(seed), limit, None)

    def run(trial: Trial, points: Sequence[Point]) -> dict[Point, Outcome]:
        return trial.run_all(model, points, 1 if system.is_object else max(min(n_workers, len(points)), 1), progress_bar)

    def episodes_repeat() -> bool:
        first, second = (replace(trial, n_episodes=3).run(model, conditions.corners[0]) for _ in range(2))
        return first.trajectories == second.trajectories

    identity.check_keywords_arrive(conditions, episodes_repeat)
    searched: dict[Point, Outcome] = {}
    if len(conditions.parameters) > 2:
        quick = replace(trial, first_seed=first_seed(seed, stream=1))
        points, searched = search_box(conditions, lambda points, n: run(replace(quick, n_episodes=n), points), seed)
    else:
        points = list(product(*conditions.values))
    if len(points) * (n_eval_episodes or 1) > MAX_TOTAL_EPISODES:
        raise InputError(
            f"{len(points):,} points of {limit:,} episodes each are over the limit of {MAX_TOTAL_EPISODES:,} episodes in all. "
            "Give fewer values or episodes."
        )
    line = (conditions.values[0], conditions.nominal[0]) if len(conditions.parameters) == 1 else ()
    outcomes = run(replace(trial, confidence=None if n_eval_episodes else levels_for(confidence, len(points), *line)), points)
    compared = searched or outcomes | _at_defaults(trial, model, outcomes)
    identity.check_effects(conditions, {point: outcome.trajectories for point, outcome in compared.items()})

    def key(point: Point) -> Any:
        return point if len(point) > 1 else point[0]

    results = with_shared_floors({key(point): outcome.result for point, outcome in outcomes.items()})
    swept = (system.label, key(conditions.parameters), key(conditions.nominal), results, confidence, len(searched))
    return SweepResult(*swept, uncertainty, _traces(conditions, outcomes))


def system_of_model(model: Any, env: Any) -> System:
    """By default, the function, class or id that the model's own env was made from."""
    own = model._env_record.system() if env is None and hasattr(model, "_env_record") else None
    return own or system_to_test(getattr(model, "trained_on", None), env)


def plan_sweep(
    model: Any, system: System, parameter: Any, values: Any, nominal: Any, uncertainty: Any = None
) -> tuple[Conditions, Uncertainty | None]:
    """The points, and the uncertainty that they stand for, if they do."""
    if uncertainty is not None and (parameter is not None or values is not None):
        raise InputError("Give either `uncertainty`, or `parameter` and `values`, not both.")
    stated = (
        check_uncertainty("uncertainty", getattr(model, "uncertainty", None) if uncertainty is None else uncertainty) or {}
    )
    if parameter is None and values is not None and len(stated) == 1:
        (parameter,) = stated
    if isinstance(parameter, str) and values is None and parameter in stated:
        parameter, stated = None, {parameter: stated[parameter]}
    if parameter is not None or values is not None or not stated:
        return plan_conditions(system, parameter, values, nominal), None
    nominal = [nominal] if np.isscalar(nominal) and len(stated) == 1 else nominal
    return plan_conditions(system, stated_values(system, stated), None, nominal), stated


def _traces(conditions: Conditions, outcomes: dict[Point, Outcome]) -> dict[str, Trace]:
    """The first episode at the point nearest to the nominal one, and the costliest episode anywhere."""

    def distance(point: Point) -> float:
        spans = zip(point, conditions.nominal, conditions.values, strict=True)
        return sum(abs(x - (np.median(known) if usual is None else usual)) / (np.ptp(known) or 1) for x, usual, known in spans)

    def worst_share(point: Point) -> tuple[float, float]:
        result = outcomes[point].result
        return result.worst_episode.cost / (result.budgets[result.worst_episode.constraint] or 1), -result.mean_reward

    def named(point: Point) -> str:
        return ", ".join(f"{name}={value:g}" for name, value in zip(conditions.parameters, point, strict=True))

    centre, worst = min(outcomes, key=distance), max(outcomes, key=worst_share)
    title = "A nominal episode" if centre == conditions.nominal else "An episode"
    return {f"{title}: {named(centre)}": outcomes[centre].first, f"The worst episode: {named(worst)}": outcomes[worst].worst}


def _episode_limit(exactly: int | None, at_most: int | None, costs: CostSettings, confidence: float) -> int:
    if exactly is not None and at_most is not None:
        raise InputError("Give either an exact number of episodes or a most, not both.")
    if exactly is not None or at_most is not None:
        return check_integer(
            "max_episodes" if exactly is None else "n_eval_episodes", at_most if exactly is None else exactly, 1, 1_000_000
        )
    budgets = named_budgets(costs.budget)
    return max(default_max_episodes(budget, costs.bounds.get(name), confidence) for name, budget in budgets.items())


def default_max_episodes(budget: float, bound: float | None, confidence: float) -> int:
    """Enough to decide a policy that spends about three quarters of its budget."""
    least = least_episodes(budget, bound, confidence)
    return DEFAULT_MAX_EPISODES if least == math.inf else int(min(max(DEFAULT_MAX_EPISODES, 4 * least), MAX_DEFAULT_EPISODES))


def _at_defaults(trial: Trial, model: Any, outcomes: dict[Point, Outcome]) -> dict[Point, Outcome]:
    """For a keyword with one value that is not its nominal one: the same episodes without it, to compare with."""
    conditions, (point, outcome), found = trial.conditions, next(iter(outcomes.items())), {}
    same_episodes = replace(trial, n_episodes=len(outcome.trajectories), confidence=None)
    for index, name in enumerate(conditions.parameters):
        if conditions.values[index] == (point[index],) != (conditions.nominal[index],) and not conditions.is_built_in(name):
            without = identity.moved(point, index, None)
            with suppress(TypeError):  # it has no default
                found[without] = same_episodes.run(model, without)
    return found
