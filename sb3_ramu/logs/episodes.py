"""The third stage: which rows follow on from each other, where episodes end, and what becomes of holes."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.logs import screening, timing
from sb3_ramu.logs.columns import NO_SAMPLE, SHORT_ROW, Columns
from sb3_ramu.logs.request import FLAGS, SIGNALS, Request

LARGEST = float(np.finfo(np.float32).max)


@dataclass(frozen=True)
class Episodes:
    """One flag for each row.

    :param usable: It starts a transition.
    :param has_next: The observation after it is known.
    :param ends: Its transition is the last of an episode, or of a piece of one.
    """

    usable: np.ndarray
    has_next: np.ndarray
    terminated: np.ndarray
    ends: np.ndarray
    time_step: str


class _Holes:
    """Collects holes, so that the error is about the first one in the log."""

    def __init__(self, columns: Columns) -> None:
        self._columns = columns
        self._found: list[tuple[int, str]] = []
        self._counts: dict[str, int] = {}

    def add(self, kind: str, rows: np.ndarray, describe: Callable[[int], str]) -> np.ndarray:
        if rows.any():
            self._found.append((row := int(rows.argmax()), describe(row)))
            self._counts[kind] = self._counts.get(kind, 0) + int(rows.sum())
        return rows

    def add_cells(self, kind: str, role: str, wrong: np.ndarray, remedy: str = "") -> np.ndarray:
        def describe(row: int) -> str:
            columns, column = self._columns, int(wrong[row].argmax())
            value = float(columns.values[role][row, column])
            text = columns.texts.get((int(columns.rows[row]), columns.headings[role][column]))
            found = text if text in (SHORT_ROW, NO_SAMPLE) else f"{text!r} is not a number" if text else "empty or NaN"
            if role == "episode" or np.isnan(value):
                return f"{columns.where(row, role, column)}: {found}. Fill in what is missing"
            return f"{columns.where(row, role, column)}: {value:g}. {remedy or 'It is too large. Mend it'}"

        return self.add(kind, np.asarray(wrong.any(1)), describe)

    def settle(self, gaps: str) -> None:
        if self._found and gaps != "split":
            _, message = min(self._found, key=lambda found: found[0])
            raise InputError(f"{message}. With gaps='split', an episode is split at each hole such as this.")
        if self._found:
            listed = ", ".join(f"{count:,} {kind}" for kind, count in self._counts.items())
            self._columns.notes.append(f"Episodes were split at holes: {listed}.")


def cut_into_episodes(columns: Columns, request: Request) -> Episodes:
    """It drops empty rows from `columns`, and puts the others in order."""
    if not (request.never_ends or {"episode", *FLAGS} & set(columns.values)):
        raise InputError(
            "The log does not say where episodes end. Give it an episode column, or terminated and truncated flags. "
            "If it is one long run, give the model an episode_length."
        )
    skipped = _put_in_order(columns, request)
    values, holes, n_rows = columns.values, _Holes(columns), len(columns)
    logs_next = "next_observations" in values
    # A row with an observation and no action holds an episode's final observation.
    is_final = np.isnan(values["actions"]).all(1) & (not logs_next)
    is_bad_row, is_bad_step, flags = np.zeros(n_rows, bool), np.zeros(n_rows, bool), {}
    for role in FLAGS:
        flags[role] = values[role][:, 0] == 1 if role in values else np.zeros(n_rows, bool)
        if role in values:
            wrong = (values[role] != 0) & (values[role] != 1) & ~(np.isnan(values[role]) & is_final[:, None])
            is_bad_step |= holes.add_cells(
                "bad flag(s)", role, wrong, f"A flag is 0 or 1. If it is no flag, set {role} to None in columns"
            )
    if not logs_next and [columns.headings.get(role) for role in FLAGS[:2]] == [["is_terminal"], ["is_last"]]:
        is_final |= flags["truncations"]  # in RLDS, the last row holds only the final observation
    changes = np.append(~_same_episode(columns), True)
    if "episode" in values:
        is_bad_row |= holes.add_cells("row(s) with no episode", "episode", values["episode"] < 0)
        holes.add(
            "episode(s) that began earlier", _restarts(values["episode"][:, 0], changes), lambda row: _restarted(columns, row)
        )

    changes[:-1] |= flags["starts"][1:]
    flagged = flags["terminations"] | flags["truncations"] | flags["dones"]
    final_follows = np.append(is_final[1:], False) & ~changes
    is_last = changes | (flagged & ~final_follows) | (is_final & np.append(False, flagged[:-1]))
    terminated = flags["terminations"] | _terminated_by_done(columns, flags, is_last, request.full_length)
    is_broken, is_untimed, time_step = _check_clocks(columns, ~is_last[:-1], skipped, holes, request)
    # An episode may begin or end far from where the plant spends its time.
    is_inside = ~(is_last | np.append(True, is_last[:-1]))
    is_bad_row |= is_untimed | _check_readings(columns, "observations", np.ones(n_rows, bool), is_inside, holes, request)

    has_next = np.ones(n_rows, bool) if logs_next else ~(is_last | is_broken | np.append(is_bad_row[1:], True))
    is_step = ~is_bad_row & (has_next | (is_last & terminated & ~is_final))
    is_bad_step |= _check_steps(columns, is_step, terminated | is_last, holes, request)
    holes.settle(request.gaps)

    usable = is_step & ~is_bad_step
    if not usable.any():
        raise InputError("The log holds no transition: an episode needs two sound rows, or columns of next observations.")
    _warn_of_lone_rows(columns, is_last & np.append(True, is_last[:-1]) & ~usable & ~is_bad_row & ~is_bad_step)
    ends = usable & (is_last | is_broken | np.append(~usable[1:], True))
    return Episodes(usable, has_next, terminated | (np.append((terminated & is_final)[1:], False) & ~is_last), ends, time_step)


def _same_episode(columns: Columns) -> np.ndarray:
    """For each row but the last, whether the next has its episode's name. A row with no name changes nothing."""
    if "episode" not in columns.values:
        return np.ones(len(columns) - 1, bool)
    names = columns.values["episode"][:, 0]
    if (names < 0).any():
        names = names[np.maximum.accumulate(np.where(names < 0, (names >= 0).argmax(), np.arange(len(names))))]
    return names[1:] == names[:-1]


