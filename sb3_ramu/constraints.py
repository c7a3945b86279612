"""Rules that turn reward values, cost values and thresholds into the one objective that MPO improves."""

from dataclasses import dataclass

import torch as th

from sb3_ramu.core.interfaces import ConstraintRule, Decision, Situation
from sb3_ramu.utils.validation import InputError, check_number, split_spec

__all__ = ["CRPO", "Lagrangian"]


@dataclass(frozen=True)
class CRPO(ConstraintRule):
    """Xu et al., 2021: maximise reward while every estimate is within its threshold, else minimise the cost most over."""

    def __call__(self, situation: Situation) -> Decision:
        if situation.quick_estimates is None:
            values, estimates = situation.all_values()
        else:
            values, estimates = None, situation.quick_estimates()
        excess = situation.excess(estimates)
        head = th.where(excess.amax() > 0, 1 + excess.argmax(), 0).reshape(1)
        chosen = (situation.values(head) if values is None else values[head])[0]
        shares = (th.arange(1, len(situation.scales), device=head.device) == head).float()
        return Decision(th.where(head == 0, chosen, -chosen), estimates, shares, situation.memory)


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
            raise InputError("With kp = ki = 0 the Lagrangian rule would ignore the budget. Make one of them positive.")

    def initial_memory(self, n_costs: int) -> th.Tensor:
        return th.zeros(3, n_costs)

    def __call__(self, situation: Situation) -> Decision:
        values, estimates = situation.all_values()
        error = situation.excess(estimates).clamp(-1, 1)
        integral, recent, earlier = situation.memory
        integral = (integral + self.ki * error).clamp(min=0)
        recent, earlier = th.lerp(recent, error, 0.1), th.lerp(earlier, error, 0.01)
        control = (self.kp * recent + integral + self.kd * (recent - earlier).clamp(min=0)).clamp(min=0)
        multipliers = control * situation.scales[0] / situation.scales[1:]
        objective = values[0] - (multipliers[:, None, None] * values[1:]).sum(0)
        shares = control / (1 + control.sum())
        return Decision(objective, estimates, shares, th.stack([integral, recent, earlier]), multipliers)


@dataclass(frozen=True)
class PricedCost(ConstraintRule):
    """Maximise Q_reward - λ Q_cost, where each row has a λ of its own. Measured episodes choose among them afterwards."""

    def __call__(self, situation: Situation) -> Decision:
        (values, estimates), prices, scales = situation.all_values(), situation.prices, situation.scales
        assert prices is not None
        weights = prices * (scales[1:] / scales[0])[:, None]
        objective = values[0] - (prices[:, None] * values[1:]).sum(0)
        return Decision(
            objective, estimates, (weights / (1 + weights.sum(0))).mean(1), situation.memory, prices.log().mean(1).exp()
        )


def make_constraint_rule(spec: str | ConstraintRule) -> ConstraintRule:
    """Turn "crpo", "measured", "lagrangian" or "lagrangian:KP,KI,KD" into a rule."""
    if isinstance(spec, ConstraintRule):
        return spec
    name, gains = split_spec("constraint_rule", str(spec), ["crpo", "lagrangian", "measured"])
    if len(gains) not in ((0, 3) if name == "lagrangian" else (0,)):
        raise InputError(f"constraint_rule is 'crpo', 'measured', 'lagrangian' or 'lagrangian:KP,KI,KD', not {spec!r}.")
    return {"crpo": CRPO, "measured": PricedCost, "lagrangian": Lagrangian}[name](*gains)
