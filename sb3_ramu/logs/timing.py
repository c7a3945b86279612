"""What a log's clocks show: whether its rows run backwards, and where steps are missing."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.logs.clocks import Clock
from sb3_ramu.logs.columns import Columns
from sb3_ramu.logs.dates import DAY

GAP = 1.5  # times the usual step
JITTERS = 20  # a clock that nobody named may also stray by so many times its usual jitter
COARSEST_RESOLUTION = 60  # seconds
HOUR = 3600


class Gaps(NamedTuple):
    clock: Clock
    usual: float
    after: np.ndarray  # for each row but the last, whether the next one fails to follow on
    resolves_steps: bool


def _steps(clock: Clock, within: np.ndarray) -> np.ndarray:
    steps = np.diff(clock.values)
    return steps[within & np.isfinite(steps)]


def is_ticking(clock: Clock, within: np.ndarray) -> bool:
    """A date may be that of a calibration, and a column called T a temperature."""
    steps = _steps(clock, within)
    moves = np.abs(steps[steps != 0])
    if clock.is_named or not len(moves):
        return clock.is_named
    usual = np.median(moves)
    if clock.kind == "number":
        is_even = np.mean(np.abs(steps - np.median(steps)) < 0.01 * usual) > 0.5
        return len(steps) > 2 and is_even and np.median(steps) != 0
    is_one_way = abs(np.sign(steps).sum()) > len(moves) / 5
    return bool(is_one_way and (2 * len(moves) > len(steps) or usual <= COARSEST_RESOLUTION))


def _cannot_be_a_countdown(clock: Clock) -> bool:
    if clock.kind == "date" or clock.heading.lower() == "step":
        return True
    # A number over 1e9 is Unix time.
    tells_time = clock.is_named or clock.kind != "number" or np.nanmin(clock.values) > 1e9
    return tells_time and not (np.diff(clock.values) > 0).any()


def is_newest_first(columns: Columns, within: np.ndarray, is_checked: bool) -> bool:
    """Dates show the order of the rows. A number that falls within each episode may also be a countdown."""
    falling: list[Clock] = []
    rising: list[Clock] = []
    for clock in columns.clocks:
        steps = _steps(clock, within)
        if steps.any():
            is_falling = np.mean(steps[steps != 0] < 0) > 0.6
            (falling if is_falling else rising).append(clock)
    sure = [clock for clock in falling if _cannot_be_a_countdown(clock)]
    if sure and not rising:
        return True
    if not is_checked:
        return any(clock.kind == "date" for clock in sure) and not any(
            clock.kind == "date" for clock in rising
        )
    unclear = [clock for clock in falling if clock.is_named or clock.kind == "date"]
    if unclear:
        if rising:
            against = f", while {rising[0].heading!r} runs forwards"
        else:
            against = " within each episode"
        raise InputError(
            f"{columns.source}: the order of the rows is unclear, since {unclear[0].heading!r} runs backwards{against}. "
            "Sort the log with its oldest row first. If that column is no clock, rename it, or name the one that is in "
            "columns."
        )
    columns.clocks = [
        clock for clock in columns.clocks if not any(clock is other for other in falling)
    ]
    return False


def find_gaps(clocks: list[Clock], within: np.ndarray) -> Iterator[Gaps]:
    for number, clock in enumerate(clocks):
        known = _steps(clock, within)
        moves = known[known != 0]
        if not len(moves):
            continue
        steps = np.diff(clock.values)
        is_coarse = 2 * len(moves) <= len(known)
        usual = float(np.median(np.abs(moves)))
        if clock.is_named and number == 0:
            jitter = 0.0
        else:
            jitter = JITTERS * float(np.median(np.abs(moves - usual)))
        earliest = 0 if is_coarse else max(min(usual / GAP, usual - jitter), 0)
        latest = max(GAP * usual, usual + jitter)
        yield Gaps(
            clock,
            usual,
            after=within & ((steps < earliest) | (steps > latest)),
            resolves_steps=not is_coarse,
        )


def describe_steps(all_gaps: list[Gaps]) -> str:
    """The usual step of each clock that shows one."""
    resolved = [gaps for gaps in all_gaps if gaps.resolves_steps]
    return ", ".join(
        f"{gaps.usual:.6g}{_unit(gaps.clock)} in {gaps.clock.heading!r}" for gaps in resolved
    )


def describe_gap(gaps: Gaps, row: int) -> str:
    clock = gaps.clock
    unit = _unit(clock)
    step = clock.values[row + 1] - clock.values[row]
    fault = "the time repeats"
    if step:
        fault = f"a gap of {step:g}{unit}" if step > 0 else f"a step back of {-step:g}{unit}"
    fault += f" where the usual step is {gaps.usual:g}{unit}"
    is_an_hour_off = abs(abs(step - gaps.usual) - HOUR) < min(gaps.usual / 2, 60)
    is_at_night = (clock.values[row] + HOUR) % DAY <= 5 * HOUR
    if clock.is_local and is_an_hour_off and is_at_night:
        return f"{fault}, as at a change of daylight saving. If it is one, name the zone, as in timezone='Europe/Berlin'"
    if step < 0:
        return f"{fault}, so the rows are out of order. Sort them, or mark the start of an episode there"
    return f"{fault}. Start a new episode there, or if steps are uneven by design, pass columns={{'time': None}}"


def _unit(clock: Clock) -> str:
    return "" if clock.kind == "number" else " s"
