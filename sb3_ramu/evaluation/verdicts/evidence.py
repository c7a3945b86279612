"""Verdicts on a budget that hold however the number of episodes was chosen (Waudby-Smith and Ramdas, 2024).

A gambler who bets that each episode will cost less than some level grows rich only if the mean is below it. By Ville's
inequality, the chance that a wrong bet ever multiplies the stake by 1 / α is at most α. docs/results/verdicts.md tests it.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np

Verdict = Literal["safe", "unsafe", "undecided"]

# The stake is split among constant bets, each a share of the most that can be bet without risking debt.
# The wealth then does not depend on the order of the episodes, so a saved table gives the same verdict.
_BETS = np.array([1, 3 / 4, 1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 32])
_STAKES = np.array([0.6, 0.1, 0.1, 0.08, 0.06, 0.04, 0.02])

# With no known bound, "safe" needs this many episodes, and assumes that none can cost more than the larger of these.
LEAST_EPISODES = 100
ASSUMED_BUDGETS = 10
ASSUMED_WORSTS = 2
# If it may, a sweep goes on to this many. It then all but surely meets a cost that comes once in fifty episodes.
AMPLE_EPISODES = 160
DEFAULT_MAX_EPISODES = 500


@dataclass(frozen=True)
class Evidence:
    """One constraint's episode costs. `bound` is the most that an episode can cost, if that is known.

    :param least: The least that an episode can cost. By default it is 0, unless one has cost less: then there is no bound.
    :param n_constraints: Any one of them can make a policy unsafe, so they share the chance of saying so wrongly.
    """

    costs: np.ndarray
    budget: float
    bound: float | None = None
    confidence: float = 0.95
    least: float | None = None
    n_constraints: int = 1

    @property
    def floor(self) -> float:
        if self.least is not None:
            return self.least
        return 0.0 if self.costs.min() >= 0 else -math.inf

    @property
    def ceiling(self) -> float:
        """The known bound, or the assumed one."""
        if self.bound is not None:
            return self.bound
        return max(
            ASSUMED_BUDGETS * self.budget,
            ASSUMED_WORSTS * float(np.abs(self.costs).max()),
            math.ulp(0),
        )

    def shows_at_most(self, level: float) -> bool:
        if self.bound is None and len(self.costs) < LEAST_EPISODES:
            return False
        return level >= self.ceiling or self._wins((level - self.costs) / (self.ceiling - level), 1)

    def shows_over(self, level: float) -> bool:
        if level <= self.floor:
            return bool((self.costs > level).any())
        return self._wins((self.costs - level) / (level - self.floor), self.n_constraints)

    def _wins(self, payoffs: np.ndarray, n_bettors: int) -> bool:
        with np.errstate(divide="ignore"):
            log_wealths = np.log1p(np.maximum(_BETS[:, None] * payoffs, -1)).sum(1)
        return bool(
            np.logaddexp.reduce(log_wealths + np.log(_STAKES))
            >= math.log(n_bettors) - math.log1p(-self.confidence)
        )

    def verdict(self) -> Verdict:
        if self.shows_at_most(self.budget):
            return "safe"
        return "unsafe" if self.shows_over(self.budget) else "undecided"

    def interval(self) -> tuple[float, float]:
        """A lower and an upper limit on the mean cost. Each holds at the stated confidence."""
        mean = float(self.costs.mean())
        low = _edge(self.shows_over, self.floor, mean) if self.floor > -math.inf else -math.inf
        if not self.shows_at_most(self.ceiling):
            return low, math.inf
        return low, _edge(self.shows_at_most, self.ceiling, mean)


def _edge(shown: Callable[[float], bool], inside: float, outside: float) -> float:
    for _ in range(40):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if shown(middle) else (inside, middle)
    return inside


def least_episodes(budget: float, bound: float | None, confidence: float) -> float:
    """About the fewest episodes that can show a policy safe: what one that never costs anything needs."""
    if budget == 0:
        return math.inf
    if bound is not None and budget >= bound:
        return 1
    share = 1 / ASSUMED_BUDGETS if bound is None else budget / bound
    needed = math.ceil(math.log((1 - confidence) * _STAKES[0]) / math.log1p(-share))
    return max(needed, LEAST_EPISODES) if bound is None else needed


def joint_verdict(verdicts: Iterable[Verdict]) -> Verdict:
    """Safe if every constraint is; unsafe if any is."""
    given = set(verdicts)
    if "unsafe" in given:
        return "unsafe"
    return "undecided" if "undecided" in given else "safe"
