"""The feedback of `preset="auto"`: from measured episode cost to the price of cost, and to how much it dares to explore."""

from typing import Any

import numpy as np

# Training episodes, with their noise and faults, are held at a share of the budget in this range: the more that their
# cost varies, the lower.
AIMS, SPREAD_EPISODES = (0.3, 0.95), 20
WINDOW_STEPS, WINDOW_EPISODES = 1000, 2
# PI control of log λ. The error is cost less the aim, in units of the lowest aim, from -1 to 1. The integral gain is per step.
PROPORTIONAL_GAIN, INTEGRAL_GAIN, LOG_RANGE = 0.3, 2e-4, (-3.0, 3.0)
# A spike is held and fades over WINDOW_STEPS. A cap alone would let rare, large costs count for less than they are.
HIGHEST_PEAK = 8.0
# Per step: boldness falls while violations are common and the budget is broken, and recovers while it is kept,
# faster below the aim.
RETREAT_RATE, RECOVERY_RATES, LEAST_BOLDNESS = 4e-4, (4e-5, 1.5e-4), 0.02
WARY_LOG_RANGE, OCCASIONAL_SHARES = (2.5, 3.5), (0.2, 0.6)  # that floor fades as the share of steps with a cost rises
DEAR_MULTIPLIER = 10.0  # beyond it faults shrink, so that they cannot take the whole budget
# A cost that starts at its ceiling on the first share of steps has no slope to follow. Whenever it is there on over the
# second share, the policy keeps to the middle of its actions.
CEILING_SHARES = (0.97, 0.8)


class Steering:
    def __init__(self, n_costs: int) -> None:
        self.integrals, self.peaks, self.multipliers = np.zeros(n_costs), np.zeros(n_costs), np.ones(n_costs)
        self.boldness, self.lowest_aim = 1.0, AIMS[0]
        self.latest_costs: list[np.ndarray] = []
        self.window: list[tuple[int, np.ndarray]] = []  # the length and costs of the latest episodes
        self.step_moments = np.zeros((2, n_costs))  # recent means of each step's cost, and of its square
        self.step_totals = np.zeros((3, n_costs))  # the count of all steps, their cost, and its squares
        self.ceilings, self.ceiling_shares = np.full(n_costs, np.inf), np.zeros(n_costs)
        self.keeps_still = False
        self.margin = 0.0  # an occasional cost aims as if it varied by at least this much

    def start_cheap(self, budgets: np.ndarray) -> None:
        """Give the lowest price to each cost that is known to be within its budget, rather than wait for it to sink."""
        if self.latest_costs:
            costs = np.array(self.latest_costs)
            is_known = (costs > 0).all(0)  # a few episodes say nothing of a rare cost
            self.integrals = np.where(is_known & (costs.mean(0) <= budgets), LOG_RANGE[0], self.integrals)

    def add_steps(self, costs: np.ndarray) -> None:
        """Costs shaped (steps, constraints)."""
        moments = np.array([costs.mean(0), (costs**2).mean(0)])
        weight = -np.expm1(-2 * len(costs) / WINDOW_STEPS)
        self.step_moments += weight * (moments - self.step_moments)
        if not self.step_totals[0].any():
            is_flat = (costs == costs.max(0)).mean(0) > CEILING_SHARES[0]
            self.ceilings, self.ceiling_shares = np.where(is_flat & (costs.max(0) > 0), costs.max(0), np.inf), 1.0 * is_flat
        self.ceiling_shares += weight * ((costs >= self.ceilings).mean(0) - self.ceiling_shares)
        self.step_totals += len(costs) * np.vstack([np.ones(costs.shape[1]), moments])

    def add_episode(self, length: int, costs: np.ndarray) -> None:
        self.latest_costs = [*self.latest_costs[1 - SPREAD_EPISODES :], costs]
        self.window.append((length, costs))
        n_steps = sum(length for length, _ in self.window)
        while len(self.window) > WINDOW_EPISODES and n_steps - self.window[0][0] >= WINDOW_STEPS:
            n_steps -= self.window.pop(0)[0]

    def advance(self, n_steps: int, budgets: np.ndarray, is_wary: bool = False) -> None:
        """`is_wary` keeps the price of an occasional cost high, so that the policy does not drift back to its limit."""
        if not self.window or not len(budgets):
            return
        shares = np.mean([costs for _, costs in self.window], axis=0) / np.maximum(budgets, 1e-30)
        excess = (1 + (shares - self.aims) / self.lowest_aim).clip(0)
        self.peaks = np.minimum(np.maximum(excess, self.peaks * np.exp(-n_steps / WINDOW_STEPS)), HIGHEST_PEAK)
        errors = np.minimum(self.peaks - 1, 1)
        # While most steps have a cost, its price is not what is lacking.
        commonness = np.minimum(_costly_share(1, *self.step_moments), 0.9)
        gains = INTEGRAL_GAIN * (1 - commonness * ((errors > 0) & (self.integrals > 0)))
        low: Any
        low, high = LOG_RANGE
        if is_wary:
            low = np.interp(_costly_share(*self.step_totals), OCCASIONAL_SHARES, (WARY_LOG_RANGE[0], low))
            high = WARY_LOG_RANGE[1]
        self.integrals = np.clip(self.integrals + gains * n_steps * errors, low, high)
        self.multipliers = np.exp(self.integrals + PROPORTIONAL_GAIN * errors)
        rate = -RETREAT_RATE * commonness[shares > 1].max() if (shares > 1).any() else RECOVERY_RATES[int(errors.max() < 0)]
        self.boldness = float(np.clip(self.boldness * np.exp(rate * n_steps), LEAST_BOLDNESS, 1))
        is_stuck = (self.ceiling_shares > CEILING_SHARES[1]) & np.isfinite(self.ceilings) & (shares > 1)
        self.keeps_still = bool(is_stuck.any()) and not is_wary
        if self.keeps_still and self.boldness == LEAST_BOLDNESS:  # the way out lies elsewhere, and only noise can find it
            self.boldness, self.keeps_still, self.ceilings = 1.0, False, np.where(is_stuck, np.inf, self.ceilings)

    @property
    def aims(self) -> np.ndarray:
        """A steady cost, such as fuel, can run near its budget. One that comes in bursts needs a wide margin."""
        costs = np.array(self.latest_costs).reshape(len(self.latest_costs), len(self.peaks))
        if len(costs) < 3:
            return np.full(len(self.peaks), self.lowest_aim)
        spread = np.sqrt((np.diff(costs, axis=0) ** 2).mean(0) / 2)  # from differences, so that a trend is not spread
        variation = (spread + 1e-30) / (np.abs(costs).mean(0) + 1e-40)
        least = np.interp(_costly_share(1, *self.step_moments), OCCASIONAL_SHARES, (self.margin, 0))
        return np.maximum(AIMS[1] / (1 + np.maximum(variation + variation**2 / 2, least)), self.lowest_aim)

    @property
    def fault_share(self) -> float:
        """How much of their full size faults have now."""
        return self.boldness**2 * min(1, DEAR_MULTIPLIER / self.multipliers.max(initial=1))

    def get_state(self) -> dict[str, Any]:
        return dict(vars(self))

    def set_state(self, state: dict[str, Any]) -> None:
        vars(self).update(state)


def _costly_share(steps: Any, costs: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """From sums over steps: the share that have a cost, if it is 0 or 1, and the like of that for other costs."""
    return costs**2 / np.maximum(steps * squares, 1e-300)