def _put_in_order(columns: Columns, request: Request) -> np.ndarray:
    """Returns, for each row but the last, the number of an empty row that was dropped after it, or -1."""
    is_empty = np.all([(x < 0 if role == "episode" else np.isnan(x)).all(1) for role, x in columns.values.items()], 0)
    is_empty[np.isin(columns.rows, [row for row, _ in columns.texts])] = False
    if is_empty.all():
        raise InputError(f"{columns.source} has a header and no rows with data.")
    skipped = np.where(is_empty[1:], columns.rows[1:], -1)[~is_empty[:-1]][: (~is_empty).sum() - 1]
    if is_empty.any():
        columns.keep(~is_empty)
    within = _same_episode(columns)
    are_ticking = [timing.is_ticking(clock, within) for clock in columns.clocks]
    columns.ignored += [clock.heading for clock, ticks in zip(columns.clocks, are_ticking, strict=True) if not ticks]
    columns.clocks = [clock for clock, ticks in zip(columns.clocks, are_ticking, strict=True) if ticks]
    for clock in columns.clocks:
        clock.check_is_clear(columns.source)
    if not timing.is_newest_first(columns, within, request.wants("time")):
        return skipped
    columns.keep(slice(None, None, -1))
    columns.notes.append("The newest row was first, so the rows were reversed.")
    return skipped[::-1]


def _restarts(names: np.ndarray, changes: np.ndarray) -> np.ndarray:
    starts, again = np.flatnonzero(np.append(True, changes[:-1])), np.zeros(len(names), bool)
    again[np.setdiff1d(starts, starts[np.unique(names[starts], return_index=True)[1]])] = True
    return again


def _restarted(columns: Columns, row: int) -> str:
    return f"{columns.where(row, 'episode')}: this episode began earlier. Sort the log by episode and time"


def _terminated_by_done(columns: Columns, flags: dict[str, np.ndarray], is_last: np.ndarray, limit: int | None) -> np.ndarray:
    """`done` does not tell a failure from a time limit. Another flag may; otherwise the episodes' lengths do."""
    dones = flags["dones"]
    if not dones.any() or "terminations" in columns.values:
        return np.zeros_like(dones)
    if "truncations" in columns.values:
        return dones & ~flags["truncations"]
    episode = np.cumsum(is_last) - is_last
    lengths = np.bincount(episode)[episode[dones]]
    terminated = dones.copy()
    terminated[dones] = lengths < (lengths.max() if limit is None or not np.ptp(lengths) else limit)
    if limit is None or not np.isin(lengths, (limit, limit + 1)).all():
        heading = columns.headings["dones"][0]
        columns.notes.append(
            f"By their lengths, {terminated.sum():,} of {dones.sum():,} ends in {heading!r} are terminations."
        )
        warnings.warn(
            f"{heading!r} does not tell a termination from a time limit. {columns.notes[-1]} To choose, pass "
            f"columns={{'terminations': {heading!r}}} or columns={{'truncations': {heading!r}}}.",
            stacklevel=2,
        )
    return terminated


