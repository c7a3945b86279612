"""A historian's long format, with a row for each time and tag, as columns with a row for each step."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.logs.clocks import Clock
from sb3_ramu.logs.column_reader import read_columns
from sb3_ramu.logs.columns import BAD_QUALITY, MOST_TEXTS, Columns, Roles, find_roles
from sb3_ramu.logs.headings import Headings
from sb3_ramu.logs.numbers import as_labels, usual_label
from sb3_ramu.logs.request import Request
from sb3_ramu.logs.tables.table import Table
from sb3_ramu.logs.tags import SAME_SCAN, Tag, time_base

OPC_GOOD = 192


def long_roles(headings: Headings, request: Request) -> Roles | None:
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


def read_long(table: Table, long: Roles, request: Request) -> Columns:
    labels: dict[str, dict[str, int]] = {"tag": {}, "episode": {}, "quality": {}}
    samples = read_columns(table, long, request, labels)
    tag_names = list(labels["tag"])
    place = f"{table.name}, in long format,"
    if not samples.clocks:
        raise InputError(f"{place} has no column of times. Name it with columns={{'time': ...}}.")
    # A column of episodes stands beside the tags, as if it were one more.
    names = [*tag_names, *samples.headings.get("episode", [])]
    roles = find_roles(Headings(names, place), request)
    clock = max(samples.clocks, key=lambda clock: len(pd.unique(clock.values)))
    clock.check_is_clear(table.name)
    times = _times(samples, clock)
    values = _with_quality(samples, labels["quality"])

    codes = samples.values["tag"][:, 0]
    rows_by_tag = pd.Series(codes).groupby(codes).indices
    tags: dict[int, Tag] = {}
    for role, indices in roles.items():
        for index in filter(rows_by_tag.__contains__, indices):
            rows = rows_by_tag[index]
            if role == "episode":
                numbers = _as_ids(table, long["value"][0], samples.rows, rows)
            else:
                numbers = values
            tags[index] = Tag(samples, names[index], rows, times, numbers, request)
    columns = Columns(
        table.name,
        values={role: np.zeros((0, len(indices))) for role, indices in roles.items()},
        headings={role: [names[index] for index in indices] for role, indices in roles.items()},
        clocks=[],
        rows=samples.rows,
        place=lambda row, tag: f"{table.name}, tag {tag!r} at the time of row {row}",
        ignored=[name for index, name in enumerate(tag_names) if index not in tags]
        + samples.ignored,
        notes=samples.notes,
    )
    if "observations" not in roles or "actions" not in roles:
        return columns  # which is refused for what it lacks

    by_role = {
        role: [tags[index] for index in indices if index in tags] for role, indices in roles.items()
    }
    base = time_base(by_role)
    all_known_at = max(
        tag.times[0]
        for role in ("observations", "actions", "episode")
        for tag in by_role.get(role, [])
    )
    is_step = base.times + SAME_SCAN * base.period >= all_known_at
    grid = base.times[is_step]
    step_rows = base.rows[is_step]
    columns.rows = samples.rows[step_rows]
    columns.clocks = [
        Clock(
            clock.heading,
            clock.values[step_rows],
            clock.kind,
            is_named=True,
            is_local=clock.is_local,
        )
    ]
    if "quality" in samples.values:
        samples.marks[samples.headings["quality"][0]] = (
            samples.values["quality"][:, 0],
            list(labels["quality"]),
        )
    for heading, (marks, texts) in samples.marks.items():
        columns.marks[heading] = (
            _marks_of_steps(marks, values, tags.values(), grid, base.period),
            texts,
        )
    for role, of_role in by_role.items():
        resampled = [tag.at(grid, base.period, role, columns) for tag in of_role]
        columns.values[role] = np.column_stack(
            resampled or [samples.values["episode"][step_rows, 0]]
        )
    if "episode" in roles:
        columns.values["episode"] = np.nan_to_num(columns.values["episode"], nan=-1)
    columns.notes.append(f"The log is in long format. Its steps are the samples of {base.name!r}.")
    if not is_step.all():
        columns.notes.append(
            f"Dropped the first {(~is_step).sum():,} step(s), before every tag had a value."
        )
    return columns


def _marks_of_steps(
    marks: np.ndarray, values: np.ndarray, tags: Iterable[Tag], grid: np.ndarray, step: float
) -> np.ndarray:
    """A step gets the unusual mark of any sample in it that is in use, so that it can raise a doubt."""
    usual = usual_label(marks)
    of_steps = np.full(len(grid), usual)
    for tag in tags:
        is_odd = (marks[tag.rows] != usual) & np.isfinite(values[tag.rows])
        if is_odd.mean() < 0.5:  # otherwise it describes the tag, as a unit does
            steps = (np.searchsorted(grid, tag.times[is_odd] + SAME_SCAN * step) - 1).clip(0)
            of_steps[steps] = marks[tag.rows[is_odd]]
    return of_steps


def _times(samples: Columns, clock: Clock) -> np.ndarray:
    """Where each episode starts its own clock, they are laid end to end, well apart."""
    times = clock.values - np.nanmin(clock.values, initial=np.inf)
    if "episode" not in samples.values:
        return times
    return times + 10 * np.nanmax(times, initial=1) * samples.values["episode"][:, 0]


def _as_ids(table: Table, column: int, rows: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """An id is text, so the values of its tag are read again."""
    ids = np.full(len(rows), np.nan)
    known = dict[str, int]()
    chunks = table.chunks([column], as_text=[column])
    ids[chosen] = np.concatenate(
        [
            as_labels(chunk.cells[column][np.isin(chunk.rows, rows[chosen])], known)
            for chunk in chunks
        ]
    )
    return ids


def _with_quality(samples: Columns, qualities: dict[str, int]) -> np.ndarray:
    """A value that the historian marks as bad is none. OPC's codes count only where its code for good appears."""
    values = samples.values["value"][:, 0].astype(float)
    for text, code in qualities.items():
        if BAD_QUALITY.match(text) or (
            str(OPC_GOOD) in qualities and text.isdigit() and int(text) < OPC_GOOD
        ):
            rows = np.flatnonzero(samples.values["quality"][:, 0] == code)
            values[rows] = np.nan
            for row_number in samples.rows[rows[:MOST_TEXTS]].tolist():
                samples.texts[row_number, samples.headings["value"][0]] = f"quality {text}"
    return values
