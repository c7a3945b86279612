"""Cells as numbers. The decimal mark is decided once for a file, from the columns in use."""

import re
from collections import Counter
from collections.abc import Collection, Iterable
from itertools import chain

import numpy as np
import pandas as pd

from sb3_ramu.logs.tables.table import Table
from sb3_ramu.utils.delimited import parse_number
from sb3_ramu.utils.validation import InputError

OTHER_MARK = {".": ",", ",": "."}
MISSING = {"", "-", "nan", "nat", "none", "null", "na", "n/a", "#n/a", "#nv", "<na>"}
_WORDS = {"true": 1.0, "yes": 1.0, "on": 1.0, "wahr": 1.0, "vrai": 1.0}
_WORDS |= {"false": 0.0, "no": 0.0, "off": 0.0, "falsch": 0.0, "faux": 0.0}
_SIGN = r"'?[-+\u2212]?"
_EITHER_WAY = re.compile(rf"{_SIGN}[1-9]\d{{0,2}}([.,])\d{{3}}")  # as 20,125
_GROUPED = re.compile(rf"{_SIGN}[1-9]\d{{0,2}}([.,])\d{{3}}(\1\d{{3}})+")
_DECIMAL = re.compile(rf"{_SIGN}(\d*|\d{{1,3}}([.,' \xa0\u202f]\d{{3}})+)([.,])\d+([eE][-+]?\d+)?")


def texts_in(cells: np.ndarray) -> list[str]:
    """The distinct cells that are text."""
    return (
        [cell.strip() for cell in dict.fromkeys(cell for cell in cells.flat if type(cell) is str)]
        if cells.dtype == object
        else []
    )


def decimal_mark(table: Table, sample: dict[int, np.ndarray], columns: Collection[int]) -> str:
    """It reads on until some number can be read in only one way. Cells that contradict that are then no numbers."""
    open_cells: dict[str, tuple[int, str]] = {}
    beside_hundreds = set()
    parts = ({index: sample[index] for index in columns if index in sample},)
    if table.separator is None and all(cells.dtype != object for cells in parts[0].values()):
        return "."
    for part in chain(parts, (chunk.cells for chunk in table.chunks(columns))):
        votes: Counter[str] = Counter()
        for index, cells in part.items():
            texts = texts_in(cells)
            for text in texts:
                if found := _EITHER_WAY.fullmatch(text):
                    open_cells.setdefault(found[1], (index, text))
                elif found := _GROUPED.fullmatch(text):
                    votes[OTHER_MARK[found[1]]] += 1
                elif found := _DECIMAL.fullmatch(text):
                    votes[found[3]] += 1
            beside_hundreds |= _marks_beside_hundreds(texts)
        if votes:
            return votes.most_common(1)[0][0]
    if "," not in open_cells and not ("." in beside_hundreds and table.separator == ";"):
        return "."
    if "," in beside_hundreds and table.separator != ";":
        return "."
    if "." not in open_cells and "," not in beside_hundreds and table.separator == ";":
        return ","
    index, text = open_cells.get(",") or open_cells["."]
    raise InputError(_left_open(f"{table.name}, column {table.headings[index]!r}", text))


def _marks_beside_hundreds(texts: Iterable[str]) -> set[str]:
    """A column with both 980 and 1,020 has probably crossed a thousand."""
    texts = [text.lstrip("-") for text in texts]
    if not any(len(text) == 3 and text.isdigit() for text in texts):
        return set()
    return {text[1] for text in texts if len(text) == 5 and _EITHER_WAY.fullmatch(text)}


def _left_open(place: str, text: str) -> str:
    return f"{place}: in {text!r} the mark may be a decimal mark or a thousands separator. Pass decimal=',' or decimal='.'."


def as_numbers(cells: np.ndarray, decimal: str) -> np.ndarray:
    """NaN where a cell is empty, or is no number."""
    if cells.dtype != object:
        return cells if cells.dtype.kind in "biuf" else np.full(cells.shape, np.nan)
    flat = cells.ravel()
    swap = str.maketrans({decimal: ".", OTHER_MARK[decimal]: "?"})
    plain = [cell.translate(swap) if type(cell) is str else cell if isinstance(cell, int | float) else "" for cell in flat]
    numbers = pd.to_numeric(pd.Series(plain, dtype=object), errors="coerce").to_numpy(float, copy=True)
    rest = np.flatnonzero(np.isnan(numbers))
    texts = [
        str(cell).strip().lower() if type(cell) is str else str(cell).replace(".", decimal).lower() for cell in flat[rest]
    ]
    read = {text: _WORDS.get(text, parse_number(text, decimal)) for text in set(texts) - MISSING}
    numbers[rest] = [read.get(text, np.nan) for text in texts]
    return numbers.reshape(cells.shape)


def check_stray_marks(place: str, cells: np.ndarray, numbers: np.ndarray, decimal: str) -> None:
    """A 20,125 among numbers such as 20.5 is more likely a slip than twenty thousand."""
    if cells.dtype != object or cells.ndim > 1:
        return
    large = np.flatnonzero(np.abs(numbers) >= 1000)
    matches = [type(cell) is str and _EITHER_WAY.fullmatch(cell.strip()) for cell in cells[large]]
    grouped = large[[bool(found and found[1] != decimal) for found in matches]]
    others = np.abs(np.delete(numbers, grouped))
    if len(grouped) and (others % 1 > 0).any() and np.abs(numbers[grouped]).min() > 100 * np.nanmax(others):
        raise InputError(_left_open(place, cells[grouped[0]]))


def as_labels(cells: np.ndarray, known: dict[str, int]) -> np.ndarray:
    """A number for each distinct text, or -1 for none. `known` grows, so that it can serve several chunks."""
    codes, distinct = pd.factorize(cells if cells.dtype != object else pd.Series(cells).map(str, "ignore").to_numpy(object))
    texts = [re.sub(r"^(\d+)[.,]0$", r"\1", " ".join(str(cell).split())) for cell in distinct]
    return np.array(
        [-1 if text.lower() in MISSING else known.setdefault(text, len(known)) for text in texts] + [-1], np.int32
    )[codes]


def usual_label(codes: np.ndarray) -> int:
    """The commonest of the numbers that `as_labels` gave."""
    return int(np.bincount(codes + 1).argmax()) - 1
