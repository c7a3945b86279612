"""A sheet of an Excel workbook."""

import warnings
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from sb3_ramu.common.utils.validation import InputError, check_names
from sb3_ramu.logs.tables.header import HEADER_ROWS, Score, find_header
from sb3_ramu.logs.tables.table import HeldTable
from sb3_ramu.logs.tables.unpacking import explaining_damage


def read_workbook(path: Path, sheet: str | None, score: Score) -> HeldTable:
    """With no `sheet`, the one whose headings name most."""
    import openpyxl

    with (
        explaining_damage(path, KeyError, ValueError, SyntaxError),
        open(path, "rb") as file,
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
            sheets = {one.title: one for one in book.worksheets}
            check_names("sheet", [] if sheet is None else [sheet], sheets)
            headers = {
                title: find_header(
                    [_texts(row) for row in islice(_rows(one), HEADER_ROWS + 1)], score
                )
                for title, one in sheets.items()
                if sheet in (None, title)
            }
            title = max(headers, key=lambda title: headers[title].rank)
            (n_named, _), start, headings = headers[title]
            rivals = [other for other, header in headers.items() if header.rank[0] == n_named]
            if n_named and len(rivals) > 1:
                raise InputError(
                    f"{path} has a log on each of the sheets {rivals}. Choose one with sheet={rivals[0]!r}."
                )
            width = len(headings)
            rows = {
                number: row[:width]
                for number, row in enumerate(_rows(sheets[title]), 1)
                if number > start and row
            }
    if not headings:
        raise InputError(
            f"{path} has no header in its first {HEADER_ROWS} rows. Add a row that names each column."
        )
    # A row that the sheet leaves out is kept as an empty one, since it may stand for a missing sample.
    numbers = sorted({*rows, *(number + 1 for number in rows)})
    cells = np.full((len(numbers), max(map(len, rows.values()), default=0)), None, object)
    for index, number in enumerate(numbers):
        cells[index, : len(rows.get(number, ()))] = rows.get(number, ())
    columns = [*cells.T, *[np.full(len(numbers), None)] * (width - cells.shape[1])]
    return HeldTable(f"{path}, sheet {title!r}", headings, columns, np.array(numbers, np.int32))


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # a sheet's own word on its size is often wrong
    for row in sheet.iter_rows(values_only=True):  # a row is as wide as its last formatted cell
        yield row[
            : max(
                (place for place, cell in enumerate(row, 1) if cell is not None),
                default=min(len(row), 1),
            )
        ]


def _texts(row: tuple[Any, ...]) -> list[str]:
    return ["" if cell is None else str(cell) for cell in row]
