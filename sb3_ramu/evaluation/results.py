"""What an evaluation found: episodes, their verdict, and a sweep's table."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sb3_ramu.evaluation.presenting import tables
from sb3_ramu.evaluation.running.traces import Trace, write_traces
from sb3_ramu.uncertainty.ranges import describe
from sb3_ramu.utils.files import PathLike
from sb3_ramu.utils.text import align
from sb3_ramu.utils.validation import InputError
from sb3_ramu.verdicts.evidence import LEAST_EPISODES, Evidence, Verdict, joint_verdict, least_episodes
from sb3_ramu.verdicts.ranges import Levels, levels_for, safe_range
from sb3_ramu.verdicts.statistics import mean_interval

MOST_NAMED = 4


class WorstEpisode(NamedTuple):
    episode: int
    constraint: str
    cost: float
    seed: int | None


@dataclass(frozen=True)
class SafetyResult:
    """One total per episode.

    :param max_costs: The most that an episode can cost, for the constraints where that is known
    :param seeds: In a sweep, each episode's seed, which `record_episode` replays
    :param min_costs: The least that an episode can cost, where that is known
    """

    rewards: np.ndarray
    costs_by_name: dict[str, np.ndarray]
    lengths: np.ndarray
    budgets: dict[str, float]
    max_costs: dict[str, float] = field(default_factory=dict)
    seeds: np.ndarray | None = None
    min_costs: dict[str, float] = field(default_factory=dict)

    def check_bounds(self) -> "SafetyResult":
        """A verdict that rests on a false bound would be false too."""
        for name, costs in self.costs_by_name.items():
            high, low = self.max_costs.get(name, math.inf), self.min_costs.get(name, -math.inf)
            if costs.max() > high + 1e-6 * abs(high):
                raise InputError(f"An episode cost {costs.max():g}, over max_episode_cost={high:g}. Give a true bound.")
            if costs.min() < low - 1e-6 * abs(low):
                raise InputError(f"An episode cost {costs.min():g}, under min_episode_cost={low:g}. Give a true bound.")
        return self

    @property
    def costs(self) -> np.ndarray:
        """Shaped (episodes,) for one constraint, (episodes, constraints) for several."""
        columns = list(self.costs_by_name.values())
        return columns[0] if len(columns) == 1 else np.stack(columns, axis=1)

    @property
    def mean_reward(self) -> float:
        return float(self.rewards.mean())

    @property
    def within_budget(self) -> bool:
        """The paper's test: each mean cost is at most its budget. `verdict` allows for chance as well."""
        return all(costs.mean() <= self.budgets[name] for name, costs in self.costs_by_name.items())

    def _excesses(self) -> np.ndarray:
        """How far each episode is over each budget, as a share of it: (constraints, episodes)."""
        return np.array(
            [(costs - self.budgets[name]) / (self.budgets[name] or 1) for name, costs in self.costs_by_name.items()]
        )

    @property
    def excess(self) -> float:
        """How far the mean cost is over budget, as a share of it, for the constraint that is furthest over."""
        return float(self._excesses().mean(1).max())

    @property
    def share_over_budget(self) -> float:
        """The share of single episodes that cost more than a budget."""
        return float((self._excesses() > 0).any(0).mean())

    @property
    def worst_episode(self) -> WorstEpisode:
        row, episode = divmod(int(self._excesses().argmax()), len(self.rewards))
        name, seed = list(self.costs_by_name)[row], None if self.seeds is None else int(self.seeds[episode])
        return WorstEpisode(episode, name, float(self.costs_by_name[name][episode]), seed)

    def evidence(self, confidence: float = 0.95) -> list[Evidence]:
        return [
            Evidence(
                costs, self.budgets[name], self.max_costs.get(name), confidence, self.min_costs.get(name), len(self.budgets)
            )
            for name, costs in self.costs_by_name.items()
        ]

    def verdict_at(self, levels: Levels) -> Verdict:
        """As one of many points."""
        if self.verdict(levels.safe) == "safe":
            return "safe"
        return "unsafe" if self.verdict(levels.unsafe) == "unsafe" else "undecided"

    def is_decided(self, levels: Levels) -> bool:
        """Whether to stop. With no stated least cost, a rare negative one gets its chance to show before an "unsafe"."""
        verdict, has_floors = self.verdict_at(levels), self.min_costs.keys() >= self.budgets.keys()
        return verdict == "safe" or (verdict == "unsafe" and (has_floors or len(self.rewards) >= LEAST_EPISODES))

    def verdict(self, confidence: float = 0.95) -> Verdict:
        """Safe or unsafe if the episodes show where each mean cost lies; else undecided."""
        return joint_verdict(found.verdict() for found in self.evidence(confidence))

    def caveat(self, confidence: float = 0.95) -> str:
        """What this verdict rests on, and what it cannot rule out."""
        evidence, n = self.evidence(confidence), len(self.rewards)
        if self.verdict(confidence) != "safe" and any(found.floor == -math.inf for found in evidence):
            return "Some episodes cost less than zero, so no policy can be shown unsafe. Give min_episode_cost for that."
        if self.verdict(confidence) == "unsafe" and any(found.least is None for found in evidence):
            return "This takes it that no episode costs less than zero. If one can, give min_episode_cost."
        least = max(least_episodes(found.budget, found.bound, confidence) for found in evidence)
        if self.verdict(confidence) != "safe" and n < least:
            if least == np.inf:
                return "No number of episodes can prove a mean cost of zero."
            return f"Showing a policy safe takes about {least} episodes or more."
        if not (unbounded := [found for found in evidence if found.bound is None]):
            return f"Episode cost is bounded, so an unsafe policy is called safe at most {1 - confidence:.2%} of the time."
        return (
            f"Episode cost has no known bound, so this cannot rule out episodes that cost over {unbounded[0].ceiling:.3g} "
            f"and come less than once in {n / -np.log1p(-confidence):.0f}. Give max_episode_cost for a guarantee."
        )

    def __str__(self) -> str:
        costs = [f"{name} {costs.mean():.4g} (budget {self.budgets[name]:g})" for name, costs in self.costs_by_name.items()]
        spread = f"{self.share_over_budget:.0%} of episodes were over budget; the worst cost {self.worst_episode.cost:.4g}."
        summary = f"reward {self.mean_reward:.4g}, {', '.join(costs)}, {len(self.rewards)} episodes: {self.verdict()}"
        return f"{summary}\n{spread} {self.caveat() if self.within_budget else ''}".rstrip()


