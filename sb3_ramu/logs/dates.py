"""Dates and times as seconds, quickly: cells are grouped by the places of their digits, and each group is read at once.

That gives the time of day. What is left of a cell is its day, and pandas reads each distinct one.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from sb3_ramu.utils.validation import InputError

DAY, LONGEST_DATE = 86_400, 64
_MONTHS = ("%m", "%b", "%B")
DAY_FORMATS = [
    *(f"%Y {month} %d" for month in _MONTHS),
    *(f"{both} {year}" for year in ("%Y", "%y") for month in _MONTHS for both in (f"%d {month}", f"{month} %d")),
    *("%y %m %d", "%Y%m%d", "%d%b%Y", "%d%b%y", "%d %b", "%b %d"),
]
# Hours ahead of UTC. Only differences count, so a name with several meanings does no harm.
ZONES = {
    "Z": 0,
    "UTC": 0,
    "GMT": 0,
    "WET": 0,
    "WEST": 1,
    "BST": 1,
    "IST": 1,
    "CET": 1,
    "MEZ": 1,
    "CEST": 2,
    "MESZ": 2,
    "EET": 2,
}
ZONES |= {"EEST": 3, "AST": -4, "ADT": -3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8}
ZONES |= {"PDT": -7, "AKST": -9, "AKDT": -8, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
_AFTER_CLOCK = (
    rb"(?:[.,:](?P<fraction>0+))?(?:[\s\xe2\x80\xaf\xc2\xa0]*(?P<half>[AaPp])\.?\s?[Mm]\b\.?)?\s*(?P<zone>[A-Z]{1,5}\b)?"
    rb"\s*(?:(?P<sign>[-+])(?P<zone_hours>00?):?(?P<zone_minutes>00)?)?(?:\[.*\])?"
)
_CLOCKS = [
    re.compile(rb"(?:^|(?<=[^0]))" + clock + _AFTER_CLOCK)
    for clock in (
        rb"(?P<hours>0{1,6}):(?P<minutes>00?)(?::(?P<seconds>00?))?",
        rb"(?<=0[ T_])(?P<hours>00?)[-.](?P<minutes>00)[-.](?P<seconds>00)",
    )
] + [re.compile(rb"(?<=^0{8})[ T_]?(?P<hours>00)(?P<minutes>00)(?P<seconds>00)?" + _AFTER_CLOCK)]
_NO_PART_OF_A_DAY = re.compile(r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(t|st|nd|rd|th)\b|[\W_年月日]")


class Stamps(NamedTuple):
    """For each cell, the seconds since its day began, in UTC if it names a zone, and the number of its day's text."""

    seconds: np.ndarray
    days: np.ndarray
    has_zone: bool


