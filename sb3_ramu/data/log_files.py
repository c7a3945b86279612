"""Reads the columns of a plant's log, with one row per step, from CSV or Parquet."""

import csv
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sb3_ramu.utils.delimited import column_names, decimal_mark, find_header, parse_number
from sb3_ramu.utils.files import encoding_of
from sb3_ramu.utils.validation import InputError, check_names, suggest

CHUNK_ROWS = 50_000
HEADER_LINES, SAMPLE_LINES = 50, 2000
# What each role's columns are called by default. Where a role has several, they are numbered, as in obs_0, obs_1.
DEFAULT_NAMES = {
    "observations": ("obs", "observation", "observations", "state"),
    "actions": ("action", "actions", "act"),
    "rewards": ("reward", "rewards"),
    "costs": ("cost", "costs"),
    "next_observations": ("next_obs", "next_observation", "next_observations", "next_state"),
    "terminations": ("terminated", "terminations", "termination", "terminal"),
    "truncations": ("truncated", "truncations", "truncation", "timeout"),
    "episode": ("episode", "episode_id"),
    "time": ("step", "time", "timestamp"),
}
_LABELS = ("episode", "time")  # these may be text, and keep their full precision
_DATE_FORMATS: Any = ({"format": "ISO8601"}, {"dayfirst": False}, {"dayfirst": True})
_LOOKS_NUMERIC = re.compile(r"[-+\u2212]?[\d.,]+([eE][-+]?\d+)?")
_WORDS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0, "wahr": 1.0, "falsch": 0.0, "vrai": 1.0, "faux": 0.0}


class Columns(NamedTuple):
    """Each role's values, shaped (rows, columns), with NaN for an empty cell; and how to name a cell in an error."""

    values: dict[str, Any]
    where: Callable[[str, int, int], str]


def read_log(path: Path, given: Mapping[str, Any], cost_names: list[str]) -> Columns:
    """`given` maps a role to the name of its column, to a list of names, or to None if the log's is not to be used."""
    check_names("key in columns", given, DEFAULT_NAMES)
    with open(path, "rb") as file:
        start = file.read(4)
    source = _Parquet(path) if start == b"PAR1" else _Text(path, encoding_of(start), given)
    positions = {role: found for role in DEFAULT_NAMES if (found := _find(role, source.header, given, cost_names, path))}

    parts: dict[str, list[np.ndarray]] = defaultdict(list)
    for chunk in source.chunks(positions):
        parts["rows"].append(chunk.index.to_numpy(np.int32))
        for role, indices in positions.items():
            columns = [_numbers(chunk[index], role, source, source.header[index]) for index in indices]
            parts[role].append(np.stack(columns, axis=1, dtype=None if role in _LABELS else np.float32))
    if not sum(map(len, parts["rows"])):
        raise InputError(f"{path} has a header and no rows.")
    rows = np.concatenate(parts.pop("rows"))
    values = {role: np.concatenate(parts.pop(role)) for role in positions}
    return Columns(values, lambda role, row, column: source.place(rows[row], source.header[positions[role][column]]))


def _find(role: str, header: list[str], given: Mapping[str, Any], cost_names: list[str], path: Path) -> list[int]:
    if role in given:
        listed = given[role] or []
        if isinstance(listed, Mapping):
            check_names("constraint", cost_names, listed)
            listed = [listed[name] for name in cost_names]
        names = column_names(_listed(listed))
    else:
        names = _default_names(role, header, cost_names)
    for name in names:
        if name not in header:
            raise InputError(f"{path} has no column {name!r}, for {role}. {suggest(name, header)}")
        if header.count(name) > 1:
            raise InputError(f"{path} has two columns named {name!r}. Remove or rename one.")
    return [header.index(name) for name in names]


def _default_names(role: str, header: list[str], cost_names: list[str]) -> list[str]:
    for prefix in (*DEFAULT_NAMES[role], *[""] * (role == "costs")):
        if role == "costs" and cost_names and set(named := column_names([f"{prefix} {n}" for n in cost_names])) <= set(header):
            return named
        numbered = {int(found[1]): name for name in header if prefix and (found := re.fullmatch(rf"{prefix}_?(\d+)", name))}
        if prefix and prefix in header:
            return [prefix]
        if numbered and role not in _LABELS:
            return [numbered.get(number, f"{prefix}_{number}") for number in range(min(numbered), max(numbered) + 1)]
    return []


def _numbers(cells: pd.Series, role: str, source: "_Text | _Parquet", name: str) -> np.ndarray:
    if cells.dtype.kind in "biuf":
        return cells.to_numpy(float, na_value=np.nan)
    if role == "time" and cells.dtype.kind in "mM":
        return (
            (cells - (pd.Timestamp(0, tz=cells.dt.tz) if cells.dtype.kind == "M" else pd.Timedelta(0)))
            .dt.total_seconds()
            .to_numpy()
        )
    texts = cells.astype(object).where(cells.notna(), "").astype(str).str.strip()
    codes, distinct = pd.factorize(texts)
    numbers = np.array([_WORDS.get(text.lower(), parse_number(text, source.decimal)) for text in distinct])
    unread = np.isnan(numbers) & (distinct != "")
    if role == "episode":  # a name stands for a number of its own
        numbers[unread] = pd.util.hash_array(np.array([" ".join(name.split()) for name in distinct[unread]], object)) >> 12
    elif role == "time" and unread.any():
        return _seconds(texts)
    elif unread.any():
        row = np.flatnonzero(unread[codes])[0]
        raise InputError(
            f"{source.place(cells.index[row], name)}: {texts.iloc[row]!r} is not a number. Write a plain one, with "
            f"{source.decimal!r} as its decimal mark."
        )
    return numbers[codes]


