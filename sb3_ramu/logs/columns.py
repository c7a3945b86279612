"""The second stage: a table's columns, by role, as numbers."""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.logs import numbers
from sb3_ramu.logs.clocks import Clock, combined, find_clocks, moves_one_way
from sb3_ramu.logs.headings import Headings, same_name
from sb3_ramu.logs.request import FLAGS, SIGNALS, Request
from sb3_ramu.logs.tables.header import repeats_heading
from sb3_ramu.logs.tables.table import Chunk, Table

MOST_UNIT_ROWS, MOST_TEXTS = 3, 1000
MOST_WATCHED, MOST_MARKS = 50, 8  # columns that are not in use; the distinct cells of one that marks rows
SHORT_ROW = "the row has fewer cells than the others"
NO_SAMPLE = "the tag has no sample here. If it is saved only when it changes, pass gaps='hold'"
BAD_QUALITY = re.compile(r"bad|uncertain|questionable|invalid|fail|error|stale", re.IGNORECASE)
_MILLISECONDS = re.compile(r"(?i)milli\w*|msec|ms")


@dataclass
class Columns:
    """
    :param values: Each role's, shaped (rows, columns), with NaN where there is no number. An episode is a number, or -1.
    :param rows: The source's own numbers for the rows.
    :param texts: What stood in some of the cells that hold no number, by such a row number and heading.
    :param notes: For the summary: what was decided, dropped or changed.
    :param marks: For each column that is not in use and has few distinct cells: each row's number among those, and they.
    :param counters: The columns that are not in use and move one way.
    """

    source: str
    values: dict[str, np.ndarray]
    headings: dict[str, list[str]]
    clocks: list[Clock]
    rows: np.ndarray
    place: Callable[[int, str], str]
    texts: dict[tuple[int, str], str] = field(default_factory=dict)
    ignored: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    marks: dict[str, tuple[np.ndarray, list[str]]] = field(default_factory=dict)
    counters: dict[str, np.ndarray] = field(default_factory=dict)
    has_given_clock: bool = False

    def __len__(self) -> int:
        return len(self.rows)

    def keep(self, rows: Any) -> None:
        self.rows = self.rows[rows]
        for role in self.values:
            self.values[role] = self.values[role][rows]
        for clock in self.clocks:
            clock.values = clock.values[rows]
        self.marks = {heading: (codes[rows], texts) for heading, (codes, texts) in self.marks.items()}
        self.counters = {heading: values[rows] for heading, values in self.counters.items()}

    def where(self, row: int, role: str, column: int = 0) -> str:
        return self.place(int(self.rows[row]), self.headings[role][column])


def find_roles(headings: Headings, request: Request) -> dict[str, list[int]]:
    """A column that the user has given one role gets no other by its name."""
    roles = [role for role in (*SIGNALS, *FLAGS, "episode") if request.wants(role)]
    given = {role: headings.of_role(role, request) for role in roles if role in request.columns}
    taken = {index for indices in given.values() for index in indices}
    found = {role: given.get(role) or headings.of_role(role, request) for role in roles}
    if found.get("costs") == []:
        bare = headings.of_budgets(request)
        found["costs"] = [] if any(set(bare) & set(indices) for indices in found.values()) else bare
    return {role: indices for role, indices in found.items() if indices and (role in given or not taken.intersection(indices))}


