"""The third stage: which rows follow on from each other, and where episodes end."""

import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np

from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.logs import timing
from sb3_ramu.logs.columns import Columns
from sb3_ramu.logs.holes import Holes
from sb3_ramu.logs.request import FLAGS, Request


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


def cut_into_episodes(columns: Columns, request: Request) -> Episodes:
    """It drops empty rows from `columns`, and puts the others in order."""
    if not (request.never_ends or {"episode", *FLAGS} & set(columns.values)):
        raise InputError(
            "The log does not say where episodes end. Give it an episode column, or terminated and truncated flags. "
            "If it is one long run, give the model an episode_length."
        )
    skipped = _put_in_order(columns, request)
    holes = Holes(columns, request)
    everywhere = np.ones(len(columns), bool)
    logs_next = "next_observations" in columns.values

    # A row with an observation and no action holds an episode's final observation.
    is_final = np.isnan(columns.values["actions"]).all(1) & (not logs_next)
    flags, is_bad_step = _read_flags(columns, is_final, holes)
    if not logs_next and _is_rlds(columns):
        is_final |= flags["truncations"]
    name_changes = np.append(~_same_episode(columns), True)
    is_bad_row = _check_names(columns, name_changes, holes)

    changes = name_changes | _next(flags["starts"], False)
    is_flagged = flags["terminations"] | flags["truncations"] | flags["dones"]
    final_follows = _next(is_final, False) & ~changes
    is_last = changes | (is_flagged & ~final_follows) | (is_final & _previous(is_flagged, False))
    is_first = _previous(is_last, True)
    terminated = flags["terminations"] | _terminated_by_done(
        columns, flags, is_last, request.full_length
    )

    if not request.wants("time"):
        columns.ignored = columns.ignored + [clock.heading for clock in columns.clocks]
        columns.clocks = []
    within = ~is_last[:-1]
    gaps = list(timing.find_gaps(columns.clocks, within))
    is_bad_row |= holes.check_times()
    is_broken = holes.check_gaps(gaps, within & (skipped >= 0), skipped)
    # An episode may begin or end far from where the plant spends its time.
    is_bad_row |= holes.check_readings(
        "observations", everywhere, may_be_marks=~(is_first | is_last)
    )

    has_next = everywhere if logs_next else ~(is_last | is_broken | _next(is_bad_row, True))
    is_step = ~is_bad_row & (has_next | (is_last & terminated & ~is_final))
    is_bad_step |= holes.check_steps(is_step, may_fail=terminated | is_last)
    holes.settle()

    usable = is_step & ~is_bad_step
    if not usable.any():
        raise InputError(
            "The log holds no transition: an episode needs two sound rows, or columns of next observations."
        )
    _warn_of_lone_rows(columns, is_first & is_last & ~usable & ~is_bad_row & ~is_bad_step)
    return Episodes(
        usable=usable,
        has_next=has_next,
        terminated=terminated | (_next(terminated & is_final, False) & ~is_last),
        ends=usable & (is_last | is_broken | _next(~usable, True)),
        time_step=timing.describe_steps(gaps),
    )


def _next(flags: np.ndarray, after_last: bool) -> np.ndarray:
    return np.append(flags[1:], after_last)


def _previous(flags: np.ndarray, before_first: bool) -> np.ndarray:
    return np.append(before_first, flags[:-1])


