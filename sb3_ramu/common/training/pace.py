"""When updates begin, and how many there will be, which decides whether compiling them pays."""

import math

from sb3_ramu.common.training.settings import Settings

# A loop that calls train() itself has no known end. After this many updates it is taken to be a long one.
OPEN_ENDED_UPDATES = 10


class Pace:
    def __init__(self) -> None:
        self.updates = 0  # since the model was made or loaded
        self.start_after = 0  # the step
        self._end = 0
        self._n_envs = 1
        self._updates_before_run = 0
        self._starts_over = False

    def begin(
        self,
        settings: Settings,
        steps: range,
        stored: int,
        capacity: int,
        n_envs: int,
        has_trained: bool,
    ) -> None:
        """Plan a learn() over `steps`. A model that was loaded without its buffer refills it before it updates."""
        self.start_after = steps.start + max(min(settings.learning_starts, capacity) - stored, 0)
        self._end = steps.stop
        self._n_envs = n_envs
        self._updates_before_run = self.updates
        warms_up = bool(steps) and steps.start < max(self.start_after, settings.learning_starts)
        self._starts_over = (
            warms_up and settings.gradient_steps != 0 and (has_trained or stored != steps.start)
        )

    @property
    def was_wasted(self) -> bool:
        """Whether the last learn() spent all of its steps on a warm-up that an earlier one had begun."""
        return self._starts_over and self.updates == self._updates_before_run

    def updates_after(self, step: int, settings: Settings, episode_length: int) -> float:
        steps_left = max(self._end - max(step, self.start_after), 0)
        if settings.gradient_steps < 0:
            return steps_left
        frequency, unit = settings.train_freq
        rollout_steps = frequency * self._n_envs * (1 if unit.value == "step" else episode_length)
        return steps_left * settings.gradient_steps / rollout_steps

    def count(self, n_updates: int, to_come: float | None) -> float:
        """Count these updates, and return how many there will be in all. `to_come` is None outside learn()."""
        self.updates += n_updates
        if to_come is None:
            return math.inf if self.updates - self._updates_before_run >= OPEN_ENDED_UPDATES else 0
        return self.updates + to_come

    def end(self) -> None:
        self._updates_before_run = self.updates
