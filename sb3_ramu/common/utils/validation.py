"""Checks on what users type. Each error names the cause and the remedy."""

import difflib
import math
from collections.abc import Iterable
from numbers import Real
from typing import Any


class InputError(ValueError):
    """Something that the user supplied is wrong. The command line prints it as one line."""


def suggest(name: object, known: Iterable[str]) -> str:
    """A sentence with the nearest known name, or with all of them when none is near."""
    names = sorted(known)
    by_lower_case = {candidate.lower(): candidate for candidate in names}
    matches = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    if matches:
        return f"Did you mean {by_lower_case[matches[0]]!r}?"
    if not names:
        return "There is none to choose from."
    return f"Choose from: {', '.join(names[:20])}{', ...' if len(names) > 20 else ''}."


def check_names(kind: str, names: Iterable[Any], known: Iterable[str]) -> None:
    """Refuse the first of `names` that is not known."""
    known = list(known)
    for name in names:
        if name not in known:
            raise InputError(f"Unknown {kind} {name!r}. {suggest(name, known)}")


def check_number(name: str, value: Any, interval: str = "(-inf, inf)") -> float:
    """Return `value` as a float if it lies in `interval`, which is written as in mathematics: "(0, 1]"."""
    low, high = (float(bound) for bound in interval[1:-1].split(","))
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        on_closed_end = (number == low and interval[0] == "[") or (
            number == high and interval[-1] == "]"
        )
        if low < number < high or on_closed_end:
            return number
    raise InputError(f"{name} must be a number in {interval}, not {value!r}.")


def check_integer(name: str, value: Any, low: int = 1, high: float = math.inf) -> int:
    """Return `value` as an int if it is a whole number from `low` to `high`. 1e6 counts as whole."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if number.is_integer() and low <= number <= high:
            return int(number)
    allowed = f"of at least {low}" if high == math.inf else f"from {low} to {int(high):,}"
    raise InputError(f"{name} must be a whole number {allowed}, not {value!r}.")


def check_scale(name: str, value: Any) -> float | tuple[float, ...]:
    """A size that is not negative, or one for each feature."""
    if isinstance(value, Iterable) and not isinstance(value, str) and getattr(value, "ndim", True):
        return tuple(check_number(name, entry, "[0, inf)") for entry in value)
    return check_number(name, value, "[0, inf)")


def split_spec(kind: str, spec: str, known: Iterable[str]) -> tuple[str, list[float]]:
    """Split a string such as "wang:0.75" into its known name and its numbers."""
    name, _, numbers = spec.partition(":")
    name = name.strip().lower().replace("_", "-").replace(" ", "-")
    check_names(kind, [name], known)
    try:
        return name, [float(number) for number in numbers.split(",")] if numbers.strip() else []
    except ValueError:
        raise InputError(
            f"In the {kind} {spec!r}, what follows the colon must be numeric, as in '{name}:0.5'."
        ) from None
