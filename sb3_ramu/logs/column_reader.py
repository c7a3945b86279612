"""The second stage: reads a table's columns, a chunk at a time."""

import re
from collections import defaultdict
from typing import Any

import numpy as np

from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.logs import numbers
from sb3_ramu.logs.clocks import Clock, combined, find_clocks, moves_one_way
from sb3_ramu.logs.columns import MOST_TEXTS, SHORT_ROW, Columns, Roles, columns_of
from sb3_ramu.logs.heading_rows import heading_rows
from sb3_ramu.logs.headings import Headings
from sb3_ramu.logs.request import Request
from sb3_ramu.logs.tables.table import Chunk, Table

MOST_WATCHED = 50  # columns that are not in use
MOST_MARKS = 8  # distinct cells, in a column that marks rows
_MILLISECONDS = re.compile(r"(?i)milli\w*|msec|ms")

Labels = dict[str, int]  # the number that each text gets


def read_columns(
    table: Table, roles: Roles, request: Request, labels: dict[str, Labels]
) -> Columns:
    """:param labels: An entry for each role that is text. They are filled in."""
    return _ColumnReader(table, roles, request, labels).read()


class _ColumnReader:
    """Beside the columns in use it reads clocks, and watches others that may mark rows or count steps."""

    def __init__(
        self, table: Table, roles: Roles, request: Request, labels: dict[str, Labels]
    ) -> None:
        self._table = table
        self._request = request
        self._labels = labels
        self._sample = table.sample()
        self._roles = _without_false_starts(roles, self._sample, request)
        self._in_use = columns_of(self._roles)
        self._numeric = sorted(
            columns_of({role: self._roles[role] for role in self._roles if role not in labels})
        )

        headings = Headings(table.headings, table.name)
        self._qualities = headings.of_role("quality", request)
        ignored = set(headings.of_role("ignore", request))
        for role in (*request.functions, *request.unread):
            ignored.update(_named_as(role, headings, request))
        self._clocks = find_clocks(
            headings, self._sample, {*self._in_use, *self._qualities, *ignored}, request
        )
        numeric_clocks = [
            index for index, clock in self._clocks.items() if clock.is_named and not clock.is_text
        ]
        text_clocks = {index for index, clock in self._clocks.items() if clock.is_text}
        self._as_text = self._in_use.difference(self._numeric) | text_clocks
        with_numbers = sorted({*self._numeric, *numeric_clocks})
        self._decimal = request.decimal or numbers.decimal_mark(table, self._sample, with_numbers)

        self._marks: dict[int, Labels] = {index: {} for index in self._qualities}
        self._counters: list[int] = []
        self._watch_all_but({*self._in_use, *self._clocks, *ignored, *self._qualities})

        self._columns = Columns(
            table.name, values={}, headings={}, clocks=[], rows=np.zeros(0), place=table.place
        )
        self._rows: list[np.ndarray] = []
        # By role, or by a watched column's number.
        self._parts: dict[str | int, list[np.ndarray]] = defaultdict(list)
        self._n_filled = 0

    def _watch_all_but(self, taken: set[int]) -> None:
        for index, cells in self._sample.items():
            if index in taken or cells.ndim > 1 or cells.dtype.kind not in "biufO":
                continue
            if len(self._marks) + len(self._counters) >= MOST_WATCHED:
                return
            if not self._table.are_equally_long(index, self._numeric[0]):
                continue
            if _MILLISECONDS.fullmatch(self._table.headings[index]) or moves_one_way(
                cells, self._decimal
            ):
                self._counters.append(index)
            elif numbers.as_labels(cells, {}).max(initial=0) < MOST_MARKS:
                self._marks[index] = {}

    def read(self) -> Columns:
        wanted = sorted({*self._in_use, *self._clocks, *self._marks, *self._counters})
        for chunk in self._table.chunks(wanted, self._as_text, self._decimal):
            _check_lengths(self._table, chunk)
            self._check_room()
            if len(chunk.rows):
                self._add(*self._without_heading_rows(chunk))
        if not sum(map(len, self._rows)):
            raise InputError(f"{self._table.name} has a header and no rows.")

        columns = self._joined()
        _add_milliseconds(columns)
        _mark_short_rows(columns, self._table.short_rows())
        for index in self._qualities:
            _empty_where_unusual(columns, *columns.marks.pop(self._table.headings[index]))
        if self._table.separator:
            said = f"Cells are separated by {self._table.separator!r}, and the decimal mark is {self._decimal!r}."
            columns.notes.insert(0, said)
        return columns

    def _check_room(self) -> None:
        most = self._request.most_transitions
        # An episode of two rows has one transition.
        if self._n_filled > 2 * most and "tag" not in self._roles:
            raise InputError(
                f"{self._table.name} has over {self._n_filled:,} rows, and the buffer has room for {most:,} "
                "transitions. Make the model with a buffer_size over the log's rows, plus the steps that it will learn for."
            )

    def _without_heading_rows(self, chunk: Chunk) -> tuple[Chunk, dict[int, np.ndarray]]:
        """It also returns the numbers of each numeric column."""
        values = {
            index: numbers.as_numbers(chunk.cells[index], self._decimal) for index in self._numeric
        }
        is_heading = heading_rows(
            self._table, chunk, values, list(self._clocks), is_first=not self._rows
        )
        if not is_heading.any():
            return chunk, values
        self._columns.notes.append(
            f"Skipped {is_heading.sum():,} row(s) of units or repeated headings."
        )
        rest = Chunk(
            chunk.rows[~is_heading],
            {index: cells[~is_heading] for index, cells in chunk.cells.items()},
        )
        return rest, {index: column[~is_heading] for index, column in values.items()}

    def _add(self, chunk: Chunk, values: dict[int, np.ndarray]) -> None:
        self._rows.append(chunk.rows)
        first_column = values[self._numeric[0]]
        self._n_filled += int(np.isfinite(_as_block(first_column)[:, :1]).sum())
        for index, known in self._marks.items():
            self._parts[index].append(numbers.as_labels(chunk.cells[index], known))
        for index in self._counters:
            self._parts[index].append(numbers.as_numbers(chunk.cells[index], self._decimal))
        for index, column in values.items():
            heading = self._table.headings[index]
            _note_texts(self._columns, chunk, index, heading, column)
            if self._request.decimal is None:
                where = f"{self._table.name}, column {heading!r}"
                numbers.check_stray_marks(where, chunk.cells[index], column, self._decimal)
        for index, clock in self._clocks.items():
            clock.add(chunk.cells[index], self._decimal)

        # The user's functions see what the file holds. A buffer keeps only float32.
        precision = np.float64 if self._request.functions or "value" in self._roles else np.float32
        for role, indices in self._roles.items():
            if role in self._labels:
                codes = [
                    numbers.as_labels(chunk.cells[index], self._labels[role]) for index in indices
                ]
                self._parts[role].append(_side_by_side(codes, np.int32))
            else:
                self._parts[role].append(
                    _side_by_side([values[index] for index in indices], precision)
                )

    def _joined(self) -> Columns:
        table = self._table
        columns = self._columns
        columns.rows = np.concatenate(self._rows)
        columns.has_given_clock = "time" in self._request.columns
        for role, indices in self._roles.items():
            columns.values[role] = self._take_parts(role)
            columns.headings[role] = [
                name for index in indices for name in _names(table, index, self._sample)
            ]
        for index, known in self._marks.items():
            columns.marks[table.headings[index]] = self._take_parts(index), list(known)
        for index in self._counters:
            columns.counters[table.headings[index]] = self._take_parts(index)
        clocks = {index: reader.clock() for index, reader in self._clocks.items()}
        _note_unread_times(columns, table, clocks, self._as_text, self._decimal)
        columns.clocks = combined(list(clocks.values()), self._request.timezone)
        was_read = {*self._in_use, *self._clocks}
        columns.ignored = [
            heading
            for index, heading in enumerate(table.headings)
            if heading and index not in was_read
        ]
        return columns

    def _take_parts(self, key: str | int) -> np.ndarray:
        """They are let go of at once, since a long log would otherwise be in memory twice."""
        parts = self._parts.pop(key)
        return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _without_false_starts(roles: Roles, sample: dict[int, np.ndarray], request: Request) -> Roles:
    """A column that is named like the flag of an episode's start may hold its time."""
    if "starts" not in roles or "starts" in request.columns:
        return roles
    is_flag = np.isin(numbers.as_numbers(sample[roles["starts"][0]], "."), (0, 1)).mean() > 0.9
    return {role: indices for role, indices in roles.items() if is_flag or role != "starts"}


