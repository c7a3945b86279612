"""Exploration noise. It is correlated in time, since a plant averages white noise away."""

import numpy as np

from sb3_ramu.auto import constants


def noise_size(progress: float) -> float:
    first, last = constants.NOISE
    return first * (last / first) ** progress


def next_noise(noise: np.ndarray, time_scale: int, patience: float) -> np.ndarray:
    """One step of a first-order process with unit variance. For a slow plant it is as much slower.

    It whitens as `patience` grows: lasting pushes on many actuators at once throw a plant far from where its policy runs it.
    """
    correlation = min(constants.NOISE_CORRELATION, 1 - patience) ** (1 / time_scale)
    return correlation * noise + (1 - correlation**2) ** 0.5 * np.random.standard_normal(noise.shape)
