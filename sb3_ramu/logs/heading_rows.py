"""Finds the rows of units under the header, and the header again wherever files were joined."""

import re
from typing import Any

import numpy as np

from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.logs.columns import BAD_QUALITY
from sb3_ramu.logs.headings import same_name
from sb3_ramu.logs.numbers import MISSING
from sb3_ramu.logs.tables.header import repeats_heading
from sb3_ramu.logs.tables.table import Chunk, Table

MOST_UNIT_ROWS = 3


def heading_rows(
    table: Table, chunk: Chunk, values: dict[int, np.ndarray], clocks: list[int], is_first: bool
) -> np.ndarray:
    """A flag for each row.

    :param values: The numbers in each column that should hold some.
    :param is_first: The chunk starts right under the header.
    """
    n_rows = len(chunk.rows)
    is_heading = np.zeros(n_rows, bool)
    with_text = [
        index for index in values if values[index].ndim == 1 and chunk.cells[index].dtype == object
    ]
    if not with_text:
        return is_heading
    # The unit of a ratio may be 1.
    blanks = [
        (np.isnan(column) | (column == 1)).reshape(n_rows, -1).all(1) for column in values.values()
    ]
    unit_rows_left = MOST_UNIT_ROWS if is_first else 0
    last_heading = -1
    for row in np.flatnonzero(np.all(blanks, 0)).tolist():
        texts = {
            index: chunk.cells[index][row] for index in with_text if np.isnan(values[index][row])
        }
        others = {
            index: cell
            for index, cell in texts.items()
            if not repeats_heading(cell, table.headings[index])
        }
        if len(texts) > 1:
            _check_no_heading_moved(table, int(chunk.rows[row]), others)
        if len(others) < len(texts):
            unit_rows_left = MOST_UNIT_ROWS
        elif (
            row == last_heading + 1
            and unit_rows_left
            and _may_be_units(chunk, row, texts, values, clocks)
        ):
            unit_rows_left -= 1
        else:
            continue
        is_heading[row] = True
        last_heading = row
    return is_heading


def _check_no_heading_moved(table: Table, row_number: int, cells: dict[int, Any]) -> None:
    for index, cell in cells.items():
        if (
            isinstance(cell, str)
            and cell.strip()
            and any(same_name(cell, heading) for heading in table.headings)
        ):
            raise InputError(
                f"{table.place(row_number, table.headings[index])}: a second header says {cell!r} here, so "
                "files were joined whose columns differ in order or unit. Load each file by itself."
            )


def _may_be_units(
    chunk: Chunk, row: int, texts: dict[int, Any], values: dict[int, np.ndarray], clocks: list[int]
) -> bool:
    words = {str(cell).strip().lower() for cell in texts.values()}.difference(MISSING)
    has_time = any(re.search(r"[02-9]", str(chunk.cells[index][row])) for index in clocks)
    n_without_number = sum(np.isnan(column[row]).all() for column in values.values())
    return (
        bool(words)
        and not has_time
        and not any(map(_is_error, words))
        and 2 * n_without_number > len(values)
    )


def _is_error(text: str) -> bool:
    """As a spreadsheet or a historian writes one in place of a value."""
    return bool(re.match(r"#\w", text) or BAD_QUALITY.match(text))
