"""PI control of each constraint's Lagrange multiplier, from the measured cost of its costliest plant."""

from dataclasses import dataclass

import numpy as np

from sb3_ramu.auto import constants
from sb3_ramu.auto.measurements import MeasuredCosts


@dataclass
class Multiplier:
    integrals: np.ndarray
    errors: np.ndarray

    @classmethod
    def starting_at(cls, log_value: float, n_costs: int) -> "Multiplier":
        return cls(np.full(n_costs, log_value), np.zeros(n_costs))

    def advance(self, measured: MeasuredCosts, budgets: np.ndarray, share_of_run: float) -> None:
        """The error is 0 at the setpoint and 1 at the budget. It is clipped, so that no one episode can wind it up."""
        targets = setpoints(measured) * budgets
        # A fading mean never returns to a budget of zero, so what has faded to a trace counts as nothing.
        costs = np.where(np.fmax.reduce(measured.latest, axis=0) <= 0, measured.worst - 1e-3 * (budgets == 0), measured.worst)
        self.errors = np.nan_to_num((costs - targets) / np.maximum(budgets - targets, 1e-30)).clip(-0.5, 1)
        self.integrals = (self.integrals + constants.INTEGRAL_GAIN * share_of_run * self.errors).clip(
            *constants.LOG_MULTIPLIER_RANGE
        )

    @property
    def values(self) -> np.ndarray:
        return np.exp(self.integrals + constants.PROPORTIONAL_GAIN * self.errors)

    @property
    def is_lowest(self) -> bool:
        return bool((self.integrals <= constants.LOG_MULTIPLIER_RANGE[0]).all())

    @property
    def fault_share(self) -> float:
        """Faults that were only guessed at give way before they take all of the reward."""
        start, end = constants.LOG_MULTIPLIER_FOR_FAULTS, constants.LOG_MULTIPLIER_RANGE[1]
        return float(np.interp(self.integrals.max(initial=start), (start, end), (1, 0)))


def setpoints(measured: MeasuredCosts) -> np.ndarray:
    """Shares of each budget that leave room for one standard deviation of an episode's cost."""
    lowest, highest = constants.SETPOINTS
    return np.fmax(highest / (1 + measured.variation), lowest)
