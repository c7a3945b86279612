"""Finds a log's clocks, by their headings or by their contents, and reads them."""

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from sb3_ramu.common.utils.text import column_names
from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.logs import dates
from sb3_ramu.logs.headings import DEFAULT_NAMES, Headings
from sb3_ramu.logs.numbers import MISSING, as_numbers
from sb3_ramu.logs.request import Request

_CLOCK_HEADING = re.compile(
    r"(t|(date_?|sim_|elapsed_|local_)?time(_?stamp|_?step)?|date|elapsed|seconds|zeit(stempel)?|steps?|sample)"
    r"(_(s|sec|ms|min|h|utc))?"
)
_DATE_LIKE = "|".join(
    [
        r"\d:\d\d",  # 8:30
        r"\d[-/.年]\s?\d\d?[-/.月]\s?\d",  # 13.3.2026
        r"\d[-/. ]?[A-Za-z]{3,9}[-/. ]?\d\d",  # 13-Mar-26
        r"^[A-Za-z]{3,9} \d\d?,? \d{4}",  # March 13, 2026
        r"^\d{8}[T_ ]\d{4}",  # 20260313T0830
    ]
)
# As MATLAB or a PLC writes it.
_DURATION = re.compile(r"(?i)(l?t(ime)?#|p)?(t?[\d.]+ ?(d|h|hr|m|min|s|secs?|seconds?|ms|us)_?)+")
_SHAPES = {
    "date": re.compile(rf"^(19|20)\d\d[01]\d[0-3]\d[0-2]\d[0-5]\d([0-5]\d)?$|{_DATE_LIKE}"),
    "epoch": re.compile(r"^1\d{9}(\d{3}){0,3}([.,]\d+)?$"),
    "number": re.compile(r"^[-+]?[\d.,' ]+([eE][-+]?\d+)?$"),
}


@dataclass
class Clock:
    """
    :param kind: "date", "time of day" or "number".
    :param is_named: The user named it, or it has a default name. Any other counts only if it moves as a clock does.
    :param is_local: Its dates say nothing of daylight saving.
    :param ambiguity: The ways in which its dates can be read, if there are several.
    """

    heading: str
    values: np.ndarray
    kind: str
    is_named: bool = True
    is_local: bool = False
    ambiguity: str = ""

    def check_is_clear(self, source: str) -> None:
        if self.ambiguity:
            raise InputError(
                f"{source}, column {self.heading!r}: its dates can be read in the order {self.ambiguity}. Say how they are "
                "written, as in date_format='%d/%m/%Y %H:%M'."
            )


@dataclass
class ClockReader:
    """Takes one column's cells a chunk at a time."""

    heading: str
    is_text: bool
    is_named: bool
    request: Request
    _parts: list[np.ndarray] = field(default_factory=list)
    _day_parts: list[np.ndarray] = field(default_factory=list)
    _days: dict[str, int] = field(default_factory=dict)
    _kind: str = "number"
    _has_zone: bool = False
    _is_duration: bool = False

    def add(self, cells: np.ndarray, decimal: str) -> None:
        date_format = self.request.date_format
        if cells.dtype.kind in "mM":
            values = dates.epoch_seconds(cells)
            self._has_zone = bool(cells.dtype.metadata)
            self._kind = "date" if cells.dtype.kind == "M" else "time of day"
        elif not self.is_text:
            values = as_numbers(cells, decimal).astype(float)
        elif self._holds_durations(cells):
            texts = (
                pd.Series(cells).astype(str).str.replace(r"(?i)^\s*l?t(ime)?#|_", "", regex=True)
            )
            values = dates.epoch_seconds(pd.to_timedelta(texts, errors="coerce").to_numpy())
            self._is_duration = True
        elif date_format and self._follows(date_format, cells):
            values = dates.with_format(cells, date_format)
            self._kind = "date"
            self._has_zone = "%z" in date_format.lower()
        else:
            values, days, has_zone = dates.split_stamps(cells, self._days)
            self._day_parts.append(days)
            self._has_zone |= has_zone
        self._parts.append(values)

    # The first chunk settles how the others are read.

    def _holds_durations(self, cells: np.ndarray) -> bool:
        if self._parts or not len(cells):
            return self._is_duration
        return bool(_DURATION.fullmatch(str(cells[-1]).strip()))

    def _follows(self, date_format: str, cells: np.ndarray) -> bool:
        if self._parts:
            return self._kind == "date"
        return bool(np.isfinite(dates.with_format(cells[:200], date_format)).any())

    def clock(self) -> Clock:
        values = np.concatenate(self._parts)
        if not self._day_parts:
            return Clock(
                self.heading,
                values,
                self._kind,
                self.is_named,
                self._kind != "number" and not self._has_zone,
            )
        stamps = dates.Stamps(values, np.concatenate(self._day_parts), self._has_zone)
        read = dates.join_stamps(stamps, self._days, needs_calendar=bool(self.request.timezone))
        kind = "date" if read.has_days else "time of day"
        return Clock(
            self.heading, read.seconds, kind, self.is_named, not self._has_zone, read.ambiguity
        )


