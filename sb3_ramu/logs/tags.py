"""One tag of a log in long format: its samples, and its value at each step."""

from typing import NamedTuple

import numpy as np

from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.logs.columns import MOST_TEXTS, NO_SAMPLE, Columns
from sb3_ramu.logs.request import FLAGS, Request
from sb3_ramu.logs.timing import GAP

SAME_SCAN = 0.25  # of a step: samples this close to it belong to it
REGULAR_SHARE = 0.7  # of a tag's intervals, that are near its period if it has one


class _Resampled(NamedTuple):
    values: np.ndarray
    samples: np.ndarray  # the number of the sample that each came from
    is_stale: np.ndarray
    change: str  # in words, if any


class Tag:
    """Its samples are in order of time.

    :param rows: Its own among `samples`. `times` and `values` are of all of those.
    """

    def __init__(
        self,
        samples: Columns,
        name: str,
        rows: np.ndarray,
        times: np.ndarray,
        values: np.ndarray,
        request: Request,
    ) -> None:
        self.name = name
        self._samples = samples
        self._always_holds = request.gaps == "hold"
        is_unread = np.isnan(times[rows])
        if is_unread.any() and (request.gaps != "split" or is_unread.all()):
            raise InputError(
                f"{samples.source}, row {samples.rows[rows[is_unread][0]]}: its date cannot be read. Mend it, pass "
                "date_format, or pass gaps='split' to leave it out."
            )
        rows = rows[~is_unread]
        self.rows = self._without_repeats(
            rows[np.argsort(times[rows], kind="stable")], times, values
        )
        self.times = times[self.rows]
        self.values = values[self.rows]
        intervals = np.diff(self.times)
        self.period = float(np.median(intervals)) if len(intervals) else np.inf
        # A tag that is logged only when it changes has no period, and holds for any time.
        self.is_regular = (
            len(intervals) > 1
            and np.mean(np.abs(intervals / self.period - 1) < SAME_SCAN) > REGULAR_SHARE
        )

    def _without_repeats(
        self, rows: np.ndarray, times: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        repeated = np.flatnonzero(np.diff(times[rows]) == 0)
        conflicts = repeated[np.abs(values[rows[repeated]] - values[rows[repeated + 1]]) > 0]
        if len(conflicts):
            first, second = self._samples.rows[rows[conflicts[0] : conflicts[0] + 2]]
            raise InputError(
                f"{self._samples.source}, rows {first} and {second}: {self.name!r} has two "
                "values at one time. Remove one, or if the clocks went back for daylight saving, pass timezone."
            )
        return np.delete(rows, repeated + 1)

    def has_period_of(self, other: "Tag") -> bool:
        return self.is_regular and abs(self.period / other.period - 1) < SAME_SCAN

    def at(self, grid: np.ndarray, step: float, role: str, columns: Columns) -> np.ndarray:
        """Rewards, costs and flags are those that fall in each step. Any other tag has its latest value."""
        if role in ("rewards", "costs", *FLAGS):
            resampled = self._summed(grid, step, is_flag=role in FLAGS)
        else:
            resampled = self._held(grid, step, can_go_stale=role != "episode")
        if resampled.change:
            columns.notes.append(f"{self.name!r} {resampled.change} step(s).")
        for index in np.flatnonzero(np.isnan(resampled.values))[:MOST_TEXTS]:
            if resampled.is_stale[index]:
                text: str | None = NO_SAMPLE
            else:
                text = self._text_of(resampled.samples[index])
            if text:
                columns.texts[int(columns.rows[index]), self.name] = text
        return resampled.values

    def _summed(self, grid: np.ndarray, step: float, is_flag: bool) -> _Resampled:
        reach = SAME_SCAN * min(step, self.period)
        # Samples that come just before each step but the first, and after the last, are late and not early.
        if self.is_regular and all(
            is_late((self.times[end] - grid[end]) / step) for end in (0, -1)
        ):
            reach = -reach
        step_ends = np.minimum(grid + step, np.append(grid[1:], np.inf))
        first = np.searchsorted(self.times, grid - reach)
        end = np.searchsorted(self.times, step_ends - reach)
        totals = np.add.reduceat(np.append(self.values, 0), np.column_stack([first, end]).ravel())[
            ::2
        ]
        if is_flag:
            values = np.where(end > first, totals.clip(max=1), 0)
        else:
            values = np.where(end > first, totals, np.nan)
        n_summed = (end - first > 1).sum()
        change = f"was summed over {n_summed:,}" if n_summed else ""
        return _Resampled(
            values, first.clip(max=len(self.times) - 1), np.zeros(len(grid), bool), change
        )

    def _held(self, grid: np.ndarray, step: float, can_go_stale: bool) -> _Resampled:
        reach = SAME_SCAN * min(step, self.period)
        latest = (np.searchsorted(self.times, grid + reach, "right") - 1).clip(0)
        age = grid - self.times[latest]
        following = np.append(self.times[1:], self.times[-1] + self.period)[latest]
        is_held = age > reach
        misses_a_sample = (following - self.times[latest] > GAP * self.period) & (
            age >= self.period - reach
        )
        has_ended = following <= grid + reach
        is_stale = is_held & (misses_a_sample | has_ended)
        is_stale &= can_go_stale and self.is_regular and not self._always_holds
        change = f"was held from an earlier sample at {is_held.sum():,}" if is_held.any() else ""
        return _Resampled(np.where(is_stale, np.nan, self.values[latest]), latest, is_stale, change)

    def _text_of(self, sample: int) -> str | None:
        row_number = int(self._samples.rows[self.rows[sample]])
        return self._samples.texts.get((row_number, self._samples.headings["value"][0]))


def time_base(tags: dict[str, list[Tag]]) -> Tag:
    """The tag whose samples are the steps, from those of each role.

    A step lasts as long as a reward does; with none, as long as an action does. It starts with an action, if it can.
    """
    ranked = [
        tag
        for role in ("rewards", "costs", "actions", "observations")
        for tag in tags.get(role, [])
    ]
    regular = [tag for tag in ranked if tag.is_regular]
    pace = regular[0] if regular else max(ranked, key=lambda tag: len(tag.times))
    if len(pace.times) < 2:
        raise InputError(
            "The log holds no transition: in long format, no tag has samples at two times."
        )
    earlier = [
        tag for tag in tags["observations"] if is_late((pace.times[0] - tag.times[0]) / pace.period)
    ]
    alike = [
        tag
        for tag in (*tags["actions"], *earlier)
        if tag.has_period_of(pace) and len(tag.times) >= len(pace.times)
    ]
    return alike[0] if alike else pace


def is_late(lag: float) -> bool:
    """In steps. A sample so late in its own step could be taken for an early one of the next."""
    return 1 - 1.5 * SAME_SCAN < lag < 0.99
