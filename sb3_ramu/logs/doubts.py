"""Warns of whatever in a log the reader does not understand. It judges by contents, and changes no number."""

import warnings
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from sb3_ramu.logs.columns import Columns
from sb3_ramu.logs.episodes import Episodes
from sb3_ramu.logs.numbers import usual_label
from sb3_ramu.logs.request import SIGNALS
from sb3_ramu.logs.timing import GAP

MOST_MARKED_SHARE, MOST_FOOTER_ROWS, LEAST_ROWS = 0.25, 8, 10
APART = {"observations": 3, "rewards": 30}  # times the span of all other values
ZONE_STEP = 900  # seconds
_IGNORE = "If it does not matter, list it in columns={'ignore': [...]}."


def raise_doubts(columns: Columns, episodes: Episodes) -> None:
    for check in (_marked_rows, _other_clocks, _clocks_that_disagree, _values_apart, _footers):
        for doubt in check(columns, episodes):
            columns.notes.append(doubt)
            warnings.warn(doubt, stacklevel=2)


def _marked_rows(columns: Columns, episodes: Episodes) -> Iterator[str]:
    """A column that is not in use, and says something else on a few rows: a quality, or the mark of an episode."""
    is_inside = episodes.usable & ~episodes.ends & np.append(False, (episodes.usable & ~episodes.ends)[:-1])
    has_cost = columns.values.get("costs", np.zeros((len(columns), 1))) != 0
    for heading, (codes, texts) in columns.marks.items():
        is_marked = codes != usual_label(codes)
        is_cost = any((own == is_marked)[episodes.usable].all() for own in has_cost.T)
        if is_marked.mean() <= MOST_MARKED_SHARE and not is_cost and len(rows := np.flatnonzero(is_marked & is_inside)):
            yield (
                f"{columns.place(int(columns.rows[rows[0]]), heading)}: {[*texts, ''][codes[rows[0]]]!r} marks this row "
                f"unlike the rest ({is_marked.sum():,} in all), and it was read as any other. If such rows are bad, pass "
                f"columns={{'quality': {heading!r}}}. If they start or end episodes, name it as 'starts' or 'truncations'. "
                + _IGNORE
            )


def _other_clocks(columns: Columns, episodes: Episodes) -> Iterator[str]:
    """A column that is not in use, and moves in even steps. It matters only if no clock has shown the rows to be in order."""
    follows = (episodes.usable & episodes.has_next)[:-1] & ~(episodes.ends[:-1] & ("next_observations" in columns.values))
    for heading, values in () if episodes.time_step else columns.counters.items():
        steps = np.diff(values.astype(float))
        if follows.sum() < LEAST_ROWS or not abs(usual := np.nanmedian(steps[follows])) > 0:
            continue
        is_odd = follows & ~((steps / usual > 1 / GAP) & (steps / usual < GAP))
        if is_odd.sum() <= 0.1 * follows.sum() and (usual < 0 or is_odd.any()):
            place = columns.place(int(columns.rows[is_odd.argmax() + 1]), heading)
            found = "it runs backwards" if usual < 0 else "here it breaks step, as at a gap or a footer"
            remedy = f"If it is one, pass columns={{'time': {heading!r}}}. {_IGNORE}"
            yield f"{place}: this moves as a clock does, and {found}. {remedy}"


def _clocks_that_disagree(columns: Columns, episodes: Episodes) -> Iterator[str]:
    for first, second in combinations(columns.clocks, 2):
        steps = [np.nanmedian(np.diff(clock.values)) for clock in (first, second)]
        are_times = first.kind != "number" or all("time" in clock.heading.lower() for clock in (first, second))
        if first.kind == second.kind and are_times and steps[0] > 0 and np.isclose(steps[0], steps[1], rtol=0.1):
            lag = np.nanmedian(second.values - first.values)
            if abs(lag - ZONE_STEP * round(lag / ZONE_STEP)) > GAP * steps[0]:
                yield (
                    f"{columns.source}: {second.heading!r} is {lag / steps[0]:.3g} steps from {first.heading!r}, so a "
                    "row's cells may be from different times. Line them up, or name the right clock in columns={'time': ...}."
                )


def _values_apart(columns: Columns, episodes: Episodes) -> Iterator[str]:
    """One or two values that lie far from all others, as a logger's mark for a missing reading does."""
    rows = np.flatnonzero(episodes.usable & ~episodes.terminated)
    for role, factor in APART.items():
        for index, column in enumerate(columns.values[role].T if role in columns.values else ()):
            if len(distinct := np.unique(column[rows]).astype(float)) < LEAST_ROWS:
                continue
            low, high = distinct[2], distinct[-3]
            if len(far := rows[np.abs(column[rows] - (low + high) / 2) > (factor + 0.5) * (high - low)]):
                yield (
                    f"{columns.where(far[0], role, index)}: {column[far[0]]:g} lies far from the other values, {low:g} to "
                    f"{high:g}, and was kept ({len(far):,} in all). If it stands for a missing reading, empty the cell."
                )


def _footers(columns: Columns, episodes: Episodes) -> Iterator[str]:
    """A late row that holds the mean, the sum or an extreme of each column above it."""
    late = [column for role in SIGNALS if role in columns.values for column in columns.values[role][-100_000:].T][:20]
    table, skipped = np.column_stack(late).astype(float), len(columns) - len(late[0])
    for row in range(max(len(table) - MOST_FOOTER_ROWS, LEAST_ROWS), len(table)) if not episodes.time_step else ():
        above = np.nan_to_num(table[:row])
        is_varied = (spread := above.std(0)) > 0
        for name, value in {"mean": above.mean(0), "sum": above.sum(0), "max": above.max(0), "min": above.min(0)}.items():
            if is_varied.sum() > 2 and (np.abs(table[row] - value) <= 0.02 * spread)[is_varied].all():
                place = columns.where(skipped + row, "observations")
                yield f"{place}: this row holds the {name} of each column above it. If it is a footer, remove it."
                return
