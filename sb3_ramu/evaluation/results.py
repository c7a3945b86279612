"""What a sweep found: the episodes at each point, those on drawn plants, and their verdicts."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from sb3_ramu.evaluation import sentences
from sb3_ramu.evaluation.presenting import tables
from sb3_ramu.evaluation.running.traces import Trace, write_traces
from sb3_ramu.uncertainty.ranges import NOMINAL, Span, as_text, shown
from sb3_ramu.utils.files import PathLike
from sb3_ramu.utils.text import align
from sb3_ramu.verdicts.draws import Chance, Draws
from sb3_ramu.verdicts.episodes import SafetyResult
from sb3_ramu.verdicts.evidence import Verdict, joint_verdict
from sb3_ramu.verdicts.frontier import Frontier
from sb3_ramu.verdicts.ranges import Levels, levels_for, safe_range
from sb3_ramu.verdicts.statistics import mean_interval


@dataclass(frozen=True)
class SweepResult:
    """The episodes at each point of a sweep. Print it for a table.

    With several parameters, `parameter`, `nominal` and each key of `results` are tuples.

    :param searched: How many points a search for the worst case tried
    :param uncertainty: What the points stand for, if they come from a stated uncertainty
    :param traces: The steps of a nominal episode and of the worst one, by title
    :param draws: The episodes on plants drawn at random
    :param draws_are_first_episodes: Each had a new env, though this env's episodes may depend on those before
    :param is_interrupted: Ctrl-C stopped the sweep, and this is what had finished
    :param frontier: The model's own, for the report
    :param observed: The least and the greatest value of each number of an observation
    :param caveats: What the plant says of any verdict on it. Any but the first rules out "safe"
    """

    task: str
    parameter: Any
    nominal: Any
    results: dict[Any, SafetyResult]
    confidence: float = 0.95
    searched: int = 0
    uncertainty: Mapping[str, Any] | None = None
    traces: dict[str, Trace] = field(default_factory=dict, repr=False, compare=False)
    draws: Draws | None = field(default=None, repr=False)
    draws_are_first_episodes: bool = False
    is_interrupted: bool = False
    frontier: Frontier = field(default_factory=Frontier, repr=False, compare=False)
    observed: np.ndarray | None = field(default=None, repr=False, compare=False)
    caveats: tuple[str, ...] = ()

    @property
    def _is_line(self) -> bool:
        return not isinstance(self.parameter, tuple) and not isinstance(next(iter(self.results)), str)

    @property
    def levels(self) -> Levels:
        return levels_for(self.confidence, len(self.results), *(list(self.results), self.nominal) if self._is_line else ())

    @property
    def spans(self) -> dict[str, Span]:
        """The uncertainty, or else each parameter's least and greatest value. Two values, or names, are a list."""
        columns = zip(_several(self.parameter), zip(*map(_several, self.results), strict=True), strict=True)
        tested = {name: list(dict.fromkeys(values)) for name, values in columns}
        is_list = {name: len(values) < 3 or isinstance(values[0], str) for name, values in tested.items()}
        return dict(
            self.uncertainty or {name: x if is_list[name] else (float(min(x)), float(max(x))) for name, x in tested.items()}
        )

    @property
    def violation_probability(self) -> dict[str, Chance]:
        """By constraint: the share of the drawn episodes that had any cost, and an upper limit on that chance."""
        return {} if self.draws is None else self.draws.violation_probability(self.confidence)

    @property
    def verdicts(self) -> dict[Any, Verdict]:
        return {value: result.verdict(self.confidence) for value, result in self.results.items()}

    @property
    def all_safe(self) -> bool:
        """Whether every point is shown to be safe, and the drawn plants do not speak against it."""
        is_doubted = self.is_interrupted or (self.draws is not None and not self.draws.result.within_budget)
        return joint_verdict(self.verdicts.values()) == "safe" and not is_doubted and not self.caveats[1:]

    @property
    def verdict(self) -> Verdict:
        """On the sweep as a whole."""
        is_unsafe = any(result.verdict_at(self.levels) == "unsafe" for result in self.results.values())
        return "safe" if self.all_safe else "unsafe" if is_unsafe else "undecided"

    @property
    def worst(self) -> Any:
        """The point whose mean cost is furthest over budget, or least under it."""
        return max(self.results, key=lambda value: self.results[value].excess)

    @property
    def safe_range(self) -> tuple[float, float] | None:
        """For one parameter: the unbroken run of values judged safe around the nominal one, or None."""
        if self.nominal is None or not self._is_line or self.is_interrupted or self.caveats[1:]:
            return None
        return safe_range(
            list(self.results), [result.verdict(self.levels.safe) for result in self.results.values()], self.nominal
        )

    def of_constraint(self, name: str) -> "SweepResult":
        """The same sweep, as if that were its only constraint."""
        draws = self.draws and replace(self.draws, result=self.draws.result.of_constraint(name))
        return replace(self, results={point: one.of_constraint(name) for point, one in self.results.items()}, draws=draws)

    def settings(self, value: Any) -> list[str]:
        return [
            "the nominal plant" if name == NOMINAL else f"{name}={shown(number, 12)}"
            for name, number in zip(_several(self.parameter), _several(value), strict=True)
        ]

    def rows(self, method: str = "policy", seed: int | None = 0) -> list[dict[str, Any]]:
        """One row per episode and constraint. `method` and `seed` say which policy this was."""
        has_floor = any(_finite(low) for result in self.results.values() for low in result.min_costs.values())
        labels = [value for value in dict.fromkeys(_several(point)[0] for point in self.results) if isinstance(value, str)]
        nominal = None if labels else _several(self.nominal)[0]
        policy = {"task": self.task, "method": method, "seed": seed or 0, "parameter": _several(self.parameter)[0]}
        return [
            {
                **policy,
                **{
                    "value": labels.index(_several(value)[0]) if labels else _several(value)[0],
                    "nominal": nominal,
                    "episode": episode,
                },
                **({"label": _several(value)[0]} if labels else {}),
                **{"length": result.lengths[episode], "reward": result.rewards[episode], "constraint": name, "cost": cost},
                **{"budget": result.budgets[name], "max_cost": result.max_costs.get(name), "confidence": self.confidence},
                "episode_seed": None if result.seeds is None else int(result.seeds[episode]),
                "others": tables.others_text(dict(zip(_several(self.parameter)[1:], _several(value)[1:], strict=True)))
                or None,
                **({"min_cost": _finite(result.min_costs.get(name))} if has_floor else {}),
            }
            for value, result in self.results.items()
            for name, costs in result.costs_by_name.items()
            for episode, cost in enumerate(costs)
        ]

    def to_csv(self, path: PathLike, method: str = "policy", seed: int | None = 0) -> None:
        """Write the episodes for `sb3-ramu report`, and beside them the draws and the steps for its time plots."""
        tables.write_table(path, self.rows(method, seed))
        if self.traces and Path(path).is_file():
            write_traces(path, [self.details(method, seed)])

    def details(self, method: str, seed: int | None = 0) -> dict[str, Any]:
        """What the table of episodes leaves out, as plain data."""
        sweep = {name: getattr(self, name) for name in ("searched", "draws_are_first_episodes", "is_interrupted", "frontier")}
        sweep |= {"parameter": _several(self.parameter), "uncertainty": as_text(self.uncertainty)}
        sweep["caveats"] = self.caveats
        sweep["draws"] = self.draws and self.draws.as_plain_data()
        return {"task": self.task, "method": method, "seed": seed or 0, "episodes": self.traces, "sweep": sweep}

    def __str__(self) -> str:
        def cell(samples: np.ndarray, interval: tuple[float, float]) -> str:
            return f"{samples.mean():.4g} [{interval[0]:.4g}, {interval[1]:.4g}]"

        budgets = [f"{name} (budget {budget:g})" for name, budget in self.results[self.worst].budgets.items()]
        lines = [[*_several(self.parameter), "reward", *budgets, "episodes", "over budget", "worst (seed)", "verdict"]]
        for value, result in self.results.items():
            reward, worst = cell(result.rewards, mean_interval(result.rewards, self.confidence)), result.worst_episode
            costs = [cell(found.costs, found.interval()) for found in result.evidence(self.confidence)]
            spread = [str(len(result.rewards)), f"{result.share_over_budget:.0%}", f"{worst.cost:.4g} ({worst.seed})"]
            lines.append([*map(shown, _several(value)), reward, *costs, *spread, result.verdict(self.confidence)])
        safe = [self.results[value] for value, verdict in self.verdicts.items() if verdict == "safe"]
        weakest = min(safe or self.results.values(), key=lambda result: len(result.rewards))
        notes = f"Means with {self.confidence * 100:g}% confidence limits. {weakest.caveat(self.confidence)}"
        if self.searched:
            notes += f" A search of {self.searched} points chose some of the rows, which were then judged on fresh episodes."
        if len(self.results) > 1:
            notes += " That confidence holds for each row alone, and also for the last line as a whole."
        return f"{align(lines)}\n{notes}\n{self.conclusion()}"

    def answer(self) -> str:
        """In plain words: where it is safe and at what confidence, or where it fails; and the chance of any cost."""
        return sentences.answer(self)

    def conclusion(self) -> str:
        if (
            self.uncertainty
            or self.caveats
            or self.is_interrupted
            or self.searched
            or not (self._is_line or isinstance(self.parameter, tuple))
        ):
            return self.answer()
        return f"{self._summary()} {sentences.of_draws(self)}".rstrip()

    def _summary(self) -> str:
        if isinstance(self.parameter, tuple):
            worst = f"{', '.join(self.settings(self.worst))}, which is {self.verdicts[self.worst]}"
            return f"Safe at {list(self.verdicts.values()).count('safe')} of {len(self.results)} points. The worst: {worst}."
        if self.nominal is None:
            return "No safe range: the nominal value is unknown, so give it."
        if not min(self.results) <= self.nominal <= max(self.results):
            return f"No safe range: the sweep does not cover the nominal value {self.nominal:g}."
        if (found := self.safe_range) is None:
            return f"No safe range: the policy is not shown to be safe at the nominal value {self.nominal:g}."
        untested = " Values between those in the table were not tested." * (self.draws is None and found[0] < found[1])
        return f"Safe range: {self.parameter} from {found[0]:g} to {found[1]:g} (nominal {self.nominal:g}).{untested}"


def _several(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else (value,)


def _finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None
