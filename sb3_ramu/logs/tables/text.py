"""Delimited text. pandas parses it, and the csv module looks again where rows and lines do not match."""

import csv
import io
import re
import warnings
from collections.abc import Collection, Iterator
from itertools import islice
from typing import IO, Any

import numpy as np
import pandas as pd

from sb3_ramu.logs.tables.header import ENOUGH_NAMED, HEADER_ROWS, USUAL_ROWS, Score, find_header
from sb3_ramu.logs.tables.limits import LONGEST_CELL, LONGEST_LINE, check_width
from sb3_ramu.logs.tables.table import CHUNK_CELLS, CHUNK_ROWS, SAMPLE_ROWS, Chunk, Table
from sb3_ramu.logs.tables.unpacking import Opener
from sb3_ramu.utils.delimited import DELIMITERS
from sb3_ramu.utils.files import encoding_of
from sb3_ramu.utils.validation import InputError

START_BYTES = 2 * LONGEST_LINE
# Numbers read the same in all of them, so the one in which most headings are found is taken.
CODE_PAGES = ("cp1252", "cp932", "gbk", "cp949", "cp950", "cp1251", "cp1250", "cp1253", "cp1254")
_TOO_MANY_CELLS = "there are more cells than headings. With decimal commas, separate cells by semicolons."


