"""Looks for the points where a controller costs most: in a box of parameters, and around drawn plants that cost much."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from sb3_ramu.evaluation.trials import Outcome
from sb3_ramu.plant.conditions import Point
from sb3_ramu.plant.uncertainty.box import Box

INNER_POINTS_PER_PARAMETER = 8
STEPS = (1 / 2, 1 / 4, 1 / 8)  # of a climb, as shares of each range
FINE_STEPS = (1 / 32, 1 / 64, 1 / 128)
QUICK_EPISODES = 8
CLOSER_EPISODES = 32
N_CLOSER = 6
N_FINALISTS = 2

Run = Callable[[Sequence[Point], int], dict[Point, Outcome]]


class Search:
    """Its episodes only choose points. A verdict takes fresh ones."""

    def __init__(self, box: Box, run: Run) -> None:
        self._box = box
        self._run = run
        self.tried: dict[Point, Outcome] = {}

    def worst_of_box(self, corners: Sequence[Point], seed: int) -> list[Point]:
        """It tries these corners, each face and a spread inside, climbs from the worst, and looks closer at the worst few."""
        box = self._box
        size = len(self._box.spans)
        centre = np.full(size, 0.5)
        faces = [box.at(centre + sign * axis) for axis in np.eye(size) for sign in (-1, 1)]
        self._try(
            [box.at(centre), *faces, *corners, *box.spread(INNER_POINTS_PER_PARAMETER * size, seed)]
        )
        for _ in range(size):  # from corner to corner, for as long as that finds a worse one
            before = self.worst_first(self.tried)[:1]
            if before == self._climb(before, [1])[:1]:
                break
        self._climb(self.worst_first(self.tried), STEPS)
        closer = self._run(self.worst_first(self.tried)[:N_CLOSER], CLOSER_EPISODES)
        self.tried |= closer
        return self.worst_first(closer)[:N_FINALISTS]

    def worst_near(self, points: Sequence[Point], to_beat: float) -> dict[Point, Point]:
        """The worst of these, with the worst point around it, if its excess over the budget is more than `to_beat`."""
        self._try(points)
        return {
            point: self._climb([point], FINE_STEPS)[0]
            for point in self.worst_first(points)[:1]
            if self.tried[point].result.excess > to_beat
        }

    def worst_first(self, points: Iterable[Point]) -> list[Point]:
        """Where no cost is seen, the least reward is the best guess."""
        results = {point: self.tried[point].result for point in points if point in self.tried}
        return sorted(
            results, key=lambda point: (-results[point].excess, results[point].mean_reward)
        )

    def _climb(self, points: list[Point], steps: Sequence[float]) -> list[Point]:
        for step in steps if points else ():
            shares = self._box.shares_of(points[0])
            near = [
                self._box.at(shares + sign * step * axis)
                for axis in np.eye(len(shares))
                for sign in (-1, 1)
            ]
            self._try(near)
            points = self.worst_first([*points, *near])
        return points

    def _try(self, points: Sequence[Point]) -> None:
        self.tried |= self._run(
            [point for point in dict.fromkeys(points) if point not in self.tried], QUICK_EPISODES
        )
