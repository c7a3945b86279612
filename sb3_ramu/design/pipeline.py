"""The stages of `design`, in order."""

import tempfile
import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from sb3_ramu.auto.choices import size_of
from sb3_ramu.data.costs import CostBudget, named_budgets
from sb3_ramu.design import verifying
from sb3_ramu.design.candidates import Route, margins_of
from sb3_ramu.design.choosing import choose
from sb3_ramu.design.plan import Plan
from sb3_ramu.design.problem import Problem
from sb3_ramu.design.result import Design
from sb3_ramu.envs.making import EnvSource
from sb3_ramu.envs.system import system_to_test
from sb3_ramu.evaluation.running.exported import opened
from sb3_ramu.fitting.controller import LoggedController
from sb3_ramu.fitting.plant import FittedPlant
from sb3_ramu.running.costs import CostSettings
from sb3_ramu.training.notices import say
from sb3_ramu.utils.machine import available_cores
from sb3_ramu.utils.processes import Workers
from sb3_ramu.utils.randomness import seeded
from sb3_ramu.utils.validation import InputError, check_integer, check_number

_FIXED = ("preset", "device", "n_envs", "train_freq", "gradient_steps")


def design(
    env: EnvSource | gym.Env,
    *,
    cost_budget: CostBudget,
    uncertainty: Mapping[str, Any] | None = None,
    baseline: Any = None,
    integrate: Sequence[int | str] | None = None,
    action_rate: float | None = None,
    seconds: float = 300,
    seed: int = 0,
    step_time: float | None = None,
    n_workers: int | None = None,
    env_kwargs: Mapping[str, Any] | None = None,
    max_episode_cost: CostBudget = None,
    min_episode_cost: CostBudget = None,
    confidence: float = 0.95,
    signals: Mapping[str, Any] | None = None,
    verbose: int = 1,
    **settings: Any,
) -> Design:
    """Learn a controller, copy the baseline, refine both, choose one, and verify it on fresh episodes.

    After Ctrl-C or an error in the env it returns the best so far, with a warning, if there is one.

    :param env: A function or class that makes the env from keywords, an id, an FmuEnv, or a fitted plant
    :param baseline: The controller to beat: anything that `sweep` takes. For a fitted plant, by default that of its log
    :param seconds: About how long to take on two cores. Verifying is never cut short, so a slow plant takes longer
    :param step_time: The seconds that a step of the plant takes, by which the work is sized. By default it is measured.
        Pass the one that a run printed to repeat that run
    :param n_workers: 1 keeps all the work in this process. The result does not depend on it
    :param verbose: 0 prints nothing
    :param settings: Further arguments of RAMUSafe, such as `cost_key` or `episode_length`

    The other arguments are those of `RAMUSafe` and `sweep`.
    """
    if not named_budgets(cost_budget):
        raise InputError("design needs a cost_budget, since it ends in a verdict on that. With none, use RAMUSafe.")
    if fixed := [name for name in _FIXED if name in settings]:
        raise InputError(f"design chooses {fixed[0]} itself. Leave it out, or train a RAMUSafe and compare() it.")
    seconds, seed = check_number("seconds", seconds, "(0, inf)"), check_integer("seed", seed, 0, 2**31)
    sweeping = {"max_episode_cost": max_episode_cost, "min_episode_cost": min_episode_cost, "seed": seed}
    sweeping |= {"confidence": check_number("confidence", confidence, "(0, 1)"), "progress_bar": None if verbose else False}
    sweeping["n_workers"] = None if n_workers is None else check_integer("n_workers", n_workers)
    settings |= {"cost_budget": cost_budget, "integrate": integrate, "action_rate": action_rate}
    costs = CostSettings.of(
        None, cost_budget, settings.get("cost_key"), settings.get("missing_cost"), max_episode_cost, min_episode_cost
    )
    if baseline is None and isinstance(env, FittedPlant):
        baseline = env.logged_controller()
    with seeded(seed):
        problem = Problem.of(
            system_to_test(None, env).changed(env_kwargs),
            uncertainty,
            replace(costs, episode_length=settings.get("episode_length")),
            settings,
            None if baseline is None else opened(baseline),
            signals,
        )
    step_time = problem.step_time if step_time is None else check_number("step_time", step_time, "[0, inf)")
    plan, repeat = (
        Plan.of(problem, size_of(*problem.spaces), seconds, step_time),
        {"seed": seed, "seconds": seconds, "step_time": step_time},
    )
    if verbose:
        say(
            f"a step of the plant takes {1e6 * step_time:.3g} µs, so it learns for {plan.steps:,} steps on "
            f"{plan.n_envs} env(s). To repeat this run, pass seed={seed}, seconds={seconds:g}, step_time={step_time:g}."
        )
        if baseline is None:
            say("there is no baseline to copy, so it learns two policies.")
    with tempfile.TemporaryDirectory() as folder:
        routes = [
            Route(problem, plan, copies, number, seed, Path(folder), verbose)
            for number, copies in enumerate((False, baseline is not None))
        ]
        error = _follow(routes, problem.width > 1 and (n_workers or available_cores()) > 1)
        if not (candidates := [found for route in routes if (found := route.best_so_far())]):
            raise error or RuntimeError("No candidate was made.")
        chosen = choose(candidates, problem)
        with seeded(seed):  # loading a model seeds the global generators
            result = Design(chosen.model(problem.source), chosen.name, baseline is not None, repeat, stopped_by=error)
        if chosen.score is not None:
            _set_plausible_inputs(result, chosen.score.observed)
        if not isinstance(error, KeyboardInterrupt):
            if verbose:
                say(f"verifying {chosen.name} on fresh episodes.")
            result = _verified(
                replace(result, margins={verifying.NEW: chosen.margins} if chosen.margins else {}),
                problem,
                Path(folder),
                sweeping,
            )
    if result.stopped_by is not None:
        warnings.warn(f"design was cut short by {result.stopped_by!r}, and returns the best that it had so far.", stacklevel=2)
    if verbose:
        print(result, flush=True)
    return result