def read_columns(table: Table, roles: dict[str, list[int]], request: Request, labels: dict[str, dict[str, int]]) -> Columns:
    """`labels` has a dict for each role that is text, which is filled with the number that each text gets."""
    sample = table.sample()
    if "starts" in roles and "starts" not in request.columns:  # a column of that name may also hold a time
        is_flag = np.isin(numbers.as_numbers(sample[roles["starts"][0]], "."), (0, 1)).mean() > 0.9
        roles = {role: indices for role, indices in roles.items() if is_flag or role != "starts"}
    taken = {index for indices in roles.values() for index in indices}
    headings = Headings(table.headings, table.name)
    qualities, ignored = (headings.of_role(role, request) for role in ("quality", "ignore"))
    ignored += [index for role in (*request.functions, *request.unread) for index in _named_as(role, headings, request)]
    readers = find_clocks(headings, sample, taken | {*qualities, *ignored}, request)
    numeric = sorted({index for role, indices in roles.items() if role not in labels for index in indices})
    counters = [index for index, reader in readers.items() if reader.is_named and not reader.is_text]
    decimal = request.decimal or numbers.decimal_mark(table, sample, sorted({*numeric, *counters}))
    as_text = (taken - set(numeric)) | {index for index, reader in readers.items() if reader.is_text}

    unused = {
        i: x for i, x in sample.items() if i not in {*taken, *readers, *ignored} and table.are_equally_long(i, numeric[0])
    }
    marks, others = _watched(table, unused, qualities, decimal)

    columns, n_filled = Columns(table.name, {}, {}, [], np.zeros(0), table.place), 0
    parts: dict[str, list[np.ndarray]] = defaultdict(list)
    # The user's functions see what the file holds. A buffer keeps only float32.
    precision = np.float64 if request.functions or "value" in roles else np.float32
    for chunk in table.chunks(sorted({*taken, *readers, *marks, *others}), as_text, decimal):
        _check_lengths(table, chunk)
        if n_filled > 2 * request.most_transitions and "tag" not in roles:  # an episode of two rows has one transition
            raise InputError(
                f"{table.name} has over {n_filled:,} rows, and the buffer has room for {request.most_transitions:,} "
                "transitions. Make the model with a buffer_size over the log's rows, plus the steps that it will learn for."
            )
        if not len(chunk.rows):
            continue
        read = {index: numbers.as_numbers(chunk.cells[index], decimal) for index in numeric}
        is_heading = _heading_rows(table, chunk, read, list(readers), is_first=not parts)
        if is_heading.any():
            chunk = Chunk(chunk.rows[~is_heading], {index: cells[~is_heading] for index, cells in chunk.cells.items()})
            read = {index: values[~is_heading] for index, values in read.items()}
            columns.notes.append(f"Skipped {is_heading.sum():,} row(s) of units or repeated headings.")
        parts["rows"].append(chunk.rows)
        n_filled += np.isfinite(read[numeric[0]]).reshape(len(chunk.rows), -1)[:, :1].sum() if len(chunk.rows) else 0
        for index, known in marks.items():
            parts[str(index)].append(numbers.as_labels(chunk.cells[index], known))
        for index in others:
            parts[str(index)].append(numbers.as_numbers(chunk.cells[index], decimal))
        for index, values in read.items():
            _note_texts(columns, chunk, index, table.headings[index], values)
            if request.decimal is None:
                numbers.check_stray_marks(
                    f"{table.name}, column {table.headings[index]!r}", chunk.cells[index], values, decimal
                )
        for index, reader in readers.items():
            reader.add(chunk.cells[index], decimal)
        for role, indices in roles.items():
            found = [
                numbers.as_labels(chunk.cells[index], labels[role]) if role in labels else read[index] for index in indices
            ]
            parts[role].append(_side_by_side(found, np.int32 if role in labels else precision))
    if not sum(map(len, parts["rows"])):
        raise InputError(f"{table.name} has a header and no rows.")

    columns.rows = np.concatenate(parts.pop("rows"))
    columns.has_given_clock = "time" in request.columns
    columns.values = {role: parts.pop(role)[0] if len(parts[role]) == 1 else np.concatenate(parts.pop(role)) for role in roles}
    columns.headings = {role: [name for index in roles[role] for name in _names(table, index, sample)] for role in roles}
    clocks = {index: reader.clock() for index, reader in readers.items()}
    _note_unread_times(columns, table, clocks, as_text, decimal)
    columns.clocks = combined(list(clocks.values()), request.timezone)
    columns.ignored = [heading for index, heading in enumerate(table.headings) if heading and index not in {*taken, *readers}]
    columns.marks = {table.headings[i]: (np.concatenate(parts[str(i)]), list(known)) for i, known in marks.items()}
    columns.counters = {table.headings[index]: np.concatenate(parts[str(index)]) for index in others}
    _add_milliseconds(columns)
    _mark_short_rows(columns, table.short_rows())
    for heading in (table.headings[index] for index in qualities):
        codes, texts = columns.marks.pop(heading)
        for row in (rows := np.flatnonzero(codes != numbers.usual_label(codes)))[:MOST_TEXTS]:
            role = "value" if "value" in roles else "observations"
            columns.texts[int(columns.rows[row]), columns.headings[role][0]] = f"quality {[*texts, ''][codes[row]]}"
        _empty(columns, rows)
    if table.separator:
        columns.notes.insert(0, f"Cells are separated by {table.separator!r}, and the decimal mark is {decimal!r}.")
    return columns


