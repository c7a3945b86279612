"""Tells by simulation whether a loop is stable with more gain or delay.

An episode is run twice with the same seed, the second time with a small pulse on the actuators. Noise, loads and set points
cancel in the difference between the two, which is the loop's own response. Gain and delay act on that difference alone, so
they do not move the plant from where it works.
"""

from collections import deque
from collections.abc import Generator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

PULSE = 0.01  # of the action's range
PULSE_SHARE = 0.02  # of the episode's length
# sizes of the response
GONE = 0.01 * PULSE
LARGE = 3 * PULSE
LEAST_STEPS = 24
MOST_DOUBLINGS = 5  # of the gain
BISECTIONS = 5
# Of the episode's length. The oscillation of a longer one would not fit in it.
LONGEST_DELAY_SHARE = 1 / 8


class Change(NamedTuple):
    gain: float = 1.0
    delay: int = 0
    pulse: float = PULSE


class Changed(gym.Wrapper):
    """The plant gets the `usual` actions of this episode, plus the controller's departure from them, scaled and delayed.

    :param echoes: From `echoes_of`. Those observations go on showing the controller's own command.
    """

    def __init__(
        self, env: gym.Env, usual: np.ndarray, change: Change, echoes: list[tuple[int, int, float]]
    ) -> None:
        super().__init__(env)
        self._usual = usual.astype(float)
        self._change = change
        self._echoes = echoes
        space: Any = env.action_space
        self._low = space.low.astype(float).ravel()
        self._high = space.high.astype(float).ravel()
        self._pulse_steps = pulse_steps(usual, self._low, self._high)
        self._departures = deque([0 * self._low] * change.delay, change.delay + 1)
        self._steps = 0

    def step(self, action: Any) -> Any:
        command = np.ravel(action)
        usual = self._usual[min(self._steps, len(self._usual) - 1)]
        self._departures.append(command - usual)
        applied = usual + self._change.gain * self._departures[0]
        if self._steps in self._pulse_steps:  # toward the middle of the range
            applied += (
                self._change.pulse
                * (self._high - self._low)
                * np.where(2 * usual > self._low + self._high, -1, 1)
            )
        applied = np.minimum(np.maximum(applied, self._low), self._high)
        self._steps = self._steps + 1
        observation, *rest = self.env.step(
            applied.reshape(np.shape(action)).astype(self.action_space.dtype)
        )
        for column, index, scale in self._echoes:
            observation = np.array(observation)
            observation.flat[column] += scale * (command[index] - applied[index])
        return observation, *rest


def pulse_steps(usual: np.ndarray, low: np.ndarray, high: np.ndarray) -> range:
    """Early, but once the actuators have left their bounds, if they do."""
    start = int(np.argmax(((low < usual) & (usual < high))[: len(usual) // 4 + 1].all(1)))
    return range(start, start + max(round(PULSE_SHARE * len(usual)), 1))


def echoes_of(
    observations: np.ndarray, actions: np.ndarray, space: Any
) -> list[tuple[int, int, float]]:
    """The observations that only repeat the last action, in its own units or as a share: (which, of which, scale)."""
    found = []
    for index, (taken, span) in enumerate(
        zip(actions.T.astype(float), np.ravel(space.high - space.low), strict=True)
    ):
        for scale in {1.0, 1 / float(span), 2 / float(span)} if np.ptp(taken) > 0 else ():
            errors = np.ptp(observations[1:] - scale * taken[:, None], axis=0)
            found += [
                (int(column), index, scale)
                for column in np.flatnonzero(errors < 1e-5 * scale * np.ptp(taken))
            ]
    return found


class Response(NamedTuple):
    """The size of the response in each third of the time after the pulse, and whether it swings in the last two."""

    early: float
    middle: float
    late: float
    swings: bool

    @classmethod
    def of(cls, usual: np.ndarray, changed: np.ndarray, space: Any, gain: float) -> "Response":
        low = space.low.astype(float).ravel()
        high = space.high.astype(float).ravel()
        start = pulse_steps(usual, low, high).stop
        stop = min(len(usual), len(changed))
        if stop < max(len(usual) / 2, start + 6):  # the change ended the episode
            return cls(0, 0, np.inf, True)
        shares = (
            max(gain, 1)
            * (changed[start:stop] - usual[start:stop].astype(float))
            / np.maximum(high - low, 1e-30)
        )
        # A quantile, so that one switch that comes a step sooner does not count.
        early, middle, late = (
            np.quantile(np.abs(third), 0.7, axis=0).max() for third in np.array_split(shares, 3)
        )
        signs = np.sign(shares[len(shares) // 3 :, np.abs(shares).mean(0).argmax()])
        return cls(early, middle, late, int(np.count_nonzero(np.diff(signs[signs != 0]))) >= 2)

    @property
    def persists(self) -> bool:
        return self.late > max(GONE, self.middle / 2)

    @property
    def is_unstable(self) -> bool:
        """It grows, other than by a slow creep toward a level, or it has grown until a bound holds it."""
        grows = self.late > self.middle and (
            self.swings or self.late - self.middle > self.middle - self.early > 0
        )
        return (grows and self.late > GONE) or (self.late > LARGE and self.late > 0.7 * self.middle)


# It is sent whether the loop was unstable, and returns the margin.
Search = Generator[Change, bool, float]


def gain_margin(factor: float) -> Search:
    """The last stable gain on the way from 1 by this factor: 0 or infinity if all that were tried are stable."""
    stable = 1.0
    for _ in range(MOST_DOUBLINGS):
        if (yield Change(gain=stable * factor)):
            break
        stable *= factor
    else:
        return np.inf if factor > 1 else 0.0
    for _ in range(BISECTIONS):
        factor **= 0.5
        stable *= 1 if (yield Change(gain=stable * factor)) else factor
    return float(f"{stable:.3g}")


def delay_margin(episode_length: int) -> Search:
    stable = 0
    unstable = int(LONGEST_DELAY_SHARE * episode_length) + 1
    while unstable - stable > 1:
        delay = min(max(2 * stable, 1), (stable + unstable) // 2)
        stable, unstable = (stable, delay) if (yield Change(delay=delay)) else (delay, unstable)
    return stable
