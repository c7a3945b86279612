"""Plain text: aligned tables, and headings as names."""

import re
from collections.abc import Sequence

# The least time that is written in each, and its seconds.
_TIME_UNITS = ((7200, 3600, "h"), (120, 60, "min"), (1, 1, "s"), (1e-3, 1e-3, "ms"))


def align(lines: Sequence[Sequence[str]]) -> str:
    """Cells as a plain-text table."""
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip()
        for line in lines
    )


def column_names(headings: list[str]) -> list[str]:
    """In lower case, with one underscore for each run of spaces and punctuation: "Obs [0]" is "obs_0"."""
    return [re.sub(r"[\W_]+", "_", heading.lower()).strip("_") for heading in headings]


def duration(seconds: float) -> str:
    """In the largest unit of which it has a handy number, such as 1 ms, 90 s or 12 min."""
    rounded = float(f"{seconds:.3g}")
    for least, size, unit in _TIME_UNITS:
        if rounded >= least:
            return f"{plain(seconds / size)} {unit}"
    return f"{seconds * 1e6:.3g} µs" if seconds else "0 s"


def plain(value: float, digits: int = 3, sign: str = "") -> str:
    """Rounded, as 1,530 and not 1.53e+03. With `sign="+"`, a number over zero has its sign too."""
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:{sign},.10g}"
