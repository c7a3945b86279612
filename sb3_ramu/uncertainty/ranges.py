"""An `uncertainty` as the user states it: for each name, a range as a tuple, or the values themselves as a list."""

import ast
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from sb3_ramu.utils.validation import InputError, check_number

Span = tuple[float, float] | list[float]
Uncertainty = dict[str, Span]
MAX_NAMES, MAX_LISTED = 32, 100
_FORM = "a range as a tuple, such as (0.8, 1.2), or a list of values"


def check_uncertainty(name: str, stated: Any) -> Uncertainty | None:
    """In text, such as YAML or JSON, a range is the string "(0.8, 1.2)", or a dict of "low" and "high"."""
    if stated is None:
        return None
    if not isinstance(stated, Mapping) or not all(isinstance(key, str) for key in stated):
        raise InputError(f"{name} is a dict that gives each parameter's name {_FORM}, not {stated!r}.")
    if len(stated) > MAX_NAMES:
        raise InputError(f"{name} has {len(stated)} parameters, and the limit is {MAX_NAMES}. State those that matter most.")
    return {key: _check_span(f"{name}[{key!r}]", span) for key, span in stated.items()}


def _check_span(label: str, span: Any) -> Span:
    if isinstance(span, str):
        with suppress(ValueError, SyntaxError):
            span = ast.literal_eval(span.strip())
    if isinstance(span, Mapping) and set(span) == {"low", "high"}:
        span = span["low"], span["high"]
    if not (isinstance(span, tuple | list | range) or np.ndim(span) == 1) or not len(span):
        hint = ' In YAML, put a range in quotes: "(0.8, 1.2)".' if isinstance(span, str) else ""
        raise InputError(f"{label} is {_FORM}, not {span!r}.{hint}")
    if len(span) > MAX_LISTED:
        raise InputError(f"{label} lists {len(span):,} values, and the limit is {MAX_LISTED}. Give a range, as (low, high).")
    values = [plain_number(f"A value in {label}", value) for value in span]
    if not isinstance(span, tuple):
        return sorted(set(values))
    if len(values) != 2:
        raise InputError(f"{label} is a tuple, so it is a range, (low, high), not {span}. For single values, use a list.")
    if values[0] > values[1]:
        raise InputError(f"The range in {label} is upside down: {span}. Give it as (low, high): {span[::-1]}.")
    return values[0], values[1]


def plain_number(label: str, value: Any) -> float:
    """A finite Python number. A whole one stays an int, since an env may count with it."""
    number = check_number(label, value)
    return int(value) if isinstance(value, int | np.integer) else number


def as_text(uncertainty: Any) -> dict[str, Any] | None:
    """The same as plain JSON, which would turn a tuple into a list."""
    checked = check_uncertainty("uncertainty", uncertainty)
    return checked and {name: str(span) if isinstance(span, tuple) else span for name, span in checked.items()}


def describe(uncertainty: Mapping[str, Span]) -> str:
    return ", ".join(
        f"{name} from {span[0]:g} to {span[1]:g}" if isinstance(span, tuple) else f"{name} at {', '.join(map(str, span))}"
        for name, span in uncertainty.items()
    )


def values_across(span: Span, nominal: Any, count: int) -> list[float]:
    """A list's own values, or `count` across a range. The nominal value takes the place of the inner one nearest to it.

    They are whole numbers if the range's ends and the nominal value are.
    """
    if not isinstance(span, tuple):
        return list(span)
    values = [float(f"{value:.12g}") for value in np.linspace(*span, count)]
    if isinstance(nominal, int | float) and span[0] < nominal < span[1] and count > 2:
        values[1 + int(np.abs(np.subtract(values[1:-1], nominal)).argmin())] = float(nominal)
    if all(isinstance(value, int) for value in (*span, nominal)):
        values = [round(value) for value in values]
    return sorted(set(values))
