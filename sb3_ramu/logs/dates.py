"""Dates and times as seconds. A cell is cut into its day and its time of day, and pandas reads each distinct one."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from sb3_ramu.common.utils.validation import InputError

DAY = 86_400
_MONTHS = ("%m", "%b", "%B")
DAY_FORMATS = [
    *(f"%Y {month} %d" for month in _MONTHS),
    *(f"%d {month} {year}" for year in ("%Y", "%y") for month in _MONTHS),
    *(f"{month} %d {year}" for year in ("%Y", "%y") for month in _MONTHS),
    "%Y%m%d",
    "%d%b%Y",
    "%d%b%y",
    "%d %b",
    "%b %d",
]
SHORT_YEAR_FIRST = "%y %m %d"  # most days with the year last could also be read in this rare way
_CLOCK_FORMATS = (
    "%H:%M:%S",
    "%H:%M",
    "%H:%M:%S.%f",
    "%H:%M:%S:%f",
    "%I:%M:%S%p",
    "%I:%M%p",
    "%I:%M:%S.%f%p",
    "%M:%S.%f",
    "%H.%M.%S",
    "%H-%M-%S",
    "%H%M",
    "%H%M%S",
)
# Hours ahead of UTC. Only differences count, so a name with several meanings does no harm.
_ZONES = {
    **dict.fromkeys(("", "Z", "UTC", "GMT", "WET"), 0),
    **{
        "WEST": 1,
        "BST": 1,
        "IST": 1,
        "CET": 1,
        "MEZ": 1,
        "CEST": 2,
        "MESZ": 2,
        "EET": 2,
        "EEST": 3,
    },
    **{
        "AST": -4,
        "ADT": -3,
        "EST": -5,
        "EDT": -4,
        "CST": -6,
        "CDT": -5,
        "MST": -7,
        "MDT": -6,
        "PST": -8,
        "PDT": -7,
    },
    **{"AKST": -9, "AKDT": -8, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
}
_CLOCK_AND_ZONE = re.compile(
    r"""
    (   (?<!\d) \d+ : \d [\d:.,]* (?: \s* [AaPp] \.? \s? [Mm] \b \.? )?   # 8:05:30.5 PM
      | (?<=\d[\ T_]) \d\d? [-.] \d\d [-.] \d\d (?!\d)                 # 20.05.30, after a day
      | (?<=^\d{8}) [\ T_]? \d{4} (?:\d\d)?                            # 200530, after 20240305
    )
    \s* ( (?:[A-Z]{1,5}\b)? \s* (?:[-+]\d\d?:?(?:\d\d)?)? ) (?:\[.*\])?
    """,
    re.VERBOSE,
)
_NO_PART_OF_A_DAY = re.compile(
    r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(t|st|nd|rd|th)\b|[\W_年月日]"
)


class Stamps(NamedTuple):
    """For each cell, the seconds since its day began, in UTC if it names a zone, and the number of its day's text."""

    seconds: np.ndarray
    days: np.ndarray
    has_zone: bool


class Dates(NamedTuple):
    """
    :param seconds: NaN for a cell that is no date.
    :param ambiguity: The orders of day, month and year that read as many cells, if they space those differently.
    """

    seconds: np.ndarray
    has_days: bool
    ambiguity: str = ""


def split_stamps(cells: np.ndarray, days: dict[str, int]) -> Stamps:
    """`days` numbers the distinct texts of days. It grows, so that it can serve several chunks."""
    texts = pd.Series(cells, dtype=object).fillna("").map(str)
    pieces = [_CLOCK_AND_ZONE.split(text, maxsplit=1) for text in texts]
    pieces = [
        piece if len(piece) > 1 else [*piece, "0:00:00" if piece[0].strip() else "", "", ""]
        for piece in pieces
    ]
    befores, clocks, zones, afters = np.array(pieces, object).reshape(-1, 4).T

    day_codes, day_texts = pd.factorize(befores + " " + afters)
    day_names = [" ".join(_NO_PART_OF_A_DAY.sub(" ", text.lower()).split()) for text in day_texts]
    day_numbers = np.array([days.setdefault(name, len(days)) for name in day_names], np.int32)
    clock_codes, clock_texts = pd.factorize(clocks)
    zone_codes, zone_texts = pd.factorize(zones)
    seconds = (
        _times_of_day(clock_texts)[clock_codes]
        - np.array([_seconds_ahead(text) for text in zone_texts])[zone_codes]
    )
    return Stamps(seconds, day_numbers[day_codes], has_zone=any(map(str.strip, zone_texts)))


