"""Result tables as versioned CSV, which reads the same after a spreadsheet has saved it again."""

import csv
import io
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any
from urllib.parse import quote, unquote

from sb3_ramu.data.costs import DEFAULT_BUDGET
from sb3_ramu.utils.delimited import column_names, decimal_mark, find_header, parse_number
from sb3_ramu.utils.files import PathLike, check_format_version, read_text, write_bytes
from sb3_ramu.utils.validation import InputError, suggest

TABLE_FORMAT = 1
EPISODES, MEANS, CURVE = "episodes.csv", "sweeps.csv", "curves.csv"
TEXT_COLUMNS = ("task", "method", "parameter", "constraint", "others", "label")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "'")

Row = dict[str, Any]


def write_table(path: PathLike, rows: Sequence[Mapping[str, Any]], versioned: bool = True) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe, which `read_table` removes."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    version = {"format_version": TABLE_FORMAT} if versioned else {}
    columns = list(dict.fromkeys(column for row in rows for column in row))
    writer.writerow([*columns, *version])
    writer.writerows([*(_format(row.get(column)) for column in columns), *version.values()] for row in rows)
    write_bytes(path, text.getvalue().encode())


def _format(value: Any) -> str:
    if isinstance(value, str):
        value = value.replace("\r\n", "\n").replace("\r", "\n")
        return f"'{value}" if value.startswith(_FORMULA_STARTS) else value
    return "" if value is None or math.isnan(value) else f"{value:.12g}"


def others_text(settings: Mapping[str, Any]) -> str:
    """The cell that holds the parameters after the first, as in "g=9 fluid=sea%20water"."""
    cells = {name: quote(value) if isinstance(value, str) else f"{value:.12g}" for name, value in settings.items()}
    return " ".join(f"{name}={cell}" for name, cell in cells.items())


def others_of(text: str) -> dict[str, Any]:
    def value_of(cell: str) -> Any:
        with suppress(ValueError):
            return number if math.isfinite(number := float(cell)) else cell
        return unquote(cell)

    return {name: value_of(cell) for name, _, cell in (setting.rpartition("=") for setting in text.split())}


def read_episodes(path: PathLike) -> list[Row]:
    """A table of episodes, or of their means, which needs only the required columns."""
    required = ("task", "method", "seed", "parameter", "value", "reward", "cost")
    optional = {"constraint": "cost", "budget": DEFAULT_BUDGET, "episode": None, "length": None, "nominal": None}
    return read_table(
        path, required, optional | dict.fromkeys(("max_cost", "min_cost", "confidence", "episode_seed", "others", "label"))
    )


def read_curves(path: PathLike) -> list[Row]:
    return read_table(path, ("task", "method", "seed", "timesteps", "reward"), {"constraint": "cost", "cost": None})


def read_table(path: PathLike, required: Sequence[str], optional: Mapping[str, Any]) -> list[Row]:
    """The rows of a CSV file, with the `required` columns, and the `optional` ones or their defaults.

    A default of None lets a column's cells be empty. Other columns are ignored.
    """
    lines = list(io.StringIO(read_text(path)))  # `splitlines` would also split at what a name may hold
    start, delimiter, header = _find_header(path, lines, required)
    reader = csv.reader(lines[start + 1 :], delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        records = [(start + 1 + reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{path}, line {start + 1 + reader.line_num}: {error}. Check the quotes.") from None
    records = [(number, cells) for number, cells in records if any(cells) and column_names(cells) != header]
    if not records:
        raise InputError(f"{path} has a header and no rows.")

    positions = {name: header.index(name) for name in ("format_version", *required, *optional) if name in header}
    if repeated := [name for name in positions if header.count(name) > 1]:
        raise InputError(f"{path} has two columns named {repeated[0]!r}. Remove or rename one.")
    numeric = [index for name, index in positions.items() if name not in TEXT_COLUMNS]
    decimal = decimal_mark([cells[index] for _, cells in records for index in numeric if index < len(cells)], delimiter)

    rows = []
    for number, cells in records:
        where = f"{path}, line {number}"
        if any(cells[len(header) :]) or len(cells) <= max(positions.values()):
            raise InputError(f"{where}: there are {len(cells)} cells under {len(header)} headings. Mend or remove the line.")
        row = dict.fromkeys(required) | dict(optional)
        for name, index in positions.items():
            if cells[index] or optional.get(name, "needed") is not None:
                row[name] = _parse(cells[index], name, decimal, where)
            if name == "format_version":
                check_format_version(str(path), row.pop(name), TABLE_FORMAT)
        rows.append(row)
    return rows


def _find_header(path: PathLike, lines: list[str], required: Sequence[str]) -> tuple[int, str, list[str]]:
    start, delimiter, header = find_header(lines[:20], lambda names: len(set(required) & set(names)))
    for name in required:
        if name not in header:
            hint = suggest(name, set(header) - set(required))
            near = f" Is {hint.split()[-1][:-1]} meant to be it?" if hint.startswith("Did") else ""
            raise InputError(f"{path} has no column {name!r}.{near} It needs: {', '.join(required)}.")
    return start, delimiter, header


def _parse(cell: str, column: str, decimal: str, where: str) -> Any:
    if not cell:
        raise InputError(f"{where}: {column} is empty. Fill it in or remove the line.")
    if column in TEXT_COLUMNS:
        return cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULA_STARTS) else cell
    number = parse_number(cell, decimal)
    if not math.isfinite(number):
        raise InputError(f"{where}: {column} is {cell!r}. Write a plain finite number, with {decimal!r} as its decimal mark.")
    return number
