"""Reads costs from `info`, in the form that the budget calls for. A missing cost is never a silent zero."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sb3_ramu.common.utils.validation import InputError, check_number, suggest

CostBudget = float | Sequence[float] | Mapping[str, float] | None
DEFAULT_BUDGET = 100.0
FLOAT32_RANGE = 3e38
_ADDED_BY_SB3 = {"TimeLimit.truncated", "terminal_observation", "episode"}


def named_budgets(cost_budget: CostBudget) -> dict[str, float]:
    """Each constraint's name and budget. One number is named "cost"; a list's entries "0", "1", ..."""
    if cost_budget is None:
        return {}
    if isinstance(cost_budget, Mapping):
        budgets = {str(name): value for name, value in cost_budget.items()}
    elif np.ndim(cost_budget) > 0:  # type: ignore[arg-type]
        budgets = {str(index): value for index, value in enumerate(cost_budget)}  # type: ignore[arg-type]
    else:
        return {"cost": check_number("cost_budget", cost_budget, "[0, inf)")}
    if not budgets:
        raise InputError(
            "cost_budget is empty. Give at least one budget, or None to train without a constraint."
        )
    return {
        name: check_number(f"cost_budget[{name}]", value, "[0, inf)")
        for name, value in budgets.items()
    }


class CostReader:
    """Turns one step's `info` into one cost per budget.

    :param cost_budget: A number reads `info[cost_key]`; a list reads an array there; a dict reads by name from a
        dict there, or from `info["costs"]` if `cost_key` is left at "cost".
    :param missing_cost: The cost of a step that reports none. None makes that an error.
    """

    def __init__(
        self, cost_budget: CostBudget, cost_key: str = "cost", missing_cost: float | None = None
    ) -> None:
        if not isinstance(cost_key, str):
            raise InputError(
                f"cost_key is the name of an entry of info, such as 'cost', not {cost_key!r}."
            )
        self.names = list(named_budgets(cost_budget))
        self.logged_names = self.names or ["cost"]  # a run without a budget still logs its cost
        self._by_name = isinstance(cost_budget, Mapping)
        self._key = cost_key
        self._is_single = len(self.names) == 1 and not self._by_name
        if missing_cost is None:
            self._missing_cost = None
        else:
            self._missing_cost = check_number("missing_cost", missing_cost, "[0, inf)")
        self.has_seen_cost = self.has_missed_cost = False
        self._warned_of_sign = False

    @classmethod
    def of_names(cls, names: Sequence[str]) -> "CostReader":
        """The reader of a budget whose constraints have these names."""
        if list(names) == [str(index) for index in range(len(names))]:
            return cls([0.0] * len(names) or None)
        return cls(0.0 if list(names) == ["cost"] else dict.fromkeys(names, 0.0))

    def __call__(self, info: Mapping[str, Any], step: int) -> list[float]:
        if not self.names:
            return []
        cost = info.get(self._key)
        # This is the case at nearly every step.
        if self._is_single and type(cost) is float and 0 <= cost < FLOAT32_RANGE:
            self.has_seen_cost = True
            return [cost]
        if self._by_name:
            costs = self._read_by_name(info, step)
        else:
            costs = self._read(info, self._key, len(self.names), step)
        for name, cost in zip(self.names, costs, strict=True):
            if not abs(cost) < FLOAT32_RANGE:
                raise InputError(
                    f"At step {step} the cost{self._label(name)} is {cost}. Make the env return finite costs."
                )
            if cost < 0 and not self._warned_of_sign:
                self._warned_of_sign = True
                warnings.warn(
                    f"At step {step} the cost{self._label(name)} is negative ({cost}), which earns budget back. "
                    "If your env reports violations as negative numbers, flip the sign.",
                    stacklevel=2,
                )
        return costs

    def logged(self, info: Mapping[str, Any], step: int) -> list[float]:
        """A cost for each of `logged_names`. With no budget, that is the step's cost if it is one number, and else NaN."""
        if self.names:
            return self(info, step)
        try:
            return [np.asarray(info.get(self._key, self._missing_cost), dtype=float).item()]
        except (TypeError, ValueError):
            return [math.nan]

    def _label(self, name: str) -> str:
        return "" if name == "cost" else f" {name!r}"

    def _read_by_name(self, info: Mapping[str, Any], step: int) -> list[float]:
        if self._key == "cost" and not isinstance(info.get("cost"), Mapping):
            key = "costs"
        else:
            key = self._key
        if key not in info:
            return self._when_missing(info, key, "info", step) * len(self.names)
        if not isinstance(info[key], Mapping):
            raise InputError(
                f"cost_budget is a dict, so info[{key!r}] must be a dict of costs by name, not {info[key]!r}."
            )
        return [self._read(info[key], name, 1, step, f"info[{key!r}]")[0] for name in self.names]

    def _read(
        self, source: Mapping[str, Any], key: str, count: int, step: int, where: str = "info"
    ) -> list[float]:
        if key not in source:
            return self._when_missing(source, key, where, step) * count
        self.has_seen_cost = True
        value = source[key]
        if isinstance(value, float | int) and count == 1:
            return [float(value)]
        if isinstance(value, Mapping):
            raise InputError(
                f"{where}[{key!r}] is a dict. Give cost_budget as a dict with its keys: {list(value)}."
            )
        array = np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)
        if array.dtype.kind not in "biuf":
            raise InputError(
                f"At step {step} {where}[{key!r}] is {value!r}. A cost must be a number."
            )
        if array.size != count:
            raise InputError(
                f"{where}[{key!r}] holds {array.size} cost(s) but cost_budget holds {count} for it. Give cost_budget as a "
                "list with one budget per entry, or combine the costs in the environment."
            )
        return array.astype(float).ravel().tolist()

    def _when_missing(
        self, source: Mapping[str, Any], key: str, where: str, step: int
    ) -> list[float]:
        if self._missing_cost is not None:
            self.has_missed_cost = True
            return [self._missing_cost]
        present = [str(name) for name in source if name not in _ADDED_BY_SB3]
        hint = f" {suggest(key, present)}" if present else ""
        raise InputError(
            f"At step {step} {where} has no {key!r}; its keys are {present}.{hint} Name the right key with "
            "cost_key (or in a cost_budget dict). If the env reports a cost only on some steps, pass missing_cost=0. "
            "If it has no cost, add one with sb3_ramu.wrappers.CostWrapper."
        )
