"""Cells as numbers. The decimal mark is decided once for a file, from the columns in use."""

import re
from collections import Counter
from collections.abc import Collection
from itertools import chain

import numpy as np
import pandas as pd

from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.logs.tables.table import Table

OTHER_MARK = {".": ",", ",": "."}
MISSING = {"", "-", "nan", "nat", "none", "null", "na", "n/a", "#n/a", "#nv", "<na>"}
PASS_DECIMAL = "Pass decimal=',' or decimal='.'."
_TRUE = ("true", "yes", "on", "wahr", "vrai")
_FALSE = ("false", "no", "off", "falsch", "faux")
_WORDS = dict.fromkeys(_TRUE, 1.0) | dict.fromkeys(_FALSE, 0.0)
_SPACES = "' \xa0\u202f"  # that may stand between thousands
_SIGN = r"'?[-+\u2212]?"
_EITHER_WAY = re.compile(rf"{_SIGN}[1-9]\d{{0,2}}([.,])\d{{3}}")  # as 20,125
_GROUPED = re.compile(rf"{_SIGN}[1-9]\d{{0,2}}([.,])\d{{3}}(\1\d{{3}})+")
_DECIMAL = re.compile(rf"{_SIGN}(\d*|\d{{1,3}}([.,{_SPACES}]\d{{3}})+)([.,])\d+([eE][-+]?\d+)?")


def decimal_mark(
    table: Table,
    sample: dict[int, np.ndarray],
    columns: Collection[int],
    remedy: str = PASS_DECIMAL,
) -> str:
    """It reads on until some number can be read in only one way. Cells that contradict that are then no numbers."""
    sampled = {index: sample[index] for index in columns if index in sample}
    if table.separator is None and all(cells.dtype != object for cells in sampled.values()):
        return "."
    ambiguous: tuple[int, str] | None = None
    for part in chain([sampled], (chunk.cells for chunk in table.chunks(columns, as_text=columns))):
        votes: Counter[str] = Counter()
        for index, cells in part.items():
            for text in _texts_in(cells):
                votes.update(_marks_shown(text, table.separator))
                if ambiguous is None and _EITHER_WAY.fullmatch(text):
                    ambiguous = index, text
        if votes:
            return votes.most_common(1)[0][0]
    if ambiguous is not None:
        index, text = ambiguous
        raise InputError(
            _left_open(f"{table.name}, column {table.headings[index]!r}", text, remedy)
        )
    return "."


def _texts_in(cells: np.ndarray) -> list[str]:
    """The distinct cells that are text."""
    if cells.dtype != object:
        return []
    return [
        cell.strip() for cell in dict.fromkeys(cell for cell in cells.flat if type(cell) is str)
    ]


def _marks_shown(text: str, separator: str | None) -> list[str]:
    """The decimal mark, if this cell shows it."""
    if _EITHER_WAY.fullmatch(text):
        # Where commas separate the cells, they are not the decimal mark, and so no point separates thousands.
        return ["."] if separator == "," and "." in text else []
    grouped = _GROUPED.fullmatch(text)
    if grouped:
        return [OTHER_MARK[grouped[1]]]
    decimal = _DECIMAL.fullmatch(text)
    return [decimal[3]] if decimal else []


def _left_open(place: str, text: str, remedy: str) -> str:
    return f"{place}: in {text!r} the mark may be a decimal mark or a thousands separator. {remedy}"


def as_numbers(cells: np.ndarray, decimal: str) -> np.ndarray:
    """NaN where a cell is empty, or is no number."""
    if cells.dtype != object:
        return cells if cells.dtype.kind in "biuf" else np.full(cells.shape, np.nan)
    # A cell may hold a number already, which is written here with the file's mark.
    texts = pd.Series(
        [cell if type(cell) is str else str(cell).replace(".", decimal) for cell in cells.flat],
        dtype=object,
    )
    texts = texts.str.strip().str.lower().str.removeprefix("'").str.replace("\u2212", "-")
    between_thousands = f"[{OTHER_MARK[decimal]}{_SPACES}]"
    is_grouped = texts.str.fullmatch(
        rf"[-+]?[1-9]\d{{0,2}}(?:{between_thousands}\d{{3}})+(?:[{decimal}]\d*)?"
    )
    texts[is_grouped] = texts[is_grouped].str.replace(between_thousands, "", regex=True)
    plain = texts.str.translate(str.maketrans({decimal: ".", OTHER_MARK[decimal]: "?"}))
    numbers = (
        pd.to_numeric(plain, errors="coerce").astype(float).fillna(texts.map(_WORDS).astype(float))
    )
    return numbers.to_numpy(float, copy=True).reshape(cells.shape)


def check_stray_marks(place: str, cells: np.ndarray, numbers: np.ndarray, decimal: str) -> None:
    """A 20,125 among numbers such as 20.5 is more likely a slip than twenty thousand."""
    if cells.dtype != object or cells.ndim > 1:
        return
    large = np.flatnonzero(np.abs(numbers) >= 1000)
    matches = [type(cell) is str and _EITHER_WAY.fullmatch(cell.strip()) for cell in cells[large]]
    grouped = large[[bool(match and match[1] != decimal) for match in matches]]
    others = np.abs(np.delete(numbers, grouped))
    if (
        len(grouped)
        and (others % 1 > 0).any()
        and np.abs(numbers[grouped]).min() > 100 * np.nanmax(others)
    ):
        raise InputError(_left_open(place, cells[grouped[0]], PASS_DECIMAL))


def as_labels(cells: np.ndarray, known: dict[str, int]) -> np.ndarray:
    """A number for each distinct text, or -1 for none. `known` grows, so that it can serve several chunks."""
    if cells.dtype == object:
        cells = pd.Series(cells).map(str, "ignore").to_numpy(object)
    codes, distinct = pd.factorize(cells)
    texts = [re.sub(r"^(\d+)[.,]0$", r"\1", " ".join(str(cell).split())) for cell in distinct]
    numbers = [
        -1 if text.lower() in MISSING else known.setdefault(text, len(known)) for text in texts
    ]
    return np.array([*numbers, -1], np.int32)[codes]


def usual_label(codes: np.ndarray) -> int:
    """The commonest of the numbers that `as_labels` gave."""
    return int(np.bincount(codes + 1).argmax()) - 1
