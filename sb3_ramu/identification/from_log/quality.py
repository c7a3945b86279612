"""What a fit has found, and how good it is, in the signals' own names and units."""

from dataclasses import dataclass

import numpy as np

from sb3_ramu.common.data.actions import DiscreteActions, actions_of
from sb3_ramu.common.utils.files import PathLike
from sb3_ramu.common.utils.text import align
from sb3_ramu.identification.from_log.free_runs import FreeRuns
from sb3_ramu.identification.from_log.log import Log
from sb3_ramu.identification.from_log.signals import Signals
from sb3_ramu.identification.from_log.step_responses import StepResponses
from sb3_ramu.identification.from_log.terms import Structure

HORIZONS = (1, 5, 20, 50)


@dataclass(frozen=True)
class Quality:
    """Print it for the tables.

    :param readings: The names of those that have a model. The arrays hold these.
    :param other_readings: By name, why one has none.
    :param units: Shaped (actuators, readings): what turns a response into the plant's units.
    :param errors: Of free runs on steps held back, shaped (steps ahead, readings), as are the next two.
    :param logged: A stretch of the log, and `simulated` a free run over it, shaped (steps, readings).
    :param doubts: Why this log cannot support a new controller, if it cannot. No verdict on the fit is then "safe".
    """

    readings: list[str]
    other_readings: dict[str, str]
    actuators: list[str]
    action_columns: np.ndarray
    action_spans: np.ndarray
    structure: Structure
    responses: StepResponses
    units: np.ndarray
    errors: np.ndarray
    errors_of_least_squares: np.ndarray
    errors_of_no_change: np.ndarray
    logged: np.ndarray
    simulated: np.ndarray
    is_predicted: np.ndarray
    has_feedback: bool
    doubts: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        log: Log,
        signals: Signals,
        structure: Structure,
        free_runs: FreeRuns,
        responses: StepResponses,
    ) -> "Quality":
        n_readings = len(signals.modelled)
        std = signals.scale.std[:n_readings]
        actuators, spans = _actuators(log, signals)
        # A continuous action's column spans 2, and a choice's spans 1.
        column_span = 1 if actions_of(log.action_space).is_discrete else 2
        action_std = signals.scale.std[n_readings : signals.n_driven] * spans / column_span
        rows, departures = free_runs.long_run(structure, log.record.length)
        logged = log.record.following[rows][:, signals.modelled]
        return cls(
            readings=[log.reading_names[index] for index in signals.modelled],
            other_readings={
                name: "repeats the log"
                if index in signals.exogenous
                else "follows from the other signals"
                for index, name in enumerate(log.reading_names)
                if index not in signals.modelled
            },
            actuators=actuators,
            action_columns=signals.actuators,
            action_spans=spans,
            structure=structure,
            responses=responses,
            units=std / np.maximum(action_std[:, None], 1e-30),
            errors=std * free_runs.errors(structure),
            errors_of_least_squares=std * free_runs.errors(free_runs.least_squares),
            errors_of_no_change=std * free_runs.errors_of_no_change(),
            logged=logged,
            simulated=logged + std * departures,
            is_predicted=signals.is_predicted,
            has_feedback=free_runs.has_feedback,
        )

    @property
    def relative_error(self) -> float:
        """Of the longest free runs, as a share of the error of predicting no change."""
        shares = self.errors[-1] / (self.errors_of_no_change[-1] + 1e-300)
        return float(np.median(shares).clip(0, 1)) if self.readings else 0.0

    def __str__(self) -> str:
        others = [f"{name} {why}." for name, why in self.other_readings.items()]
        parts = [self._responses(), self._errors()] if self.readings else []
        return "\n\n".join(filter(None, [*parts, " ".join(others), "\n".join(self.doubts)]))

    def _responses(self) -> str:
        lines = [["step of 1 in", "moves", "gain", "95% band", "dead time", "63% after", ""]]
        for (actuator, reading), unit in np.ndenumerate(self.units):
            summary = self.responses.summary(actuator, reading)
            gain, low, high = unit * np.array(summary.gain)
            remark = "" if summary.is_settled else f"still moving after {summary.steps} steps"
            times = [f"{summary.dead_time} step(s)", f"{summary.rise_time} step(s)"]
            if not summary.is_fixed:
                remark = "no effect is shown" if summary.dead_time is None else "not fixed"
                times = ["", ""]
            names = [self.actuators[actuator], self.readings[reading]]
            lines.append([*names, f"{gain:.3g}", f"{low:.3g} to {high:.3g}", *times, remark])
        return align(lines)

    def _errors(self) -> str:
        horizons = sorted({min(steps, len(self.errors)) for steps in HORIZONS})
        lines = [["error after", *(f"{steps} step(s)" for steps in horizons)]]
        errors = np.stack([self.errors, self.errors_of_least_squares, self.errors_of_no_change], 2)
        for reading, name in enumerate(self.readings):
            cells = (
                "{:.3g} ({:.3g}, {:.3g})".format(*errors[steps - 1, reading]) for steps in horizons
            )
            lines.append([name, *cells])
        if self.has_feedback:
            loop = "with the log's controller in the loop"
        else:
            loop = "given the logged actions"
        return (
            f"{align(lines)}\nThese are root-mean-square errors of free runs on steps held back, {loop}. "
            "In brackets are those of plain least squares, and of predicting no change."
        )

    def plot(self, path: PathLike) -> None:
        """Write a PNG file of the step responses with their bands, and of a free run over the log."""
        from sb3_ramu.identification.from_log.figure import save_figure

        save_figure(self, path)


def _actuators(log: Log, signals: Signals) -> tuple[list[str], np.ndarray]:
    """Their names and ranges. Each choice of a discrete action but the first counts as one."""
    kind = actions_of(log.action_space)
    if not isinstance(kind, DiscreteActions):
        return log.action_names, 2 * np.ravel(kind.bounds[2]).astype(float)
    chosen = kind.nearest(np.eye(kind.width)[signals.actuators])
    return [f"the action {action}" for action in chosen], np.ones(len(chosen))