def _read_flags(
    columns: Columns, is_final: np.ndarray, holes: Holes
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Each role's, and the rows where one is neither 0 nor 1."""
    flags = {role: np.zeros(len(columns), bool) for role in FLAGS}
    is_bad = np.zeros(len(columns), bool)
    for role in FLAGS:
        if role in columns.values:
            values = columns.values[role]
            flags[role] = values[:, 0] == 1
            is_sound = (values == 0) | (values == 1) | (np.isnan(values) & is_final[:, None])
            remedy = f"A flag is 0 or 1. If it is no flag, set {role} to None in columns"
            is_bad |= holes.add_cells("bad flag(s)", role, ~is_sound, remedy)
    return flags, is_bad


def _is_rlds(columns: Columns) -> bool:
    """In that format, an episode's last row holds only its final observation."""
    return columns.headings.get("terminations") == ["is_terminal"] and columns.headings.get(
        "truncations"
    ) == ["is_last"]


def _check_names(columns: Columns, changes: np.ndarray, holes: Holes) -> np.ndarray:
    """It returns the rows that name no episode."""
    if "episode" not in columns.values:
        return np.zeros(len(columns), bool)
    names = columns.values["episode"]
    is_unnamed = holes.add_cells("row(s) with no episode", "episode", names < 0)
    holes.add(
        "episode(s) that began earlier",
        _restarts(names[:, 0], changes),
        partial(_restarted, columns),
    )
    return is_unnamed


def _same_episode(columns: Columns) -> np.ndarray:
    """For each row but the last, whether the next has its episode's name. A row with no name changes nothing."""
    if "episode" not in columns.values:
        return np.ones(len(columns) - 1, bool)
    names = columns.values["episode"][:, 0]
    if (names < 0).any():
        first_named = (names >= 0).argmax()
        latest_named = np.maximum.accumulate(
            np.where(names < 0, first_named, np.arange(len(names)))
        )
        names = names[latest_named]
    return names[1:] == names[:-1]


def _put_in_order(columns: Columns, request: Request) -> np.ndarray:
    """Returns, for each row but the last, the number of an empty row that was dropped after it, or -1."""
    blanks = [
        values < 0 if role == "episode" else np.isnan(values)
        for role, values in columns.values.items()
    ]
    is_empty = np.all([blank.all(1) for blank in blanks], 0)
    is_empty[np.isin(columns.rows, [row for row, _ in columns.texts])] = False
    if is_empty.all():
        raise InputError(f"{columns.source} has a header and no rows with data.")
    skipped = np.where(is_empty[1:], columns.rows[1:], -1)[~is_empty[:-1]][: (~is_empty).sum() - 1]
    if is_empty.any():
        columns.keep(~is_empty)
    within = _same_episode(columns)
    are_ticking = [timing.is_ticking(clock, within) for clock in columns.clocks]
    columns.ignored += [
        clock.heading for clock, ticks in zip(columns.clocks, are_ticking, strict=True) if not ticks
    ]
    columns.clocks = [
        clock for clock, ticks in zip(columns.clocks, are_ticking, strict=True) if ticks
    ]
    for clock in columns.clocks:
        clock.check_is_clear(columns.source)
    if not timing.is_newest_first(columns, within, request.wants("time")):
        return skipped
    columns.keep(slice(None, None, -1))
    columns.notes.append("The newest row was first, so the rows were reversed.")
    return skipped[::-1]


def _restarts(names: np.ndarray, changes: np.ndarray) -> np.ndarray:
    starts = np.flatnonzero(np.append(True, changes[:-1]))
    again = np.zeros(len(names), bool)
    _, firsts = np.unique(names[starts], return_index=True)
    again[np.delete(starts, firsts)] = True
    return again


def _restarted(columns: Columns, row: int) -> str:
    return f"{columns.where(row, 'episode')}: this episode began earlier. Sort the log by episode and time"


def _terminated_by_done(
    columns: Columns, flags: dict[str, np.ndarray], is_last: np.ndarray, limit: int | None
) -> np.ndarray:
    """`done` does not tell a failure from a time limit. Another flag may; otherwise the episodes' lengths do."""
    dones = flags["dones"]
    if not dones.any() or "terminations" in columns.values:
        return np.zeros_like(dones)
    if "truncations" in columns.values:
        return dones & ~flags["truncations"]
    episode = np.cumsum(is_last) - is_last
    lengths = np.bincount(episode)[episode[dones]]
    terminated = dones.copy()
    full_length = lengths.max() if limit is None or not np.ptp(lengths) else limit
    terminated[dones] = lengths < full_length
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


def _warn_of_lone_rows(columns: Columns, is_lone: np.ndarray) -> None:
    if is_lone.any():
        columns.notes.append(f"Dropped {is_lone.sum():,} row(s) that were episodes by themselves.")
        warnings.warn(
            f"{columns.where(int(is_lone.argmax()), 'observations')}: this row is an episode by itself, so it holds no "
            f"transition and is left out ({is_lone.sum():,} such in all). Check its episode name and flags.",
            stacklevel=2,
        )
