"""What in a log the reader does not understand. It refuses what would be misread, and warns of what may be harmless."""

import re
import warnings
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.logs.clocks import Clock
from sb3_ramu.logs.columns import BAD_QUALITY, Columns
from sb3_ramu.logs.episodes import Episodes
from sb3_ramu.logs.numbers import usual_label
from sb3_ramu.logs.request import SIGNALS
from sb3_ramu.logs.screening import FAR_SPANS, lie_apart
from sb3_ramu.logs.timing import GAP

MOST_MARKED_SHARE = 0.25
MOST_FOOTER_ROWS = 8
FOOTED_ROWS = 100_000  # the most that a footer is compared with
FOOTED_COLUMNS = 20
LEAST_ROWS = 10
APART = {"observations": FAR_SPANS, "rewards": 30}  # times the span of all other values
ZONE_STEP = 900  # seconds
_NAMES_A_ZONE = re.compile(r"(?i)utc|gmt|local|lokal|zone|(?<![a-z])(ces?t|[ecmp][sd]t)\b")
_IGNORE = "If it does not matter, list it in columns={'ignore': [...]}."


def raise_doubts(columns: Columns, episodes: Episodes) -> None:
    for check in (_other_clocks, _clocks_that_disagree, _footers):
        for fault in check(columns, episodes):
            raise InputError(fault)
    for check in (_marked_rows, _values_apart):
        for doubt in check(columns, episodes):
            columns.notes.append(doubt)
            warnings.warn(doubt, stacklevel=2)


def _marked_rows(columns: Columns, episodes: Episodes) -> Iterator[str]:
    """A column that is not in use, and says something else on a few rows: a quality, or the mark of an episode."""
    is_inside = (
        episodes.usable & ~episodes.ends & np.append(False, (episodes.usable & ~episodes.ends)[:-1])
    )
    has_cost = columns.values.get("costs", np.zeros((len(columns), 1))) != 0
    for heading, (codes, texts) in columns.marks.items():
        is_marked = codes != usual_label(codes)
        is_cost = any(
            (of_constraint == is_marked)[episodes.usable].all() for of_constraint in has_cost.T
        )
        rows = np.flatnonzero(is_marked & is_inside)
        if is_marked.mean() > MOST_MARKED_SHARE or is_cost or not len(rows):
            continue
        mark = [*texts, ""][codes[rows[0]]]
        doubt = (
            f"{columns.place(int(columns.rows[rows[0]]), heading)}: {mark!r} marks this row unlike the rest "
            f"({is_marked.sum():,} in all). If such rows are bad, pass columns={{'quality': {heading!r}}}. If they start or "
            f"end episodes, name it as 'starts' or 'truncations'. {_IGNORE}"
        )
        if BAD_QUALITY.search(mark) or "quality" in heading.lower():
            raise InputError(doubt)
        yield f"{doubt} They were read as any other."


def _other_clocks(columns: Columns, episodes: Episodes) -> Iterator[str]:
    """A column that is not in use, and moves in even steps. It matters only if no clock has shown the rows to be in order."""
    if episodes.time_step or columns.has_given_clock:
        return
    follows = (episodes.usable & episodes.has_next)[:-1]
    if "next_observations" in columns.values:
        follows &= ~episodes.ends[:-1]
    if follows.sum() < LEAST_ROWS:
        return
    for heading, values in columns.counters.items():
        steps = np.diff(values.astype(float))
        usual = np.nanmedian(steps[follows])
        if not abs(usual) > 0:
            continue
        is_odd = follows & ~((steps / usual > 1 / GAP) & (steps / usual < GAP))
        if is_odd.sum() <= 0.1 * follows.sum() and (usual < 0 or is_odd.any()):
            place = columns.place(int(columns.rows[is_odd.argmax() + 1]), heading)
            if usual < 0:
                fault = "it runs backwards"
            else:
                fault = "here it breaks step, as at a gap or a footer"
            remedy = f"If it is one, pass columns={{'time': {heading!r}}}. {_IGNORE}"
            yield f"{place}: this moves as a clock does, and {fault}. {remedy}"