def _watched(
    table: Table, unused: dict[int, np.ndarray], qualities: list[int], decimal: str
) -> tuple[dict[int, dict[str, int]], list[int]]:
    """Those of the columns not in use that may mark rows, each with a dict for its labels; and those that may tell time."""
    marks: dict[int, dict[str, int]] = {index: {} for index in qualities}
    counters: list[int] = []
    for index, cells in unused.items():
        if len(marks) + len(counters) >= MOST_WATCHED or cells.ndim > 1 or cells.dtype.kind not in "biufO" or index in marks:
            continue
        if _MILLISECONDS.fullmatch(table.headings[index]) or moves_one_way(cells, decimal):
            counters.append(index)
        elif numbers.as_labels(cells, {}).max(initial=0) < MOST_MARKS:
            marks[index] = {}
    return marks, counters


def _add_milliseconds(columns: Columns) -> None:
    """From a column of their own, to a clock that has only whole seconds."""
    for heading, values in list(columns.counters.items()):
        if _MILLISECONDS.fullmatch(heading) and not (values >= 1000).any():
            for clock in (clock for clock in columns.clocks if clock.kind != "number" and not (clock.values % 1 > 0).any()):
                clock.values = clock.values + columns.counters.pop(heading, values) / 1000


def _check_lengths(table: Table, chunk: Chunk) -> None:
    """The arrays in a dict may be of any length."""
    lengths = {len(cells): table.headings[index] for index, cells in chunk.cells.items()}
    if len(lengths) > 1:
        found = " and ".join(f"{length:,} rows of {heading}" for length, heading in lengths.items())
        raise InputError(f"{table.name} has {found}. Give one per step.")


def _side_by_side(columns: list[np.ndarray], dtype: Any) -> np.ndarray:
    """A lone array is not copied."""
    blocks = [column.reshape(len(column), *column.shape[1:] or (1,)) for column in columns]
    with np.errstate(over="ignore"):
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=1, dtype=dtype, casting="unsafe")


def _names(table: Table, index: int, sample: dict[int, np.ndarray]) -> list[str]:
    heading, shape = table.headings[index], np.shape(sample.get(index, ()))
    return [heading] if len(shape) < 2 else [f"{heading}[{number}]" for number in range(shape[1])]


