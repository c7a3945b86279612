"""How far a run has come, however many calls of `learn()` it is made of."""

from dataclasses import dataclass

from sb3_ramu.auto import constants


@dataclass
class Schedule:
    """Steps count as `num_timesteps` does. `end` is None while the run comes in pieces, with no known end."""

    start: int = 0
    step: int = 0
    end: int | None = None

    def plan(self, steps: range, is_new_run: bool) -> None:
        """A call that stays within an unfinished plan goes on with it. One that is long enough is a run's last."""
        if is_new_run or steps.start < self.start:
            self.start, self.end = steps.start, steps.stop
        elif self.end is None or steps.stop > self.end:
            self.end = steps.stop if len(steps) >= constants.OPEN_RUN_STEPS else None
        self.step = steps.start

    @property
    def length(self) -> float:
        """The steps in which the policy learns."""
        if self.end is None:
            return self.step - self.start + constants.OPEN_RUN_STEPS
        return max((1 - constants.TRIAL_SHARE) * (self.end - self.start), 1)

    @property
    def progress(self) -> float:
        return min((self.step - self.start) / self.length, 1)

    @property
    def is_over(self) -> bool:
        return self.end is not None and self.step >= self.end

    def is_time_for_trial(self, steps_per_round: int) -> bool:
        """A trial that could not hold one episode of every env would be of no use."""
        return self.end is not None and self.progress == 1 and 0 < steps_per_round <= self.end - self.step

    @property
    def rate_share(self) -> float:
        return min(1, constants.FINAL_RATE_SHARE + 2 * (1 - constants.FINAL_RATE_SHARE) * (1 - self.progress))
