"""A historian's long format, with a row for each time and tag, as columns with a row for each step."""

import numpy as np
import pandas as pd

from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.logs.clocks import Clock
from sb3_ramu.logs.columns import BAD_QUALITY, NO_SAMPLE, Columns, find_roles, read_columns
from sb3_ramu.logs.headings import Headings
from sb3_ramu.logs.numbers import as_labels, usual_label
from sb3_ramu.logs.request import FLAGS, Request
from sb3_ramu.logs.tables.table import Table
from sb3_ramu.logs.timing import GAP

SAME_SCAN = 0.25  # of a step: samples this close to it belong to it
OPC_GOOD = 192


def long_roles(headings: Headings, request: Request) -> dict[str, list[int]] | None:
    """The columns of the long format, if the table is in it."""
    roles = {role: headings.of_role(role, request)[:1] for role in ("value", "tag")}
    if not all(roles.values()):
        return None
    try:
        if "tag" not in request.columns and headings.of_role("observations", request):
            return None
    except InputError:
        pass  # those that the user named are tags
    try:
        roles["episode"] = headings.of_role("episode", request)
    except InputError:
        roles["episode"] = []
    ignored = headings.of_role("ignore", request)
    qualities = [index for index in headings.named("quality", "status") if index not in ignored]
    roles["quality"] = [] if "quality" in request.columns else qualities[:1]
    return {role: indices for role, indices in roles.items() if indices}


def read_long(table: Table, long: dict[str, list[int]], request: Request) -> Columns:
    labels: dict[str, dict[str, int]] = {"tag": {}, "episode": {}, "quality": {}}
    samples = read_columns(table, long, request, labels)
    tags, place = list(labels["tag"]), f"{table.name}, in long format,"
    if not samples.clocks:
        raise InputError(f"{place} has no column of times. Name it with columns={{'time': ...}}.")
    # A column of episodes stands beside the tags, as if it were one more.
    names = [*tags, *samples.headings.get("episode", [])]
    roles = find_roles(Headings(names, place), request)
    clock = max(samples.clocks, key=lambda one: len(pd.unique(one.values)))
    clock.check_is_clear(table.name)
    times, values = _times(samples, clock), _with_quality(samples, labels["quality"])
    by_tag = pd.Series(samples.values["tag"][:, 0]).groupby(samples.values["tag"][:, 0]).indices
    ids = values
    if roles.get("episode", [len(tags)])[0] < len(tags):
        ids = _as_ids(table, long["value"][0], samples.rows, by_tag[roles["episode"][0]])
    series = {
        index: _Series(samples, tags[index], by_tag[index], times, ids if role == "episode" else values, request)
        for role, indices in roles.items()
        for index in indices
        if index < len(tags)
    }
    ignored = [tag for index, tag in enumerate(tags) if index not in series] + samples.ignored
    headings = {role: [names[index] for index in indices] for role, indices in roles.items()}
    columns = Columns(table.name, {}, headings, [], samples.rows, samples.place, ignored=ignored, notes=samples.notes)
    if "observations" not in roles or "actions" not in roles:
        columns.values = {role: np.zeros((0, len(indices))) for role, indices in roles.items()}
        return columns  # which is refused for what it lacks

    base = _time_base({role: [series[index] for index in indices if index in series] for role, indices in roles.items()})
    held = [
        series[index] for role in ("observations", "actions", "episode") for index in roles.get(role, []) if index in series
    ]
    steps = np.flatnonzero(base.times + SAME_SCAN * base.period >= max(one.times[0] for one in held))
    columns.rows, grid = samples.rows[base.rows[steps]], base.times[steps]
    columns.clocks = [Clock(clock.heading, clock.values[base.rows[steps]], clock.kind, True, clock.is_local)]
    _carry_marks(samples, labels["quality"], values, series, grid, base.period, columns)
    for role, indices in roles.items():
        found = [
            series[index].at(grid, base.period, role, columns)
            if index in series
            else samples.values["episode"][base.rows[steps], 0]
            for index in indices
        ]
        columns.values[role] = np.column_stack(found)
    columns.values |= {"episode": np.nan_to_num(columns.values["episode"], nan=-1)} if "episode" in roles else {}
    columns.place = lambda row, tag: f"{table.name}, tag {tag!r} at the time of row {row}"
    columns.notes.append(f"The log is in long format. Its steps are the samples of {base.tag!r}.")
    if n_early := len(base.times) - len(steps):
        columns.notes.append(f"Dropped the first {n_early:,} step(s), before every tag had a value.")
    return columns


