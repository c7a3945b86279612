"""Answers "over what range of conditions can I trust this policy?"."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecNormalize

from sb3_ramu.common.data.costs import CostBudget, named_budgets
from sb3_ramu.common.data.steps import explain_other_conventions
from sb3_ramu.common.utils.machine import available_cores
from sb3_ramu.common.utils.validation import InputError, check_integer, check_number
from sb3_ramu.evaluation import identity
from sb3_ramu.evaluation.jobs import Jobs
from sb3_ramu.evaluation.results import SweepResult
from sb3_ramu.evaluation.stages import MAX_TOTAL_EPISODES, Stages
from sb3_ramu.evaluation.trials import Trial
from sb3_ramu.evaluation.verdicts.evidence import DEFAULT_MAX_EPISODES, least_episodes
from sb3_ramu.evaluation.verdicts.frontier import Frontier
from sb3_ramu.plant.adapter import Adapter
from sb3_ramu.plant.conditions import Conditions, plan_conditions, stated_values
from sb3_ramu.plant.costs import CostSettings
from sb3_ramu.plant.describing.labels import Labels
from sb3_ramu.plant.describing.making import EnvSource, own_uncertainty
from sb3_ramu.plant.describing.system import System, system_to_test
from sb3_ramu.plant.exported import facing, opened
from sb3_ramu.plant.premises import check_premises
from sb3_ramu.plant.seeding import first_seed
from sb3_ramu.plant.uncertainty.ranges import MEMBER, NOMINAL, Uncertainty, check_uncertainty
from sb3_ramu.plant.uncertainty.whole_numbers import typed

MAX_DEFAULT_EPISODES = 10_000
DEFAULT_DRAWS = 300  # with no violation, they show a chance under 1% at 95% confidence


def sweep(
    model: Any,
    env: EnvSource | gym.Env | None = None,
    parameter: str | Sequence[str] | Mapping[str, Sequence[float]] | None = None,
    values: Sequence[Any] | None = None,
    *,
    uncertainty: Mapping[str, Any] | None = None,
    values_per_range: int | None = None,
    draws: int | None = None,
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
    episode_length: int | None = None,
    vec_normalize: VecNormalize | Literal[False] | None = None,
    frame_stack: int | None = None,
    progress_bar: bool | None = None,
    signals: Mapping[str, Any] | None = None,
) -> SweepResult:
    """Judge a controller at each point of a range, and test it on plants drawn from within. Ctrl-C returns what has finished.

    :param model: Any SB3 model, the path of an exported .c or .onnx file, or a callable from one observation to one action.
        A callable's `reset()`, if it has one, is called at the start of each episode
    :param env: An id, a function that makes the environment from keywords, or for faults alone an env. By default, what
        RAMUSafe trained on
    :param parameter: Any keyword of the environment, a task's physical parameter, or a fault such as "action_gain".
        A dict from names to values sweeps several: two as a grid, more by the corners of their box and a search of it
    :param uncertainty: In place of `parameter` and `values`, as RAMUSafe takes it. By default, the model's own
    :param values_per_range: How many values of each range of an uncertainty are judged: by default 9 of one, and 5 of two
    :param draws: Episodes that each get a plant drawn at random. By default 300 for an uncertainty, unless
        `n_eval_episodes` is given
    :param env_kwargs: Keywords for the environment, on top of those that it was trained with
    :param nominal: The parameter's usual value, if it is not the keyword's default
    :param n_eval_episodes: Run exactly this many at each value, in place of running until decided
    :param max_episodes: Where to give up as undecided: 500, or more if a loose `max_episode_cost` needs it
    :param seed: Every value gets the same episode seeds, so that differences come from the parameter
    :param n_workers: The most processes to use. By default one per core, if the env can be copied. The result does not
        depend on it
    :param episode_length: As in RAMUSafe, for episodes that never end. By default, the model's
    :param vec_normalize: The VecNormalize that the model trained under, by default its own; False for none
    :param frame_stack: The number of frames that the model's VecFrameStack stacked
    :param progress_bar: By default, shown on a terminal
    :param signals: For the report, in place of the env's attributes of these names: `observation_names`, `action_names`,
        `dt` in seconds, and by a signal's name, `limits` and `set_points`

    The other arguments are those of `evaluate_safety`.
    """
    confidence = check_number("confidence", confidence, "(0, 1)")
    seed = check_integer("seed", seed, 0, 2**31)
    model = opened(model)
    costs = CostSettings.of(
        model, cost_budget, cost_key, missing_cost, max_episode_cost, min_episode_cost
    )
    if episode_length is not None:
        costs = replace(costs, episode_length=check_integer("episode_length", episode_length))
    as_trained = system_of_model(model, env)
    system = (as_trained if isinstance(env, System) else as_trained.nominal()).changed(env_kwargs)
    if (
        draws
        and system.task is None
        and parameter is values is None
        and not (uncertainty or stated_by(model, system))
    ):
        uncertainty = {NOMINAL: [1]}
    conditions, uncertainty = plan_sweep(
        model, system, parameter, values, nominal, uncertainty, values_per_range
    )
    if draws is None:
        draws = DEFAULT_DRAWS * bool(uncertainty and n_eval_episodes is None)
    draws = check_integer("draws", draws, 0, MAX_TOTAL_EPISODES)
    if not isinstance(env, System):  # that is a whole recipe, as a grid or RL Zoo recorded it
        with explain_other_conventions():
            identity.check_same_system(model, as_trained, conditions, env is not None)

    sample = conditions.make(conditions.corners[0])
    model = facing(model, sample)
    Labels.of(sample, signals)  # a wrong name is an error now
    if not system.is_object:
        sample.close()
    limit = episode_limit(n_eval_episodes, max_episodes, costs.for_env(sample), confidence)
    adapter = Adapter(model, vec_normalize, frame_stack)
    plant, driving, recorder = check_premises(conditions, costs, model, adapter, deterministic)
    trial = Trial(plant, driving, first_seed(seed), limit, signals=signals)
    identity.check_keywords_arrive(conditions, lambda: trial.repeats(model))

    if n_workers is None:
        n_workers = available_cores() if plant.is_independent else 1
    jobs = Jobs(
        model, 1 if system.is_object else check_integer("n_workers", n_workers), progress_bar
    )
    result = Stages(trial, jobs, uncertainty, confidence, n_eval_episodes is None, seed).run(draws)
    if result.is_interrupted:
        warnings.warn(
            f"The sweep was interrupted. Its result holds the {len(result.results)} point(s) that had finished.",
            stacklevel=2,
        )
    elif recorder is not None:
        recorder.check_again()
    frontier = getattr(model, "frontier", None)
    return replace(result, frontier=frontier) if isinstance(frontier, Frontier) else result


def system_of_model(model: Any, env: Any) -> System:
    """By default, the function, class or id that the model's own env was made from."""
    recorded = model._env_record.system() if env is None and hasattr(model, "_env_record") else None
    return recorded or system_to_test(getattr(model, "trained_on", None), env)


