"""Which columns play which role. Case and punctuation do not matter."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from sb3_ramu.common.utils.text import column_names
from sb3_ramu.common.utils.validation import InputError, check_names, suggest
from sb3_ramu.logs.request import SIGNALS, Request

# The first name that the log has is taken. A signal may have several columns, numbered as in obs_0, obs_1.
DEFAULT_NAMES = {
    "observations": ("obs", "observation", "observations", "state", "states"),
    "actions": ("action", "actions", "act"),
    "rewards": ("reward", "rewards"),
    "costs": ("cost", "costs", "infos_cost", "info_cost"),
    "next_observations": (
        "next_obs",
        "next_observation",
        "next_observations",
        "next_state",
        "next_states",
    ),
    "terminations": (
        "terminated",
        "terminations",
        "termination",
        "terminal",
        "terminals",
        "is_terminal",
    ),
    "truncations": (
        "truncated",
        "truncations",
        "truncation",
        "timeout",
        "timeouts",
        "timelimit_truncated",
        "is_last",
    ),
    "dones": ("done", "dones"),
    "starts": ("is_first", "episode_start", "episode_starts"),
    "episode": ("episode", "episode_id", "episodes", "episode_index"),
    "time": ("step", "time", "timestamp"),
    "tag": (
        "tag",
        "tagname",
        "tag_name",
        "variable",
        "signal",
        "point",
        "channel",
        "sensor",
        "item",
        "field",
        "name",
    ),
    "value": ("value", "val", "reading"),
    "quality": (),
    "ignore": (),
}
LARGEST_INDEX = 99_999  # in a heading. A larger number is a date or a serial number
_UNIT = re.compile(r"\s*[(\[](?!\s*\d+\s*[)\]])[^()\[\]]*[)\]]\s*$")


class Headings:
    """Looks columns up by name. A unit in brackets at the end of a heading may be left out."""

    def __init__(self, written: list[str], source: str = "The log") -> None:
        self.written = written
        self._source = source
        self._plain = _positions(written)
        self._unitless = _positions([_UNIT.sub("", heading) for heading in written])

    def named(self, *names: str) -> list[int]:
        return [index for name in names for index in self._plain.get(name, [])]

    def named_with_a_unit(self, *names: str) -> list[int]:
        return [index for name in names for index in self._unitless.get(name, [])]

    def of_role(self, role: str, request: Request) -> list[int]:
        if role in request.columns:
            given = request.columns[role]
            if isinstance(given, Mapping) and request.budgets:
                check_names("constraint", request.budgets, given)
                given = [given[name] for name in request.budgets]
            return [self._given(name, role) for name in listed(given)]
        if role not in SIGNALS:
            return [
                self._only(self._plain[name])
                for name in self._default_names(role, self._plain, request)
            ]
        with suppress(InputError):
            names = self._default_names(role, self._plain, request)
            if len(names) == request.width(role):
                return [self._only(self._plain[name]) for name in names]
        known = self._unitless | self._plain
        return [self._only(known[name]) for name in self._default_names(role, known, request)]

    def of_budgets(self, request: Request) -> list[int]:
        """Columns with the bare names of the constraints, if there is one for each."""
        names = column_names(list(request.budgets))
        if self._plain.keys() >= set(names):
            return [self._only(self._plain[name]) for name in names]
        return []

    def _given(self, name: str, role: str) -> int:
        (plain,) = column_names([name])
        if self.written.count(name) == 1:
            return self.written.index(name)
        positions = self._plain.get(plain) or self._unitless.get(plain)
        if not positions:
            if name.isascii():
                hint = ""
            else:
                hint = (
                    " If the file is in another code page, pass encoding, as in encoding='cp1251'."
                )
            raise InputError(
                f"{self._source} has no column {name!r}, for {role}. {suggest(name, self.written)}{hint}"
            )
        return self._only(positions)

    def _only(self, positions: list[int]) -> int:
        if len(positions) > 1:
            raise InputError(
                f"{self._source} has two columns named {self.written[positions[0]]!r}. Remove or rename one."
            )
        return positions[0]

    def _default_names(self, role: str, known: dict[str, list[int]], request: Request) -> list[str]:
        for prefix in DEFAULT_NAMES[role]:
            if role == "costs":
                by_constraint = column_names([f"{prefix} {name}" for name in request.budgets])
            else:
                by_constraint = []
            if by_constraint and known.keys() >= set(by_constraint):
                return by_constraint
            if prefix in known:
                return [prefix]
            numbered = self._numbered(prefix, known, request.width(role)) if role in SIGNALS else []
            if numbered:
                return numbered
        return []

    def _numbered(self, prefix: str, known: Iterable[str], width: int | None) -> list[str]:
        numbered: dict[int, str] = {}
        for name in known:
            match = re.fullmatch(rf"{prefix}_?([0-9]{{1,9}})", name)
            if not match or int(match[1]) > LARGEST_INDEX:
                continue
            earlier = numbered.setdefault(int(match[1]), name)
            if earlier != name:
                raise InputError(
                    f"{self._source} has both {earlier!r} and {name!r}. Remove or rename one."
                )
        first = end = min(numbered, default=0)
        while end in numbered:
            end += 1
        if end - first not in (len(numbered), width):
            raise InputError(
                f"{self._source} has {numbered[max(numbered)]!r} and no column '{prefix}_{end}'. Name the columns."
            )
        return [numbered[number] for number in range(first, end)]


def count_named(written: list[str], request: Request) -> int:
    """How many columns a row would give a role to, if it were the header."""
    headings = Headings(written)
    given = [name for names in request.columns.values() for name in listed(names)]
    named = set(headings.named(*column_names(given)))
    for role in DEFAULT_NAMES:
        with suppress(InputError):
            named.update(headings.of_role(role, request))
    return len(named)


def same_name(first: str, second: str) -> bool:
    """Whatever their units."""
    one, other = column_names([_UNIT.sub("", first), _UNIT.sub("", second)])
    return one == other != ""


def listed(names: Any) -> list[str]:
    """An entry of `columns` is a name, several, a dict of them, or None."""
    if names is None:
        return []
    if isinstance(names, str) or not isinstance(names, Iterable):
        return [str(names)]
    return [str(name) for name in (names.values() if isinstance(names, Mapping) else names)]


def _positions(written: list[str]) -> dict[str, list[int]]:
    positions = defaultdict(list)
    for index, name in enumerate(column_names(written)):
        positions[name].append(index)
    return dict(positions)