def _clocks_that_disagree(columns: Columns, episodes: Episodes) -> Iterator[str]:
    """Signals with clocks of their own, which a reading row by row would join at different times."""
    timers = [
        Clock(heading, values.astype(float), "number")
        for heading, values in columns.counters.items()
    ]
    clocks = [*columns.clocks, *timers] if not columns.has_given_clock else []
    for first, second in combinations([clock for clock in clocks if _tells_time(clock)], 2):
        step = np.nanmedian(np.diff(first.values))
        if first.kind != second.kind or not step > 0:
            continue
        lags = _lags(first, second, step)
        if np.mean(np.abs(lags) > GAP * step) > 0.1:
            yield (
                f"{columns.source}: {second.heading!r} is up to {np.nanmax(np.abs(lags)) / step:.3g} steps from "
                f"{first.heading!r}, so a row's cells are from different times. Line them up, or save the log in long "
                "format. If one clock holds for the whole row, name it in columns={'time': ...}."
            )


def _tells_time(clock: Clock) -> bool:
    return clock.kind != "number" or "time" in clock.heading.lower()


def _lags(first: Clock, second: Clock, step: float) -> np.ndarray:
    """In each row, apart from what another unit, another zone or a new episode explains."""
    lags = second.values - first.values
    if first.kind == "number":
        is_other_unit = not 0.1 < np.nanmedian(np.diff(second.values)) / step < 10
        has_restarted = (
            np.cumsum(np.diff([first.values, second.values], prepend=-np.inf).min(0) < 0) > 0
        )
        return np.where(is_other_unit, 0, lags[~has_restarted])
    if first.is_local != second.is_local or _NAMES_A_ZONE.search(
        f"{first.heading} {second.heading}"
    ):
        return lags - ZONE_STEP * np.round(lags / ZONE_STEP)
    return lags


def _values_apart(columns: Columns, episodes: Episodes) -> Iterator[str]:
    """Those that the screening has kept, since the observation space includes them, or a large reward may be meant."""
    rows = np.flatnonzero(episodes.usable & ~episodes.terminated)
    for role, n_spans in APART.items():
        for index, column in enumerate(columns.values[role].T if role in columns.values else ()):
            far = rows[lie_apart(column[rows], n_spans)]
            if len(far):
                yield (
                    f"{columns.where(far[0], role, index)}: {column[far[0]]:g} lies far from the other values, and was kept "
                    f"({len(far):,} in all). If it stands for a missing reading, empty the cell."
                )


def _footers(columns: Columns, episodes: Episodes) -> Iterator[str]:
    """A late row that holds the mean, the sum or an extreme of each column above it."""
    if episodes.time_step:  # a footer would have broken its step
        return
    signals = [columns.values[role][-FOOTED_ROWS:] for role in SIGNALS if role in columns.values]
    table = np.column_stack(
        [column for values in signals for column in values.T][:FOOTED_COLUMNS]
    ).astype(float)
    n_earlier = len(columns) - len(table)
    for row in range(max(len(table) - MOST_FOOTER_ROWS, LEAST_ROWS), len(table)):
        above = np.nan_to_num(table[:row])
        spread = above.std(0)
        is_varied = spread > 0
        statistics = {
            "mean": above.mean(0),
            "sum": above.sum(0),
            "max": above.max(0),
            "min": above.min(0),
        }
        for name, values in statistics.items():
            matches = np.abs(table[row] - values) <= 0.02 * spread
            if is_varied.sum() > 2 and matches[is_varied].all():
                place = columns.where(n_earlier + row, "observations")
                yield f"{place}: this row holds the {name} of each column above it, so it is a footer. Remove it."
                return
