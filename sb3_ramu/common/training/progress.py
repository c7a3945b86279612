"""Shows that a long run is alive: its reward, its cost against the budget, and the time left."""

import time
from collections.abc import Callable
from contextlib import ExitStack

from stable_baselines3.common.callbacks import BaseCallback
from tqdm.auto import tqdm

from sb3_ramu.common.utils.saying import say

QUIET_SECONDS = 5.0  # before a bar that was not asked for appears
REFRESH_SECONDS = 0.5
LINE_SECONDS = 60.0  # between lines, where there is no terminal or notebook to draw a bar in
_BAR_FORMAT = "{percentage:3.0f}% |{bar}| {n_fmt} of {total_fmt} steps, {remaining} left{postfix}"


class Progress(BaseCallback):
    """
    :param status: Gives the recent episodes in words.
    :param is_asked_for: Draw the bar at once, and wherever the output goes.
    :param cleanup: Closes the bar, even if training fails.
    """

    def __init__(self, status: Callable[[], str], is_asked_for: bool, cleanup: ExitStack) -> None:
        super().__init__()
        self._status = status
        self._is_asked_for = is_asked_for
        self._cleanup = cleanup

    def _on_training_start(self) -> None:
        self._first_step = self.model.num_timesteps
        self._n_steps = self.model._total_timesteps - self._first_step
        self._start = self._last_shown = time.monotonic()
        bar = tqdm(
            total=self._n_steps,
            bar_format=_BAR_FORMAT,
            unit_scale=True,
            smoothing=0.02,
            delay=0 if self._is_asked_for else QUIET_SECONDS,
            # None draws it only on a terminal or in a notebook.
            disable=False if self._is_asked_for else None,
        )
        self._bar = self._cleanup.enter_context(bar)

    def _on_step(self) -> bool:
        if time.monotonic() - self._last_shown >= (
            LINE_SECONDS if self._bar.disable else REFRESH_SECONDS
        ):
            self._show()
        return True

    def _on_training_end(self) -> None:
        if not self._bar.disable:
            self._show()

    def _show(self) -> None:
        self._last_shown = time.monotonic()
        n_done = min(self.model.num_timesteps - self._first_step, self._n_steps)
        if self._bar.disable:
            seconds_left = (
                (self._last_shown - self._start) * (self._n_steps - n_done) / max(n_done, 1)
            )
            parts = [
                f"step {n_done:,} of {self._n_steps:,}",
                f"{tqdm.format_interval(seconds_left)} left",
                self._status(),
            ]
            say(", ".join(filter(None, parts)))
        else:
            self._bar.set_postfix_str(self._status(), refresh=False)
            self._bar.update(n_done - self._bar.n)
