"""Counts the work that `design` has done, and shows its stage, its lead and the time left."""

import threading
import time

from tqdm import tqdm

from sb3_ramu.common.utils.saying import say
from sb3_ramu.common.utils.text import plain

REFRESH_SECONDS = 0.5


class Clock:
    """Use it as a context. Away from a terminal it prints a line for each stage, in place of a bar.

    `spent` is the work so far, in the seconds that `plan` prices it at. Unlike the real time, it is the same in every run.
    """

    def __init__(self, verbose: int) -> None:
        self.spent = 0.0
        self._start = self._end = time.monotonic()
        self._verbose = verbose
        self._stage = ""
        self._lead = ""
        self._stopped = threading.Event()

    def __enter__(self) -> "Clock":
        disable = None if self._verbose else True  # None shows it on a terminal
        self._bar = tqdm(
            total=1, bar_format="{desc} |{bar}|{postfix}", leave=False, disable=disable
        )
        self._thread = threading.Thread(target=self._refresh, daemon=True)
        if not self._bar.disable:
            self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._stopped.set()
        if self._thread.is_alive():
            self._thread.join()
        self._bar.close()

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._start

    def charge(self, seconds: float) -> None:
        self.spent += seconds

    def expect(self, seconds_left: float) -> None:
        self._end = time.monotonic() + seconds_left

    def begin(self, stage: str) -> None:
        self._stage = stage
        if self._verbose and self._bar.disable:
            say(f"{stage}: {self._status()}", always=True)

    def show_lead(self, lead: float) -> None:
        self._lead = f"lead so far {plain(lead, sign='+')}, "

    def _status(self) -> str:
        return (
            f"{self._lead}about {tqdm.format_interval(max(self._end - time.monotonic(), 1))} left"
        )

    def _refresh(self) -> None:
        """From a thread, since compiling and a slow plant both take long between two stages."""
        while not self._stopped.wait(REFRESH_SECONDS):
            self._bar.n = self.elapsed / max(self._end - self._start, self.elapsed + 1)
            self._bar.set_description_str(self._stage, refresh=False)
            self._bar.set_postfix_str(self._status())
