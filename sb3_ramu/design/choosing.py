"""Chooses among the candidates."""

import math

import numpy as np

from sb3_ramu.design.candidates import Candidate
from sb3_ramu.design.problem import Problem
from sb3_ramu.design.scoring import Score
from sb3_ramu.verdicts.findings import AIM

ALIKE = 0.01  # of the reward's scale


def choose(candidates: list[Candidate], problem: Problem) -> Candidate:
    """Of those with the best prospect, the one with the most merit, or where that is alike, that bears more gain and delay."""
    scored = [(one, one.score) for one in candidates if one.score is not None]
    if not scored:  # stopped early. A copy is then likelier to work than half of a training run
        return min(candidates, key=lambda one: "unfinished" in one.name)
    theirs = next((one.baseline_rewards for one in candidates if one.baseline_rewards is not None), None)
    prospects = [_prospect(score, theirs if one.is_final else None, problem) for one, score in scored]
    if not max(prospects):
        return min(scored, key=lambda pair: pair[1].shares.max())[0]
    best = [pair for pair, prospect in zip(scored, prospects, strict=True) if prospect == max(prospects)]
    scale = min(score.scale(problem) for _, score in best)
    merits = [score.merit(problem, scale) for _, score in best]
    alike = [(_robustness(one), own, one) for (one, _), own in zip(best, merits, strict=True) if own >= max(merits) - ALIKE]
    return max(alike, key=lambda entry: entry[:2])[2]


def _prospect(score: Score, baseline_rewards: np.ndarray | None, problem: Problem) -> int:
    """Higher is better. One that is behind the baseline will not be deployed, so one that may yet prove safe comes first."""
    if baseline_rewards is None:
        return int(score.is_safe)
    leads = score.rewards[: len(baseline_rewards)] - baseline_rewards
    doubt = 2 * leads.std() / len(leads) ** 0.5
    if leads.mean() < -doubt:
        return int(score.is_safe)
    is_ahead = leads.mean() > doubt and not (problem.is_regulator and score.move > problem.baseline_move)
    return 3 + int(is_ahead) if score.is_safe else 2 * int(score.shares.max() <= AIM)


def _robustness(candidate: Candidate) -> float:
    if (found := candidate.margins) is None or found.delay is None:
        return 0
    return math.log(np.clip(found.worst.room, 1, 32)) + math.log1p(found.delay)