def _times_of_day(clocks: np.ndarray) -> np.ndarray:
    texts = (
        pd.Series(clocks, dtype=object)
        .str.replace(r"[\sT_]|\.(?!\d)", "", regex=True)
        .str.replace(",", ".")
    )
    seconds = np.full(len(texts), np.nan)
    # pandas is slow to reject a cell, so the formats that read the first few go first.
    for form in sorted(_CLOCK_FORMATS, key=lambda form: _read(texts[:5], form).isna().sum()):
        is_unread = np.isnan(seconds)
        seconds[is_unread] = epoch_seconds(_read(texts[is_unread], form).to_numpy()) % DAY
    is_elapsed = np.isnan(seconds) & texts.str.contains(":").to_numpy(bool)  # as 25:00:00
    seconds[is_elapsed] = epoch_seconds(
        pd.to_timedelta(texts[is_elapsed], errors="coerce").to_numpy()
    )
    return seconds


def _read(texts: pd.Series, form: str) -> pd.Series:
    return pd.to_datetime(texts, format=form, errors="coerce")


def _seconds_ahead(zone: str) -> float:
    offset = re.search(r"([-+])(\d\d?):?(\d\d)?", zone)
    if offset is None:
        return 3600.0 * _ZONES.get(zone.strip(), 0)
    sign, hours, minutes = offset.groups("0")
    return (3600.0 * int(hours) + 60 * int(minutes)) * (-1 if sign == "-" else 1)


def join_stamps(stamps: Stamps, days: dict[str, int], needs_calendar: bool = False) -> Dates:
    """One order of day and month serves the whole column: that which reads most cells.

    :param needs_calendar: The days themselves matter, and not only the steps between them.
    """
    texts = pd.Series(list(days), dtype=object)
    counts = np.bincount(stamps.days[np.isfinite(stamps.seconds)], minlength=len(days))
    readings = {
        form: epoch_seconds(_read(texts, form).to_numpy())
        for form in (*DAY_FORMATS, SHORT_YEAR_FIRST)
    }
    elapsed = DAY * pd.to_numeric(texts.str.extract(r"^(\d+) days?$")[0]).to_numpy(float)
    readings["no day"] = np.where(texts == "", 0, elapsed)
    n_unread = {form: counts[np.isnan(seconds)].sum() for form, seconds in readings.items()}
    best, *rivals = (form for form in readings if n_unread[form] == min(n_unread.values()))

    def steps(form: str) -> np.ndarray:
        return np.diff(readings[form][counts > 0], prepend=[0] * needs_calendar)

    if SHORT_YEAR_FIRST in rivals and np.nansum(np.abs(steps(SHORT_YEAR_FIRST))) >= np.nansum(
        np.abs(steps(best))
    ):
        rivals.remove(SHORT_YEAR_FIRST)
    rivals = [
        form for form in rivals if not np.array_equal(steps(form), steps(best), equal_nan=True)
    ]
    ambiguity = " or ".join(map(repr, [best, *rivals])) if rivals else ""
    return Dates(
        readings[best][stamps.days] + stamps.seconds, has_days=best != "no day", ambiguity=ambiguity
    )


def with_format(cells: np.ndarray, date_format: str) -> np.ndarray:
    try:
        texts = pd.Series(cells, dtype=object).map(
            lambda cell: cell.strip() if isinstance(cell, str) else cell
        )
        return epoch_seconds(
            pd.to_datetime(texts, format=date_format, errors="coerce", utc=True)
            .dt.tz_convert(None)
            .to_numpy()
        )
    except (ValueError, TypeError, re.error) as error:
        raise InputError(
            f"date_format is written as in '%d/%m/%Y %H:%M', not {date_format!r}: {error}."
        ) from None


def epoch_seconds(times: np.ndarray) -> np.ndarray:
    return (times - np.zeros((), times.dtype)) / np.timedelta64(1, "s")


def from_local(seconds: np.ndarray, timezone: str) -> np.ndarray:
    """The hour that comes twice in autumn is told apart by the order of the rows."""
    local = pd.DatetimeIndex(pd.to_datetime(np.floor(seconds), unit="s"))
    summer, winter = (
        epoch_seconds(
            local.tz_localize(timezone, np.full(len(local), is_summer), "NaT")
            .tz_convert(None)
            .to_numpy()
        )
        for is_summer in (True, False)
    )
    twice = np.flatnonzero(summer < winter)
    twice = twice if np.nansum(np.sign(np.diff(seconds))) >= 0 else twice[::-1]
    is_other_night = (np.abs(np.diff(twice)) > 1) | (np.abs(np.diff(seconds[twice])) > DAY)
    for rows in np.split(twice, 1 + np.flatnonzero(is_other_night)):
        has_gone_back = np.logical_or.accumulate(np.diff(seconds[rows]) < 0)
        is_hourly = len(rows) == 2 and seconds[rows[0]] == seconds[rows[1]]
        later = rows[1:] if is_hourly else rows[1:][has_gone_back]
        summer[later] = winter[later]
    return summer + seconds % 1
