"""Delimited text. pandas parses it, and the csv module looks again where rows and lines do not match."""

import csv
import io
import re
import warnings
from collections.abc import Collection, Iterator
from functools import cached_property
from itertools import islice
from typing import IO

import numpy as np
import pandas as pd

from sb3_ramu.common.utils.files import as_utf8
from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.logs.tables.header import ENOUGH_NAMED, HEADER_ROWS, Header, Score, find_header
from sb3_ramu.logs.tables.limits import LONGEST_CELL, LONGEST_LINE, check_width
from sb3_ramu.logs.tables.table import CHUNK_CELLS, CHUNK_ROWS, SAMPLE_ROWS, Chunk, Table

SEPARATORS = ",;\t|"
# Of the rows. If fewer fill their last cell, the writer leaves out empty cells at the end.
FILLED_SHARE = 0.75
_TOO_MANY_CELLS = (
    "there are more cells than headings. With decimal commas, separate cells by semicolons."
)


class TextTable(Table):
    """:param keeps_words: Such as "None" and "NA", which otherwise stand for an empty cell."""

    separator: str

    def __init__(
        self,
        name: str,
        content: bytes,
        score: Score,
        encoding: str | None = None,
        keeps_words: bool = False,
    ) -> None:
        self.name = name
        self._keeps_words = keeps_words
        # DOS ends a file with the first of these, and a crash with nulls.
        content = as_utf8(content.rstrip(b"\x1a"), name, encoding).rstrip(b"\0")
        if b"\0" in content[:1000]:
            raise InputError(
                f"{name} is not text, or any other kind of log. Export it as CSV, .xlsx or Parquet."
            )
        self._content = content.replace(b"\0", b"?")  # pandas would end a number at a null
        self._start = 0
        self._n_lines = self._longest_line = 0
        with self._open() as file:
            for line in iter(lambda: file.readline(LONGEST_LINE + 1), ""):
                self._n_lines += 1
                self._longest_line = max(self._longest_line, len(line))
        if self._longest_line > LONGEST_LINE:
            raise InputError(
                f"{name} has a line over the limit of {LONGEST_LINE:,} characters. Give it a line for each row."
            )
        self.separator, header = self._find_header(score)
        self._start = header.end
        self.headings = header.headings
        self._may_have_short_rows = False

    def _find_header(self, score: Score) -> tuple[str, Header]:
        with self._open() as file:
            lines = list(islice(io.StringIO(file.read(2 * LONGEST_LINE)), HEADER_ROWS + 1))
        check_width(
            self.name,
            max((1 + line.count(mark) for line in lines[:3] for mark in SEPARATORS), default=0),
        )
        headers = {
            mark: find_header([_cells(line, mark) for line in lines], score) for mark in SEPARATORS
        }
        separator = max(headers, key=lambda mark: headers[mark].rank)
        header = headers[separator]
        if header.rank[0] < ENOUGH_NAMED:
            spaced = find_header(
                [_cells(line.lstrip("#% ").rstrip(), " ") for line in lines], score
            )
            if spaced.rank[0] > max(header.rank[0], 1):
                separator = " "
                header = spaced
        if not header.headings:
            raise InputError(
                f"{self.name} has no header in its first {HEADER_ROWS} rows. Add a row that names each column."
            )
        check_width(self.name, len(header.headings))
        return separator, header

    def _open(self) -> IO[str]:
        """At the first row of data."""
        file = io.TextIOWrapper(io.BytesIO(self._content), "utf-8")
        list(islice(file, self._start))
        return file

    def sample(self) -> dict[int, np.ndarray]:
        with self._open() as file:
            rows = [
                _cells(line, self.separator)
                for line in islice(filter(str.strip, file), SAMPLE_ROWS)
            ]
        width = len(self.headings)
        cells = np.array([(row + [""] * width)[:width] for row in rows], object).reshape(-1, width)
        return dict(enumerate(cells.T))

    def chunks(
        self, columns: Collection[int], as_text: Collection[int] = (), decimal: str = "."
    ) -> Iterator[Chunk]:
        width = len(self.headings)
        n_rows = n_unfilled = 0
        for frame in self._frames(as_text, decimal):
            rows = frame.index.to_numpy(np.int32) + self._start + 1
            has_extra_cell = frame[width].dropna().astype(str).str.strip().astype(bool)
            if has_extra_cell.any():
                raise InputError(
                    f"{self.name}, row {has_extra_cell.idxmax() + self._start + 1}: {_TOO_MANY_CELLS}"
                )
            is_blank = frame[list(columns)].isna().all(axis=1).to_numpy()
            if is_blank.any():  # pandas cannot tell a blank line from a row of empty cells
                is_blank = is_blank & np.isin(rows, self._rows_where(self._row_lengths == 0))
            n_rows += len(frame)
            n_unfilled += frame[width - 1].isna().sum()
            yield Chunk(
                rows[~is_blank], {index: frame[index].to_numpy()[~is_blank] for index in columns}
            )
        self._may_have_short_rows = 0 < n_unfilled < (1 - FILLED_SHARE) * n_rows
        if n_rows < self._n_lines - self._start or self._longest_line > LONGEST_CELL:
            _ = self._row_lengths  # it names the row that is at fault, if one is

    def _frames(self, as_text: Collection[int], decimal: str) -> Iterator[pd.DataFrame]:
        """With one column more than there are headings, which should be empty."""
        width = len(self.headings)
        try:
            with pd.read_csv(
                self._open(),
                sep=self.separator,
                decimal=decimal,
                skipinitialspace=self.separator != "\t",
                names=range(width + 1),
                index_col=False,
                skip_blank_lines=False,
                low_memory=False,
                dtype=dict.fromkeys(as_text, object),
                keep_default_na=not self._keeps_words,
                na_values=[""],
                chunksize=min(CHUNK_ROWS, CHUNK_CELLS // width),
            ) as frames:
                while True:
                    with warnings.catch_warnings():
                        # It warns of extra cells, which `chunks` refuses.
                        warnings.simplefilter("ignore", pd.errors.ParserWarning)
                        frame = next(frames, None)
                    if frame is None:
                        return
                    yield frame
        except pd.errors.ParserError as error:
            _ = self._row_lengths
            line = re.search(r"fields in line (\d+)", str(error))
            if line:
                raise InputError(
                    f"{self.name}, row {int(line[1]) + self._start}: {_TOO_MANY_CELLS}"
                ) from None
            raise InputError(
                f"{self.name} cannot be parsed: {str(error).strip()}. Check its quotation marks."
            ) from None

    @cached_property
    def _row_lengths(self) -> np.ndarray:
        """The cells in each row, or 0 for a blank line."""
        lengths = []
        line = 0
        with self._open() as file:
            reader = csv.reader(file, delimiter=self.separator)
            try:
                for cells in reader:
                    if reader.line_num > line + 1 and any(map(self._holds_a_row, cells)):
                        raise csv.Error(
                            "a quotation mark is not closed, and swallows the rows after it"
                        )
                    lengths.append(len(cells) if len(cells) > 1 or "".join(cells).strip() else 0)
                    line = reader.line_num
            except csv.Error as error:
                if "limit" in str(error):
                    reason = f"a cell is over the limit of {LONGEST_CELL:,} characters"
                else:
                    reason = str(error)
                raise InputError(
                    f"{self.name}, row {self._start + line + 1}: {reason}. Mend that row."
                ) from None
        return np.array(lengths)

    def _holds_a_row(self, cell: str) -> bool:
        return any(
            line.count(self.separator) >= len(self.headings) - 1 for line in cell.split("\n")[1:]
        )

    def _rows_where(self, is_chosen: np.ndarray) -> np.ndarray:
        return np.flatnonzero(is_chosen) + self._start + 1

    def short_rows(self) -> np.ndarray:
        if not self._may_have_short_rows:
            return np.zeros(0, int)
        return self._rows_where((self._row_lengths > 0) & (self._row_lengths < len(self.headings)))


def _cells(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
