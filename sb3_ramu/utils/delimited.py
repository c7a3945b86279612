"""Headers and numbers in delimited text, as spreadsheets and historians write them."""

import csv
import math
import re
from collections.abc import Callable, Sequence

DELIMITERS = ",;\t|"


def column_names(cells: Sequence[str]) -> list[str]:
    """In lower case, with one underscore for each run of spaces and punctuation: "Obs [0]" is "obs_0"."""
    return [re.sub(r"[\W_]+", "_", cell.lower()).strip("_") for cell in cells]


def find_header(lines: Sequence[str], score: Callable[[list[str]], int]) -> tuple[int, str, list[str]]:
    """The line, delimiter and names that score most. A title or a `sep=` line may come before the header."""
    candidates = [
        (index, delimiter, column_names(next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])))
        for index, line in enumerate(lines)
        for delimiter in DELIMITERS
    ]
    return max(candidates, key=lambda found: score(found[2]), default=(0, ",", []))


def decimal_mark(cells: list[str], delimiter: str) -> str:
    """A comma if some number can only be read that way; else a point."""
    for cell in cells:
        if "," in cell and cell.rfind(",") > cell.rfind(".") and not re.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+", cell):
            return ","
    return "," if delimiter == ";" and not any("." in cell for cell in cells) else "."


def parse_number(cell: str, decimal: str) -> float:
    """NaN if it is no number."""
    thousands = "." if decimal == "," else ","
    text = cell.strip().removeprefix("'").replace("\u2212", "-")
    if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{thousands}' \xa0\u202f]\d{{3}})+([{decimal}]\d*)?", text):
        text = re.sub(rf"[{thousands}' \xa0\u202f]", "", text)
    try:
        return math.nan if thousands in text else float(text.replace(decimal, "."))
    except ValueError:
        return math.nan
