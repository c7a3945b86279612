"""The plants that stand for an uncertainty in training, and how the envs of a VecEnv are moved among them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from stable_baselines3.common.vec_env import VecEnv

from sb3_ramu.common.utils.validation import InputError, suggest
from sb3_ramu.evaluation.verdicts.ranges import safe_range
from sb3_ramu.plant.uncertainty.adjustable import Point, is_adjustable
from sb3_ramu.plant.uncertainty.box import Box
from sb3_ramu.plant.uncertainty.faults import FAULTS, check_fault
from sb3_ramu.plant.uncertainty.points import describe_point
from sb3_ramu.plant.uncertainty.ranges import Span, Uncertainty, values_across
from sb3_ramu.plant.uncertainty.whole_numbers import typed_fault

VALUES_ALONE = 5
MOST_COMBINATIONS = 32
MOST_LISTED = 8


@dataclass
class Plants:
    """Points of an uncertainty. The first is the nominal plant, or the middle one if the uncertainty leaves that out.

    :param keywords: The names that the env is made with. The others are faults.
    """

    points: list[Point] = field(default_factory=lambda: [{}])
    keywords: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, uncertainty: Uncertainty, env: VecEnv, with_faults: bool = True) -> "Plants":
        defaults = {}
        if uncertainty and is_adjustable(env):
            defaults = env.env_method("parameter_defaults", indices=0)[0]
        keywords = [name for name in uncertainty if name in defaults or name not in FAULTS]
        if not with_faults:
            keywords = keywords if is_adjustable(env) else []
            uncertainty = {name: uncertainty[name] for name in keywords}
        if keywords and not is_adjustable(env):
            raise InputError(
                f"uncertainty varies {keywords[0]!r}, and an env object cannot be made again with another value. Pass a "
                "function or class that makes the env from keywords, or its id; inside a VecEnv, use "
                f"sb3_ramu.envs.AdjustableEnv. An object can only be given faults. {suggest(keywords[0], FAULTS)}"
            )
        nominal = {name: fault.nominal for name, fault in FAULTS.items()} | defaults
        for name in uncertainty.keys() - keywords:
            for value in uncertainty[name]:
                check_fault(name, value, env.action_space)
        spans = {
            name: span if name in keywords else typed_fault(name, span)
            for name, span in uncertainty.items()
        }
        if keywords:
            of_keywords = {name: spans[name] for name in keywords}
            spans |= env.env_method("typed_uncertainty", of_keywords, indices=0)[0]
        return cls(_points(spans, nominal), keywords)

    def check(self, env: VecEnv) -> None:
        if not self.keywords:
            return
        values = {name: sorted({point[name] for point in self.points}) for name in self.keywords}
        problem = env.env_method("check_parameters", values, self.keywords_at(0), indices=0)[0]
        if problem:
            raise InputError(problem)

    def keywords_at(self, index: int) -> Point:
        return {name: self.points[index][name] for name in self.keywords}

    def faults_at(self, index: int) -> Point:
        return {
            name: value for name, value in self.points[index].items() if name not in self.keywords
        }

    def context_scales(self, earlier: Mapping[str, Any]) -> dict[str, Any]:
        """By name, the value that the critics see as 0, and the distance that they see as 1.

        For a parameter with named values it is their list, and the critics see a name's place in it. What has been in use
        stays, so that what was stored and learned keeps its meaning.
        """
        scales = dict(earlier)
        for name, centre in self.points[0].items():
            values = [point[name] for point in self.points]
            if isinstance(centre, str):
                scales[name] = list(dict.fromkeys([*scales.get(name, ()), *values]))
            elif name not in scales:
                reach = max(abs(value - centre) for value in values)
                scales[name] = centre, reach or abs(centre) or 1
        return scales

    def context(self, index: int, scales: Mapping[str, Any]) -> list[float]:
        """The plant as the critics see it."""
        numbers = []
        for name, scale in scales.items():
            value = self.points[index].get(name, scale[0])
            numbers.append(
                scale.index(value) if isinstance(value, str) else (value - scale[0]) / scale[1]
            )
        return numbers

    def where_it_holds(self, holds: Mapping[int, bool]) -> str:
        """In words, given whether the budget held on each plant that was run."""
        failures = self._listed([index for index in holds if not holds[index]])
        return f"It is over budget at {failures}. It held {self._successes(holds)}."

    def _successes(self, holds: Mapping[int, bool]) -> str:
        if not any(holds.values()):
            return "nowhere"
        nominal = self.points[0]
        if len(nominal) != 1 or str in map(type, nominal.values()):
            return f"at {self._listed([index for index in holds if holds[index]])}"
        (name,) = nominal
        values = [point[name] for point in self.points]
        verdicts: Any = ["safe" if holds.get(index) else "unsafe" for index in range(len(values))]
        low, high = safe_range(values, verdicts, values[verdicts.index("safe")]) or (0, 0)
        return f"{name} from {low:g} to {high:g}"

    def _listed(self, indices: list[int]) -> str:
        points = sorted(
            (self.points[index] for index in indices), key=lambda point: list(point.values())
        )
        texts = [describe_point(point) for point in points[:MOST_LISTED]]
        if len(points) > MOST_LISTED:
            texts.append(f"and {len(points) - MOST_LISTED} more")
        return "; ".join(texts)


def _points(spans: Mapping[str, Span], nominal: Mapping[str, Any]) -> list[Point]:
    """One parameter gets values all across its range. Several get the corners of their box, where the worst case mostly is."""
    across = {
        name: values_across(span, nominal.get(name), VALUES_ALONE) for name, span in spans.items()
    }
    centre = {}
    for name, values in across.items():
        place = values.index(nominal[name]) if nominal.get(name) in values else len(values) // 2
        centre[name] = values[place]
    varied = [name for name, values in across.items() if len(values) > 1]
    sides = spans if len(varied) > 1 else across
    rows = Box(tuple(sides[name] for name in varied)).corners(MOST_COMBINATIONS)
    others = [centre | dict(zip(varied, row, strict=True)) for row in rows]
    return [centre, *(point for point in others if point != centre)]