def find_clocks(
    headings: Headings, sample: dict[int, np.ndarray], taken: set[int], request: Request
) -> dict[int, ClockReader]:
    """With `columns={"time": None}` they are still read, since they show the order of the rows."""
    given = headings.of_role("time", request) if "time" in request.columns else []
    named = given or [
        index for index in headings.named(*DEFAULT_NAMES["time"]) if index not in taken
    ]
    with_unit = [
        index
        for index in headings.named_with_a_unit(*DEFAULT_NAMES["time"][1:])
        if index in sample.keys() - taken
    ]
    named = (
        named
        or [
            index for index in with_unit if any(moves_one_way(sample[index], mark) for mark in ".,")
        ][:1]
    )
    readers = {}
    for index in dict.fromkeys(
        [*named, *(index for index in sample if index not in taken and not given)]
    ):
        cells = sample.get(index, np.zeros(0))
        heading = headings.written[index]
        kind = _kind_of(cells) if cells.ndim == 1 else None
        is_text = kind == "date" or (kind is None and index in named)
        has_heading_of_clock = kind and _CLOCK_HEADING.fullmatch(column_names([heading])[0])
        if index in named or kind in ("date", "epoch") or has_heading_of_clock:
            readers[index] = ClockReader(heading, is_text, index in named, request)
    return readers


def moves_one_way(cells: np.ndarray, decimal: str) -> bool:
    signs = np.sign(np.diff(as_numbers(cells, decimal).astype(float), axis=0))
    return bool(abs(np.nansum(signs)) > 0.7 * signs.size)


def _kind_of(cells: np.ndarray) -> str | None:
    """What most of the cells look like: "date", "epoch" (Unix time in any unit), or "number"."""
    if cells.dtype.kind in "mM":
        return "date"
    texts = [str(cell).strip()[:100] for cell in cells[:20]]
    texts = [text for text in texts if text.lower() not in MISSING]
    for kind, shape in _SHAPES.items():
        if 2 * sum(bool(shape.search(text)) for text in texts) > len(texts):
            return kind
    return None


def combined(clocks: list[Clock], timezone: str | None) -> list[Clock]:
    """A column of days joins the column of times beside it. Times with no day pass midnight by the shorter way."""
    clocks = list(clocks)
    for clock in [clock for clock in clocks if clock.kind == "time of day"]:
        joined = [
            (other, other.values + clock.values)
            for other in clocks
            if other.kind == "date" and _are_whole_days(other)
        ]
        alone = clock.values.copy()
        if np.nanmax(alone, initial=0) < dates.DAY:
            alone[np.isfinite(alone)] = np.unwrap(alone[np.isfinite(alone)], period=dates.DAY)
        # A day that does not turn at midnight, such as that of a calibration, is not this clock's.
        joined = [
            (day, both)
            for day, both in joined
            if _n_jumps_back(both) <= _n_jumps_back(alone) or _is_the_date(day)
        ]
        clock.values = alone
        for day, both in sorted(joined, key=lambda pair: not _is_the_date(pair[0]))[:1]:
            clock.heading = f"{day.heading} and {clock.heading}"
            clock.values = both
            clock.kind = "date"
            clock.ambiguity = day.ambiguity
            clocks = [other for other in clocks if other is not day]
    for clock in clocks:
        if timezone and clock.kind == "date" and clock.is_local:
            clock.values = dates.from_local(clock.values, timezone)
            clock.is_local = False
    return clocks


def _are_whole_days(clock: Clock) -> bool:
    return bool(np.isfinite(clock.values).any() and not (clock.values % dates.DAY > 0).any())


def _is_the_date(clock: Clock) -> bool:
    return clock.is_named or column_names([clock.heading])[0] in ("date", "day", "datum")


def _n_jumps_back(seconds: np.ndarray) -> int:
    steps = np.diff(pd.Series(seconds).dropna())
    return int(min((steps < 0).sum(), (steps > 0).sum()))
