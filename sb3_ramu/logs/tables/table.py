"""What every source becomes, and the table that is held in memory."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

SAMPLE_ROWS = 200
CHUNK_ROWS = 50_000
CHUNK_CELLS = 1_500_000


class Chunk(NamedTuple):
    """Successive rows, by the numbers that the user sees, and the cells of some columns, by position.

    Cells are numbers, NumPy dates, or objects. A column that holds an array in each cell has two dimensions.
    """

    rows: np.ndarray
    cells: dict[int, np.ndarray]


class Table(ABC):
    name: str
    headings: list[str]
    separator: str | None = None

    @abstractmethod
    def sample(self) -> dict[int, np.ndarray]:
        """The first cells of every column, with text as it was written."""

    @abstractmethod
    def chunks(
        self, columns: Collection[int], as_text: Collection[int] = (), decimal: str = "."
    ) -> Iterator[Chunk]:
        """All rows. Text may come as numbers where it is plainly so with this decimal mark, unless it is `as_text`."""

    def are_equally_long(self, first: int, second: int) -> bool:
        return True

    def short_rows(self) -> np.ndarray:
        """After a pass over `chunks`: the rows that lack a cell, so that the others may be in the wrong columns."""
        return np.zeros(0, int)

    def place(self, row: int, heading: str) -> str:
        return f"{self.name}, row {row}, column {heading!r}"


class HeldTable(Table):
    """
    :param rows: The number of each row. By default they count from 0, as Python does.
    """

    def __init__(
        self,
        name: str,
        headings: Sequence[str],
        cells: Sequence[np.ndarray],
        rows: np.ndarray | None = None,
    ) -> None:
        self.name = name
        self.headings = list(headings)
        self._cells = cells
        self._rows = rows

    def sample(self) -> dict[int, np.ndarray]:
        return {index: cells[:SAMPLE_ROWS] for index, cells in enumerate(self._cells)}

    def are_equally_long(self, first: int, second: int) -> bool:
        return len(self._cells[first]) == len(self._cells[second])

    def chunks(
        self, columns: Collection[int], as_text: Collection[int] = (), decimal: str = "."
    ) -> Iterator[Chunk]:
        cells = {index: self._cells[index] for index in columns}
        count = max(map(len, cells.values()), default=0)
        yield Chunk(np.arange(count, dtype=np.int32) if self._rows is None else self._rows, cells)
