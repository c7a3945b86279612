"""The episodes of a sweep, at each point and on drawn plants, and the verdicts that follow from them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from sb3_ramu.evaluation.verdicts.draws import Chance, Draws
from sb3_ramu.evaluation.verdicts.evidence import Verdict, joint_verdict
from sb3_ramu.evaluation.verdicts.ranges import Levels, levels_for, safe_range
from sb3_ramu.evaluation.verdicts.safety_result import SafetyResult
from sb3_ramu.evaluation.verdicts.statement import cost_name
from sb3_ramu.plant.uncertainty.ranges import NOMINAL, Span, describe_setting, shown

SelfJudged = TypeVar("SelfJudged", bound="JudgedPoints")

INTERRUPTED = "The sweep was interrupted, so some plants were not judged."
DRAWS_OVER_BUDGET = "The plants drawn from the range are over budget on average."


@dataclass(frozen=True)
class JudgedPoints:
    """With several parameters, `parameter`, `nominal` and each key of `results` are tuples.

    :param searched: How many points a search for the worst case tried
    :param uncertainty: What the points stand for, if they come from a stated uncertainty
    :param draws: The episodes on plants drawn at random
    :param range_doubts: Each rules out "safe" for the range as a whole, though not for a single point
    """

    task: str
    parameter: Any
    nominal: Any
    results: dict[Any, SafetyResult]
    confidence: float = 0.95
    searched: int = 0
    uncertainty: Mapping[str, Any] | None = None
    draws: Draws | None = field(default=None, repr=False)
    range_doubts: tuple[str, ...] = ()

    def with_draws(self: SelfJudged, draws: Draws) -> SelfJudged:
        """And with the doubts that they raise."""
        doubts = []
        for index, (name, costs) in enumerate(draws.result.costs_by_name.items()):
            assumed = max(result.evidence()[index].ceiling for result in self.results.values())
            if costs.max() > assumed and name not in self.first_result.max_costs:
                doubts.append(
                    f"A drawn episode had a {cost_name(name)} of {costs.max():.3g}, and the test assumed that none has over "
                    f"{assumed:.3g}. Give max_episode_cost."
                )
        results = {point: result.with_doubts(*doubts) for point, result in self.results.items()}
        judged = replace(self, results=results, draws=draws)
        is_over_budget = self.first_result.is_budget_stated and not draws.result.within_budget
        return judged.with_range_doubt(DRAWS_OVER_BUDGET) if is_over_budget else judged

    def with_range_doubt(self: SelfJudged, doubt: str) -> SelfJudged:
        return replace(self, range_doubts=tuple(dict.fromkeys([*self.range_doubts, doubt])))

    @property
    def first_result(self) -> SafetyResult:
        """For what all the points share, such as their budgets."""
        return next(iter(self.results.values()))

    @property
    def doubts(self) -> tuple[str, ...]:
        of_points = [doubt for result in self.results.values() for doubt in result.doubts]
        return tuple(dict.fromkeys([*of_points, *self.range_doubts]))

    @property
    def is_interrupted(self) -> bool:
        """Ctrl-C stopped the sweep, and this is what had finished."""
        return INTERRUPTED in self.range_doubts

    @property
    def is_line(self) -> bool:
        """Whether it has one parameter, whose values are numbers."""
        return not isinstance(self.parameter, tuple) and not isinstance(
            next(iter(self.results)), str
        )

    @property
    def levels(self) -> Levels:
        if self.is_line:
            return levels_for(self.confidence, len(self.results), list(self.results), self.nominal)
        return levels_for(self.confidence, len(self.results))

    @property
    def spans(self) -> dict[str, Span]:
        """The uncertainty, or else each parameter's least and greatest value. Two values, or names, are a list."""
        if self.uncertainty:
            return dict(self.uncertainty)
        spans: dict[str, Span] = {}
        for index, name in enumerate(as_tuple(self.parameter)):
            values = list(dict.fromkeys(as_tuple(point)[index] for point in self.results))
            is_list = len(values) < 3 or isinstance(values[0], str)
            spans[name] = values if is_list else (float(min(values)), float(max(values)))
        return spans

    @property
    def violation_probability(self) -> dict[str, Chance]:
        """By constraint: the share of the drawn episodes that had any cost, and an upper limit on that chance."""
        return {} if self.draws is None else self.draws.violation_probability(self.confidence)

    @property
    def verdicts(self) -> dict[Any, Verdict]:
        return {point: result.verdict(self.confidence) for point, result in self.results.items()}

    @property
    def all_safe(self) -> bool:
        """Whether every point is shown to be safe, and nothing speaks against it."""
        return joint_verdict(self.verdicts.values()) == "safe" and not self.doubts

    @property
    def unsafe_points(self) -> list[Any]:
        """They share the chance of a false alarm."""
        return [
            point
            for point, result in self.results.items()
            if result.verdict_at(self.levels) == "unsafe"
        ]

    @property
    def verdict(self) -> Verdict:
        """On the sweep as a whole."""
        if self.all_safe:
            return "safe"
        return "unsafe" if self.unsafe_points else "undecided"

    @property
    def worst(self) -> Any:
        """The point whose mean cost is furthest over budget, or least under it."""
        return max(self.results, key=lambda point: self.results[point].excess)

    @property
    def safe_range(self) -> tuple[float, float] | None:
        """For one parameter: the unbroken run of values judged safe around the nominal one, or None."""
        if self.nominal is None or not self.is_line or self.is_interrupted:
            return None
        verdicts = [result.verdict(self.levels.safe) for result in self.results.values()]
        # It fails somewhere between them.
        if self.range_doubts and joint_verdict(verdicts) == "safe":
            return None
        return safe_range(list(self.results), verdicts, self.nominal)

    def of_constraint(self: SelfJudged, name: str) -> SelfJudged:
        """The same sweep, as if that were its only constraint."""
        draws = self.draws and replace(self.draws, result=self.draws.result.of_constraint(name))
        results = {point: result.of_constraint(name) for point, result in self.results.items()}
        return replace(self, results=results, draws=draws)

    def settings(self, point: Any) -> list[str]:
        return [
            "the nominal plant" if name == NOMINAL else describe_setting(name, shown(value, 12))
            for name, value in zip(as_tuple(self.parameter), as_tuple(point), strict=True)
        ]


def as_tuple(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else (value,)
