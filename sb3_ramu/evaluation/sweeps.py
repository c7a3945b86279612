"""Answers "over what range of conditions can I trust this policy?"."""

import io
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecNormalize

from sb3_ramu.data.costs import CostBudget
from sb3_ramu.envs.making import EnvSource
from sb3_ramu.envs.system import system_to_test
from sb3_ramu.evaluation import statistics, tables
from sb3_ramu.evaluation.adapter import Adapter
from sb3_ramu.evaluation.conditions import Conditions, plan_conditions
from sb3_ramu.evaluation.episodes import CostSettings, SafetyResult, run_episodes
from sb3_ramu.utils.files import PathLike
from sb3_ramu.utils.processes import Workers, available_cores
from sb3_ramu.utils.validation import check_integer, check_number

MAX_BATCHED_EPISODES = 32


@dataclass(frozen=True)
class SweepResult:
    """The episodes at each value of one parameter. Print it for a table."""

    task: str
    parameter: str
    nominal: float | None
    results: dict[float, SafetyResult]
    confidence: float = 0.95

    @property
    def verdicts(self) -> dict[float, statistics.Verdict]:
        return {value: result.verdict(self.confidence) for value, result in self.results.items()}

    @property
    def safe_range(self) -> tuple[float, float] | None:
        """The unbroken run of values judged safe around the nominal one, or None."""
        if self.nominal is None:
            return None
        return statistics.safe_range(list(self.results), list(self.verdicts.values()), self.nominal)

    def rows(self, method: str = "policy", seed: int | None = 0) -> list[dict[str, Any]]:
        """One row per episode and constraint. `method` and `seed` say which policy this was."""
        return [
            {
                **{"task": self.task, "method": method, "seed": seed or 0, "parameter": self.parameter, "value": value},
                **{"nominal": self.nominal, "episode": episode, "length": result.lengths[episode]},
                **{"reward": result.rewards[episode], "constraint": name, "cost": cost, "budget": result.budgets[name]},
            }
            for value, result in self.results.items()
            for name, costs in result.costs_by_name.items()
            for episode, cost in enumerate(costs)
        ]

    def to_csv(self, path: PathLike, method: str = "policy", seed: int | None = 0) -> None:
        """Write the episodes for `sb3-ramu report`."""
        tables.write_table(path, self.rows(method, seed))

    def __str__(self) -> str:
        def cell(samples: np.ndarray, interval: Any) -> str:
            low, high = interval(samples, self.confidence)
            return f"{samples.mean():.4g} [{low:.4g}, {high:.4g}]"

        budgets = next(iter(self.results.values())).budgets
        lines = [[self.parameter, "reward", *(f"{name} (budget {budget:g})" for name, budget in budgets.items()), "verdict"]]
        for (value, result), verdict in zip(self.results.items(), self.verdicts.values(), strict=True):
            costs = [cell(costs, statistics.cost_interval) for costs in result.costs_by_name.values()]
            lines.append([f"{value:g}", cell(result.rewards, statistics.mean_interval), *costs, verdict])
        return f"{tables.align(lines)}\nMeans with {self.confidence * 100:g}% confidence intervals. {self.conclusion()}"

    def conclusion(self) -> str:
        if self.nominal is None:
            return "No safe range: the nominal value is unknown, so give it."
        if not min(self.results) <= self.nominal <= max(self.results):
            return f"No safe range: the sweep does not cover the nominal value {self.nominal:g}."
        if (found := self.safe_range) is None:
            return f"No safe range: the policy is not shown to be safe at the nominal value {self.nominal:g}."
        return f"Safe range: {self.parameter} from {found[0]:g} to {found[1]:g} (nominal {self.nominal:g})."


def sweep(
    model: Any,
    env: EnvSource | None = None,
    parameter: str | None = None,
    values: Sequence[float] | None = None,
    *,
    env_kwargs: Mapping[str, Any] | None = None,
    nominal: float | None = None,
    n_eval_episodes: int = 10,
    deterministic: bool = False,
    seed: int = 0,
    n_workers: int | None = None,
    confidence: float = 0.95,
    cost_budget: CostBudget = None,
    cost_key: str | None = None,
    missing_cost: float | None = None,
    vec_normalize: VecNormalize | None = None,
    frame_stack: int | None = None,
) -> SweepResult:
    """Evaluate a model at each value of one parameter. On an RWRL task the defaults are the paper's.

    :param model: Any SB3 model
    :param env: An id, or a function that makes the environment from keywords. By default, what RAMUSafe trained on
    :param parameter: A task's physical parameter, "action_noise" (a standard deviation, with actions in [-1, 1]),
        "observation_noise" (a standard deviation in the observation's units), or any keyword of the environment
    :param env_kwargs: Keywords for the environment, on top of those that it was trained with
    :param nominal: The parameter's usual value, if it is not the keyword's default
    :param seed: Every value gets the same episode seeds, so that differences come from the parameter
    :param n_workers: Processes to use, by default one per core. The result does not depend on it
    :param vec_normalize: The VecNormalize that the model trained under, by default the one that it holds
    :param frame_stack: The number of frames that the model's VecFrameStack stacked

    The other arguments are those of `evaluate_safety`.
    """
    system = system_to_test(getattr(model, "trained_on", None), env).changed(env_kwargs)
    conditions = plan_conditions(system, parameter, values, nominal)
    trial = _Trial(
        conditions,
        CostSettings.of(model, cost_budget, cost_key, missing_cost),
        check_integer("n_eval_episodes", n_eval_episodes, 1, 1_000_000),
        deterministic,
        check_integer("seed", seed, 0, 2**31),
        Adapter(model, vec_normalize, frame_stack),
    )
    confidence = check_number("confidence", confidence, "(0, 1)")
    n_workers = min(available_cores() if n_workers is None else check_integer("n_workers", n_workers), len(conditions.values))

    shares = [conditions.values[index::n_workers] for index in range(n_workers)]
    packed = _pack(model) if n_workers > 1 else lambda: model
    with ThreadPoolExecutor(n_workers) as pool, Workers() as workers:
        pending = [pool.submit(workers.call, lambda share=share: trial.run(packed(), share)) for share in shares[1:]]
        results = trial.run(model, shares[0])
        for future in pending:
            results |= future.result()
    return SweepResult(system.label, conditions.parameter, conditions.nominal, dict(sorted(results.items())), confidence)


@dataclass(frozen=True)
class _Trial:
    """The episodes to run at a value. They depend on nothing else, so any process gets the same result."""

    conditions: Conditions
    costs: CostSettings
    n_episodes: int
    deterministic: bool
    seed: int
    adapter: Adapter

    def run(self, model: Any, values: Sequence[float]) -> dict[float, SafetyResult]:
        return {value: self._run_at(model, value) for value in values}

    def _run_at(self, model: Any, value: float) -> SafetyResult:
        env: VecEnv = DummyVecEnv([partial(self.conditions.make, value)] * min(self.n_episodes, MAX_BATCHED_EPISODES))
        try:
            env = self.adapter(env, model)
            return run_episodes(model.predict, env, self.n_episodes, self.deterministic, self.seed, self.costs)
        finally:
            env.close()


def _pack(model: Any) -> Any:
    """A function that gives another process the model, without its environment and buffer."""
    if not isinstance(model, BaseAlgorithm):
        return lambda: model
    file = io.BytesIO()
    model.save(file)
    return partial(type(model).load, file, device=model.device)
