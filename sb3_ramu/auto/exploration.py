"""Exploration noise. It is correlated in time, since a plant averages white noise away."""

from dataclasses import dataclass, field

import numpy as np

from sb3_ramu.auto import constants


@dataclass
class Lengths:
    """How long episodes have lasted with noise and without. They differ only if a mistake can end one.

    :param noiseless_lead: The steps by which evaluation is over its share of the data.
    """

    noisy: list[int] = field(default_factory=list)
    noiseless: list[int] = field(default_factory=list)
    noiseless_lead: float = 0.0

    def add(self, length: int, explored: bool, evaluation_period: int) -> None:
        recent = self.noisy if explored else self.noiseless
        recent[:] = [*recent[1 - constants.RECENT_EPISODES :], length]
        self.noiseless_lead = max(self.noiseless_lead + (-length / (evaluation_period - 1) if explored else length), 0)

    @property
    def survival(self) -> float:
        """The share of an episode that noise leaves."""
        if not (self.noisy and self.noiseless):
            return 1
        return min(sum(self.noisy) * len(self.noiseless) / (sum(self.noiseless) * len(self.noisy)), 1)


def noise_size(progress: float, survival: float, many_actuators: float = 0) -> float:
    """Noise that ends episodes early teaches a policy only to keep from harm, so it shrinks as much as it shortens them.

    :param many_actuators: From 0 to 1, how far the plant counts as one with many.
    """
    first, least = constants.NOISE
    last = least + many_actuators * (constants.LAST_NOISE_AMONG_MANY - least)
    return max(survival * first * (last / first) ** progress, least)


def next_noise(noise: np.ndarray, time_scale: int, patience: float) -> np.ndarray:
    """One step of a first-order process with unit variance. For a slow plant it is as much slower.

    It whitens as `patience` grows: lasting pushes on many actuators at once throw a plant far from where its policy runs it.
    """
    correlation = min(constants.NOISE_CORRELATION, 1 - patience) ** (1 / time_scale)
    return correlation * noise + (1 - correlation**2) ** 0.5 * np.random.standard_normal(noise.shape)
