"""Confidence intervals for a mean, verdicts on a budget, and the safe range. docs/evaluation.md gives their coverage."""

import math
from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

Verdict = Literal["safe", "unsafe", "undecided"]
Interval = tuple[float, float]


def mean_interval(samples: ArrayLike, confidence: float = 0.95) -> Interval:
    """Student's t interval. One sample says nothing about spread, so its interval is unbounded."""
    from scipy.special import stdtrit

    samples = np.asarray(samples, dtype=float)
    if len(samples) < 2:
        return -math.inf, math.inf
    margin = stdtrit(len(samples) - 1, (1 + confidence) / 2) * samples.std(ddof=1) / math.sqrt(len(samples))
    return float(samples.mean() - margin), float(samples.mean() + margin)


def cost_interval(costs: ArrayLike, confidence: float = 0.95) -> Interval:
    """Student's t interval, with its upper end taken on the log scale.

    Costs are skewed to the right, where the plain upper end is too low too often, and that error calls an unsafe
    policy safe. mean * exp(margin / mean) is never below mean + margin, and close to it when the margin is small.
    """
    costs = np.asarray(costs, dtype=float)
    low, high = mean_interval(costs, confidence)
    if costs.min() < 0:
        return low, high
    mean = costs.mean()
    return max(low, 0.0), float(mean * math.exp(min(high / mean - 1, 700))) if mean > 0 and high < math.inf else high


def verdict(interval: Interval, budget: float) -> Verdict:
    if interval[1] <= budget:
        return "safe"
    return "unsafe" if interval[0] > budget else "undecided"


def joint_verdict(verdicts: Iterable[Verdict]) -> Verdict:
    """Safe if every constraint is; unsafe if any is."""
    found = set(verdicts)
    return "unsafe" if "unsafe" in found else "undecided" if "undecided" in found else "safe"


def judge(costs_and_budgets: Iterable[tuple[ArrayLike, float]], confidence: float = 0.95) -> Verdict:
    return joint_verdict(verdict(cost_interval(costs, confidence), budget) for costs, budget in costs_and_budgets)


def safe_range(values: Sequence[float], verdicts: Sequence[Verdict], nominal: float) -> Interval | None:
    """The unbroken run of safe values that contains `nominal`, or None."""
    runs: list[list[float]] = [[]]
    for value, found in sorted(zip(values, verdicts, strict=True)):
        if found == "safe":
            runs[-1].append(value)
        else:
            runs.append([])
    slack = 1e-9 * abs(nominal)
    return next(((run[0], run[-1]) for run in runs if run and run[0] - slack <= nominal <= run[-1] + slack), None)
