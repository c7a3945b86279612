"""Plain-text layout."""

from collections.abc import Sequence


def align(lines: Sequence[Sequence[str]]) -> str:
    """Cells as a plain-text table."""
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip() for line in lines)
