"""How far a run has come, however many calls of `learn()` it is made of."""

from dataclasses import dataclass

OPEN_RUN_STEPS = 10_000  # a run with no known end is always taken to have this many steps left
FINAL_RATE_SHARE = 0.03  # of the learning rate, which falls over the second half


@dataclass
class Schedule:
    """Steps count as `num_timesteps` does. `end` is None while the run comes in pieces, with no known end."""

    start: int = 0
    step: int = 0
    end: int | None = None
    validation_share: float = 0.0  # of the steps, at the end, in which the policy is frozen

    def plan(self, steps: range, is_new_run: bool) -> None:
        """A call that stays within an unfinished plan goes on with it. One that is long enough is a run's last."""
        if is_new_run or steps.start < self.start:
            self.start = steps.start
            self.end = steps.stop
        elif self.end is None or steps.stop > self.end:
            self.end = steps.stop if len(steps) >= OPEN_RUN_STEPS else None
        self.step = steps.start

    @property
    def length(self) -> float:
        """The steps in which the policy learns."""
        if self.end is None:
            return self.step - self.start + OPEN_RUN_STEPS
        return max((1 - self.validation_share) * (self.end - self.start), 1)

    @property
    def progress(self) -> float:
        return min((self.step - self.start) / self.length, 1)

    @property
    def steps_left(self) -> float:
        return OPEN_RUN_STEPS if self.end is None else max(self.end - self.step, 0)

    @property
    def rate_share(self) -> float:
        return min(1, FINAL_RATE_SHARE + 2 * (1 - self.progress))
