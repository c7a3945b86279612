"""A linear regulator as a table of gains in the plant's units, which a person can enter in a control system."""

from dataclasses import dataclass

import numpy as np

from sb3_ramu.common.data.actions import ContinuousActions
from sb3_ramu.common.networks.structure import Structure
from sb3_ramu.common.utils.text import align, duration
from sb3_ramu.plant.describing.labels import Labels
from sb3_ramu.policies import RAMUPolicy

N_FILTERS = 3  # of the memory's, from the quickest. That one passes the reading as it is


def linear_terms(structure: Structure) -> list[int]:
    """Those among `Structure.terms` that the table has."""
    n_running = len(structure.errors) + N_FILTERS * structure.memory.n_observed
    return [*range(n_running), *range(structure.n_running_terms, structure.n_terms)]


@dataclass(frozen=True)
class Gains:
    """PI loops in velocity form, with decoupling and feed-forward. Print it for the table and its key.

    The arrays are shaped (readings, actuators), in an actuator's units for each unit of a reading.

    :param integral: For each step
    :param lags: By time constant in steps. That of 1 is the proportional gain
    :param start: These, and `constants` for each actuator, give an episode's first action
    :param bounds: The lowest and the highest value of each actuator
    :param rate: The largest move in a step, as a share of the range
    """

    labels: Labels
    integral: np.ndarray
    lags: dict[int, np.ndarray]
    start: np.ndarray
    constants: np.ndarray
    bounds: np.ndarray
    rate: float

    @classmethod
    def of(cls, policy: RAMUPolicy, labels: Labels) -> "Gains":
        structure = policy.structure
        assert structure is not None and isinstance(policy.actions, ContinuousActions)
        n_readings = structure.memory.n_observed
        n_errors = len(structure.errors)
        low, high, reach = (np.ravel(bound).astype(float) for bound in policy.actions.bounds)
        weights = policy.actor.weights.detach().numpy()
        gains = reach * policy.actor.function.mlp.unpack_array(weights)[-1]
        mean = policy.observation_mean.numpy()[:n_readings].astype(float)
        std = policy.observation_std.numpy()[:, None].astype(float)

        integral = np.zeros((n_readings, len(low)))
        integral[list(structure.errors)] = gains[:n_errors] / std[list(structure.errors)]
        # A term is a reading's distance from its lag, which then moves by that over its time constant.
        of_lags = gains[n_errors:][: N_FILTERS * n_readings]
        of_lags = of_lags / std[n_readings:][: len(of_lags)]
        lags = zip(structure.memory.time_constants, np.split(of_lags, N_FILTERS), strict=False)
        start = gains[structure.n_running_terms : -1] / std[:n_readings]
        return cls(
            labels=labels,
            integral=integral,
            lags={steps: steps * matrix for steps, matrix in lags},
            start=start + integral,
            constants=low + reach + gains[-1] - mean @ start,
            bounds=np.array([low, high]),
            rate=structure.rate or 1.0,
        )

    def cells(self) -> list[list[str]]:
        titles = ["proportional" if steps == 1 else f"lag of {steps} steps" for steps in self.lags]
        matrices = [self.integral, *self.lags.values(), self.start]
        lines = [["actuator", "reading", "integral", *titles, "at the start"]]
        for column, actuator in enumerate(self.labels.actions):
            for row, reading in enumerate(self.labels.observations):
                gains = (f"{matrix[row, column]:.5g}" for matrix in matrices)
                lines.append([actuator, reading, *gains])
            blanks = [""] * (len(matrices) - 1)
            lines.append([actuator, "constant", *blanks, f"{self.constants[column]:.7g}"])
        return lines

    def key(self) -> list[str]:
        period = f", of {duration(self.labels.dt)}," if self.labels.dt else ""
        bounds = zip(self.labels.actions, *self.bounds, strict=True)
        limits = "; ".join(f"{name} from {low:g} to {high:g}" for name, low, high in bounds)
        if self.rate < 1:
            limits += f"; and no move is over {100 * self.rate:g}% of the range"
        return [
            "Each gain is in the actuator's units, for one unit of the reading.",
            f"In each step{period} an actuator moves from its last value by the sum over its rows of: "
            "integral × the reading, proportional × the reading's change, and each lag's gain × that lag's change.",
            "A lag of n steps is a first-order filter. It starts at the first reading, and in each step it moves "
            "1/n of the way to the new one.",
            "The first action is the constant, plus the last column × the readings. To take over from another "
            "controller, start from its action instead.",
            f"Each action is then limited: {limits}.",
        ]

    def __str__(self) -> str:
        return "\n".join([align(self.cells()), *self.key()])
