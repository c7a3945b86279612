"""Holes in a log: cells that hold no usable number, and steps that are missing."""

from collections.abc import Callable
from functools import partial

import numpy as np

from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.logs import screening, timing
from sb3_ramu.logs.columns import NO_SAMPLE, SHORT_ROW, Columns
from sb3_ramu.logs.request import Request

LARGEST = float(np.finfo(np.float32).max)
MOST_UNREAD_SHARE = 0.1  # of a second clock. One that lacks more is filled in only now and then


class Holes:
    """Collects holes, so that the error is about the first one in the log. Each check returns the rows that it found."""

    def __init__(self, columns: Columns, request: Request) -> None:
        self._columns = columns
        self._request = request
        self._firsts: list[tuple[int, str]] = []
        self._counts: dict[str, int] = {}

    def add(self, kind: str, rows: np.ndarray, describe: Callable[[int], str]) -> np.ndarray:
        if rows.any():
            first = int(rows.argmax())
            self._firsts.append((first, describe(first)))
            self._counts[kind] = self._counts.get(kind, 0) + int(rows.sum())
        return rows

    def add_cells(
        self, kind: str, role: str, wrong: np.ndarray, remedy: str = "It is too large. Mend it"
    ) -> np.ndarray:
        def describe(row: int) -> str:
            return _describe_cell(self._columns, row, role, int(wrong[row].argmax()), remedy)

        return self.add(kind, np.asarray(wrong.any(1)), describe)

    def settle(self) -> None:
        """Refuse the log, unless the user asked for its episodes to be split."""
        if not self._firsts:
            return
        if self._request.gaps != "split":
            _, message = min(self._firsts, key=lambda hole: hole[0])
            raise InputError(
                f"{message}. With gaps='split', an episode is split at each hole such as this."
            )
        listed = ", ".join(f"{count:,} {kind}" for kind, count in self._counts.items())
        self._columns.notes.append(f"Episodes were split at holes: {listed}.")

    def check_times(self) -> np.ndarray:
        is_untimed = np.zeros(len(self._columns), bool)
        for number, clock in enumerate(self._columns.clocks):
            is_unread = np.isnan(clock.values)
            if number == 0 or is_unread.mean() < MOST_UNREAD_SHARE:
                describe = partial(_describe_time, self._columns, clock.heading)
                is_untimed |= self.add("unreadable time(s)", is_unread & ~is_untimed, describe)
        return is_untimed

    def check_gaps(
        self, all_gaps: list[timing.Gaps], is_followed_by_empty: np.ndarray, skipped: np.ndarray
    ) -> np.ndarray:
        """After which rows a step is missing.

        :param skipped: For each row but the last, the number of the empty row that came after it.
        """
        columns = self._columns
        is_broken = is_followed_by_empty
        # An empty row is then only a blank line, unless a step is missing.
        if any(gaps.resolves_steps for gaps in all_gaps):
            is_broken = is_broken & np.any([gaps.after for gaps in all_gaps], 0)

        def describe_empty(row: int) -> str:
            where = f"{columns.source}, row {skipped[row]}"
            return (
                f"{where}: every cell is empty or N/A, within an episode. Fill in what is missing"
            )

        def describe_gap(gaps: timing.Gaps, row: int) -> str:
            return f"{columns.place(int(columns.rows[row + 1]), gaps.clock.heading)}: {timing.describe_gap(gaps, row)}"

        self.add("run(s) of empty rows", is_broken, describe_empty)
        for gaps in all_gaps:
            is_broken = is_broken | self.add(
                "gap(s) in time", gaps.after & ~is_broken, partial(describe_gap, gaps)
            )
        return np.append(is_broken, False)

    def check_readings(self, role: str, rows: np.ndarray, may_be_marks: np.ndarray) -> np.ndarray:
        columns = self._columns
        is_bad = self._check_finite(role, rows)
        space = self._request.observation_space
        wrong = screening.impossible_readings(
            columns.values[role], space, may_be_marks, columns.headings[role], columns.notes
        )
        remedy = "That lies far from the other values, as a logger's mark for a missing reading does. Mend it"
        return is_bad | self.add_cells(
            "sentinel(s)", role, wrong & (rows & ~is_bad)[:, None], remedy
        )

    def check_steps(self, is_step: np.ndarray, may_fail: np.ndarray) -> np.ndarray:
        """:param may_fail: The steps that end an episode, where a large penalty may be meant."""
        values = self._columns.values
        is_sound = is_step & ~self._check_finite("actions", is_step)
        for role in ("rewards", "costs"):
            if role in values:
                is_sound &= ~self._check_finite(role, is_sound)
                wrong = (
                    _sentinels(values[role], may_fail if role == "rewards" else None)
                    & is_sound[:, None]
                )
                is_sound &= ~self.add_cells(
                    "sentinel(s)",
                    role,
                    wrong,
                    "That is a logger's mark for a missing reading. Mend it",
                )
        if "next_observations" in values:
            is_sound &= ~self.check_readings("next_observations", is_sound, may_be_marks=~may_fail)
        space = self._request.action_space
        if space is not None:
            wrong, n_clipped = screening.impossible_actions(values["actions"], space)
            remedy = f"Actions must lie in {space}, in the env's units"
            is_sound &= ~self.add_cells(
                "action(s) out of bounds", "actions", wrong & is_sound[:, None], remedy
            )
            if n_clipped:
                self._columns.notes.append(
                    f"Clipped {n_clipped:,} action(s) that lay just beyond a bound."
                )
        return is_step & ~is_sound

    def _check_finite(self, role: str, rows: np.ndarray) -> np.ndarray:
        is_finite = np.abs(self._columns.values[role]) <= LARGEST
        return self.add_cells("row(s) with a bad cell", role, ~is_finite & rows[:, None])


def _sentinels(values: np.ndarray, may_be_penalties: np.ndarray | None) -> np.ndarray:
    """Among rewards or costs only negative ones count, since a large cost may be meant."""
    wrong = np.column_stack([screening.sentinels_in(column) for column in values.T]) & (values < 0)
    if may_be_penalties is not None:
        wrong &= (values <= -9999) & ~may_be_penalties[:, None]
    return wrong | (np.abs(values) >= screening.HUGE)


def _describe_cell(columns: Columns, row: int, role: str, column: int, remedy: str) -> str:
    where = columns.where(row, role, column)
    value = float(columns.values[role][row, column])
    if role != "episode" and not np.isnan(value):
        return f"{where}: {value:g}. {remedy}"
    text = columns.texts.get((int(columns.rows[row]), columns.headings[role][column]))
    if text not in (SHORT_ROW, NO_SAMPLE):
        text = f"{text!r} is not a number" if text else "empty or NaN"
    return f"{where}: {text}. Fill in what is missing"


def _describe_time(columns: Columns, heading: str, row: int) -> str:
    number = int(columns.rows[row])
    where = columns.place(number, heading)
    for (at, name), text in columns.texts.items():
        if at == number and name in heading:
            return (
                f"{where}: {text!r} cannot be read as a date or time. Mend it, or pass date_format"
            )
    return f"{where}: empty or NaN. Fill in its date or time"