def _add_milliseconds(columns: Columns) -> None:
    """From a column of their own, to a clock that has only whole seconds."""
    for heading, values in list(columns.counters.items()):
        if not _MILLISECONDS.fullmatch(heading) or (values >= 1000).any():
            continue
        for clock in columns.clocks:
            if clock.kind != "number" and not (clock.values % 1 > 0).any():
                clock.values = clock.values + values / 1000
                columns.counters.pop(heading, None)


def _check_lengths(table: Table, chunk: Chunk) -> None:
    """The arrays in a dict may be of any length."""
    lengths = {len(cells): table.headings[index] for index, cells in chunk.cells.items()}
    if len(lengths) > 1:
        counts = " and ".join(
            f"{length:,} rows of {heading}" for length, heading in lengths.items()
        )
        raise InputError(f"{table.name} has {counts}. Give one per step.")


def _side_by_side(columns: list[np.ndarray], dtype: Any) -> np.ndarray:
    """A lone array is not copied."""
    blocks = [_as_block(column) for column in columns]
    with np.errstate(over="ignore"):
        if len(blocks) == 1:
            return blocks[0]
        return np.concatenate(blocks, axis=1, dtype=dtype, casting="unsafe")


def _as_block(column: np.ndarray) -> np.ndarray:
    return column[:, None] if column.ndim == 1 else column


