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
COARSEST_RESOLUTION, HOUR = 60, 3600  # in seconds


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
    if clock.is_named or not len(moves := np.abs(steps[steps != 0])):
        return clock.is_named
    usual = np.median(moves)
    if clock.kind == "number":
        return len(steps) > 2 and np.mean(np.abs(steps - np.median(steps)) < 0.01 * usual) > 0.5 and np.median(steps) != 0
    is_one_way = abs(np.sign(steps).sum()) > len(moves) / 5
    return bool(is_one_way and (2 * len(moves) > len(steps) or usual <= COARSEST_RESOLUTION))


def is_newest_first(columns: Columns, within: np.ndarray, is_checked: bool) -> bool:
    """Dates show the order of the rows. A number that falls within each episode may also be a countdown."""
    shares = [(clock, np.mean(steps[steps != 0] < 0)) for clock in columns.clocks if (steps := _steps(clock, within)).any()]
    falling, rising = [clock for clock, share in shares if share > 0.6], [clock for clock, share in shares if share <= 0.6]
    sure = [
        clock
        for clock in falling
        if clock.kind == "date"
        or (
            (clock.is_named or clock.kind != "number" or np.nanmin(clock.values) > 1e9)
            and not (np.diff(clock.values) > 0).any()
        )
        or clock.heading.lower() == "step"
    ]
    if sure and not rising:
        return True
    if not is_checked:
        return any(clock.kind == "date" for clock in sure) and not any(clock.kind == "date" for clock in rising)
    for clock in (clock for clock in falling if clock.is_named or clock.kind == "date"):
        against = f", while {rising[0].heading!r} runs forwards" if rising else " within each episode"
        raise InputError(
            f"{columns.source}: the order of the rows is unclear, since {clock.heading!r} runs backwards{against}. Sort the "
            "log with its oldest row first. If that column is no clock, rename it, or name the one that is in columns."
        )
    columns.clocks = [clock for clock in columns.clocks if not any(clock is other for other in falling)]
    return False


def find_gaps(clocks: list[Clock], within: np.ndarray) -> Iterator[Gaps]:
    for number, clock in enumerate(clocks):
        if not len(known := _steps(clock, within)):
            continue
        steps, is_coarse = np.diff(clock.values), 2 * np.count_nonzero(known) <= len(known)
        if is_coarse and not known.any():
            continue
        usual = float(np.median(np.abs(known[known != 0])))
        stray = 0.0 if clock.is_named and not number else JITTERS * float(np.median(np.abs(known[known != 0] - usual)))
        is_early = steps < 0 if is_coarse else (steps < min(usual / GAP, usual - stray)) | (steps < 0)
        yield Gaps(clock, usual, within & (is_early | (steps > max(GAP * usual, usual + stray))), not is_coarse)


def describe_gap(gaps: Gaps, row: int) -> str:
    clock, unit = gaps.clock, " s" * (gaps.clock.kind != "number")
    step, before = clock.values[row + 1] - clock.values[row], clock.values[row] % DAY
    found = "the time repeats" if step == 0 else f"a gap of {step:g}{unit}" if step > 0 else f"a step back of {-step:g}{unit}"
    found += f" where the usual step is {gaps.usual:g}{unit}"
    if clock.is_local and abs(abs(step - gaps.usual) - HOUR) < min(gaps.usual / 2, 60) and (before + HOUR) % DAY <= 5 * HOUR:
        return f"{found}, as at a change of daylight saving. If it is one, name the zone, as in timezone='Europe/Berlin'"
    if step < 0:
        return f"{found}, so the rows are out of order. Sort them, or mark the start of an episode there"
    return f"{found}. Start a new episode there, or if steps are uneven by design, pass columns={{'time': None}}"
