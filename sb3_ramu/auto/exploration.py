"""Exploration noise. It is correlated in time, since a plant averages white noise away."""

import numpy as np

from sb3_ramu.auto import constants


def noise_size(progress: float) -> float:
    first, last = constants.NOISE
    return first * (last / first) ** progress


def next_noise(noise: np.ndarray, time_scale: int) -> np.ndarray:
    """One step of a first-order process with unit variance. For a slow plant it is as much slower."""
    correlation = constants.NOISE_CORRELATION ** (1 / time_scale)
    return correlation * noise + (1 - correlation**2) ** 0.5 * np.random.standard_normal(noise.shape)