def plan_sweep(
    model: Any,
    system: System,
    parameter: Any,
    values: Any,
    nominal: Any,
    uncertainty: Any = None,
    count: int | None = None,
) -> tuple[Conditions, Uncertainty | None]:
    """The points, and the uncertainty that they stand for, if they do."""
    if uncertainty is not None and (parameter is not None or values is not None):
        raise InputError("Give either `uncertainty`, or `parameter` and `values`, not both.")
    stated = (
        check_uncertainty(
            "uncertainty", stated_by(model, system) if uncertainty is None else uncertainty
        )
        or {}
    )
    brought = own_uncertainty(system.source)
    if brought:
        stated = brought | stated
    # The model trained on a fitted plant, whose ensemble means nothing to this one.
    elif MEMBER in stated:
        stated = {name: span for name, span in stated.items() if name != MEMBER} or {NOMINAL: [1]}
    if parameter is None and values is not None and len(stated) == 1:
        (parameter,) = stated
    if isinstance(parameter, str) and values is None and parameter in stated:
        parameter, stated = None, {parameter: stated[parameter]}
    if parameter is not None or values is not None or not stated:
        return plan_conditions(system, parameter, values, nominal), None
    nominal = [nominal] if np.isscalar(nominal) and len(stated) == 1 else nominal
    stated = stated if NOMINAL in stated else typed(system, stated)
    count = None if count is None else check_integer("values_per_range", count, 2, 10_000)
    return plan_conditions(system, stated_values(system, stated, count), None, nominal), stated


def plan_range(model: Any, system: System, uncertainty: Any) -> tuple[Conditions, Uncertainty]:
    """For this uncertainty, or else the model's, or else the nominal plant alone."""
    conditions, stated = plan_sweep(
        model, system, None, None, None, uncertainty or stated_by(model, system) or {NOMINAL: [1]}
    )
    assert stated is not None
    return conditions, stated


def stated_by(model: Any, system: System) -> Any:
    return getattr(model, "uncertainty", None) or own_uncertainty(system.source)


def episode_limit(
    exactly: int | None, at_most: int | None, costs: CostSettings, confidence: float
) -> int:
    if exactly is not None and at_most is not None:
        raise InputError("Give either an exact number of episodes or a most, not both.")
    if exactly is not None or at_most is not None:
        return check_integer(
            "max_episodes" if exactly is None else "n_eval_episodes",
            at_most if exactly is None else exactly,
            1,
            1_000_000,
        )
    budgets = named_budgets(costs.budget)
    return max(
        default_max_episodes(budget, costs.bounds.get(name), confidence)
        for name, budget in budgets.items()
    )


def default_max_episodes(budget: float, bound: float | None, confidence: float) -> int:
    """Enough to decide a policy that spends about three quarters of its budget."""
    least = least_episodes(budget, bound, confidence)
    if least == math.inf:
        return DEFAULT_MAX_EPISODES
    return int(min(max(DEFAULT_MAX_EPISODES, 4 * least), MAX_DEFAULT_EPISODES))
