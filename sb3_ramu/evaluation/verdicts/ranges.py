"""Statements about many points at once, each with its own error rate.

To say that every point is safe, each must be shown safe, and one wrong verdict is needed for that to be wrong: the rate is
that of one point. A safe range can be wrong at either end, so each end gets half of the rate. That some point is unsafe can
be wrong at any of them, so they share the rate.
"""

from collections.abc import Sequence
from typing import NamedTuple

from sb3_ramu.evaluation.verdicts.evidence import Verdict


class Levels(NamedTuple):
    """The confidence that one point needs, to count in a statement about all of them."""

    safe: float
    unsafe: float


def levels_for(
    confidence: float, n_points: int, values: Sequence[float] = (), nominal: float | None = None
) -> Levels:
    """`values` and `nominal` are those of a sweep of one parameter."""
    has_two_ends = nominal is not None and len(values) > 0 and min(values) < nominal < max(values)
    return Levels(1 - (1 - confidence) / (1 + has_two_ends), 1 - (1 - confidence) / n_points)


def safe_range(
    values: Sequence[float], verdicts: Sequence[Verdict], nominal: float
) -> tuple[float, float] | None:
    """The unbroken run of safe values that contains `nominal`, or None."""
    runs: list[list[float]] = [[]]
    for value, verdict in sorted(zip(values, verdicts, strict=True)):
        if verdict == "safe":
            runs[-1].append(value)
        else:
            runs.append([])
    slack = 1e-9 * abs(nominal)
    for run in runs:
        if run and run[0] - slack <= nominal <= run[-1] + slack:
            return run[0], run[-1]
    return None
