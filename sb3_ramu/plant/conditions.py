"""What a sweep varies: a task's physical parameter, a keyword of any environment, or a fault."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import gymnasium as gym
import numpy as np

from sb3_ramu.common.utils.validation import InputError, check_integer, check_names, check_number
from sb3_ramu.plant.describing.making import keywords
from sb3_ramu.plant.describing.system import System
from sb3_ramu.plant.uncertainty.faults import FAULTS
from sb3_ramu.plant.uncertainty.points import (
    is_built_in,
    is_fault,
    make_at,
    naming_point,
    nominal_values,
)
from sb3_ramu.plant.uncertainty.ranges import (
    MAX_NAMES,
    NOMINAL,
    Uncertainty,
    listed_values,
    values_across,
)

DEFAULT_POINTS = 21
VALUES_PER_RANGE = (9, 5)  # of an uncertainty with one parameter, and with more
MAX_POINTS = 10_000

# One value for each parameter. None leaves a parameter at the env's default.
Point = tuple[Any, ...]


@dataclass(frozen=True)
class Conditions:
    """An environment, the things to vary in it, and the sorted values to try for each."""

    system: System
    parameters: tuple[str, ...]
    values: tuple[tuple[Any, ...], ...]
    nominal: Point

    @classmethod
    def of_object(cls, env: gym.Env) -> "Conditions":
        """An env that the user made, with nothing to vary."""
        return cls(System(env), parameters=(NOMINAL,), values=((1,),), nominal=(1,))

    @property
    def corners(self) -> tuple[Point, Point]:
        lowest = tuple(values[0] for values in self.values)
        highest = tuple(values[-1] for values in self.values)
        return lowest, highest

    def is_built_in(self, name: str) -> bool:
        return is_built_in(self.system, name)

    def named(self, point: Point) -> dict[str, Any]:
        return dict(zip(self.parameters, point, strict=True))

    def make(self, point: Point) -> gym.Env:
        try:
            return make_at(self.system, self.named(point))
        except InputError:
            raise
        except Exception as error:
            naming_point(error, self.named(point))
            raise


def stated_values(
    system: System, uncertainty: Uncertainty, count: int | None = None
) -> dict[str, list[float]]:
    """The values to test. They include some between those that training used."""
    nominals = nominal_values(system)
    count = count or VALUES_PER_RANGE[len(uncertainty) > 1]
    return {
        name: values_across(span, nominals.get(name), count) for name, span in uncertainty.items()
    }


def plan_conditions(
    system: System, parameter: Any = None, values: Any = None, nominal: Any = None
) -> Conditions:
    """Fill in the paper's defaults, and check the rest by making the environment at both ends.

    Several parameters come as a dict from name to values, or as a list, with lists for `values` and `nominal`.
    """
    if isinstance(parameter, Mapping):
        if values is not None:
            raise InputError(
                "With a dict of parameters, the values are in the dict. Leave `values` out."
            )
        values = list(parameter.values())
        parameter = list(parameter)
    if not isinstance(parameter, list | tuple):
        parameter = [parameter]
        values = [values]
        nominal = [nominal]
    if isinstance(nominal, Mapping):
        check_names("parameter in nominal", nominal, parameter)
        nominal = [nominal.get(name) for name in parameter]
    values, nominal = (
        [None] * len(parameter) if given is None else given for given in (values, nominal)
    )
    if not parameter or len(set(parameter)) < len(parameter) or np.isscalar(nominal):
        raise InputError(
            f"Name each parameter once, and give `nominal` one value for each, not {parameter} and {nominal}."
        )
    if len(parameter) > MAX_NAMES:
        raise InputError(
            f"A sweep takes values for at most {MAX_NAMES} parameters, not {len(parameter):,}."
        )
    if not len(parameter) == len(values) == len(nominal):
        raise InputError(
            f"There are {len(parameter)} parameters, so give as many lists of values, and nominal values."
        )
    planned = [_plan_one(system, *given) for given in zip(parameter, values, nominal, strict=True)]
    conditions = Conditions(system, *zip(*planned, strict=True))
    count = math.prod(map(len, conditions.values))
    if len(planned) == 2 and count > MAX_POINTS:
        raise InputError(
            f"The grid has {count:,} points, and the limit is {MAX_POINTS:,}. Give fewer values."
        )
    for point in set(conditions.corners):
        env = conditions.make(point)
        if not system.is_object:
            env.close()
    return conditions


def _plan_one(
    system: System, parameter: str | None, values: Any, nominal: Any
) -> tuple[str, tuple[float, ...], Any]:
    if parameter == NOMINAL:
        return parameter, (1,), 1
    task = system.task
    takes_others = keywords(system.source)[1]
    nominals = nominal_values(system)
    ranges = {name: fault.usual_range for name, fault in FAULTS.items()}
    if task is not None:
        ranges |= {span.parameter: (span.low, span.high) for span in reversed(task.protocol or ())}
        if parameter is None and task.protocol is not None:
            parameter = task.protocol.test.parameter
    if parameter is None:
        raise InputError(
            f"Say which parameter to sweep. Choose from: {', '.join(sorted(nominals))}."
        )
    if not takes_others:
        check_names("parameter", [parameter], nominals)

    if values is None:
        if parameter not in ranges:
            raise InputError(f"{parameter} has no default range. Give the values to sweep.")
        values = spaced_values(
            *ranges[parameter], whole=is_fault(system, parameter) and parameter.endswith("_delay")
        )
    # A range is never laid out.
    is_too_long = isinstance(values, Sequence) and len(values[MAX_POINTS : MAX_POINTS + 1]) > 0
    if is_too_long or np.ndim(values) != 1 or not 0 < len(values) <= MAX_POINTS:
        raise InputError(f"A sweep takes a list of 1 to {MAX_POINTS:,} values.")
    values = listed_values(f"A value of {parameter}", values)
    if nominal is None and isinstance(
        nominals.get(parameter), str if isinstance(values[0], str) else Real
    ):
        nominal = nominals[parameter]
    return (
        parameter,
        tuple(values),
        nominal
        if nominal is None or isinstance(nominal, str | bool)
        else check_number("nominal", nominal),
    )


def spaced_values(
    low: float, high: float, points: int = DEFAULT_POINTS, whole: bool = False
) -> list[float]:
    """Evenly spaced values, without floating-point dust."""
    spaced = np.linspace(
        check_number("low", low),
        check_number("high", high),
        check_integer("points", points, 1, MAX_POINTS),
    )
    if whole:
        return sorted({round(value) for value in spaced})
    return [float(f"{value:.12g}") for value in spaced]