def _names(table: Table, index: int, sample: dict[int, np.ndarray]) -> list[str]:
    heading = table.headings[index]
    shape = np.shape(sample.get(index, ()))
    return [heading] if len(shape) < 2 else [f"{heading}[{number}]" for number in range(shape[1])]


def _named_as(role: str, headings: Headings, request: Request) -> list[int]:
    """For a role that is not being looked for, so that missing or doubled names are no error."""
    try:
        return headings.of_role(role, request)
    except InputError:
        return []


def _note_texts(
    columns: Columns, chunk: Chunk, index: int, heading: str, values: np.ndarray
) -> None:
    cells = chunk.cells[index]
    if cells.ndim == 1 and cells.dtype.kind not in "biuf":
        for row in np.flatnonzero(np.isnan(values))[:MOST_TEXTS]:
            text = str(cells[row]).strip()
            if text.lower() not in numbers.MISSING:
                columns.texts[int(chunk.rows[row]), heading] = text[:60]


def _note_unread_times(
    columns: Columns, table: Table, clocks: dict[int, Clock], as_text: set[int], decimal: str
) -> None:
    """Whether a date can be read is known only at the end, so the few that cannot are fetched again."""
    has_data = np.isfinite(next(iter(columns.values.values()))[:, 0])
    wanted = {
        index: columns.rows[np.isnan(clock.values) & has_data][:MOST_TEXTS]
        for index, clock in clocks.items()
    }
    wanted = {index: rows for index, rows in wanted.items() if len(rows)}
    if wanted:
        for chunk in table.chunks(list(wanted), as_text, decimal):
            for index, rows in wanted.items():
                nan_where_unread = np.where(np.isin(chunk.rows, rows), np.nan, 0)
                _note_texts(columns, chunk, index, table.headings[index], nan_where_unread)
            if len(chunk.rows) and chunk.rows[-1] >= max(rows[-1] for rows in wanted.values()):
                return


def _role_with_holes(columns: Columns) -> str:
    return "value" if "value" in columns.values else "observations"


def _empty(columns: Columns, rows: np.ndarray) -> None:
    """These rows become holes."""
    role = _role_with_holes(columns)
    columns.values[role] = columns.values[role].astype(
        np.result_type(columns.values[role], np.float32)
    )
    columns.values[role][rows, 0] = np.nan


def _empty_where_unusual(columns: Columns, codes: np.ndarray, texts: list[str]) -> None:
    """By a column of qualities, whose usual one is taken to be good. An empty cell has the code -1."""
    rows = np.flatnonzero(codes != numbers.usual_label(codes))
    heading = columns.headings[_role_with_holes(columns)][0]
    for row in rows[:MOST_TEXTS]:
        columns.texts[int(columns.rows[row]), heading] = f"quality {[*texts, ''][codes[row]]}"
    _empty(columns, rows)


def _mark_short_rows(columns: Columns, short: np.ndarray) -> None:
    """A row that lacks a cell, and yet fills every column in use, may have slid to the left."""
    if len(short) and "observations" in columns.values:
        rows = np.flatnonzero(np.isin(columns.rows, short))
        rows = rows[
            np.all([np.isfinite(values[rows]).all(1) for values in columns.values.values()], 0)
        ]
        _empty(columns, rows)
        columns.texts |= {
            (int(row), columns.headings["observations"][0]): SHORT_ROW for row in columns.rows[rows]
        }
