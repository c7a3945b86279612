"""When updates begin, and how many there will be, which decides whether compiling them pays."""

import math

from sb3_ramu.training.settings import Settings

# A loop that calls train() itself has no known end. After this many updates it is taken to be a long one.
OPEN_ENDED_UPDATES = 10


class Pace:
    def __init__(self) -> None:
        self.updates = 0  # since the model was made or loaded
        self.start_after, self._end, self._n_envs = 0, 0, 1
        self._updates_before_run, self._starts_over = 0, False

    def begin(self, settings: Settings, steps: range, stored: int, capacity: int, n_envs: int, has_trained: bool) -> None:
        """Plan a learn() over `steps`. A model that was loaded without its buffer refills it before it updates."""
        self.start_after = steps.start + max(min(settings.learning_starts, capacity) - stored, 0)
        self._end, self._n_envs, self._updates_before_run = steps.stop, n_envs, self.updates
        warms_up = bool(steps) and steps.start < max(self.start_after, settings.learning_starts)
        self._starts_over = warms_up and settings.gradient_steps != 0 and (has_trained or stored != steps.start)

    @property
    def was_wasted(self) -> bool:
        """Whether the last learn() spent all of its steps on a warm-up that an earlier one had begun."""
        return self._starts_over and self.updates == self._updates_before_run

    def updates_after(self, step: int, settings: Settings, episode_length: int) -> float:
        steps, frequency = max(self._end - max(step, self.start_after), 0), settings.train_freq
        rollout = frequency.frequency * self._n_envs * (1 if frequency.unit.value == "step" else episode_length)
        return steps if settings.gradient_steps < 0 else steps * settings.gradient_steps / rollout

    def count(self, n_updates: int, to_come: float | None) -> float:
        """Count these updates, and return how many there will be in all. `to_come` is None outside learn()."""
        self.updates += n_updates
        if to_come is None:
            return math.inf if self.updates - self._updates_before_run >= OPEN_ENDED_UPDATES else 0
        return self.updates + to_come

    def end(self) -> None:
        self._updates_before_run = self.updates