def _follow(routes: list[Route], in_parallel: bool) -> BaseException | None:
    """The first route runs here, and the second in a worker if it can. Returns what stopped either."""
    errors: list[BaseException] = []

    def run_here(route: Route) -> None:
        try:
            route()
        except Exception as error:
            errors.append(error)

    try:
        with ThreadPoolExecutor(1) as pool, Workers() as workers:
            elsewhere = pool.submit(workers.call, routes[1]) if in_parallel else None
            for route in routes[:1] if elsewhere else routes[::-1]:  # a copy is the quicker to have
                run_here(route)
            if elsewhere and (error := elsewhere.exception()):
                errors.append(error) if routes[1].best_so_far() else run_here(routes[1])  # it may not have survived the trip
    except KeyboardInterrupt as interrupt:
        return interrupt
    return errors[0] if errors else None


def _set_plausible_inputs(result: Design, observed: np.ndarray) -> None:
    """From the chosen policy's own episodes. One-hot features have no range to set."""
    policy = result.model.policy
    if observed.shape[1] == gym.spaces.flatdim(policy.observation_space):
        policy.normalizer.validated.table[:] = np.pad(
            observed, ((0, 0), (0, len(policy.observation_mean) - observed.shape[1]))
        )


def _verified(result: Design, problem: Problem, folder: Path, options: dict[str, Any]) -> Design:
    try:
        controller = verifying.deployed(result.model, folder)
        comparison = verifying.verify(controller, problem, options)
        result = replace(result, comparison=comparison, ran_as_c=controller is not result.model)
        fit, copies_log = getattr(problem.system.source, "fit", None), isinstance(problem.baseline, LoggedController)
        result = replace(result, needed_lead=verifying.needed_lead(comparison, fit, copies_log))
        if any(found.is_interrupted for found in comparison.sweeps.values()):
            raise KeyboardInterrupt
        if problem.baseline is not None and result.margins:
            with suppress(Exception):  # they only stand beside the new controller's
                theirs = margins_of(problem.baseline, problem, options["seed"])
                result = replace(result, margins=({verifying.BASELINE: theirs} if theirs else {}) | result.margins)
        if not result.is_safe and comparison.sweeps[verifying.NEW].safe_range is None and fit is None:
            result = replace(result, narrower_range=verifying.narrower_range(controller, problem, options))
    except (Exception, KeyboardInterrupt) as error:
        return replace(result, stopped_by=error)
    return result
