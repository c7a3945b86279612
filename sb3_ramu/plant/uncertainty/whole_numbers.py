"""Tells a range of whole numbers, such as a delay in steps, from one whose ends only happen to be whole."""

import inspect
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from sb3_ramu.plant.describing.making import resolve
from sb3_ramu.plant.describing.system import System
from sb3_ramu.plant.uncertainty.checks import probe_steps
from sb3_ramu.plant.uncertainty.faults import FAULTS
from sb3_ramu.plant.uncertainty.points import is_fault, nominal_values
from sb3_ramu.plant.uncertainty.ranges import Span, Uncertainty, middle_of

MANY_VALUES = 100  # so many whole numbers cover a range as well as any


def typed(system: System, uncertainty: Uncertainty) -> Uncertainty:
    """The uncertainty with ints for the ends of each range that takes only whole numbers, and floats for the others."""
    nominals = nominal_values(system)
    needed = {
        name: middle_of(span) for name, span in uncertainty.items() if nominals.get(name) is None
    }
    return {
        name: typed_fault(name, span)
        if is_fault(system, name)
        else _typed(system, name, span, nominals.get(name), needed)
        for name, span in uncertainty.items()
    }


def typed_fault(name: str, span: Any) -> Span:
    is_whole = all(isinstance(x, int | float) and x % 1 == 0 for x in span)
    return type(span)(map(type(FAULTS[name].nominal), span)) if is_whole else span


def _typed(system: System, name: str, span: Span, nominal: Any, others: Mapping[str, Any]) -> Span:
    if not isinstance(span, tuple):
        return span
    low, high = span
    annotation = _annotation(system, name)
    is_counted = isinstance(nominal, int) or (
        nominal is None and isinstance(low, int) and isinstance(high, int)
    )
    if low % 1 or high % 1 or not is_counted or annotation in (float, "float"):
        return float(low), float(high)
    is_whole = isinstance(nominal, bool) or annotation in (int, "int") or low == high
    is_whole = is_whole or (
        high - low >= MANY_VALUES and isinstance(low, int) and nominal is not None
    )
    if is_whole or not _takes_fractions(system, name, int(low), others):
        return int(low), int(high)
    return float(low), float(high)


def _annotation(system: System, name: str) -> Any:
    with suppress(Exception):
        return inspect.signature(resolve(system.source)).parameters[name].annotation  # type: ignore[arg-type]
    return None


def _takes_fractions(system: System, name: str, low: int, others: Mapping[str, Any]) -> bool:
    """Half-way to the next whole number, the env must run, differ from both neighbours, and end its episodes if they do."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            half, *ends = (
                probe_steps(system, {**others, name: value}, 100)
                for value in (low + 0.5, low, low + 1)
            )
    except Exception:
        return False
    has_ends = [any(is_last for _, is_last in steps) for steps in (half, *ends)]
    return (half not in ends or ends[0] == ends[1]) and (has_ends[0] or not all(has_ends[1:]))