def split_stamps(cells: np.ndarray, days: dict[str, int]) -> Stamps:
    """`days` numbers the distinct texts of days. It grows, so that it can serve several chunks."""
    try:
        fixed = cells.astype(f"S{LONGEST_DATE}")
    except (UnicodeEncodeError, ValueError):
        fixed = np.array([str(cell).encode(errors="replace") for cell in cells], f"S{LONGEST_DATE}")
    width = 8 * max(-(-int(np.char.str_len(fixed).max(initial=0)) // 8), 1)
    characters = np.ascontiguousarray(fixed.view(np.uint8).reshape(len(cells), LONGEST_DATE)[:, :width])
    digits = characters - np.uint8(ord("0"))
    layouts = characters - digits * (digits < 10)
    seconds, has_zone, (codes, firsts) = np.zeros(len(cells)), False, _distinct(layouts)
    order = np.argsort(codes, kind="stable")
    for first, rows in zip(firsts, np.split(order, np.cumsum(np.bincount(codes))[:-1]), strict=False):
        layout = layouts[first].tobytes().rstrip(b"\0")
        if found := next(filter(None, (clock.search(layout) for clock in _CLOCKS)), None):
            seconds[rows] = _time_of_day(found, digits[rows])
            characters[rows, found.start() : found.end()] = ord(" ")
            has_zone |= bool(found["zone"] or found["sign"])
        elif not layout.strip():
            seconds[rows] = np.nan
    codes, firsts = _distinct(characters)
    texts = [characters[first].tobytes().rstrip(b"\0").decode(errors="replace").lower() for first in firsts]
    numbers = [days.setdefault(" ".join(_NO_PART_OF_A_DAY.sub(" ", text).split()), len(days)) for text in texts]
    return Stamps(seconds, np.array(numbers, np.int32)[codes], has_zone)


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A number for each row of bytes, and the first row with each number."""
    codes = np.zeros(len(rows), np.int64)
    for word in rows.view(np.uint64).T:
        if (word != word[:1]).any():
            codes = pd.factorize(codes * len(rows) + pd.factorize(word)[0])[0]
    return codes, np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


def _time_of_day(found: re.Match[bytes], digits: np.ndarray) -> np.ndarray:
    def number(name: str) -> np.ndarray:
        start, end = found.span(name)
        return digits[:, start:end] @ 10.0 ** np.arange(end - start)[::-1]

    hours, minutes, seconds = number("hours"), number("minutes"), number("seconds")
    if found["fraction"] and not found["seconds"]:  # a stopwatch's 08:00.5
        hours, minutes, seconds = 0 * hours, hours, minutes
    if found["half"]:
        hours = hours % 12 + 12 * (found["half"] in b"Pp")
    ahead = (60 * number("zone_hours") + number("zone_minutes")) * (-1 if found["sign"] == b"-" else 1)
    minutes_ahead = ahead if found["sign"] else 60 * ZONES.get((found["zone"] or b"").decode(), 0)
    total = 3600 * hours + 60 * (minutes - minutes_ahead) + seconds + number("fraction") / 10 ** len(found["fraction"] or b"")
    return np.where((minutes < 60) & (seconds <= 60), total, np.nan)


def join_stamps(stamps: Stamps, days: dict[str, int]) -> tuple[np.ndarray, bool]:
    """Seconds, with NaN for a cell that is no date; and whether the cells have days.

    One order of day and month serves the whole column: that which reads most cells, and puts them closest together.
    """
    texts, counts = (
        pd.Series(list(days), dtype=object),
        np.bincount(stamps.days[np.isfinite(stamps.seconds)], minlength=len(days)),
    )
    readings = [epoch_seconds(pd.to_datetime(texts, format=form, errors="coerce").to_numpy()) for form in DAY_FORMATS]
    elapsed = DAY * pd.to_numeric(texts.str.extract(r"^(\d+) days?$")[0]).to_numpy(float)
    readings.append(np.where(texts == "", 0, elapsed))
    in_turn = stamps.days[np.diff(stamps.days, prepend=-1) != 0]

    def rank(index: int) -> tuple[int, float]:
        return counts[np.isnan(readings[index])].sum(), np.nansum(np.abs(np.diff(readings[index][in_turn])))

    best = min(range(len(readings)), key=rank)
    return readings[best][stamps.days] + stamps.seconds, best < len(DAY_FORMATS)


def with_format(cells: np.ndarray, date_format: str) -> np.ndarray:
    try:
        texts = pd.Series(cells, dtype=object).map(lambda cell: cell.strip() if isinstance(cell, str) else cell)
        return epoch_seconds(
            pd.to_datetime(texts, format=date_format, errors="coerce", utc=True).dt.tz_convert(None).to_numpy()
        )
    except (ValueError, TypeError, re.error) as error:
        raise InputError(f"date_format is written as in '%d/%m/%Y %H:%M', not {date_format!r}: {error}.") from None


def epoch_seconds(times: np.ndarray) -> np.ndarray:
    return (times - np.zeros((), times.dtype)) / np.timedelta64(1, "s")


def from_local(seconds: np.ndarray, timezone: str) -> np.ndarray:
    """The hour that comes twice in autumn is told apart by the order of the rows."""
    local = pd.DatetimeIndex(pd.to_datetime(np.floor(seconds), unit="s"))
    summer, winter = (
        epoch_seconds(local.tz_localize(timezone, np.full(len(local), is_summer), "NaT").tz_convert(None).to_numpy())
        for is_summer in (True, False)
    )
    twice = np.flatnonzero(summer < winter)
    twice = twice if np.nansum(np.sign(np.diff(seconds))) >= 0 else twice[::-1]
    for rows in np.split(twice, 1 + np.flatnonzero((np.abs(np.diff(twice)) > 1) | (np.abs(np.diff(seconds[twice])) > DAY))):
        later = rows[1:][np.logical_or.accumulate(np.diff(seconds[rows]) < 0)]
        later = rows[1:] if len(rows) == 2 and seconds[rows[0]] == seconds[rows[1]] else later  # one sample an hour
        summer[later] = winter[later]
    return summer + seconds % 1
