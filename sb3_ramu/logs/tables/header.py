"""Finds the headings among the first rows of a text file or a sheet, and where the data begin."""

from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate, zip_longest
from typing import NamedTuple

from sb3_ramu.common.utils.text import column_names

HEADER_ROWS = 1000
USUAL_ROWS = 50
ENOUGH_NAMED = 3
Score = Callable[[list[str]], int]  # how many of these headings name a column that is wanted


class Header(NamedTuple):
    rank: tuple[int, int]
    end: int  # how many rows come before the data
    headings: list[str]


def find_header(rows: Sequence[list[str]], score: Score) -> Header:
    """The row, or the pair of rows, that names most. Titles may come before it."""
    best = Header((0, 0), 0, [])
    for index, row in enumerate(rows[:HEADER_ROWS]):
        if index >= USUAL_ROWS and (best.rank[0] >= ENOUGH_NAMED or len(row) > HEADER_ROWS):
            break
        n_words = sum(cell.strip()[:1].isalpha() for cell in row)
        if not n_words:
            continue
        n_named = score(row)
        tie_break = min(n_words, 99) if index < USUAL_ROWS else 0
        candidates = [Header((n_named, tie_break), index + 1, row)]
        for lower in rows[index + 1 : index + 2]:
            both = _joined(row, lower)
            n_named_by_both = score(both)
            if n_named_by_both > n_named and all(map(_is_label, lower)):
                candidates.append(Header((n_named_by_both, 0), index + 2, both))
        best = max(best, *candidates, key=lambda header: header.rank)
    return best._replace(headings=[heading.strip() for heading in best.headings])


def _is_label(cell: str) -> bool:
    return not cell.strip(" .,+-").isdigit() or cell.strip().isdigit()


def _joined(upper: list[str], lower: list[str]) -> list[str]:
    """A heading that spans several columns stands only over the first."""
    pairs = list(zip_longest(upper, lower, fillvalue=""))
    spread: Iterator[str] = accumulate(
        (above for above, _ in pairs), lambda last, above: above.strip() or last
    )
    return [
        f"{spanning if below.strip() else above} {below}"
        for spanning, (above, below) in zip(spread, pairs, strict=True)
    ]


def repeats_heading(cell: object, heading: str) -> bool:
    return isinstance(cell, str) and column_names([cell]) == column_names([heading])