def _heading_rows(table: Table, chunk: Chunk, read: dict[int, np.ndarray], clocks: list[int], is_first: bool) -> np.ndarray:
    """The rows of units under the header, and the header again wherever files were joined. The unit of a ratio may be 1."""
    found = np.zeros(len(chunk.rows), bool)
    if not (flat := [index for index in read if read[index].ndim == 1 and chunk.cells[index].dtype == object]):
        return found
    has_no_number = np.all([(np.isnan(values) | (values == 1)).reshape(len(found), -1).all(1) for values in read.values()], 0)
    n_allowed, last = MOST_UNIT_ROWS * is_first, -1
    for row in np.flatnonzero(has_no_number).tolist():
        cells = {index: chunk.cells[index][row] for index in flat if np.isnan(read[index][row])}
        words = [text for cell in cells.values() if (text := str(cell).strip().lower()) not in numbers.MISSING]
        has_time = any(re.search(r"[02-9]", str(chunk.cells[index][row])) for index in clocks)
        may_be_units = words and not has_time and not any(_is_error(word) for word in words)
        moved = [(index, cell) for index, cell in cells.items() if not repeats_heading(cell, table.headings[index])]
        for index, cell in moved if len(cells) > 1 else ():
            if isinstance(cell, str) and cell.strip() and any(same_name(cell, heading) for heading in table.headings):
                raise InputError(
                    f"{table.place(int(chunk.rows[row]), table.headings[index])}: a second header says {cell!r} here, so "
                    "files were joined whose columns differ in order or unit. Load each file by itself."
                )
        if len(moved) < len(cells):
            found[row], n_allowed, last = True, MOST_UNIT_ROWS, row
        elif (
            row == last + 1
            and n_allowed
            and may_be_units
            and 2 * sum(np.isnan(x[row]).all() for x in read.values()) > len(read)
        ):
            found[row], n_allowed, last = True, n_allowed - 1, row
    return found


def _is_error(text: str) -> bool:
    """As a spreadsheet or a historian writes one in place of a value."""
    return bool(re.match(r"#\w", text) or BAD_QUALITY.match(text))


def _named_as(role: str, headings: Headings, request: Request) -> list[int]:
    """For a role that is not being looked for, so that missing or doubled names are no error."""
    try:
        return headings.of_role(role, request)
    except InputError:
        return []


def _note_texts(columns: Columns, chunk: Chunk, index: int, heading: str, values: np.ndarray) -> None:
    cells = chunk.cells[index]
    if cells.ndim == 1 and cells.dtype.kind not in "biuf":
        for row in np.flatnonzero(np.isnan(values))[:MOST_TEXTS]:
            if (text := str(cells[row]).strip()).lower() not in numbers.MISSING:
                columns.texts[int(chunk.rows[row]), heading] = text[:60]


def _note_unread_times(columns: Columns, table: Table, clocks: dict[int, Clock], as_text: set[int], decimal: str) -> None:
    """Whether a date can be read is known only at the end, so the few that cannot are fetched again."""
    has_data = np.isfinite(next(iter(columns.values.values()))[:, 0])
    wanted = {index: columns.rows[np.isnan(clock.values) & has_data][:MOST_TEXTS] for index, clock in clocks.items()}
    if wanted := {index: rows for index, rows in wanted.items() if len(rows)}:
        for chunk in table.chunks(list(wanted), as_text, decimal):
            for index, rows in wanted.items():
                _note_texts(columns, chunk, index, table.headings[index], np.where(np.isin(chunk.rows, rows), np.nan, 0))
            if len(chunk.rows) and chunk.rows[-1] >= max(rows[-1] for rows in wanted.values()):
                return


def _empty(columns: Columns, rows: np.ndarray) -> None:
    """These rows become holes."""
    role = "value" if "value" in columns.values else "observations"
    columns.values[role] = columns.values[role].astype(np.result_type(columns.values[role], np.float32))
    columns.values[role][rows, 0] = np.nan


def _mark_short_rows(columns: Columns, short: np.ndarray) -> None:
    """A row that lacks a cell, and yet fills every column in use, may have slid to the left."""
    if len(short) and "observations" in columns.values:
        rows = np.flatnonzero(np.isin(columns.rows, short))
        rows = rows[np.all([np.isfinite(values[rows]).all(1) for values in columns.values.values()], 0)]
        _empty(columns, rows)
        columns.texts |= {(int(row), columns.headings["observations"][0]): SHORT_ROW for row in columns.rows[rows]}
