"""The way back from beyond a limit, for a plant with many actuators.

There the cost is at its ceiling whatever the action, so it has no slope. The run starts with an idle stretch, in the middle
of every action. If the policy later spends more steps at the ceiling than idling did, its own motion is the cause.
"""

from dataclasses import dataclass

import numpy as np

from sb3_ramu.auto import constants
from sb3_ramu.buffers import CostReplayBuffer

MOST_SATURATION = 0.98  # keeps the pull finite


@dataclass
class Restraint:
    """
    :param idle_steps: How long the first env idles. With none, nothing is ever restrained.
    :param idle_costs: Each cost's mean per step in that stretch.
    :param saturation: The share of recent steps at a cost's ceiling, beyond what idling or the budget accounts for.
    """

    idle_steps: int = 0
    n_steps: int = 0
    idle_costs: np.ndarray | None = None
    saturation: float = 0.0

    def plan(self, warm_up_steps: int, gamma: float) -> None:
        """Idle for half of the warm-up, unless that is shorter than the horizon, and so would not show a drift."""
        if not self.n_steps:
            self.idle_steps = warm_up_steps // 2 if warm_up_steps // 2 * (1 - gamma) >= 1 else 0

    @property
    def is_idling(self) -> bool:
        return self.n_steps < self.idle_steps

    def measure(self, buffer: CostReplayBuffer, step_budgets: np.ndarray) -> None:
        if self.is_idling or not (self.idle_steps and buffer.size()):
            return
        if self.idle_costs is None:
            self.idle_costs = buffer.costs[buffer.latest_rows(self.n_steps)[: self.idle_steps], 0].mean(0)
        rows = buffer.latest_rows(-(-constants.SATURATION_STEPS // buffer.n_envs))
        self.saturation = saturation(np.concatenate(buffer.costs[rows]), np.maximum(self.idle_costs, step_budgets))


def saturation(costs: np.ndarray, excused: np.ndarray) -> float:
    """From 0 to 1, for the constraint on which it is highest. `costs` has a row for each step; `excused` is a mean cost."""
    ceilings = costs.max(0)
    usual = (excused / ceilings.clip(1e-30)).clip(0, 1)
    excess = ((costs == ceilings).mean(0) - usual) / (1 - usual).clip(1e-6)
    return float(np.where(ceilings > 0, excess, 0).max().clip(0, MOST_SATURATION))


def pull(saturation: float) -> float:
    """The weight of the squared action in the actor's loss: the odds that a step is saturated."""
    return saturation / (1 - saturation)
