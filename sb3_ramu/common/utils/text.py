"""Plain text: aligned tables, and headings as names."""

import re
from collections.abc import Sequence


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