def _seconds(texts: pd.Series) -> np.ndarray:
    """Dates as seconds. Day and month are taken in the order that reads every date and puts them closest together."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the formats that do not fit
        readings = [pd.to_datetime(texts, errors="coerce", utc=True, **how) for how in _DATE_FORMATS]
    seconds = [(dates - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy() for dates in readings]
    return min(seconds, key=lambda found: (np.isnan(found).sum(), np.nansum(np.abs(np.diff(found)))))


class _Text:
    def __init__(self, path: Path, encoding: str, given: Mapping[str, Any]) -> None:
        self._path, self._encoding = path, encoding
        try:
            lines = self._first_lines()
        except UnicodeDecodeError:  # numbers read the same in any code page, and a wrong name is an error later
            self._encoding = "cp1252"
            lines = self._first_lines("replace")

        def score(header: list[str]) -> int:
            named = [name for listed in given.values() if listed for name in _listed(listed)]
            defaults = [name for role in DEFAULT_NAMES for name in _default_names(role, header, [])]
            return 100 * len(set(header) & {*column_names(named), *defaults}) + min(sum(map(bool, header)), 99)

        self._start, self._delimiter, self.header = find_header(lines[:HEADER_LINES], score)
        cells = [cell.strip() for row in csv.reader(lines[self._start + 1 :], delimiter=self._delimiter) for cell in row]
        self.decimal = decimal_mark([cell for cell in cells if _LOOKS_NUMERIC.fullmatch(cell)], self._delimiter)

    def _first_lines(self, errors: str = "strict") -> list[str]:
        with open(self._path, encoding=self._encoding, errors=errors) as file:
            return list(islice(file, SAMPLE_LINES))

    def place(self, row: int, name: str) -> str:
        return f"{self._path}, row {row + self._start + 2}, column {name!r}"

    def chunks(self, positions: dict[str, list[int]]) -> Iterator[pd.DataFrame]:
        """Frames whose columns are numbered, and whose index counts the lines under the header."""
        width, used = len(self.header), [index for indices in positions.values() for index in indices]
        with open(self._path, encoding=self._encoding, errors="replace") as file:
            list(islice(file, self._start + 1))
            options: Any = {"sep": self._delimiter, "decimal": self.decimal, "skipinitialspace": True, "low_memory": False}
            options |= {"names": range(width + 1), "index_col": False, "skip_blank_lines": False, "na_values": ["\x1a"]}
            try:
                for chunk in pd.read_csv(file, chunksize=CHUNK_ROWS, **options):
                    if (extra := chunk[width].dropna().astype(str).str.strip().astype(bool)).any():
                        raise InputError(
                            f"{self._path}, row {extra.idxmax() + self._start + 2}: there are more cells than headings. "
                            "With decimal commas, separate cells by semicolons."
                        )
                    yield chunk[self._holds_data(chunk, used)]
            except pd.errors.ParserError as error:
                reason = re.sub(r"(line|row) (\d+)", lambda found: f"row {int(found[2]) + self._start + 1}", str(error))
                raise InputError(f"{self._path}: {reason.strip()}. Mend or remove that row.") from None

    def _holds_data(self, chunk: pd.DataFrame, used: list[int]) -> Any:
        """Which rows are neither blank nor the header again."""
        filled = chunk[used].notna()
        for index in (index for index in used if chunk[index].dtype.kind not in "biuf"):
            texts = chunk[index].dropna().astype(str).unique()
            idle = [text for text in texts if not text.strip() or column_names([text]) == [self.header[index]]]
            filled[index] &= ~chunk[index].isin(idle)
        return filled.any(axis=1)


class _Parquet:
    decimal = "."

    def __init__(self, path: Path) -> None:
        try:
            from pyarrow import ArrowException, parquet
        except ImportError:
            raise InputError("Parquet needs the parquet extra. In the project's folder: pip install '.[parquet]'") from None
        try:
            self._path, self._file = path, parquet.ParquetFile(path, buffer_size=2**16, pre_buffer=False)
        except ArrowException as error:
            raise InputError(f"{path} is a damaged Parquet file ({error}). Export it again.") from None
        self.header = column_names(self._file.schema_arrow.names)

    def place(self, row: int, name: str) -> str:
        return f"{self._path}, row {row + 1}, column {name!r}"

    def chunks(self, positions: dict[str, list[int]]) -> Iterator[pd.DataFrame]:
        used, start = sorted({index for indices in positions.values() for index in indices}), 0
        for batch in self._file.iter_batches(CHUNK_ROWS, columns=[self._file.schema_arrow.names[index] for index in used]):
            chunk = pd.DataFrame({index: column.to_pandas() for index, column in zip(used, batch.columns, strict=True)})
            yield chunk.set_axis(range(start, start := start + len(chunk)))


def _listed(names: Any) -> list[str]:
    return (
        [names]
        if isinstance(names, str)
        else [str(name) for name in (names.values() if isinstance(names, Mapping) else names)]
    )
