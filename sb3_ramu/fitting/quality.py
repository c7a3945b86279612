"""How good a fit is, on data held back, and what its log cannot show."""

from dataclasses import dataclass

import numpy as np

from sb3_ramu.common.utils.files import PathLike, atomic_write
from sb3_ramu.common.utils.text import align
from sb3_ramu.fitting.controller import Law
from sb3_ramu.fitting.dynamics import Dynamics
from sb3_ramu.fitting.record import Record

HORIZONS = (1, 5, 20, 50)
MOST_STARTS = 500
# actions span 2
LEAST_SURPRISE = 0.006
STEADY_SHARE = 0.8
USEFUL_SHARE = 0.9  # of the error of predicting no change
TEST_SIGNAL = (
    "Record it again with a test signal added to the controller's output: random steps of about 2% of the action's range, "
    "that do not depend on any reading."
)


@dataclass(frozen=True)
class Quality:
    """Root-mean-square errors on the episodes held back, shaped (steps ahead, features). The fit is given the logged actions,
    and no residuals. Print it for a table.

    :param doubts: Why this log cannot support a new controller, if it cannot. No verdict on the fit is then "safe".
    """

    names: list[str]
    errors: np.ndarray
    errors_of_no_change: np.ndarray
    is_predicted: np.ndarray
    doubts: tuple[str, ...] = ()

    @classmethod
    def of(cls, record: Record, dynamics: Dynamics, names: list[str]) -> "Quality":
        horizon = min(HORIZONS[-1], int(np.median(np.diff(record.held_back))) // 2)
        n = len(names)
        starts = np.concatenate(
            [np.arange(start, stop - horizon + 1) for start, stop in record.held_back]
        )
        starts = starts[:: -(-len(starts) // MOST_STARTS)]
        history = record.history(starts, dynamics.order).astype(float)
        errors = []
        reach = np.ptp(record.observations, axis=0) * 100
        for ahead in range(horizon):
            history[:, 0, n:] = record.actions[starts + ahead]
            truth = record.following[starts + ahead]
            change = np.mean(
                [dynamics.change(history, member) for member in range(len(dynamics.residuals))], 0
            )
            after = (history[:, 0, :n] + change).clip(truth - reach, truth + reach)
            errors.append(
                [
                    np.sqrt(np.mean((guess - truth) ** 2, 0))
                    for guess in (after, record.observations[starts])
                ]
            )
            history = np.roll(history, 1, 1)
            history[:, 0, :n] = after
        ours, of_no_change = np.swapaxes(errors, 0, 1)
        return cls(names, ours, of_no_change, np.asarray(dynamics.free.any(0)))

    @property
    def is_useful(self) -> bool:
        """At some horizon. Over a long one, loads that were not logged drive any plant away from any prediction."""
        shares = (self.errors / (self.errors_of_no_change + 1e-30))[:, self.is_predicted]
        return bool(shares.size and np.median(shares, 1).min() < USEFUL_SHARE)

    def __str__(self) -> str:
        horizons = sorted({min(steps, len(self.errors)) for steps in HORIZONS})
        lines = [["error after", *(f"{steps} step(s)" for steps in horizons)]]
        for index, name in enumerate(self.names):
            cells = (
                f"{self.errors[k - 1, index]:.3g} ({self.errors_of_no_change[k - 1, index]:.3g})"
                for k in horizons
            )
            lines.append(
                [name, *(cells if self.is_predicted[index] else ["as logged"] * len(horizons))]
            )
        note = "These are root-mean-square errors on episodes held back. In brackets are those of predicting no change."
        return "\n".join([align(lines), note, *self.doubts])

    def plot(self, path: PathLike) -> None:
        """Write a PNG file of each feature's error against the steps ahead."""
        from matplotlib.figure import Figure

        shown = np.flatnonzero(self.is_predicted)[:12] if self.is_predicted.any() else [0]
        figure = Figure(figsize=(7, 0.8 + 1.6 * len(shown)), layout="constrained")
        steps = 1 + np.arange(len(self.errors))
        for axes, index in zip(
            figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0], shown, strict=True
        ):
            axes.plot(steps, self.errors[:, index], label="the fit")
            axes.plot(
                steps,
                self.errors_of_no_change[:, index],
                "--",
                color="0.4",
                label="predicting no change",
            )
            axes.set_title(self.names[index], loc="left", fontsize=9, parse_math=False)
            axes.set(ylabel="RMS error", ylim=0)
        axes.set_xlabel("Steps ahead, on episodes held back")
        figure.legend(
            *axes.get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False
        )
        with atomic_write(path) as file:
            figure.savefig(file, format="png", dpi=110)


def doubts_of(
    record: Record, law: Law, quality: Quality, nears_a_limit: bool, terminates: bool
) -> tuple[str, ...]:
    found = {
        f"In this log the action is only a function of the readings, so its own effect cannot be seen. {TEST_SIGNAL}": (
            not _is_excited(record, law)
        ),
        "This log never nears a limit, so it cannot show how the plant acts there. Record a run with a set point near it.": (
            not nears_a_limit
        ),
        f"The fit predicts hardly better than assuming no change. Log the loads that drive the plant. {TEST_SIGNAL}": (
            not quality.is_useful
        ),
        "Episodes in this log terminate, and the fit cannot tell when those of another controller would.": terminates,
    }
    return tuple(text for text, applies in found.items() if applies)


def _is_excited(record: Record, law: Law) -> bool:
    """By a signal on most steps, or by a few steps of an action that is otherwise held, as in a step test."""
    is_steady = (np.diff(record.actions, axis=0) == 0).mean(0) > STEADY_SHARE
    is_inside = (np.abs(record.actions) < 1).mean(0) > 0.5
    usual = np.quantile(np.abs(law.surprises), 0.5, axis=0)
    overall = law.surprises.std(0)
    return bool(np.all(np.where(is_steady & is_inside, overall, usual) > LEAST_SURPRISE))
