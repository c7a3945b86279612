"""What `sweep` returns, as text and as a table of episodes."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from sb3_ramu.common.utils.files import PathLike
from sb3_ramu.common.utils.text import align, plain
from sb3_ramu.evaluation.judged import JudgedPoints, as_tuple
from sb3_ramu.evaluation.presenting import tables
from sb3_ramu.evaluation.stating import statement_of
from sb3_ramu.evaluation.traces import Trace, write_traces
from sb3_ramu.evaluation.verdicts.frontier import Frontier
from sb3_ramu.evaluation.verdicts.safety_result import SafetyResult
from sb3_ramu.evaluation.verdicts.statement import Statement
from sb3_ramu.evaluation.verdicts.statistics import Interval, mean_interval
from sb3_ramu.plant.uncertainty.ranges import as_text, shown, shown_name


@dataclass(frozen=True)
class SweepResult(JudgedPoints):
    """Print it for a table and the verdict.

    :param traces: The steps of a nominal episode and of the worst ones, by title
    :param frontier: The model's own, for the report
    :param observed: The least and the greatest value of each number of an observation
    """

    traces: dict[str, Trace] = field(default_factory=dict, repr=False, compare=False)
    frontier: Frontier = field(default_factory=Frontier, repr=False, compare=False)
    observed: np.ndarray | None = field(default=None, repr=False, compare=False)

    @property
    def statement(self) -> Statement:
        """The verdict, with its budget, its assumptions and its doubts."""
        return statement_of(self)

    def answer(self) -> str:
        """The statement as text."""
        return str(self.statement)

    def __str__(self) -> str:
        first = self.first_result
        costs = [
            f"{name} (budget {budget:g})" if first.is_budget_stated else name
            for name, budget in first.budgets.items()
        ]
        if len(costs) == 1:
            worsts = ["worst (seed)"]
        else:
            worsts = [f"worst {name} (seed)" for name in first.budgets]
        lines = [
            [
                *map(shown_name, as_tuple(self.parameter)),
                "reward",
                *costs,
                "episodes",
                "over budget",
                *worsts,
                "verdict",
            ]
        ]
        lines += [
            [*map(shown, as_tuple(point)), *self._cells(result)]
            for point, result in self.results.items()
        ]
        notes = f"Means with {self.confidence * 100:g}% confidence limits."
        if self.searched:
            notes += f" A search of {self.searched} points chose some of the rows, which were then judged on fresh episodes."
        if len(self.results) > 1:
            notes += " That confidence holds for each row alone, and also for the verdict below as a whole."
        return f"{align(lines)}\n{notes}\n\n{self.statement}"

    def _cells(self, result: SafetyResult) -> list[str]:
        worsts = [result.of_constraint(name).worst_episode for name in result.budgets]
        return [
            _with_interval(result.rewards, mean_interval(result.rewards, self.confidence)),
            *(
                _with_interval(evidence.costs, evidence.interval())
                for evidence in result.evidence(self.confidence)
            ),
            str(len(result.rewards)),
            f"{result.share_over_budget:.0%}" if result.is_budget_stated else "n/a",
            *(f"{worst.cost:.4g} ({worst.seed})" for worst in worsts),
            result.verdict(self.confidence),
        ]

    def to_csv(self, path: PathLike, method: str = "policy", seed: int | None = 0) -> None:
        """Write the episodes for `sb3-ramu report`, and beside them the draws and the steps for its time plots."""
        tables.write_table(path, self.rows(method, seed))
        if self.traces and Path(path).is_file():
            write_traces(path, [self.details(method, seed)])

    def rows(self, method: str = "policy", seed: int | None = 0) -> list[dict[str, Any]]:
        """One row per episode and constraint. `method` and `seed` say which policy this was."""
        first, *others = as_tuple(self.parameter)
        firsts = dict.fromkeys(as_tuple(point)[0] for point in self.results)
        labels = [value for value in firsts if isinstance(value, str)]
        rows = []
        for point, result in self.results.items():
            value, *other_values = as_tuple(point)
            others_text = tables.others_text(dict(zip(others, other_values, strict=True)))
            for name, costs in result.costs_by_name.items():
                optional = {"label": value if labels else None} | self._basis(result, name)
                optional = {column: cell for column, cell in optional.items() if cell is not None}
                for episode, cost in enumerate(costs):
                    episode_seed = None if result.seeds is None else int(result.seeds[episode])
                    row = {
                        "task": self.task,
                        "method": method,
                        "seed": seed or 0,
                        "parameter": first,
                        "value": labels.index(value) if labels else value,
                        "nominal": None if labels else as_tuple(self.nominal)[0],
                        "episode": episode,
                        "length": result.lengths[episode],
                        "reward": result.rewards[episode],
                        "constraint": name,
                        "cost": cost,
                        "budget": result.budgets[name],
                        "max_cost": result.max_costs.get(name),
                        "confidence": self.confidence,
                        "episode_seed": episode_seed,
                        "others": others_text or None,
                    }
                    rows.append(row | optional)
        return rows

    def _basis(self, result: SafetyResult, constraint: str) -> dict[str, Any]:
        """It is in every row, so that no part of a table says more than the sweep did."""
        floor = result.min_costs.get(constraint, -math.inf)
        return {
            "min_cost": floor if math.isfinite(floor) else None,
            "budget_stated": None if result.is_budget_stated else 0,
            "assumptions": tables.sentences_text(result.assumptions),
            "doubts": tables.sentences_text(result.doubts),
            "range_doubts": tables.sentences_text(self.range_doubts),
        }

    def details(self, method: str, seed: int | None = 0) -> dict[str, Any]:
        """What the table of episodes leaves out, as plain data."""
        sweep = {
            "parameter": as_tuple(self.parameter),
            "uncertainty": as_text(self.uncertainty),
            "searched": self.searched,
            "frontier": self.frontier,
            "draws": self.draws and self.draws.as_plain_data(),
        }
        return {
            "task": self.task,
            "method": method,
            "seed": seed or 0,
            "episodes": self.traces,
            "sweep": sweep,
        }


def _with_interval(samples: np.ndarray, interval: Interval) -> str:
    return "{} [{}, {}]".format(*(plain(value, 4) for value in (samples.mean(), *interval)))
