"""Result tables as versioned CSV, which reads the same after a spreadsheet has saved it again."""

import csv
import difflib
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
import pandas as pd

from sb3_ramu.common.data.costs import DEFAULT_BUDGET
from sb3_ramu.common.utils.files import PathLike, check_format_version, existing_path, write_bytes
from sb3_ramu.common.utils.text import column_names
from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.logs.numbers import as_numbers, decimal_mark
from sb3_ramu.logs.tables.text import TextTable

TABLE_FORMAT = 1
EPISODES = "episodes.csv"
MEANS = "sweeps.csv"
CURVE = "curves.csv"
SENTENCE_COLUMNS = ("assumptions", "doubts", "range_doubts")
TEXT_COLUMNS = ("task", "method", "parameter", "constraint", "others", "label", *SENTENCE_COLUMNS)
_BETWEEN_SENTENCES = " | "
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "'")

Row = dict[str, Any]


def write_table(path: PathLike, rows: Sequence[Mapping[str, Any]], versioned: bool = True) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe, which `read_table` removes."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    version = {"format_version": TABLE_FORMAT} if versioned else {}
    columns = list(dict.fromkeys(column for row in rows for column in row))
    writer.writerow([*columns, *version])
    writer.writerows(
        [*(_format(row.get(column)) for column in columns), *version.values()] for row in rows
    )
    write_bytes(path, text.getvalue().encode())


def _format(value: Any) -> str:
    if isinstance(value, str):
        value = value.replace("\r\n", "\n").replace("\r", "\n")
        return f"'{value}" if value.startswith(_FORMULA_STARTS) else value
    return "" if value is None or math.isnan(value) else f"{value:.12g}"


def others_text(settings: Mapping[str, Any]) -> str:
    """The cell that holds the parameters after the first, as in "g=9 fluid=sea%20water"."""
    cells = {
        name: quote(value) if isinstance(value, str) else f"{value:.12g}"
        for name, value in settings.items()
    }
    return " ".join(f"{name}={cell}" for name, cell in cells.items())


def others_of(text: str) -> dict[str, Any]:
    def value_of(cell: str) -> Any:
        with suppress(ValueError):
            return float(cell) if math.isfinite(float(cell)) else cell
        return unquote(cell)

    return {
        name: value_of(cell)
        for name, _, cell in (setting.rpartition("=") for setting in text.split())
    }


def sentences_text(sentences: Sequence[str]) -> str | None:
    return _BETWEEN_SENTENCES.join(sentences) or None


def sentences_of(cells: Iterable[str]) -> tuple[str, ...]:
    """Each that any of these cells holds, once."""
    return tuple(
        dict.fromkeys(sentence for cell in cells for sentence in cell.split(_BETWEEN_SENTENCES))
    )


def read_episodes(path: PathLike) -> list[Row]:
    """A table of episodes, or of their means, which needs only the required columns."""
    required = ("task", "method", "seed", "parameter", "value", "reward", "cost")
    optional = {
        "constraint": "cost",
        "budget": DEFAULT_BUDGET,
        "episode": None,
        "length": None,
        "nominal": None,
    }
    optional |= dict.fromkeys(
        ("max_cost", "min_cost", "confidence", "episode_seed", "others", "label", "budget_stated")
    )
    return read_table(path, required, optional | dict.fromkeys(SENTENCE_COLUMNS))


def read_curves(path: PathLike) -> list[Row]:
    return read_table(
        path,
        ("task", "method", "seed", "timesteps", "reward"),
        {"constraint": "cost", "cost": None},
    )


def read_table(path: PathLike, required: Sequence[str], optional: Mapping[str, Any]) -> list[Row]:
    """The rows of a CSV file, with the `required` columns, and the `optional` ones or their defaults.

    A default of None lets a column's cells be empty. Other columns are ignored.
    """
    wanted = {*required, *optional, "format_version"}
    table = TextTable(
        str(path),
        existing_path(path).read_bytes(),
        lambda row: len(wanted & set(column_names(row))),
        keeps_words=True,
    )
    positions = _positions(table, required, wanted)
    numeric = [index for name, index in positions.items() if name not in TEXT_COLUMNS]
    decimal = decimal_mark(
        table,
        table.sample(),
        numeric,
        remedy="Save it with commas between cells, and decimal points.",
    )
    cells = _cells(table, positions)
    if "format_version" in cells:
        for version in set(_values(table, cells["format_version"], decimal, False)):
            check_format_version(str(path), version, TABLE_FORMAT)
    columns = {}
    for name, default in (dict.fromkeys(required, "needed") | dict(optional)).items():
        is_present = name in positions
        if is_present:
            columns[name] = _values(table, cells[name], decimal, default is None)
        else:
            columns[name] = [default] * len(cells)
    return [
        dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)
    ]


def _positions(table: TextTable, required: Sequence[str], wanted: set[str]) -> dict[str, int]:
    header = column_names(table.headings)
    for name in required:
        if name not in header:
            near = difflib.get_close_matches(name, set(header) - wanted, 1)
            hint = f" Is {near[0]!r} meant to be it?" if near else ""
            raise InputError(
                f"{table.name} has no column {name!r}.{hint} It needs: {', '.join(required)}."
            )
    for name in wanted:
        if header.count(name) > 1:
            raise InputError(f"{table.name} has two columns named {name!r}. Remove or rename one.")
    return {name: index for index, name in enumerate(header) if name in wanted}


def _cells(table: TextTable, positions: dict[str, int]) -> pd.DataFrame:
    """As text, by the numbers of their rows, with no empty row and no repeated header."""
    indices = list(positions.values())
    parts = [
        pd.DataFrame(
            {name: chunk.cells[index] for name, index in positions.items()},
            chunk.rows,
            dtype=object,
        )
        for chunk in table.chunks(indices, as_text=indices)
    ]
    cells = (
        pd.concat(parts or [pd.DataFrame(columns=list(positions))])
        .fillna("")
        .map(str.strip)
        .astype(object)
    )
    is_header = (cells.task.str.lower() == "task") & (cells.seed.str.lower() == "seed")
    cells = cells[(cells != "").any(axis=1) & ~is_header]
    if cells.empty:
        raise InputError(f"{table.name} has a header and no rows.")
    for row in np.intersect1d(table.short_rows(), cells.index):
        raise InputError(
            f"{table.name}, row {row}: there are fewer cells than headings. Mend or remove the row."
        )
    return cells


def _values(table: TextTable, cells: pd.Series, decimal: str, may_be_empty: bool) -> list[Any]:
    is_empty = (cells == "").to_numpy()
    if is_empty.any() and not may_be_empty:
        raise InputError(
            f"{table.name}, row {cells.index[is_empty][0]}: {cells.name} is empty. Fill it in or remove the row."
        )
    if cells.name in TEXT_COLUMNS:
        return [_unescaped(cell) or None for cell in cells]
    numbers = as_numbers(cells.to_numpy(object), decimal)
    for row, cell in cells[~is_empty & ~np.isfinite(numbers)].items():
        raise InputError(
            f"{table.name}, row {row}: {cells.name} is {cell!r}. Write a plain finite number, with {decimal!r} as its "
            "decimal mark."
        )
    return [None if math.isnan(number) else number for number in numbers.tolist()]


def _unescaped(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULA_STARTS) else cell
