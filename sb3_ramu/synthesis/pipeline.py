"""The stages of `design`, in order."""

import io
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import gymnasium as gym
import jax

from sb3_ramu.common.data.costs import CostBudget, named_budgets
from sb3_ramu.common.migrations import ASSUMED_STEPS
from sb3_ramu.common.utils.machine import available_cores
from sb3_ramu.common.utils.randomness import seeded
from sb3_ramu.common.utils.saying import say
from sb3_ramu.common.utils.validation import InputError, check_integer, check_names, check_number
from sb3_ramu.evaluation.comparison import check_reward_range
from sb3_ramu.identification.from_log.controller import LoggedController
from sb3_ramu.identification.from_log.plant import FittedPlant
from sb3_ramu.plant.costs import CostSettings
from sb3_ramu.plant.describing.making import EnvSource
from sb3_ramu.plant.describing.system import system_to_test
from sb3_ramu.plant.exported import opened
from sb3_ramu.plant.runner import Runner
from sb3_ramu.ramu import RAMUSafe
from sb3_ramu.synthesis import verifying
from sb3_ramu.synthesis.clock import Clock
from sb3_ramu.synthesis.finishing import finish
from sb3_ramu.synthesis.gains import Gains
from sb3_ramu.synthesis.improving import TIMED_ROUNDS, Improver
from sb3_ramu.synthesis.law import Law
from sb3_ramu.synthesis.plan import LINEAR_ROUNDS, Plan
from sb3_ramu.synthesis.problem import STRUCTURES, Problem
from sb3_ramu.synthesis.result import Design
from sb3_ramu.synthesis.search import Search
from sb3_ramu.synthesis.starting import start

COPYING_SECONDS = 10
_FIXED = ("preset", "device", "n_envs", "train_freq", "gradient_steps")


def design(
    env: EnvSource | gym.Env,
    *,
    cost_budget: CostBudget,
    uncertainty: Mapping[str, Any] | None = None,
    baseline: Any = None,
    integrate: Sequence[int | str] | None = None,
    structure: str | None = None,
    action_rate: float | None = None,
    seconds: float = 300,
    seed: int = 0,
    step_time: float | None = None,
    rounds: int | None = None,
    n_workers: int | None = None,
    env_kwargs: Mapping[str, Any] | None = None,
    max_episode_cost: CostBudget = None,
    min_episode_cost: CostBudget = None,
    episode_reward_range: tuple[float, float] | None = None,
    confidence: float = 0.95,
    signals: Mapping[str, Any] | None = None,
    verbose: int = 1,
    **settings: Any,
) -> Design:
    """Copy the baseline, improve the copy on a model that is fitted to the plant, and verify it on fresh episodes.

    After Ctrl-C or an error in the env it returns the best so far, if there is one, with a warning and no claim.

    :param env: A function or class that makes the env from keywords, an id, an FmuEnv, or a fitted plant
    :param baseline: The controller to beat: anything that `sweep` takes. For a fitted plant, by default that of its log.
        With none, `auto` learns the first policy
    :param structure: "linear" for PI loops with decoupling and feed-forward, whose gains it prints; or "network". By default,
        with `integrate`, it is the linear law if that earns nearly as much
    :param seconds: About how long to take in all. If a verdict needs longer, it says so at the start
    :param step_time: The seconds that a step of the plant takes, by which the work is sized. By default it is measured
    :param rounds: Of descent. By default, as many as there is time for; or if `step_time` is given, as an ordinary
        machine has time for. To repeat a run, pass the arguments that it printed
    :param n_workers: The most processes that verify. The result does not depend on it
    :param verbose: 0 prints nothing
    :param settings: Further arguments of RAMUSafe, such as `cost_key` or `episode_length`

    The other arguments are those of `RAMUSafe`, `sweep` and `compare`.
    """
    if not named_budgets(cost_budget):
        raise InputError(
            "design needs a cost_budget, since it ends in a verdict on that. With none, use RAMUSafe."
        )
    fixed = [name for name in _FIXED if name in settings]
    if fixed:
        raise InputError(
            f"design chooses {fixed[0]} itself. Leave it out, or train a RAMUSafe and compare() it."
        )
    if structure is not None:
        check_names("structure", [structure], STRUCTURES)
    seconds = check_number("seconds", seconds, "(0, inf)")
    seed = check_integer("seed", seed, 0, 2**31)
    step_time = None if step_time is None else check_number("step_time", step_time, "[0, inf)")
    rounds = None if rounds is None else check_integer("rounds", rounds, TIMED_ROUNDS, 1000)
    n_workers = None if n_workers is None else check_integer("n_workers", n_workers)
    reward_range = check_reward_range(episode_reward_range)
    clock = Clock(verbose)
    sweep_options = {
        "max_episode_cost": max_episode_cost,
        "min_episode_cost": min_episode_cost,
        "seed": seed,
        "confidence": check_number("confidence", confidence, "(0, 1)"),
        "n_workers": n_workers,
        "progress_bar": False,
    }
    settings |= {"cost_budget": cost_budget, "integrate": integrate, "action_rate": action_rate}
    costs = CostSettings.of(
        None,
        cost_budget,
        settings.get("cost_key"),
        settings.get("missing_cost"),
        max_episode_cost,
        min_episode_cost,
    )
    if baseline is None and isinstance(env, FittedPlant):
        baseline = env.logged_controller()
    doubts = env.quality.doubts if isinstance(env, FittedPlant) else ()
    if doubts:
        seconds = min(seconds, COPYING_SECONDS)
    with seeded(seed):
        problem = Problem.of(
            system_to_test(None, env).changed(env_kwargs),
            uncertainty,
            replace(costs, episode_length=settings.get("episode_length")),
            settings,
            None if baseline is None else opened(baseline),
            signals,
            structure,
        )
    plan = Plan.of(
        problem, seconds, float(f"{problem.step_time:.2g}") if step_time is None else step_time
    )
    if rounds is None and step_time is not None:
        rounds = plan.n_rounds
    if verbose and plan.seconds > 1.1 * seconds and not doubts:
        say(
            f"this will take about {plan.seconds:.0f} s, and not {seconds:g}: the verdict needs about "
            f"{plan.verifying_time:.0f} s, and the design at least {plan.design_time:.0f} s."
        )
    clock.expect(plan.seconds)
    with clock:
        result, plan = _searched(
            problem, plan, clock, seed, rounds, n_workers or available_cores(), doubts
        )
        if result.stopped_by is None and not doubts:
            result = _verified(result, problem, plan, clock, sweep_options, reward_range)
    if result.stopped_by is not None:
        warnings.warn(
            f"design was cut short by {result.stopped_by!r}, and returns the best that it had so far.",
            stacklevel=2,
        )
    if verbose:
        say(result.how_to_repeat())
        print(result, flush=True)
    return result


