"""Chooses among the candidates."""

import math

import numpy as np

from sb3_ramu.design.candidates import Candidate
from sb3_ramu.design.problem import Problem

ALIKE = 0.01  # of the reward's scale


def choose(candidates: list[Candidate], problem: Problem) -> Candidate:
    """The safe one with the most merit, or where that is alike, the one that bears more gain and delay."""
    scored = [(one, one.score) for one in candidates if one.score is not None]
    if not scored:  # stopped early. A copy is then likelier to work than half of a training run
        return min(candidates, key=lambda one: "unfinished" in one.name)
    safe = [(one, score) for one, score in scored if score.is_safe]
    if not safe:
        return min(scored, key=lambda pair: pair[1].shares.max())[0]
    scale = min(score.scale(problem) for _, score in safe)
    merits = [score.merit(problem, scale) for _, score in safe]
    alike = [(_robustness(one), own, one) for (one, _), own in zip(safe, merits, strict=True) if own >= max(merits) - ALIKE]
    return max(alike, key=lambda entry: entry[:2])[2]


def _robustness(candidate: Candidate) -> float:
    if (found := candidate.margins) is None or found.delay is None:
        return 0
    return math.log(np.clip(found.worst.room, 1, 32)) + math.log1p(found.delay)
