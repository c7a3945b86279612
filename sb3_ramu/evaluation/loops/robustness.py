"""The margins of a stable loop, from its complementary sensitivity T at the actuators.

If the actuators' effect is multiplied by f, the loop stays stable while det(1 + (f - 1) T) does not circle the origin.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

FREQUENCIES = np.union1d(np.linspace(0, np.pi, 3000), np.geomspace(1e-5, np.pi, 2000))
MOST_GAIN = 32
MOST_DELAY = 1000  # steps. The frequencies are too far apart for more
N_GAINS = 60  # on the way to the most
BISECTIONS = 6
BALANCING_ROUNDS = 10


class Tolerance(NamedTuple):
    """What a loop bears of one kind of change at a time.

    :param gain: The least and the greatest factor. They are 0 and infinity where a factor of 32 is borne
    :param phase: In degrees
    :param delay: The steps that can be added before the first delay that fails. It is infinite if none up to 1,000 does
    """

    gain: tuple[float, float]
    phase: float
    delay: float

    @classmethod
    def of(cls, loci: np.ndarray) -> "Tolerance":
        """:param loci: The eigenvalues of the part of T that the change acts on, shaped (frequencies, eigenvalues)."""
        gain = _gain_margin(loci, 1 / MOST_GAIN) or 0.0, _gain_margin(loci, MOST_GAIN) or math.inf
        phase = _phase_margin(loci)
        return cls(gain, phase, math.inf if phase == math.inf else _delay_margin(loci))

    @classmethod
    def worst(cls, tolerances: Sequence["Tolerance"]) -> "Tolerance":
        lows, highs = np.transpose([one.gain for one in tolerances])
        return cls(
            gain=(float(np.fmax.reduce(lows)), float(np.fmin.reduce(highs))),
            phase=float(np.fmin.reduce([one.phase for one in tolerances])),
            delay=float(np.fmin.reduce([one.delay for one in tolerances])),
        )


NO_TOLERANCE = Tolerance(gain=(1.0, 1.0), phase=0.0, delay=0)
UNKNOWN_TOLERANCE = Tolerance(gain=(math.nan, math.nan), phase=math.nan, delay=math.nan)


class Disk(NamedTuple):
    """The balanced disk margin (Seiler, Packard and Gahinet, 2020): every actuator may vary on its own within it."""

    size: float

    @classmethod
    def of(cls, complementary: np.ndarray) -> "Disk":
        identity = np.eye(complementary.shape[1])
        return cls(1 / _structured_singular_values(identity / 2 - complementary).max())

    @property
    def gain(self) -> tuple[float, float]:
        least = float(np.maximum((2 - self.size) / (2 + self.size), 0))
        return least, 1 / least if least else math.inf

    @property
    def phase(self) -> float:
        """In degrees."""
        return math.degrees(2 * math.atan(self.size / 2))


def peak_sensitivity(complementary: np.ndarray) -> float:
    identity = np.eye(complementary.shape[1])
    return float(np.linalg.matrix_norm(identity - complementary, ord=2).max())


def _is_stable(loci: np.ndarray, factors: np.ndarray | float) -> bool:
    determinants = (1 + (factors - 1) * loci).prod(1)
    turn = np.angle(determinants[1:] * determinants[:-1].conj()).sum()
    return bool(determinants[0].real > 0 and abs(turn) < np.pi / 2)


def _gain_margin(loci: np.ndarray, end: float) -> float | None:
    """The last stable factor on the way from 1 to `end`, if any fails."""
    step = end ** (1 / N_GAINS)
    failing = (step**power for power in range(1, N_GAINS + 1) if not _is_stable(loci, step**power))
    unstable = next(failing, None)
    if unstable is None:
        return None
    stable = unstable / step
    for _ in range(BISECTIONS):
        step **= 0.5
        if _is_stable(loci, stable * step):
            stable *= step
    return float(f"{stable:.3g}")


def _phase_margin(loci: np.ndarray) -> float:
    """The loop's gain crosses 1 where the real part of T crosses a half."""
    loci = np.sort(loci, axis=1)
    frequencies, eigenvalues = np.nonzero(np.diff(loci.real > 0.5, axis=0))
    before = loci[frequencies, eigenvalues]
    after = loci[frequencies + 1, eigenvalues]
    crossings = before + (after - before) * (0.5 - before.real) / (after - before).real
    angles = np.abs(np.angle(crossings / (crossings - 1), deg=True))
    return float(angles.min(initial=math.inf))


def _delay_margin(loci: np.ndarray) -> float:
    """It tries each delay in turn, since a resonant loop is stable and unstable by turns."""
    one_step = np.exp(-1j * FREQUENCIES)[:, None]
    factors = one_step
    for delay in range(MOST_DELAY):
        if not _is_stable(loci, factors):
            return delay
        factors = factors * one_step
    return math.inf


def _structured_singular_values(matrices: np.ndarray) -> np.ndarray:
    """An upper bound, and so on the safe side: the norm after Osborne's balancing. It is exact for two actuators."""
    balanced = matrices.copy()
    is_off_diagonal = ~np.eye(matrices.shape[1], dtype=bool)
    for _ in range(BALANCING_ROUNDS):
        for index, others in enumerate(is_off_diagonal):
            row = np.linalg.norm(balanced[:, index, others], axis=1, keepdims=True)
            column = np.linalg.norm(balanced[:, others, index], axis=1, keepdims=True)
            scale = np.sqrt((column + 1e-12) / (row + 1e-12))
            balanced[:, index] *= scale
            balanced[:, :, index] /= scale
    return np.asarray(np.linalg.matrix_norm(balanced, ord=2))