def _searched(
    problem: Problem,
    plan: Plan,
    clock: Clock,
    seed: int,
    rounds: int | None,
    n_workers: int,
    doubts: tuple[str, ...],
) -> tuple[Design, Plan]:
    """The best controller, not yet verified, and the plan as it now stands.

    :param doubts: About a fit. With any, no claim could follow, so it only copies the baseline.
    """
    repeat = {"seed": seed, "seconds": plan.asked_seconds, "step_time": plan.plant_time}
    stopped_by: BaseException | None = None
    with seeded(seed), jax.default_device(jax.devices("cpu")[0]), Runner(problem.plant) as runner:
        search = Search(problem, plan, runner, clock, seed)
        try:
            start(search)
            if not doubts:
                repeat |= _improve(search, rounds, n_workers)
        except (Exception, KeyboardInterrupt) as error:
            if not search.candidates:
                raise
            stopped_by = error
        chosen = search.yardstick.choose(search.candidates)
        search.show_lead(chosen)
        model = _model_of(chosen.law, search)
        result = Design(
            model=model,
            origin=chosen.origin,
            gains=Gains.of(model.policy, problem.labels) if chosen.law.is_linear else None,
            step_rewards=(search.witness.least_step_reward, search.witness.best_step_reward),
            has_baseline=problem.baseline is not None,
            repeat=repeat,
            stopped_by=stopped_by,
            doubts=doubts,
            has_abandoned_task=search.yardstick.has_abandoned(chosen.score),
        )
    clock.expect(search.verifying_time(n_workers))
    return result, search.plan


def _improve(search: Search, rounds: int | None, n_workers: int) -> dict[str, int]:
    """It returns what else a repeat of this run must be told."""
    if not search.problem.is_continuous:
        for candidate in search.candidates:
            search.screen(candidate)
        return {}
    improver = Improver(search)
    search.clock.begin("descending")
    rounds = improver.descend(rounds, n_workers)
    if search.linear_start is not None:
        search.clock.begin("tuning a linear law")
        linear = improver.branch(search.add_candidate(*search.linear_start))
        linear.descend(LINEAR_ROUNDS, n_workers)
        if linear.earns_nearly_as_much_as(improver):
            improver = linear
    finish(search, improver)
    return {"rounds": rounds}


def _model_of(law: Law, search: Search) -> RAMUSafe:
    """As it is after saving and loading, so that the verdict is on what a user will open."""
    problem = search.problem
    model = search.model
    if law.is_linear:
        model = search.linear_model
        bare = Law.of(model.policy).as_linear()
        law = replace(bare, weights=[*bare.weights[:-1], law.weights[-1]], scale=law.scale)
    policy = model.policy
    law.write_to(policy)
    if policy.overrides:
        model.policy_kwargs = model.policy_kwargs | {"overrides": True}
    # Learning that goes on from here keeps the scale that the weights were made for.
    policy.normalizer.observations.assume(
        ASSUMED_STEPS, policy.observation_mean, policy.observation_std
    )
    search.witness.write_to(policy.normalizer, gym.spaces.flatdim(policy.observation_space))
    file = io.BytesIO()
    model.save(file)
    return RAMUSafe.load(file, problem.source, device="cpu")


def _verified(
    result: Design,
    problem: Problem,
    plan: Plan,
    clock: Clock,
    options: dict[str, Any],
    reward_range: tuple[float, float] | None,
) -> Design:
    fit = getattr(problem.system.source, "fit", None)
    try:
        with tempfile.TemporaryDirectory() as folder:
            clock.begin("verifying on fresh episodes")
            margins = verifying.measure_margins(
                result.model, problem, plan.verification, options["seed"]
            )
            controller = verifying.deployed(result.model, Path(folder))
            comparison = verifying.verify(
                controller, problem, plan.verification, options, reward_range
            )
            if any(sweep.is_interrupted for sweep in comparison.sweeps.values()):
                raise KeyboardInterrupt
            result = replace(
                result,
                comparison=comparison,
                margins=margins,
                best_reward=None if reward_range is None else reward_range[1],
                ran_as_c=controller is not result.model,
                needed_lead=verifying.needed_lead(
                    comparison, fit, isinstance(problem.baseline, LoggedController)
                ),
            )
            if (
                result.is_safe
                or comparison.sweeps[verifying.NEW].safe_range is not None
                or fit is not None
            ):
                return result
            clock.expect(plan.verifying_time / 2)
            clock.begin("looking for a narrower range that it holds")
            return replace(
                result, narrower_range=verifying.narrower_range(controller, problem, options)
            )
    except (Exception, KeyboardInterrupt) as error:
        return replace(result, stopped_by=error)
