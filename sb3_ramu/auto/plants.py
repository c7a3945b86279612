"""Which plants stand for the uncertainty, and which one each episode runs on."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
from gymnasium import spaces
from scipy.linalg import hadamard
from stable_baselines3.common.vec_env import VecEnv

from sb3_ramu.risk import RiskMeasure
from sb3_ramu.uncertainty.adjustable import Point, is_adjustable
from sb3_ramu.uncertainty.faults import FAULTS, check_fault
from sb3_ramu.uncertainty.ranges import Span, Uncertainty, values_across
from sb3_ramu.utils.validation import InputError, suggest

VALUES_ALONE, MOST_COMBINATIONS = 5, 32


@dataclass
class Plants:
    """Points of an uncertainty. The first is the nominal plant, or the middle one if the uncertainty leaves that out.

    :param keywords: The names that the env is made with. The others are faults.
    :param is_stated: The user stated them, so the budget must hold at every one.
    """

    points: list[Point] = field(default_factory=lambda: [{}])
    keywords: list[str] = field(default_factory=list)
    is_stated: bool = False
    n_evaluations: int = field(default=0, compare=False)

    @property
    def required(self) -> list[int]:
        return list(range(len(self.points) if self.is_stated else 1))

    def to_explore(self, costliest_first: np.ndarray, risk: RiskMeasure) -> int:
        """The risk measure weights the plants, as it weights RAMU's models."""
        weights = risk.weights(len(self.points)).clip(0)
        return int(np.random.choice(costliest_first, p=weights / weights.sum()))

    def to_evaluate(self, costliest_first: np.ndarray) -> int:
        """By turns the costliest of these, and each one in rotation."""
        turn, is_odd = divmod(self.n_evaluations, 2)
        self.n_evaluations += 1
        return int(costliest_first[0] if is_odd else np.sort(costliest_first)[turn % len(costliest_first)])

    def keywords_at(self, index: int) -> Point:
        return {name: self.points[index][name] for name in self.keywords}

    def faults_at(self, index: int, share: float) -> Point:
        """`share` scales the faults that the user did not state."""
        faults = {name: value for name, value in self.points[index].items() if name not in self.keywords}
        if self.is_stated:
            return faults
        return {name: FAULTS[name].nominal + share * (value - FAULTS[name].nominal) for name, value in faults.items()}

    def context(self, index: int, share: float, width: int) -> np.ndarray:
        """The point as the critics take it: 0 at the first plant, and ±1 at the furthest."""
        offsets = np.array([list(point.values()) for point in self.points], float)
        offsets -= offsets[0].copy()
        scaled = offsets[index] / np.abs(offsets).max(0).clip(1e-300) * (1 if self.is_stated else share)
        return np.pad(scaled, (0, width))[:width]


def default_plants(action_space: spaces.Space, perturbation_scale: Any) -> Plants:
    """With nothing stated, the actuators may be too strong, too weak or offset, by an amount that ε sets."""
    scale = float(np.max(perturbation_scale))
    if not scale or not isinstance(action_space, spaces.Box):
        return Plants()
    faults = [(0, 0), (-2 * scale, 0), (2 * scale, 0), (0, -scale), (0, scale)]
    return Plants([{"action_gain": 1 + gain, "action_offset": offset} for gain, offset in faults])


def stated_plants(uncertainty: Uncertainty, env: VecEnv, with_faults: bool = True) -> Plants:
    own = env.env_method("parameter_defaults", indices=0)[0] if is_adjustable(env) else {}
    keywords = [name for name in uncertainty if name in own or name not in FAULTS]
    if not with_faults:
        keywords = keywords if is_adjustable(env) else []
        uncertainty = {name: uncertainty[name] for name in keywords}
    if keywords and not is_adjustable(env):
        raise InputError(
            f"uncertainty varies {keywords[0]!r}, and an env object cannot be made again with another value. Pass a function "
            "or class that makes the env from keywords, or its id; inside a VecEnv, use sb3_ramu.envs.AdjustableEnv. "
            f"An object can only be given faults. {suggest(keywords[0], FAULTS)}"
        )
    nominal = {name: fault.nominal for name, fault in FAULTS.items()} | own
    for name in uncertainty.keys() - keywords:
        for value in uncertainty[name]:
            check_fault(name, value, env.action_space)
    spans = {name: _typed(span, nominal.get(name), name not in keywords) for name, span in uncertainty.items()}
    return Plants(_points(spans, nominal), keywords, is_stated=bool(spans))


def check_plants(plants: Plants, env: VecEnv) -> None:
    values = {name: sorted({point[name] for point in plants.points}) for name in plants.keywords}
    if values and (problem := env.env_method("check_parameters", values, plants.keywords_at(0), indices=0)[0]):
        raise InputError(problem)


def _typed(span: Span, nominal: Any, is_fault: bool) -> Span:
    """A delay stays in whole steps, even if its range was written as (0.0, 2.0)."""
    return type(span)(map(int, span)) if is_fault and isinstance(nominal, int) else span  # type: ignore[arg-type, misc]


def _points(spans: Mapping[str, Span], nominal: Mapping[str, Any]) -> list[Point]:
    """One parameter gets values all across its range. Several get the corners of their box, where the worst case mostly is."""
    across = {name: values_across(span, nominal.get(name), VALUES_ALONE) for name, span in spans.items()}
    centre = {name: values[len(values) // 2] for name, values in across.items()}
    centre |= {name: values[values.index(nominal[name])] for name, values in across.items() if nominal.get(name) in values}
    varied = {name: values for name, values in across.items() if len(values) > 1}
    if len(varied) > 1:
        varied = {
            name: values if isinstance(spans[name], list) else [values[0], values[-1]] for name, values in varied.items()
        }
    rows: Any = product(*varied.values())
    if len(varied) > 1 and math.prod(map(len, varied.values())) > MOST_COMBINATIONS:
        # A fractional factorial design: any three parameters meet in every combination of their ends.
        signs = hadamard(2 ** math.ceil(math.log2(len(varied))))[:, : len(varied)]
        rows = [
            [ends[0 if sign < 0 else -1] for sign, ends in zip(row, varied.values(), strict=True)] for row in (*signs, *-signs)
        ]
    others = [centre | dict(zip(varied, row, strict=True)) for row in rows]
    return [centre, *(point for point in others if point != centre)]