def _check_clocks(
    columns: Columns, within: np.ndarray, skipped: np.ndarray, holes: _Holes, request: Request
) -> tuple[np.ndarray, np.ndarray, str]:
    """After which rows a step is missing, which rows have no time, and the usual step."""
    if not request.wants("time"):
        columns.ignored, columns.clocks = columns.ignored + [clock.heading for clock in columns.clocks], []
    is_untimed, found = np.zeros(len(columns), bool), list(timing.find_gaps(columns.clocks, within))
    for number, clock in enumerate(columns.clocks):
        is_unread = np.isnan(clock.values)
        if not number or is_unread.mean() < 0.1:  # a second clock may be filled in only now and then
            is_untimed |= holes.add("unreadable time(s)", is_unread & ~is_untimed, partial(_untimed, columns, clock.heading))
    is_gap = np.any([gaps.after for gaps in found] or [np.zeros_like(within)], 0)
    # An empty row is only a blank line if a clock shows that no step is missing.
    is_broken = within & (skipped >= 0) & (is_gap | (not any(gaps.resolves_steps for gaps in found)))
    holes.add(
        "run(s) of empty rows",
        is_broken,
        lambda row: (
            f"{columns.source}, row {skipped[row]}: every cell is empty or N/A, within an episode. Fill in what is missing"
        ),
    )
    for gaps in found:

        def describe(row: int, gaps: timing.Gaps = gaps) -> str:
            return f"{columns.place(int(columns.rows[row + 1]), gaps.clock.heading)}: {timing.describe_gap(gaps, row)}"

        is_broken = is_broken | holes.add("gap(s) in time", gaps.after & ~is_broken, describe)
    steps = [
        f"{gaps.usual:.6g}{' s' * (gaps.clock.kind != 'number')} in {gaps.clock.heading!r}"
        for gaps in found
        if gaps.resolves_steps
    ]
    return np.append(is_broken, False), is_untimed, ", ".join(steps)


def _untimed(columns: Columns, heading: str, row: int) -> str:
    number = int(columns.rows[row])
    text = next((text for (at, name), text in columns.texts.items() if at == number and name in heading), None)
    found = (
        f"{text!r} cannot be read as a date or time. Mend it, or pass date_format"
        if text
        else "empty or NaN. Fill in its date or time"
    )
    return f"{columns.place(number, heading)}: {found}"


def _check_readings(
    columns: Columns, role: str, rows: np.ndarray, is_inside: np.ndarray, holes: _Holes, request: Request
) -> np.ndarray:
    values, space = columns.values[role], request.observation_space
    is_bad = holes.add_cells("row(s) with a bad cell", role, ~(np.abs(values) <= LARGEST) & rows[:, None])
    wrong = screening.impossible_readings(values, space, is_inside, columns.headings[role], columns.notes)
    wrong &= (rows & ~is_bad)[:, None]
    remedy = "That lies far from the other values, as a logger's mark for a missing reading does. Mend it"
    return is_bad | holes.add_cells("sentinel(s)", role, wrong, remedy)


def _check_steps(columns: Columns, is_step: np.ndarray, may_fail: np.ndarray, holes: _Holes, request: Request) -> np.ndarray:
    is_bad, values = np.zeros_like(is_step), columns.values
    for role in (role for role in SIGNALS[1:4] if role in values):
        is_bad |= holes.add_cells(
            "row(s) with a bad cell", role, ~(np.abs(values[role]) <= LARGEST) & (is_step & ~is_bad)[:, None]
        )
        if role != "actions":  # a large cost, or a large penalty at the end, may be meant
            wrong = np.column_stack([screening.sentinels_in(column) for column in values[role].T]) & (values[role] < 0)
            wrong &= (values[role] <= -9999) & ~may_fail[:, None] if role == "rewards" else True
            wrong = (wrong | (np.abs(values[role]) >= screening.HUGE)) & (is_step & ~is_bad)[:, None]
            is_bad |= holes.add_cells("sentinel(s)", role, wrong, "That is a logger's mark for a missing reading. Mend it")
    if "next_observations" in values:
        is_bad |= _check_readings(columns, "next_observations", is_step & ~is_bad, ~may_fail, holes, request)
    if request.action_space is not None:
        wrong, n_clipped = screening.impossible_actions(values["actions"], request.action_space)
        remedy = f"Actions must lie in {request.action_space}, in the env's units"
        is_bad |= holes.add_cells("action(s) out of bounds", "actions", wrong & (is_step & ~is_bad)[:, None], remedy)
        if n_clipped:
            columns.notes.append(f"Clipped {n_clipped:,} action(s) that lay just beyond a bound.")
    return is_bad


def _warn_of_lone_rows(columns: Columns, is_lone: np.ndarray) -> None:
    if is_lone.any():
        columns.notes.append(f"Dropped {is_lone.sum():,} row(s) that were episodes by themselves.")
        warnings.warn(
            f"{columns.where(int(is_lone.argmax()), 'observations')}: this row is an episode by itself, so it holds no "
            f"transition and is left out ({is_lone.sum():,} such in all). Check its episode name and flags.",
            stacklevel=2,
        )
