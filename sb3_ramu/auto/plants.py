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

VALUES_ALONE, MOST_COMBINATIONS, MOST_LISTED = 5, 32, 8


@dataclass
class Plants:
    """Points of an uncertainty. The first is the nominal plant, or the middle one if the uncertainty leaves that out.

    :param keywords: The names that the env is made with. The others are faults.
    """

    points: list[Point] = field(default_factory=lambda: [{}])
    keywords: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, uncertainty: Uncertainty, env: VecEnv, with_faults: bool = True) -> "Plants":
        own = env.env_method("parameter_defaults", indices=0)[0] if uncertainty and is_adjustable(env) else {}
        keywords = [name for name in uncertainty if name in own or name not in FAULTS]
        if not with_faults:
            keywords = keywords if is_adjustable(env) else []
            uncertainty = {name: uncertainty[name] for name in keywords}
        if keywords and not is_adjustable(env):
            raise InputError(
                f"uncertainty varies {keywords[0]!r}, and an env object cannot be made again with another value. Pass a "
                "function or class that makes the env from keywords, or its id; inside a VecEnv, use "
                f"sb3_ramu.envs.AdjustableEnv. An object can only be given faults. {suggest(keywords[0], FAULTS)}"
            )
        nominal = {name: fault.nominal for name, fault in FAULTS.items()} | own
        for name in uncertainty.keys() - keywords:
            for value in uncertainty[name]:
                check_fault(name, value, env.action_space)
        spans = {name: span if name in keywords else typed_fault(name, span) for name, span in uncertainty.items()}
        if keywords:
            spans |= env.env_method("typed_uncertainty", {name: spans[name] for name in keywords}, indices=0)[0]
        return cls(_points(spans, nominal), keywords)

    def check(self, env: VecEnv) -> None:
        values = {name: sorted({point[name] for point in self.points}) for name in self.keywords}
        if values and (problem := env.env_method("check_parameters", values, self.keywords_at(0), indices=0)[0]):
            raise InputError(problem)

    def keywords_at(self, index: int) -> Point:
        return {name: self.points[index][name] for name in self.keywords}

    def faults_at(self, index: int) -> Point:
        return {name: value for name, value in self.points[index].items() if name not in self.keywords}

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
                scales[name] = centre, max(abs(value - centre) for value in values) or abs(centre) or 1
        return scales

    def context(self, index: int, scales: Mapping[str, Any]) -> list[float]:
        values = [(self.points[index].get(name, scale[0]), scale) for name, scale in scales.items()]
        return [scale.index(value) if isinstance(value, str) else (value - scale[0]) / scale[1] for value, scale in values]

    def where_it_holds(self, holds: Mapping[int, bool]) -> str:
        """In words, given whether the budget held on each plant that was run."""

        def listed(wanted: bool) -> str:
            points = sorted((self.points[index] for index in holds if holds[index] == wanted), key=lambda x: [*x.values()])
            texts = list(map(describe_point, points))
            return "; ".join(texts[:MOST_LISTED]) + f"; and {len(texts) - MOST_LISTED} more" * (len(texts) > MOST_LISTED)

        held = f"It held at {listed(True)}." if any(holds.values()) else "It held nowhere."
        if len(self.points[0]) == 1 and str not in map(type, self.points[0].values()) and any(holds.values()):
            (name,) = self.points[0]
            values = [point[name] for point in self.points]
            verdicts: Any = ["safe" if holds.get(index) else "unsafe" for index in range(len(values))]
            low, high = safe_range(values, verdicts, values[verdicts.index("safe")]) or (0, 0)
            held = f"It held {name} from {low:g} to {high:g}."
        return f"It is over budget at {listed(False)}. {held}"


def _points(spans: Mapping[str, Span], nominal: Mapping[str, Any]) -> list[Point]:
    """One parameter gets values all across its range. Several get the corners of their box, where the worst case mostly is."""
    across = {name: values_across(span, nominal.get(name), VALUES_ALONE) for name, span in spans.items()}
    centre = {name: values[len(values) // 2] for name, values in across.items()}
    centre |= {name: values[values.index(nominal[name])] for name, values in across.items() if nominal.get(name) in values}
    varied = [name for name, values in across.items() if len(values) > 1]
    rows = Box(tuple(spans[name] if len(varied) > 1 else across[name] for name in varied)).corners(MOST_COMBINATIONS)
    others = [centre | dict(zip(varied, row, strict=True)) for row in rows]
    return [centre, *(point for point in others if point != centre)]