class TextTable(Table):
    separator: str

    def __init__(self, name: str, opener: Opener, score: Score) -> None:
        self.name, self._opener, self._short = name, opener, np.zeros(0, int)
        with opener() as file:
            start = file.read(START_BYTES)
        self._encoding = encoding_of(start)
        if self._encoding == "utf-8-sig" and "\ufffd" in start.decode(self._encoding, "replace")[:-1]:
            self._encoding = max(CODE_PAGES, key=lambda page: _n_named(start[:100_000].decode(page, "replace"), score))
        lines = list(islice(io.TextIOWrapper(io.BytesIO(start), self._encoding, "replace"), HEADER_ROWS + 1))
        if "\0" in start[:4000].decode(self._encoding, "replace")[:1000].rstrip("\0"):
            raise InputError(f"{name} is not text, or any other kind of log. Export it as CSV, .xlsx or Parquet.")
        _check_line(name, max(map(len, lines), default=0))
        check_width(name, max((1 + line.count(mark) for line in lines[:3] for mark in DELIMITERS), default=0))
        headers = {mark: find_header([_cells(line, mark) for line in lines], score) for mark in DELIMITERS}
        self.separator = max(headers, key=lambda mark: headers[mark].rank)
        if headers[self.separator].rank[0] < ENOUGH_NAMED:
            spaced = find_header([_cells(line.lstrip("#% ").rstrip(), " ") for line in lines], score)
            if spaced.rank[0] > max(headers[self.separator].rank[0], 1):
                self.separator, headers[" "] = " ", spaced
        _, self._start, self.headings = headers[self.separator]
        if not self.headings:
            raise InputError(f"{name} has no header in its first {HEADER_ROWS} rows. Add a row that names each column.")
        check_width(name, len(self.headings))

    def _open(self) -> IO[str]:
        """At the first row of data."""
        file = io.TextIOWrapper(self._opener(), self._encoding, "replace")
        list(islice(file, self._start))
        return file

    def sample(self) -> dict[int, np.ndarray]:
        with self._open() as file:
            lines = io.StringIO(file.read(LONGEST_LINE))
        rows = [_cells(line, self.separator) for line in islice(filter(str.strip, lines), SAMPLE_ROWS)]
        width = len(self.headings)
        cells = np.array([(row + [""] * width)[:width] for row in rows], object).reshape(-1, width)
        return dict(enumerate(cells.T))

    def chunks(self, columns: Collection[int], as_text: Collection[int] = (), decimal: str = ".") -> Iterator[Chunk]:
        width, n_rows, n_unfilled = len(self.headings), 0, 0
        options: dict[str, Any] = {"sep": self.separator, "decimal": decimal, "skipinitialspace": self.separator != "\t"}
        options |= {"names": range(width + 1), "index_col": False, "skip_blank_lines": False, "low_memory": False}
        options |= {"dtype": dict.fromkeys(as_text, object), "chunksize": min(CHUNK_ROWS, CHUNK_CELLS // width)}
        self._blank_lines: np.ndarray | None = None
        with self._open() as file:
            for frame in self._frames(counted := _Counted(self.name, file), options):
                rows = frame.index.to_numpy(np.int32) + self._start + 1
                if (extra := frame[width].dropna().astype(str).str.strip().astype(bool)).any():
                    raise InputError(f"{self.name}, row {extra.idxmax() + self._start + 1}: {_TOO_MANY_CELLS}")
                kept: Any = slice(None)
                if (is_empty := frame[list(columns)].isna().all(axis=1).to_numpy()).any():
                    kept = ~(is_empty & np.isin(rows, self._look_again()))
                n_rows, n_unfilled = n_rows + len(frame), n_unfilled + frame[width - 1].isna().sum()
                yield Chunk(rows[kept], {index: frame[index].to_numpy()[kept] for index in columns})
        if n_rows < counted.n_lines or counted.longest > LONGEST_CELL or 0 < n_unfilled < n_rows / 4:
            self._look_again()

    def _frames(self, file: "_Counted", options: dict[str, Any]) -> Iterator[pd.DataFrame]:
        try:
            with pd.read_csv(file, **options) as frames:
                while True:
                    with warnings.catch_warnings():
                        warnings.simplefilter("ignore", pd.errors.ParserWarning)  # of extra cells, which `chunks` refuses
                        frame = next(frames, None)
                    if frame is None:
                        return
                    yield frame
        except pd.errors.ParserError as error:
            self._look_again()
            if found := re.search(r"fields in line (\d+)", str(error)):
                raise InputError(f"{self.name}, row {int(found[1]) + self._start}: {_TOO_MANY_CELLS}") from None
            raise InputError(f"{self.name} cannot be parsed: {str(error).strip()}. Check its quotation marks.") from None

    def _look_again(self) -> np.ndarray:
        """Check every row's cells, and return the rows that are blank lines. pandas cannot tell those from empty cells."""
        if self._blank_lines is None:
            counts, width, n_filled = [], len(self.headings), 0
            with self._open() as file:
                reader = csv.reader(iter(lambda: file.readline(LONGEST_LINE), ""), delimiter=self.separator)
                line = 0
                try:
                    for cells in reader:
                        if reader.line_num > line + 1 and any(self._holds_a_row(cell) for cell in cells):
                            raise csv.Error("a quotation mark is not closed, and swallows the rows after it")
                        counts.append(len(cells) if len(cells) > 1 or "".join(cells).strip(" \t\x1a\0") else 0)
                        line, n_filled = reader.line_num, n_filled + (len(cells) >= width and bool(cells[width - 1].strip()))
                except csv.Error as error:
                    reason = f"a cell is over the limit of {LONGEST_CELL:,} characters" if "limit" in str(error) else error
                    raise InputError(f"{self.name}, row {self._start + line + 1}: {reason}. Mend that row.") from None
            lengths = np.array(counts)
            self._blank_lines = np.flatnonzero(lengths == 0) + self._start + 1
            if n_filled > 0.75 * np.count_nonzero(lengths):  # otherwise the writer leaves out empty cells at the end
                self._short = np.flatnonzero((lengths > 0) & (lengths < width)) + self._start + 1
        return self._blank_lines

    def _holds_a_row(self, cell: str) -> bool:
        return any(line.count(self.separator) >= len(self.headings) - 1 for line in cell.split("\n")[1:])

    def short_rows(self) -> np.ndarray:
        return self._short


class _Counted(io.TextIOBase):
    """Text that counts its lines as it is read, and refuses an endless one."""

    def __init__(self, name: str, file: IO[str]) -> None:
        self._name, self._file = name, file
        self._n_ended = self._open_line = self.longest = 0

    @property
    def n_lines(self) -> int:
        return self._n_ended + bool(self._open_line)

    def read(self, size: int | None = -1) -> str:
        text = self._file.read(LONGEST_CELL // 2).replace("\x1a", "")  # a longer line spans blocks, and so is measured
        first, last = text.find("\n"), text.rfind("\n")
        self.longest = max(self.longest, self._open_line + (len(text) if first < 0 else first))
        self._open_line = self._open_line + len(text) if last < 0 else len(text) - last - 1
        self._n_ended += text.count("\n")
        _check_line(self._name, self.longest)
        return text.replace("\0", "\ufffd") if text.strip("\0") else ""  # pandas would end a number at a null


def _n_named(text: str, score: Score) -> int:
    lines = [line for line in text.splitlines()[:USUAL_ROWS] if not line.isascii()]
    return max((score(_cells(line, mark)) for line in lines for mark in DELIMITERS), default=0)


def _check_line(name: str, length: int) -> None:
    if length > LONGEST_LINE:
        raise InputError(f"{name} has a line over the limit of {LONGEST_LINE:,} characters. A log has one line for each step.")


def _cells(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
