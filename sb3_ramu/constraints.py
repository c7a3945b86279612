"""Rules that turn reward values, cost values and thresholds into the one objective that MPO improves."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch as th

from sb3_ramu.common.networks.optimization import State, Step
from sb3_ramu.common.utils.validation import InputError, check_number, split_spec

__all__ = ["CRPO", "Lagrangian"]


class Situation(NamedTuple):
    """What a rule decides from. Head 0 is reward, and head 1 + k is constraint k."""

    thresholds: th.Tensor
    scales: th.Tensor  # of each head's values
    memory: th.Tensor  # the rule's own, from the last update
    # From head numbers to the values of the actions: (heads, samples, batch).
    values: Callable[[th.Tensor], th.Tensor]
    # J_c from a few of the samples. None asks for the exact J_c.
    quick_estimates: Callable[[], th.Tensor] | None = None
    probabilities: th.Tensor | None = None  # of the actions, where they are listed and not sampled
    # (constraints, batch): what each row is charged, in reward per unit of cost.
    prices: th.Tensor | None = None

    @classmethod
    def of(cls, state: State, **fields: Any) -> "Situation":
        return cls(state["thresholds"], state["value_scales"], state["rule_memory"], **fields)

    def all_values(self) -> tuple[th.Tensor, th.Tensor]:
        """Every head's values, and the exact J_c."""
        values = self.values(th.arange(len(self.scales), device=self.scales.device))
        if self.probabilities is None:
            return values, values[1:].mean((1, 2))
        return values, (values[1:] * self.probabilities).sum(1).mean(1)

    def excess(self, estimates: th.Tensor) -> th.Tensor:
        """How far each estimate is over its threshold, as a share of it. A budget of zero borrows the critic's scale."""
        return (estimates - self.thresholds) / th.where(
            self.thresholds > 0, self.thresholds, 0.01 * self.scales[1:]
        )


class Decision(NamedTuple):
    objective: th.Tensor  # (samples, batch)
    estimates: th.Tensor  # J_c of each constraint
    cost_shares: th.Tensor  # how much of this update serves each constraint
    memory: th.Tensor
    multipliers: th.Tensor | None = None


class ConstraintRule(ABC):
    def initial_memory(self, n_costs: int) -> th.Tensor:
        """The rule's state between updates."""
        return th.zeros(0, n_costs)

    @abstractmethod
    def __call__(self, situation: Situation) -> Decision:
        """Choose this update's objective, in tensor operations alone, so that one compiled graph serves every case."""


def decide(rule: ConstraintRule, situation: Situation) -> tuple[th.Tensor, Step]:
    """The objective, and what the rule changed and measured. With no budget, it is the reward."""
    if len(situation.thresholds) == 0:
        values, _ = situation.all_values()
        return values[0], Step({}, {})
    decision = rule(situation)
    changes = {"rule_memory": decision.memory.detach()} if len(decision.memory) else {}
    metrics = {"cost_estimate": decision.estimates, "cost_update_share": decision.cost_shares}
    if decision.multipliers is not None:
        metrics["lagrange_multiplier"] = decision.multipliers
    return decision.objective, Step(changes, metrics)


@dataclass(frozen=True)
class CRPO(ConstraintRule):
    """Xu et al., 2021: maximise reward while every estimate is within its threshold, else minimise the cost most over."""

    def __call__(self, situation: Situation) -> Decision:
        values = None
        if situation.quick_estimates is None:
            values, estimates = situation.all_values()
        else:
            estimates = situation.quick_estimates()
        excess = situation.excess(estimates)
        head = th.where(excess.amax() > 0, 1 + excess.argmax(), 0).reshape(1)
        (chosen,) = situation.values(head) if values is None else values[head]
        objective = th.where(head == 0, chosen, -chosen)
        cost_shares = (th.arange(1, len(situation.scales), device=head.device) == head).float()
        return Decision(objective, estimates, cost_shares, situation.memory)


@dataclass(frozen=True)
class Lagrangian(ConstraintRule):
    """Maximise Q_reward - λ Q_cost, with PID control of λ (Stooke et al., 2020).

    The error is the estimate's excess as a share of the threshold, capped at 1, and the controller's output is in
    units of reward scale per cost scale, so the gains do not depend on the units of reward or cost.

    :param kp: Proportional gain.
    :param ki: Integral gain, per update.
    :param kd: Gain on a rise of the error over about the last 100 updates.
    """

    kp: float = 1.0
    ki: float = 1e-3
    kd: float = 1.0

    def __post_init__(self) -> None:
        for name in ("kp", "ki", "kd"):
            check_number(f"The Lagrangian gain {name}", getattr(self, name), "[0, inf)")
        if self.kp == self.ki == 0:
            raise InputError(
                "With kp = ki = 0 the Lagrangian rule would ignore the budget. Make one of them positive."
            )

    def initial_memory(self, n_costs: int) -> th.Tensor:
        return th.zeros(3, n_costs)

    def __call__(self, situation: Situation) -> Decision:
        values, estimates = situation.all_values()
        error = situation.excess(estimates).clamp(-1, 1)
        integral, recent, earlier = situation.memory
        integral = (integral + self.ki * error).clamp(min=0)
        recent = th.lerp(recent, error, 0.1)
        earlier = th.lerp(earlier, error, 0.01)
        control = (self.kp * recent + integral + self.kd * (recent - earlier).clamp(min=0)).clamp(
            min=0
        )
        multipliers = control * situation.scales[0] / situation.scales[1:]
        objective = values[0] - (multipliers[:, None, None] * values[1:]).sum(0)
        shares = control / (1 + control.sum())
        return Decision(
            objective, estimates, shares, th.stack([integral, recent, earlier]), multipliers
        )


def make_constraint_rule(spec: str | ConstraintRule) -> ConstraintRule:
    """Turn "crpo", "lagrangian" or "lagrangian:KP,KI,KD" into a rule."""
    if isinstance(spec, ConstraintRule):
        return spec
    name, gains = split_spec("constraint_rule", str(spec), ["crpo", "lagrangian"])
    if name == "lagrangian" and len(gains) in (0, 3):
        return Lagrangian(*gains)
    if gains:
        raise InputError(
            f"constraint_rule is 'crpo', 'lagrangian' or 'lagrangian:KP,KI,KD', not {spec!r}."
        )
    return CRPO()
