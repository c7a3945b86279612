"""Disturbs a controller, so that its episodes show how the plant responds."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sb3_ramu.common.utils.randomness import next_noise
from sb3_ramu.plant.controllers import Batch, controller_for

# Each episode draws a size between these two. On the actions, which run from -1 to 1, dither shows the plant's response.
ACTION_DITHER = (0.004, 0.15)
# A controller that is shown false readings goes to other steady states. These sizes are in standard deviations.
READING_DITHER = (0.01, 0.3)
ACTION_CORRELATIONS = (0, 0.6, 0.9)  # from one step to the next
READING_CORRELATIONS = (0.98,)


class _Dither:
    """Coloured noise, whose size and colour differ among the episodes."""

    def __init__(
        self,
        shape: tuple[int, ...],
        sizes: tuple[float, float],
        correlations: tuple[float, ...],
        random: Any,
    ) -> None:
        per_episode = (shape[0],) + (1,) * (len(shape) - 1)
        self._size = np.exp(random.uniform(*np.log(sizes), per_episode))
        self._correlation = random.choice(correlations, per_episode)
        self._noise = random.standard_normal(shape)
        self._random = random

    def __next__(self) -> np.ndarray:
        shock = self._random.standard_normal(self._noise.shape)
        self._noise = next_noise(self._noise, shock, self._correlation)
        return self._size * self._noise


class Driver:
    """A controller that disturbs another without telling it, and notes what a teacher would do.

    With no teacher, it notes the other's own actions.

    :param reading_std: The unit of the dither on each reading, if they get any.
    """

    def __init__(
        self,
        driver: Any,
        teacher: Any,
        actions: Any,
        dithers: bool,
        reading_std: Any,
        random: np.random.Generator,
    ) -> None:
        self._driver = driver
        self._teacher = teacher
        self._actions = actions
        self._dithers = dithers
        self._reading_std = reading_std
        self._random = random
        self._batches: list[list[np.ndarray]] = []

    def controller_for(self, batch: Batch) -> "Driver":
        self._driving = controller_for(self._driver, batch)
        self._teaching = None if self._teacher is None else controller_for(self._teacher, batch)
        self._batches.append([])
        self._on_actions = _Dither(
            (batch.width, self._actions.width), ACTION_DITHER, ACTION_CORRELATIONS, self._random
        )
        shape = (batch.width, *np.shape(self._reading_std))
        self._on_readings = _Dither(shape, READING_DITHER, READING_CORRELATIONS, self._random)
        return self

    def act(
        self, observations: Any, starts: np.ndarray, rows: Sequence[int], masks: np.ndarray | None
    ) -> np.ndarray:
        shown = observations
        if self._reading_std is not None:
            shown = (observations + self._reading_std * next(self._on_readings)).astype(
                observations.dtype
            )
        actions = self._driving.act(shown, starts, rows, masks)
        labels = actions
        if self._teaching is not None:
            labels = self._teaching.act(observations, starts, rows, masks)
        self._batches[-1].append(labels)
        if self._dithers:
            disturbed = self._actions.to_rows(self._actions.from_env(actions)) + next(
                self._on_actions
            )
            actions = self._actions.nearest(disturbed).astype(actions.dtype)
        return actions

    def labels(self, lengths: np.ndarray) -> list[np.ndarray]:
        episodes = [actions for batch in self._batches for actions in np.stack(batch, 1)]
        return [actions[:length] for actions, length in zip(episodes, lengths, strict=True)]
