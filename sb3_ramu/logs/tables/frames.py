"""Tables whose columns have types: a DataFrame, and a Parquet file."""

from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.logs.tables.limits import check_unpacked, check_width
from sb3_ramu.logs.tables.table import CHUNK_ROWS, SAMPLE_ROWS, Chunk, HeldTable, Table
from sb3_ramu.logs.tables.unpacking import explaining_damage


def read_frame(frame: pd.DataFrame) -> HeldTable:
    """An index that has a name, or holds times, is a column too."""
    check_width("The DataFrame", frame.shape[1])
    labels = [label if isinstance(label, tuple) else (label,) for label in frame.columns]
    headings = [" ".join(map(str, label)).strip() for label in labels]
    columns = [cells_of(series) for _, series in frame.items()]
    for level in map(frame.index.get_level_values, range(frame.index.nlevels)):
        if (level.name is not None or level.dtype.kind in "mM") and level.name not in headings:
            headings.append("index" if level.name is None else str(level.name))
            columns.append(cells_of(pd.Series(level)))
    return HeldTable("The DataFrame", headings, columns)


def cells_of(series: pd.Series) -> np.ndarray:
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        return (
            series.dt.tz_convert(None)
            .to_numpy()
            .astype(np.dtype("M8[ns]", metadata={"is_utc": True}))
        )
    if isinstance(series.dtype, np.dtype) and series.dtype != object:
        return series.to_numpy()
    if series.dtype.kind in "bf":
        return series.to_numpy(float, na_value=np.nan)
    cells = series.to_numpy(object, na_value=None)
    if len(cells) and isinstance(cells[0], list | tuple | np.ndarray):
        try:
            return np.array(cells.tolist(), float).reshape(len(cells), -1)
        except (ValueError, TypeError):
            pass  # uneven lists are cells that are no number
    return cells


class ParquetTable(Table):
    def __init__(self, path: Path) -> None:
        try:
            from pyarrow import ArrowException, parquet
        except ImportError:
            raise InputError(
                "Parquet needs the parquet extra. In the project's folder: pip install '.[parquet]'"
            ) from None
        self.name = str(path)
        self._path = path
        self._error = ArrowException
        with explaining_damage(path, ArrowException):
            self._file = parquet.ParquetFile(path, buffer_size=2**16, pre_buffer=False)
        self.headings = self._file.schema_arrow.names
        check_width(self.name, len(self.headings))

    def _batches(self, columns: Collection[int], size: int) -> Iterator[dict[int, Any]]:
        with explaining_damage(self._path, self._error):
            for batch in self._file.iter_batches(
                size, columns=[self.headings[index] for index in columns]
            ):
                yield {
                    index: cells_of(cells.to_pandas())
                    for index, cells in zip(columns, batch.columns, strict=False)
                }

    def sample(self) -> dict[int, np.ndarray]:
        columns = [
            index
            for index, heading in enumerate(self.headings)
            if self.headings.count(heading) == 1
        ]
        return next(self._batches(columns, SAMPLE_ROWS), {})

    def chunks(
        self, columns: Collection[int], as_text: Collection[int] = (), decimal: str = "."
    ) -> Iterator[Chunk]:
        check_unpacked(
            self.name, self._file.metadata.num_rows * len(columns), self._path.stat().st_size
        )
        first_row = 1
        for cells in self._batches(columns, CHUNK_ROWS):
            n_rows = len(next(iter(cells.values())))
            yield Chunk(np.arange(first_row, first_row + n_rows, dtype=np.int32), cells)
            first_row += n_rows