def _carry_marks(
    samples: Columns,
    qualities: dict[str, int],
    values: np.ndarray,
    series: dict[int, "_Series"],
    grid: np.ndarray,
    step: float,
    columns: Columns,
) -> None:
    """A step gets the unusual mark of any sample in it that is in use, so that it can raise a doubt."""
    if "quality" in samples.values:
        samples.marks[samples.headings["quality"][0]] = samples.values["quality"][:, 0], list(qualities)
    for heading, (codes, texts) in samples.marks.items():
        own = np.full(len(grid), usual := usual_label(codes))
        for one in series.values():
            is_odd = (codes[one.rows] != usual) & np.isfinite(values[one.rows])
            if is_odd.mean() < 0.5:  # otherwise it describes the tag, as a unit does
                own[(np.searchsorted(grid, one.times[is_odd] + SAME_SCAN * step) - 1).clip(0)] = codes[one.rows[is_odd]]
        columns.marks[heading] = own, texts


def _times(samples: Columns, clock: Clock) -> np.ndarray:
    """Where each episode starts its own clock, they are laid end to end, well apart."""
    times = clock.values - np.nanmin(clock.values, initial=np.inf)
    return times + 10 * np.nanmax(times, initial=1) * samples.values["episode"][:, 0] if "episode" in samples.values else times


