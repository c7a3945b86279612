"""The points of an uncertainty: its corners, and plants drawn from within it."""

import math
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from sb3_ramu.plant.uncertainty.ranges import Span, is_whole, share_of, value_at

Values = tuple[Any, ...]  # one for each span


@dataclass(frozen=True)
class Box:
    """A corner has one end of every range, and any one value of every list."""

    spans: tuple[Span, ...]

    @property
    def _extremes(self) -> list[list[Any]]:
        return [list(dict.fromkeys(span)) for span in self.spans]

    @property
    def n_corners(self) -> int:
        return math.prod(map(len, self._extremes))

    @property
    def n_points(self) -> float:
        """Infinite, unless it has only lists and ranges of whole numbers."""
        ranges = [span for span in self.spans if isinstance(span, tuple)]
        counts = [
            span[1] - span[0] + 1 if is_whole(span) or span[0] == span[1] else math.inf
            for span in ranges
        ]
        return math.prod([*counts, *(len(span) for span in self.spans if isinstance(span, list))])

    def corners(self, most: int) -> list[Values]:
        """All of them, or if there are more than `most`, a fractional factorial design.

        In that, any three parameters meet in every combination of their ends, and each listed value comes at least once.
        """
        from scipy.linalg import hadamard

        extremes = self._extremes
        if self.n_corners <= most or sum(len(values) > 1 for values in extremes) == 1:
            return list(product(*extremes))
        signs = hadamard(2 ** math.ceil(math.log2(len(extremes))))[:, : len(extremes)]
        rows = [[0 if sign < 0 else -1 for sign in row] for row in (*signs, *-signs)]
        rows += [[index] * len(extremes) for index in range(1, max(map(len, extremes)) - 1)]
        points = [
            tuple(values[index % len(values)] for index, values in zip(row, extremes, strict=True))
            for row in rows
        ]
        return list(dict.fromkeys(points))

    def count_corners(self, points: Any) -> int:
        extremes = self._extremes
        return sum(
            all(value in values for value, values in zip(point, extremes, strict=True))
            for point in points
        )

    def at(self, shares: np.ndarray) -> Values:
        return tuple(
            value_at(span, share)
            for span, share in zip(self.spans, np.clip(shares, 0, 1).tolist(), strict=True)
        )

    def shares_of(self, point: Values) -> np.ndarray:
        return np.array(
            [share_of(span, value) for span, value in zip(self.spans, point, strict=True)]
        )

    def draws(self, count: int, seed: int) -> list[Values]:
        """Independent of each other, as a bound on a chance needs."""
        return list(map(self.at, np.random.default_rng([seed, 3]).random((count, len(self.spans)))))

    def spread(self, count: int, seed: int) -> list[Values]:
        from scipy.stats import qmc

        return list(map(self.at, qmc.LatinHypercube(len(self.spans), seed=seed).random(count)))
