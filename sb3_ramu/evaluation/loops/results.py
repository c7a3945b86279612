"""What `margins` returns, and its table."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sb3_ramu.common.utils.text import align, duration
from sb3_ramu.evaluation.loops.oscillations import LimitCycle
from sb3_ramu.evaluation.loops.responses import Curves, StepResponse
from sb3_ramu.evaluation.loops.robustness import MOST_DELAY, MOST_GAIN, Disk, Tolerance
from sb3_ramu.plant.describing.labels import Labels
from sb3_ramu.plant.uncertainty.points import describe_point

UNSTABLE = "it is unstable"

Table = list[list[str]]


@dataclass(frozen=True)
class Loop:
    """The controller on one plant. A margin is NaN where there is no feedback to measure, as with discrete actions.

    :param together: What it bears on all actuators at once
    :param actuators: By name, what it bears on each alone
    :param disk: What it bears when they vary independently
    :param peak_sensitivity: The most by which the loop amplifies a load on the actuators
    :param total_variation: The sum of an episode's moves of the action, in units of its range
    :param misfit: The share of the measured response that the linear model leaves unexplained
    :param fault: Why it has no margin at all, if it has none
    :param errors: By name, the measures of a step of the set point
    :param set_point_steps: By the error's name
    :param load_steps: By the actuator's name
    """

    plant: dict[str, Any]
    together: Tolerance
    actuators: dict[str, Tolerance]
    disk: Disk
    peak_sensitivity: float
    total_variation: float
    limit_cycle: LimitCycle | None
    misfit: float = math.nan
    fault: str = ""
    errors: dict[str, StepResponse] = field(default_factory=dict)
    set_point_steps: dict[str, Curves] = field(default_factory=dict)
    load_steps: dict[str, Curves] = field(default_factory=dict)

    @property
    def gain(self) -> tuple[float, float]:
        return self.together.gain

    @property
    def delay(self) -> int | None:
        """It is 1,000 if no delay up to that fails."""
        delay = self.together.delay
        return None if math.isnan(delay) else int(min(delay, MOST_DELAY))

    @property
    def phase(self) -> float:
        return self.together.phase


@dataclass(frozen=True)
class Margins:
    """A loop for the nominal plant, and then one for each corner of the uncertainty. Print it for a table.

    Each measure is the worst that any of them has, except `errors`, which is that of the nominal plant. See `Loop`.
    """

    loops: list[Loop]
    labels: Labels

    @property
    def nominal(self) -> Loop:
        return self.loops[0]

    @property
    def worst(self) -> Loop:
        """The worst of each measure. Its `plant` is the one with the least disk margin."""
        loops = self.loops
        return replace(
            min(loops, key=lambda loop: np.nan_to_num(loop.disk.size, nan=math.inf)),
            together=Tolerance.worst([loop.together for loop in loops]),
            actuators={
                name: Tolerance.worst([loop.actuators[name] for loop in loops])
                for name in self.nominal.actuators
            },
            peak_sensitivity=float(np.fmax.reduce([loop.peak_sensitivity for loop in loops])),
            total_variation=max(loop.total_variation for loop in loops),
            limit_cycle=max(filter(None, (loop.limit_cycle for loop in loops)), default=None),
            misfit=float(np.fmax.reduce([loop.misfit for loop in loops])),
            errors={},
        )

    @property
    def gain(self) -> tuple[float, float]:
        return self.worst.gain

    @property
    def delay(self) -> int | None:
        return self.worst.delay

    @property
    def phase(self) -> float:
        return self.worst.phase

    @property
    def actuators(self) -> dict[str, Tolerance]:
        return self.worst.actuators

    @property
    def disk(self) -> Disk:
        return self.worst.disk

    @property
    def peak_sensitivity(self) -> float:
        return self.worst.peak_sensitivity

    @property
    def total_variation(self) -> float:
        return self.worst.total_variation

    @property
    def limit_cycle(self) -> LimitCycle | None:
        return self.worst.limit_cycle

    @property
    def errors(self) -> dict[str, StepResponse]:
        return self.nominal.errors

    def columns(self) -> dict[str, dict[str, str]]:
        """The nominal plant's measures, and the worst if there are several plants."""
        columns = {"nominal plant": self._measures(self.nominal)}
        if len(self.loops) > 1:
            columns["worst plant"] = self._measures(self.worst)
        return columns

    def cells(self) -> Table:
        return _table(self.columns())

    def __str__(self) -> str:
        lines = [align(self.cells())]
        if len(self.loops) > 1 and not math.isnan(self.disk.size):
            lines.append(f"The disk margin is least at {describe_point(self.worst.plant)}.")
        return "\n".join(lines)

    def _measures(self, loop: Loop) -> dict[str, str]:
        tolerances = {"": loop.together}
        disk_scope = ""
        if len(loop.actuators) > 1:
            tolerances = {", all actuators at once": loop.together}
            tolerances |= {f", {name} alone": one for name, one in loop.actuators.items()}
            disk_scope = ", each actuator independently"
        measures = {}
        for scope, tolerance in tolerances.items():
            measures[f"gain factor{scope}"] = _factors(tolerance.gain)
            measures[f"phase margin{scope}"] = _known(tolerance.phase, _degrees)
            measures[f"added delay{scope}"] = _known(tolerance.delay, self._delay)
        measures[f"disk margin{disk_scope}"] = _known(
            loop.disk.size, lambda _: f"{_factors(loop.disk.gain)}, {_degrees(loop.disk.phase)}"
        )
        measures["peak sensitivity"] = _known(loop.peak_sensitivity, "{:.3g}".format)
        if loop.fault:
            first, *others = measures
            measures = {first: f"none: {loop.fault}"} | dict.fromkeys(others, "none")
        measures["response that is not linear"] = _known(loop.misfit, "{:.0%}".format)
        measures["total variation, in ranges"] = f"{loop.total_variation:.3g}"
        cycle = loop.limit_cycle
        if cycle:
            measures["limit cycle"] = f"±{cycle.amplitude:.1%} every {self._time(cycle.period)}"
        else:
            measures["limit cycle"] = "none"
        for name, step in loop.errors.items():
            measures[f"{name}: overshoot"] = _known(step.overshoot, "{:.0%}".format)
            measures[f"{name}: settling time"] = _known(step.settling_time, self._time)
            measures[f"{name}: offset"] = _known(step.offset, "{:.1%}".format)
        return measures

    def _time(self, steps: float) -> str:
        if steps == math.inf:
            return "not within an episode"
        if self.labels.dt:
            return duration(steps * self.labels.dt)
        return "1 step" if steps == 1 else f"{steps:,.0f} steps"

    def _delay(self, steps: float) -> str:
        return f"over {self._time(MOST_DELAY)}" if steps == math.inf else self._time(steps)


def side_by_side(margins: Mapping[str, Margins]) -> Table:
    """Those of several controllers, by name."""
    return _table(
        {
            f"{name}, {title}": column
            for name, measured in margins.items()
            for title, column in measured.columns().items()
        }
    )


def _table(columns: Mapping[str, Mapping[str, str]]) -> Table:
    names = dict.fromkeys(name for column in columns.values() for name in column)
    rows = [[name, *(column.get(name, "") for column in columns.values())] for name in names]
    return [["", *columns], *rows]


def _known(value: float, write: Callable[[float], str]) -> str:
    return "n/a" if math.isnan(value) else write(value)


def _factors(gain: tuple[float, float]) -> str:
    least, most = gain
    if math.isnan(least):
        return "n/a"
    return f"{least:.3g} to " + (f"over {MOST_GAIN}" if most > MOST_GAIN else f"{most:.3g}")


def _degrees(phase: float) -> str:
    return "any" if phase == math.inf else f"{phase:.0f}°"
