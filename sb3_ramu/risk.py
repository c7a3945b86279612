"""Distortion risk measures: weighted means that count bad outcomes more."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from statistics import NormalDist
from typing import Any

import numpy as np
import torch as th

from sb3_ramu.common.utils.validation import InputError, check_number, split_spec

__all__ = ["CVaR", "Distortion", "DualPower", "Expectation", "Power", "RiskMeasure", "Wang"]


class RiskMeasure(ABC):
    """A risk measure given by a concave distortion g of [0, 1], with g(0) = 0 and g(1) = 1."""

    @abstractmethod
    def distortion(self, u: float) -> float:
        """g(u)."""

    def weights(self, n: int) -> np.ndarray:
        """The weights of n equally likely outcomes, worst first."""
        return np.diff([float(self.distortion(i / n)) for i in range(n + 1)])

    def of_costs(self, costs: th.Tensor) -> th.Tensor:
        """The risk over the first dimension, where large is bad."""
        n = len(costs)
        # Ranks by pairwise comparison fuse into one compiled loop; a sort does not.
        index = th.arange(n, device=costs.device).reshape(n, *[1] * (costs.dim() - 1))
        comes_before = (costs[:, None] > costs) | (
            (costs[:, None] == costs) & (index[:, None] < index)
        )
        weights = costs.new_tensor(self.weights(n).tolist())
        return (weights[comes_before.sum(0)] * costs).sum(0)

    def of_rewards(self, rewards: th.Tensor) -> th.Tensor:
        """The risk-averse mean over the first dimension, where small is bad."""
        return -self.of_costs(-rewards)


@dataclass(frozen=True)
class Expectation(RiskMeasure):
    """The plain mean."""

    def distortion(self, u: float) -> float:
        return u


@dataclass(frozen=True)
class Wang(RiskMeasure):
    """The Wang transform. For normal outcomes it is the mean plus `eta` standard deviations."""

    eta: float = 0.75

    def __post_init__(self) -> None:
        check_number("The Wang transform's eta", self.eta, "[0, inf)")

    def distortion(self, u: float) -> float:
        normal = NormalDist()
        return normal.cdf(normal.inv_cdf(u) + self.eta) if 0 < u < 1 else u


@dataclass(frozen=True)
class CVaR(RiskMeasure):
    """The mean of the worst share `alpha` of outcomes."""

    alpha: float

    def __post_init__(self) -> None:
        check_number("CVaR's alpha", self.alpha, "(0, 1]")

    def distortion(self, u: float) -> float:
        return min(u / self.alpha, 1.0)


@dataclass(frozen=True)
class Power(RiskMeasure):
    """g(u) = u ** alpha."""

    alpha: float

    def __post_init__(self) -> None:
        check_number("The power distortion's alpha", self.alpha, "(0, 1]")

    def distortion(self, u: float) -> float:
        return u**self.alpha


@dataclass(frozen=True)
class DualPower(RiskMeasure):
    """g(u) = 1 - (1 - u) ** alpha: the expected worst of `alpha` draws."""

    alpha: float

    def __post_init__(self) -> None:
        check_number("The dual power distortion's alpha", self.alpha, "[1, inf)")

    def distortion(self, u: float) -> float:
        return 1 - (1 - u) ** self.alpha


@dataclass(frozen=True)
class Distortion(RiskMeasure):
    """The risk measure of your own distortion function `g`."""

    g: Callable[[float], float]

    def distortion(self, u: float) -> float:
        return self.g(u)


RiskLike = str | RiskMeasure | Callable[[float], float]
_BY_NAME: dict[str, Any] = {
    "expectation": Expectation,
    "wang": Wang,
    "cvar": CVaR,
    "power": Power,
    "dual-power": DualPower,
}


def make_risk_measure(spec: RiskLike) -> RiskMeasure:
    """Turn a string such as "cvar:0.4", a function g or a risk measure into a coherent risk measure."""
    if isinstance(spec, str):
        name, numbers = split_spec("risk measure", spec, _BY_NAME)
        try:
            return _BY_NAME[name](*numbers)
        except TypeError:
            form = ":".join([name, *(field.name.upper() for field in fields(_BY_NAME[name]))])
            raise InputError(f"Write the risk measure {spec!r} in the form '{form}'.") from None
    if isinstance(spec, type) or not (isinstance(spec, RiskMeasure) or callable(spec)):
        raise InputError(
            f"A risk measure is a string such as 'wang:0.75', a RiskMeasure or a function g(u), not {spec!r}."
        )
    measure = spec if isinstance(spec, RiskMeasure) else Distortion(spec)
    _check_coherent(measure)
    return measure


def _check_coherent(measure: RiskMeasure) -> None:
    tolerance = 1e-6
    weights = measure.weights(100)
    if not np.allclose([measure.distortion(0.0), measure.distortion(1.0)], [0, 1], atol=tolerance):
        raise InputError("A distortion must have g(0) = 0 and g(1) = 1. Rescale it.")
    if not (np.all(weights >= -tolerance) and np.all(np.diff(weights) <= tolerance)):
        raise InputError(
            "A distortion must be increasing and concave on [0, 1]; otherwise it is not risk-averse."
        )