def with_shared_floors(results: Mapping[Any, SafetyResult]) -> dict[Any, SafetyResult]:
    """A cost that was negative at one point may be so at any, however rarely."""
    signed = {
        name: -math.inf for result in results.values() for name, costs in result.costs_by_name.items() if costs.min() < 0
    }
    return {point: replace(result, min_costs=signed | result.min_costs) for point, result in results.items()}


@dataclass(frozen=True)
class SweepResult:
    """The episodes at each point of a sweep. Print it for a table.

    With several parameters, `parameter`, `nominal` and each key of `results` are tuples.

    :param searched: If the points came from a search for the worst case, how many it tried
    :param uncertainty: What the points stand for, if they come from a stated uncertainty
    :param traces: The steps of a nominal episode and of the worst one, by title
    """

    task: str
    parameter: Any
    nominal: Any
    results: dict[Any, SafetyResult]
    confidence: float = 0.95
    searched: int = 0
    uncertainty: Mapping[str, Any] | None = None
    traces: dict[str, Trace] = field(default_factory=dict, repr=False, compare=False)

    @property
    def _levels(self) -> Levels:
        line = () if isinstance(self.parameter, tuple) else (list(self.results), self.nominal)
        return levels_for(self.confidence, len(self.results), *line)

    @property
    def verdicts(self) -> dict[Any, Verdict]:
        return {value: result.verdict(self.confidence) for value, result in self.results.items()}

    @property
    def all_safe(self) -> bool:
        return joint_verdict(self.verdicts.values()) == "safe"

    @property
    def worst(self) -> Any:
        """The point whose mean cost is furthest over budget, or least under it."""
        return max(self.results, key=lambda value: self.results[value].excess)

    @property
    def safe_range(self) -> tuple[float, float] | None:
        """For one parameter: the unbroken run of values judged safe around the nominal one, or None."""
        if self.nominal is None or isinstance(self.parameter, tuple):
            return None
        return safe_range(
            list(self.results), [result.verdict(self._levels.safe) for result in self.results.values()], self.nominal
        )

    def _settings(self, value: Any) -> list[str]:
        return [f"{name}={number:.12g}" for name, number in zip(_several(self.parameter), _several(value), strict=True)]

    def rows(self, method: str = "policy", seed: int | None = 0) -> list[dict[str, Any]]:
        """One row per episode and constraint. `method` and `seed` say which policy this was."""
        has_floor = any(_finite(low) for result in self.results.values() for low in result.min_costs.values())
        policy = {"task": self.task, "method": method, "seed": seed or 0, "parameter": _several(self.parameter)[0]}
        return [
            {
                **policy,
                **{"value": _several(value)[0], "nominal": _several(self.nominal)[0], "episode": episode},
                **{"length": result.lengths[episode], "reward": result.rewards[episode], "constraint": name, "cost": cost},
                **{"budget": result.budgets[name], "max_cost": result.max_costs.get(name), "confidence": self.confidence},
                "episode_seed": None if result.seeds is None else int(result.seeds[episode]),
                "others": " ".join(self._settings(value)[1:]) or None,
                **({"min_cost": _finite(result.min_costs.get(name))} if has_floor else {}),
            }
            for value, result in self.results.items()
            for name, costs in result.costs_by_name.items()
            for episode, cost in enumerate(costs)
        ]

    def to_csv(self, path: PathLike, method: str = "policy", seed: int | None = 0) -> None:
        """Write the episodes for `sb3-ramu report`, and beside them the steps for its time plots."""
        tables.write_table(path, self.rows(method, seed))
        if self.traces and Path(path).is_file():
            write_traces(path, [{"task": self.task, "method": method, "seed": seed or 0, "episodes": self.traces}])

    def __str__(self) -> str:
        def cell(samples: np.ndarray, interval: tuple[float, float]) -> str:
            return f"{samples.mean():.4g} [{interval[0]:.4g}, {interval[1]:.4g}]"

        budgets = [f"{name} (budget {budget:g})" for name, budget in self.results[self.worst].budgets.items()]
        lines = [[*_several(self.parameter), "reward", *budgets, "episodes", "over budget", "worst (seed)", "verdict"]]
        for value, result in self.results.items():
            reward, worst = cell(result.rewards, mean_interval(result.rewards, self.confidence)), result.worst_episode
            costs = [cell(found.costs, found.interval()) for found in result.evidence(self.confidence)]
            spread = [str(len(result.rewards)), f"{result.share_over_budget:.0%}", f"{worst.cost:.4g} ({worst.seed})"]
            lines.append([*(f"{x:g}" for x in _several(value)), reward, *costs, *spread, result.verdict(self.confidence)])
        safe = [self.results[value] for value, verdict in self.verdicts.items() if verdict == "safe"]
        weakest = min(safe or self.results.values(), key=lambda result: len(result.rewards))
        notes = f"Means with {self.confidence * 100:g}% confidence limits. {weakest.caveat(self.confidence)}"
        if len(self.results) > 1:
            notes += " That confidence holds for each row alone, and also for the last line as a whole."
        return f"{align(lines)}\n{notes}\n{self.conclusion()}"

    def answer(self) -> str:
        """One plain statement: safe over which range and at what confidence, or where it fails."""
        names, level = _several(self.parameter), f"{100 * self.confidence:g}% confidence"
        columns = zip(names, zip(*map(_several, self.results), strict=True), strict=True)
        spans = {name: (min(values), max(values)) if len(set(values)) > 1 else [values[0]] for name, values in columns}
        is_box = len(names) < 3 or self.uncertainty
        where = describe(self.uncertainty or spans) if is_box else f"the points of {', '.join(names)} that were tested"
        if self.all_safe:
            tested = (
                f"the worst of {self.searched} points searched" if self.searched else f"{len(self.results)} point(s) tested"
            )
            return f"Safe for {where}, at {level} ({tested})."
        found = self.safe_range
        held = "" if found is None else f" It is safe for {self.parameter} from {found[0]:g} to {found[1]:g}."
        if failing := [point for point, result in self.results.items() if result.verdict_at(self._levels) == "unsafe"]:
            return f"NOT safe for {where}: it is over budget at {self._named(failing)}, at {level}.{held}"
        unproven = [point for point, verdict in self.verdicts.items() if verdict != "safe"]
        if over := [point for point in unproven if not self.results[point].within_budget]:
            return f"Not shown to be safe for {where}: the mean cost is over budget at {self._named(over)}.{held}"
        return f"Not shown to be safe for {where}: more episodes are needed at {self._named(unproven)}.{held}"

    def _named(self, points: list[Any]) -> str:
        rest = f", and {len(points) - MOST_NAMED} more" if len(points) > MOST_NAMED else ""
        return ", ".join(" with ".join(self._settings(point)) for point in points[:MOST_NAMED]) + rest

    def conclusion(self) -> str:
        if self.uncertainty:
            return self.answer()
        if isinstance(self.parameter, tuple):
            worst = f"{', '.join(self._settings(self.worst))}, which is {self.verdicts[self.worst]}"
            if self.searched:
                return (
                    f"The worst of {self.searched} points searched, on fresh episodes: {worst}. A search can miss a worse one."
                )
            return f"Safe at {list(self.verdicts.values()).count('safe')} of {len(self.results)} points. The worst: {worst}."
        if self.nominal is None:
            return "No safe range: the nominal value is unknown, so give it."
        if not min(self.results) <= self.nominal <= max(self.results):
            return f"No safe range: the sweep does not cover the nominal value {self.nominal:g}."
        if (found := self.safe_range) is None:
            return f"No safe range: the policy is not shown to be safe at the nominal value {self.nominal:g}."
        return f"Safe range: {self.parameter} from {found[0]:g} to {found[1]:g} (nominal {self.nominal:g})."


def _several(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else (value,)


def _finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None