def _as_ids(table: Table, column: int, rows: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """An id is text, so the values of its tag are read again."""
    ids, known = np.full(len(rows), np.nan), dict[str, int]()
    chunks = table.chunks([column], as_text=[column])
    ids[chosen] = np.concatenate(
        [as_labels(chunk.cells[column][np.isin(chunk.rows, rows[chosen])], known) for chunk in chunks]
    )
    return ids


def _with_quality(samples: Columns, qualities: dict[str, int]) -> np.ndarray:
    """A value that the historian marks as bad is none. OPC's codes count only where its code for good appears."""
    values = samples.values["value"][:, 0].astype(float)
    for text, code in qualities.items():
        if BAD_QUALITY.match(text) or (str(OPC_GOOD) in qualities and text.isdigit() and int(text) < OPC_GOOD):
            rows = np.flatnonzero(samples.values["quality"][:, 0] == code)
            values[rows] = np.nan
            samples.texts |= {(int(row), samples.headings["value"][0]): f"quality {text}" for row in samples.rows[rows[:1000]]}
    return values


class _Series:
    """One tag's samples, in order of time."""

    def __init__(
        self,
        samples: Columns,
        tag: str,
        rows: np.ndarray,
        times: np.ndarray,
        values: np.ndarray,
        request: Request,
    ) -> None:
        self.tag, self._samples = tag, samples
        if (is_unread := np.isnan(times[rows])).any() and (request.gaps != "split" or is_unread.all()):
            raise InputError(
                f"{samples.source}, row {samples.rows[rows[is_unread][0]]}: its date cannot be read. Mend it, pass "
                "date_format, or pass gaps='split' to leave it out."
            )
        rows = rows[~is_unread][np.argsort(times[rows][~is_unread], kind="stable")]
        again = np.flatnonzero(np.diff(times[rows]) == 0)
        for index in again[np.abs(values[rows[again]] - values[rows[again + 1]]) > 0][:1]:
            raise InputError(
                f"{samples.source}, rows {samples.rows[rows[index]]} and {samples.rows[rows[index + 1]]}: {tag!r} has two "
                "values at one time. Remove one, or if the clocks went back for daylight saving, pass timezone."
            )
        self.rows = np.delete(rows, again + 1)
        self.times, self.values = times[self.rows], values[self.rows]
        intervals = np.diff(self.times)
        self.period = float(np.median(intervals)) if len(intervals) else np.inf
        # A tag that is logged only when it changes has no period, and holds for any time.
        self.is_regular = len(intervals) > 1 and np.mean(np.abs(intervals / self.period - 1) < SAME_SCAN) > 0.7
        self._always_holds = request.gaps == "hold"

    def at(self, grid: np.ndarray, step: float, role: str, columns: Columns) -> np.ndarray:
        """Rewards, costs and flags are those that fall in each step. Any other tag has its latest value."""
        reach = SAME_SCAN * min(step, self.period)
        is_stale = np.zeros(len(grid), bool)
        if role in ("rewards", "costs", *FLAGS):
            # Samples that come just before each step but the first, and after the last, are late and not early.
            if self.is_regular and all(_is_late((self.times[end] - grid[end]) / step) for end in (0, -1)):
                reach = -reach
            first, end = np.searchsorted(
                self.times, [grid - reach, np.minimum(grid + step, np.append(grid[1:], np.inf)) - reach]
            )
            totals = np.add.reduceat(np.append(self.values, 0), np.column_stack([first, end]).ravel())[::2]
            found = np.where(end > first, totals.clip(max=1) if role in FLAGS else totals, 0 if role in FLAGS else np.nan)
            chosen, change = first.clip(max=len(self.times) - 1), f"was summed over {(end - first > 1).sum():,}"
            is_changed = (end - first > 1).any()
        else:
            chosen = (np.searchsorted(self.times, grid + reach, "right") - 1).clip(0)
            is_held = grid - self.times[chosen] > reach
            following = np.append(self.times[1:], self.times[-1] + self.period)[chosen]
            is_late = (following - self.times[chosen] > GAP * self.period) & (grid - self.times[chosen] >= self.period - reach)
            is_stale = is_held & (is_late | (following <= grid + reach)) & (self.is_regular and role != "episode")
            is_stale &= not self._always_holds
            found, change = (
                np.where(is_stale, np.nan, self.values[chosen]),
                f"was held from an earlier sample at {is_held.sum():,}",
            )
            is_changed = is_held.any()
        if is_changed:
            columns.notes.append(f"{self.tag!r} {change} step(s).")
        for index in np.flatnonzero(np.isnan(found))[:1000]:
            if is_stale[index]:
                columns.texts[int(columns.rows[index]), self.tag] = NO_SAMPLE
            elif text := self._samples.texts.get(
                (int(self._samples.rows[self.rows[chosen[index]]]), self._samples.headings["value"][0])
            ):
                columns.texts[int(columns.rows[index]), self.tag] = text
        return found


def _time_base(series: dict[str, list[_Series]]) -> _Series:
    """A step lasts as long as a reward does; with none, as long as an action does. It starts with an action, if it can."""
    ranked = [one for role in ("rewards", "costs", "actions", "observations") for one in series.get(role, [])]
    pace = next((one for one in ranked if one.is_regular), max(ranked, key=lambda one: len(one.times)))
    if len(pace.times) < 2:
        raise InputError("The log holds no transition: in long format, no tag has samples at two times.")
    alike = [one for one in series["actions"] if one.is_regular and abs(one.period / pace.period - 1) < SAME_SCAN]
    lags = {one: (pace.times[0] - one.times[0]) / pace.period for one in series["observations"] if one.is_regular}
    alike += [one for one, lag in lags.items() if _is_late(lag) and abs(one.period / pace.period - 1) < SAME_SCAN]
    return next((one for one in alike if len(one.times) >= len(pace.times)), pace)


def _is_late(lag: float) -> bool:
    """In steps. A sample so late in its own step could be taken for an early one of the next."""
    return 1 - 1.5 * SAME_SCAN < lag < 0.99
