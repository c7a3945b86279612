"""An `uncertainty` as the user states it: for each name, a range as a tuple, or the values themselves as a list."""

import ast
import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from sb3_ramu.common.utils.validation import InputError, check_number

Span = tuple[float, float] | list[Any]
Uncertainty = dict[str, Span]
# The name of a parameter that changes nothing, for a sweep that varies none.
NOMINAL = "nominal plant"
MEMBER = "fit_member"  # the uncertainty of a plant that was fitted to a log
MAX_NAMES = 32
MAX_LISTED = 100
WIDE_RATIO = 20  # a range whose ends differ by this factor is covered by ratios
_FORM = "a range as a tuple, such as (0.8, 1.2), or a list of values"


def check_uncertainty(name: str, stated: Any) -> Uncertainty | None:
    """In text, such as YAML or JSON, a range is the string "(0.8, 1.2)", or a dict of "low" and "high"."""
    if stated is None:
        return None
    if not isinstance(stated, Mapping) or not all(isinstance(key, str) for key in stated):
        raise InputError(
            f"{name} is a dict that gives each parameter's name {_FORM}, not {stated!r}."
        )
    if len(stated) > MAX_NAMES:
        raise InputError(
            f"{name} has {len(stated)} parameters, and the limit is {MAX_NAMES}. State those that matter most."
        )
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
        raise InputError(
            f"{label} lists {len(span):,} values, and the limit is {MAX_LISTED}. Give a range, as (low, high)."
        )
    if not isinstance(span, tuple):
        return listed_values(f"A value in {label}", span)
    if any(isinstance(value, str | bool) for value in span):
        raise InputError(
            f"{label} is a tuple, so it is a range of numbers, not {span}. For single values, use a list."
        )
    values = [plain_number(f"A value in {label}", value) for value in span]
    if len(values) != 2:
        raise InputError(
            f"{label} is a tuple, so it is a range, (low, high), not {span}. For single values, use a list."
        )
    if values[0] > values[1]:
        raise InputError(
            f"The range in {label} is upside down: {span}. Give it as (low, high): {span[::-1]}."
        )
    return values[0], values[1]


def listed_values(label: str, values: Any) -> list[Any]:
    """Numbers or flags in rising order, or names in the order given."""
    if all(isinstance(value, str) and value.strip() and not _is_number(value) for value in values):
        return list(dict.fromkeys(map(str, values)))
    return sorted(
        {
            bool(value) if isinstance(value, bool | np.bool_) else plain_number(label, value)
            for value in values
        }
    )


def _is_number(text: str) -> bool:
    with suppress(ValueError):
        return math.isfinite(float(text))
    return False


def shown(value: Any, digits: int = 6) -> str:
    return value if isinstance(value, str) else f"{value:.{digits}g}"


def plain_number(label: str, value: Any) -> float:
    """A finite Python number. A whole one stays an int, since an env may count with it."""
    number = check_number(label, value)
    return int(value) if isinstance(value, int | np.integer) else number


def as_text(uncertainty: Any) -> dict[str, Any] | None:
    """The same as plain JSON, which would turn a tuple into a list."""
    checked = check_uncertainty("uncertainty", uncertainty)
    return checked and {
        name: str(span) if isinstance(span, tuple) else span for name, span in checked.items()
    }


def describe(uncertainty: Mapping[str, Span]) -> str:
    return ", ".join(_describe_span(name, span) for name, span in uncertainty.items())


def shown_name(name: str) -> str:
    return "plausible plant" if name == MEMBER else name


def describe_setting(name: str, value: str) -> str:
    return f"{shown_name(name)}{' ' if name == MEMBER else '='}{value}"


def _describe_span(name: str, span: Span) -> str:
    if name == MEMBER:
        return f"{len(span)} plant(s) that the log makes plausible"
    if isinstance(span, tuple):
        return f"{name} from {span[0]:g} to {span[1]:g}"
    return "the nominal plant" if name == NOMINAL else f"{name} at {', '.join(map(shown, span))}"


def is_whole(span: Span) -> bool:
    """Once `whole_numbers.typed` has looked at it, a range with ints for ends takes only whole numbers."""
    return all(isinstance(end, int) for end in span)


def is_wide(span: Span) -> bool:
    return isinstance(span, tuple) and span[0] > 0 and span[1] >= WIDE_RATIO * span[0]


def _stretched(span: Span) -> tuple[float, float]:
    """Each whole number stands for the half unit on either side."""
    return (span[0] - 0.5, span[1] + 0.5) if is_whole(span) else (span[0], span[1])


def value_at(span: Span, share: float) -> Any:
    """The value at this share of the way. Shares that are drawn evenly give values that are, by ratios if it is wide."""
    if not isinstance(span, tuple):
        return span[min(int(share * len(span)), len(span) - 1)]
    if share in (0, 1):
        return span[int(share)]
    low, high = _stretched(span)
    value = low * (high / low) ** share if is_wide(span) else low + share * (high - low)
    # Six digits of the range's width, or of the value itself, are enough, and can be read and typed.
    size = value if is_wide(span) else high - low
    digits = None if is_whole(span) else 6 - math.ceil(math.log10(size or 1))
    return min(max(round(value, digits) if size else value, span[0]), span[1])


def share_of(span: Span, value: Any) -> float:
    if not isinstance(span, tuple):
        return (span.index(value) + 0.5) / len(span)
    low, high = _stretched(span)
    if is_wide(span):
        return math.log(value / low) / math.log(high / low)
    return (value - low) / ((high - low) or 1)


def middle_of(span: Span) -> Any:
    return value_at(span, 0.5)


def values_across(span: Span, nominal: Any, count: int) -> list[Any]:
    """A list's own values, or `count` across a range. The nominal value takes the place of the inner one nearest to it."""
    if not isinstance(span, tuple):
        return list(span)
    values = [float(f"{value:.12g}") for value in np.linspace(*span, count)]
    if is_wide(span):
        values[1:-1] = [float(f"{value:.3g}") for value in np.geomspace(*span, count)[1:-1]]
    if isinstance(nominal, int | float) and span[0] < nominal < span[1] and count > 2:
        gaps = [abs(share_of(span, value) - share_of(span, nominal)) for value in values[1:-1]]
        values[1 + int(np.argmin(gaps))] = float(nominal)
    return sorted({round(value) for value in values} if is_whole(span) else set(values))
