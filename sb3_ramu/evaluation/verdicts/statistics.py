"""Confidence intervals for a mean or a share, from a fixed number of samples. Verdicts on a budget use `evidence`."""

import math

import numpy as np
from numpy.typing import ArrayLike

Interval = tuple[float, float]

N_RESAMPLES = 4000


def mean_interval(samples: ArrayLike, confidence: float = 0.95) -> Interval:
    """Student's t interval. One sample says nothing about spread, so its interval is unbounded."""
    from scipy.special import stdtrit

    samples = np.asarray(samples, dtype=float)
    if len(samples) < 2:
        return -math.inf, math.inf
    margin = (
        stdtrit(len(samples) - 1, (1 + confidence) / 2)
        * samples.std(ddof=1)
        / math.sqrt(len(samples))
    )
    return float(samples.mean() - margin), float(samples.mean() + margin)


def bounded_mean_interval(
    samples: np.ndarray, least: float, most: float, confidence: float
) -> Interval:
    """Gaffke's interval (Learned-Miller and Thomas, 2019): a Bayesian bootstrap with one more sample, at the bound.

    It is close to Student's where the bounds are near, and keeps its level where the samples are skewed.
    """
    random = np.random.default_rng(0)
    samples = np.sort(samples)  # so that their order changes nothing
    lows = []
    highs = []
    for _ in range(N_RESAMPLES):
        weights = random.standard_exponential(1 + len(samples))
        weights /= weights.sum()
        seen = weights[1:] @ samples
        lows.append(seen + weights[0] * least)
        highs.append(seen + weights[0] * most)
    tail = (1 - confidence) / 2
    low = np.quantile(lows, tail, method="lower")
    high = np.quantile(highs, 1 - tail, method="higher")
    return float(low), float(high)


def cost_interval(costs: ArrayLike, confidence: float = 0.95) -> Interval:
    """Student's t interval, with its upper end taken on the log scale.

    Costs are skewed to the right, where the plain upper end is too low too often.
    mean * exp(margin / mean) is never below mean + margin, and close to it when the margin is small.
    """
    costs = np.asarray(costs, dtype=float)
    low, high = mean_interval(costs, confidence)
    if costs.min() < 0:
        return low, high
    mean = costs.mean()
    if mean > 0 and high < math.inf:
        high = float(mean * math.exp(min(high / mean - 1, 700)))
    return max(low, 0.0), high


def share_interval(share: float, n_samples: float, confidence: float = 0.95) -> Interval:
    """Clopper and Pearson's interval for the mean of samples from 0 to 1. It stays wide when a few samples all agree."""
    from scipy.special import betaincinv

    hits = share * n_samples
    tail = (1 - confidence) / 2
    low = betaincinv(hits, n_samples - hits + 1, tail) if share > 0 else 0
    return float(low), float(betaincinv(hits + 1, n_samples - hits, 1 - tail) if share < 1 else 1)
