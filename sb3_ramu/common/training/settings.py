"""RAMUSafe's settings. Each is declared here, once, with its default, its range and its meaning."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from stable_baselines3.common.type_aliases import Schedule, TrainFreq, TrainFrequencyUnit

from sb3_ramu.buffers import CostReplayBuffer
from sb3_ramu.common.data.costs import DEFAULT_BUDGET, CostBudget, named_budgets
from sb3_ramu.common.utils.validation import (
    InputError,
    check_integer,
    check_names,
    check_number,
    check_scale,
)
from sb3_ramu.constraints import ConstraintRule
from sb3_ramu.plant.uncertainty.ranges import check_uncertainty
from sb3_ramu.risk import RiskLike
from sb3_ramu.targets import LearnedTarget, Target

PRESETS = ("cpu", "paper", "small", "auto")

# Takes a setting's name and value. Returns the value to keep, or raises.
Check = Callable[[str, Any], Any]


def _setting(
    default: Any, check: Check | None = None, doc: str = "", in_recipe: bool = False
) -> Any:
    """`in_recipe` marks what the update's graph is built from. A setting with no `doc` is SB3's."""
    return field(default=default, metadata={"check": check, "doc": doc, "in_recipe": in_recipe})


def _number(interval: str) -> Check:
    return partial(check_number, interval=interval)


def _integer(low: int, high: float = math.inf) -> Check:
    return partial(check_integer, low=low, high=high)


def _optional(check: Check) -> Check:
    return lambda name, value: None if value is None else check(name, value)


def _rate(name: str, rate: Any) -> Any:
    check_number(name, rate(1.0) if callable(rate) else rate, "[0, inf)")
    return rate


def _frequency(name: str, value: Any) -> TrainFreq:
    count, unit = value if isinstance(value, tuple | list) else (value, "step")
    check_names("train_freq unit", [getattr(unit, "value", unit)], ["step", "episode"])
    return TrainFreq(check_integer(name, count), TrainFrequencyUnit(unit))


def _preset(name: str, value: Any) -> str:
    preset = str(value).strip().lower()
    check_names(name, [preset], PRESETS)
    return preset


def _switch(name: str, value: Any) -> bool | str:
    if not (isinstance(value, bool) or value == "auto"):
        raise InputError(f"{name} must be True, False or 'auto', not {value!r}.")
    return value


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return value


def _unsupported(reason: str) -> Check:
    def check(name: str, value: Any) -> None:
        if value:
            raise InputError(f"{name} is not supported: {reason}. Leave it False.")
        return value

    return check


def _signals(name: str, value: Any) -> list[int | str] | None:
    listed = [value] if isinstance(value, str | Integral) else value
    if not isinstance(listed, Iterable) or not all(
        isinstance(x, str | Integral) and not isinstance(x, bool) for x in listed
    ):
        raise InputError(
            f"{name} lists observations by index or by name, as in [0] or ['error'], not {value!r}."
        )
    return [x if isinstance(x, str) else int(x) for x in listed] or None


def _buffer_class(name: str, value: Any) -> Any:
    if not (isinstance(value, type) and issubclass(value, CostReplayBuffer)):
        raise InputError(
            f"{name} must be a subclass of sb3_ramu.buffers.CostReplayBuffer, not {value}: "
            "other buffers, HER's among them, do not keep costs."
        )
    return value


_POSITIVE = _number("(0, inf)")
_part = partial(_setting, in_recipe=True)


@dataclass(frozen=True)
class Settings:
    """The defaults are the paper's. A value with no check here is checked by the part that it builds."""

    preset: str = _setting(
        "paper",
        _preset,
        '"cpu", "paper", "small" or "auto". It chooses each argument that is left at None',
    )
    learning_rate: float | Schedule = _setting(
        1e-4, _rate, "Adam's rate for the actor and critics, or a schedule"
    )
    buffer_size: int = _setting(1_000_000, _integer(1))
    learning_starts: int = _setting(
        10_000, _integer(0), "Steps collected with the initial policy before the first update"
    )
    batch_size: int = _setting(256, _integer(1, 1_000_000))
    tau: float = _setting(0.005, _number("(0, 1]"))
    gamma: float = _setting(0.99, _number("[0, 1)"))
    train_freq: Any = _setting(1, _frequency)
    gradient_steps: int = _setting(
        -1, _integer(-1), "Updates after each rollout; -1 makes one per collected transition"
    )
    cost_budget: CostBudget = _setting(
        DEFAULT_BUDGET,
        doc="Mean cost per episode; a dict or list for several; None for none. By default the env's",
    )
    uncertainty: Any = _setting(
        None, check_uncertainty, 'With "auto": by name, a range (low, high) or a list of values'
    )
    memory: bool = _setting(
        False,
        _flag,
        "Give the policy a summary of past observations and actions; pass `state` to predict",
    )
    integrate: Any = _part(
        None,
        _optional(_signals),
        'With "auto": the observations, by index or name, to drive to zero',
    )
    action_rate: float | None = _part(
        None, _optional(_number("(0, 1]")), "The largest move per step, as a share of the range"
    )
    cost_key: str = _setting("cost", doc="The entry of `info` that holds the cost")
    missing_cost: float | None = _setting(
        None, doc="The cost of a step whose `info` has none; None makes that an error"
    )
    episode_length: int | None = _setting(
        None, _optional(_integer(1)), "The steps of one budget, if episodes never end"
    )
    budget_calibration: float | None = _setting(
        None, _optional(_number("(0, 1]")), "The share of the budget to settle at"
    )
    constraint_rule: str | ConstraintRule = _part(
        "crpo", doc='"crpo", "lagrangian", "lagrangian:KP,KI,KD", or a rule object'
    )
    risk_measure: RiskLike = _part(
        "wang:0.75", doc='A string such as "cvar:0.4", a RiskMeasure, or a function g(u)'
    )
    cost_risk_measure: RiskLike | None = _part(None, doc="A different risk measure for costs")
    perturbation_scale: Any = _part(
        0.10, check_scale, "The paper's ε, or one for each feature; 0 is plain safe RL"
    )
    n_models: int = _part(5, doc="The paper's n: perturbed next states per transition")
    shared_action_noise: bool = _part(
        False, _flag, 'Those n draw their next actions with the same noise, as in "auto"'
    )
    unperturbed: Sequence[int | str] | None = _setting(
        None, doc="Feature indices, or Dict keys, that are never perturbed"
    )
    target: str | Target | LearnedTarget = _part(
        "ramu", doc='"ramu", "nominal", "otp", "otp:SCALE", or your own hook'
    )
    adversary_prob: float = _part(
        0.0, _number("[0, 1)"), "How often an adversary that seeks cost acts in training"
    )
    adversary_interval: int = _setting(10, _integer(1), "Actor updates per adversary update")
    n_action_samples: int = _part(20, _integer(2, 10_000), "MPO's actions per state")
    n_cost_samples: int | None = _part(
        2, _optional(_integer(1, 10_000)), "How many of those CRPO's estimate uses; None: all"
    )
    kl_bound: float = _part(0.1, _POSITIVE, "The E-step's KL bound")
    penalty_kl_bound: float = _part(
        1e-3, _POSITIVE, "The KL bound of the E-step's penalty on actions out of bounds"
    )
    mean_kl_bound: float = _part(0.01, _POSITIVE, "The M-step's KL bound on the mean")
    std_kl_bound: float = _part(1e-5, _POSITIVE, "The M-step's KL bound on the standard deviation")
    initial_mean_dual: float = _setting(10.0, _POSITIVE, "The first multiplier on the mean's KL")
    initial_std_dual: float = _setting(
        100.0, _POSITIVE, "The first multiplier on the standard deviation's KL"
    )
    dual_learning_rate: float = _part(
        0.01, _number("[0, inf)"), "Adam's rate for those multipliers"
    )
    max_grad_norm: float = _part(0.5, _POSITIVE, "The actor's gradient is clipped to this norm")
    compile: bool | str = _setting(
        "auto", _switch, 'Compile the update; "auto" does so on a CPU if the run will repay it'
    )
    mixed_precision: bool | str = _part(
        "auto", _switch, 'bfloat16 in large matrix products; "auto" where that is faster'
    )
    overlap_updates: bool = _setting(
        False, _flag, "Update in a thread while the env steps; a seed then does not repeat"
    )
    replay_buffer_class: type[CostReplayBuffer] | None = _setting(None, _optional(_buffer_class))
    optimize_memory_usage: bool = _setting(
        False, _unsupported("it loses the last observation at a time limit")
    )
    n_steps: int = _setting(
        1,
        _integer(1, 1000),
        "Steps of reward before bootstrapping; their whole change is perturbed",
    )
    use_sde: bool = _setting(
        False, _unsupported("MPO needs a Gaussian policy with state-wise noise")
    )
    seed: int | None = _setting(None, _optional(_integer(0, 2**32 - 1)))

    def __post_init__(self) -> None:
        for setting in fields(self):
            check = setting.metadata["check"]
            if check is not None:
                object.__setattr__(
                    self, setting.name, check(setting.name, getattr(self, setting.name))
                )
        if not self.budgets and (self.adversary_prob > 0 or self.budget_calibration is not None):
            raise InputError(
                "adversary_prob and budget_calibration act on costs, so they need a cost_budget."
            )
        if self.integrate or self.action_rate:
            object.__setattr__(self, "memory", True)
        if self.integrate and (self.preset != "auto" or self.adversary_prob > 0):
            raise InputError(
                "integrate needs preset='auto', with no adversary. Pass that preset too."
            )
        if self.uncertainty and self.preset != "auto":
            raise InputError(
                "uncertainty needs preset='auto', which keeps the budget at every point of it. Pass that too."
            )
        if self.constraint_rule == "measured" and self.preset != "auto":
            raise InputError(
                "constraint_rule='measured' is part of preset='auto'. Use that preset, or another rule."
            )
        if self.constraint_rule == "measured" and self.budget_calibration is not None:
            raise InputError(
                "preset='auto' steers by measured cost already. Leave budget_calibration out."
            )

    @property
    def budgets(self) -> dict[str, float]:
        return named_budgets(self.cost_budget)

    @property
    def budget_array(self) -> np.ndarray:
        return np.array(list(self.budgets.values()))

    def recipe_values(self) -> list[Any]:
        return [getattr(self, name) for name in _IN_RECIPE]


SETTING_NAMES = tuple(setting.name for setting in fields(Settings))
SETTING_DOCS = "".join(
    f"    :param {s.name}: {s.metadata['doc']}\n" for s in fields(Settings) if s.metadata["doc"]
)
_IN_RECIPE = tuple(setting.name for setting in fields(Settings) if setting.metadata["in_recipe"])
