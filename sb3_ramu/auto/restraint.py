"""The way back from beyond a limit, for a plant with many actuators.

There the cost is at its ceiling whatever the action, so it has no slope. Once most steps are at the ceiling, one episode
idles, in the middle of every action. If the policy spends more steps there than idling did, its own motion is the cause.
"""

import math
from dataclasses import dataclass

import numpy as np

from sb3_ramu.auto import constants
from sb3_ramu.buffers import CostReplayBuffer

MOST_SATURATION = 0.98  # keeps the pull finite


@dataclass
class Restraint:
    """
    :param idle_costs: Each cost's mean per step in the idle episode. Until there has been one, nothing is restrained.
    :param saturation: The share of recent steps at a cost's ceiling, beyond what idling or the budget accounts for.
    """

    needs_idling: bool = False
    is_idling: bool = False
    idle_costs: np.ndarray | None = None
    saturation: float = 0.0

    def finish_idling(self, costs_per_step: np.ndarray) -> None:
        self.idle_costs, self.needs_idling, self.is_idling = costs_per_step, False, False

    def measure(self, buffer: CostReplayBuffer, step_budgets: np.ndarray) -> None:
        if self.is_idling or not buffer.size():
            return
        costs = np.concatenate(buffer.costs[buffer.latest_rows(math.ceil(constants.SATURATION_STEPS / buffer.n_envs))])
        if self.idle_costs is None:
            self.needs_idling = saturation(costs, step_budgets) > 0.5
        else:
            self.saturation = saturation(costs, np.maximum(self.idle_costs, step_budgets))


def saturation(costs: np.ndarray, excused: np.ndarray) -> float:
    """From 0 to 1, for the constraint on which it is highest. `costs` has a row for each step; `excused` is a mean cost."""
    ceilings = costs.max(0)
    usual = (excused / ceilings.clip(1e-30)).clip(0, 1)
    excess = ((costs == ceilings).mean(0) - usual) / (1 - usual).clip(1e-6)
    return float(np.where(ceilings > 0, excess, 0).max().clip(0, MOST_SATURATION))


def pull(saturation: float) -> float:
    """The weight of the squared action in the actor's loss: the odds that a step is saturated."""
    return saturation / (1 - saturation)
