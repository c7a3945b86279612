"""Searches a box of three or more parameters for the point where a policy costs most."""

from collections.abc import Callable, Sequence
from itertools import product

import numpy as np

from sb3_ramu.evaluation.running.conditions import Conditions, Point
from sb3_ramu.evaluation.running.identity import moved
from sb3_ramu.evaluation.running.trials import Outcome

MAX_CORNERS, INNER_POINTS_PER_PARAMETER = 64, 8
STEPS = (1 / 2, 1 / 4, 1 / 8)  # of the climb, as shares of each range
QUICK_EPISODES, CLOSER_EPISODES, N_CLOSER, N_FINALISTS = 8, 32, 6, 2

Run = Callable[[Sequence[Point], int], dict[Point, Outcome]]


def search_box(conditions: Conditions, run: Run, seed: int) -> tuple[list[Point], dict[Point, Outcome]]:
    """The worst few points, and every point tried: corners and a spread inside, then a climb, then a closer look."""
    from scipy.stats import qmc

    low, high = (np.array(corner, dtype=float) for corner in conditions.corners)
    whole = [all(isinstance(value, int) for value in values) for values in conditions.values]
    size, random = len(low), np.random.default_rng(seed)
    tried: dict[Point, Outcome] = {}

    def at(shares: np.ndarray) -> Point:
        values = low + np.clip(shares, 0, 1) * (high - low)
        return tuple(round(x) if is_whole else float(f"{x:.12g}") for x, is_whole in zip(values, whole, strict=True))

    def worst_first(outcomes: dict[Point, Outcome]) -> list[Point]:
        """Where no cost is seen, the least reward is the best guess."""
        return sorted(outcomes, key=lambda point: (-outcomes[point].result.excess, outcomes[point].result.mean_reward))

    def try_out(points: Sequence[Point]) -> None:
        tried.update(run([point for point in dict.fromkeys(points) if point not in tried], QUICK_EPISODES))

    corners = (
        np.array(list(product((0, 1), repeat=size))) if 2**size <= MAX_CORNERS else random.integers(0, 2, (MAX_CORNERS, size))
    )
    inside = qmc.LatinHypercube(size, seed=random).random(INNER_POINTS_PER_PARAMETER * size)
    centre = at(np.full(size, 0.5))
    faces = [moved(centre, index, values[end]) for index, values in enumerate(conditions.values) for end in (0, -1)]
    try_out([centre, *faces, *map(at, corners), *map(at, inside)])
    for step in STEPS:
        shares = (np.array(worst_first(tried)[0]) - low) / np.where(high > low, high - low, 1)
        try_out([at(shares + sign * step * axis) for axis in np.eye(size) for sign in (-1, 1)])
    closer = run(worst_first(tried)[:N_CLOSER], CLOSER_EPISODES)
    return worst_first(closer)[:N_FINALISTS], tried | closer
