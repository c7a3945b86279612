"""Why a log cannot support a new controller, and what to record so that it can."""

import numpy as np

from sb3_ramu.common.data.actions import actions_of
from sb3_ramu.common.utils.text import plain
from sb3_ramu.identification.from_log.log import Log
from sb3_ramu.identification.from_log.quality import Quality
from sb3_ramu.identification.from_log.scoring import Lookup

LEAST_EPISODES = 10
MOST_UNEXPLAINED = 0.5  # of a learned cost's variance
# A response that is not fixed matters if its band is wider than this, in standard deviations of the two signals.
WIDE = 2.0
TEST_SIZES = (0.02, 0.2)  # of the range
MOST_SAMPLED_ROWS = 50_000


def of(
    log: Log, quality: Quality, costs: list[Lookup], worst_costs: dict[str, float]
) -> tuple[str, ...]:
    doubts = [_of_actuator(log, quality, actuator) for actuator in range(len(quality.actuators))]
    doubts += [
        f"This log never nears a limit of {name!r}, so it cannot show how the plant acts there. "
        "Record a run with a set point near it."
        for name, worst in worst_costs.items()
        if worst <= 0
    ]
    doubts += [
        f"The signals do not tell when {name!r} comes. Pass a cost_function."
        for (name, worst), cost in zip(worst_costs.items(), costs, strict=False)
        if worst > 0 and cost.unexplained > MOST_UNEXPLAINED
    ]
    if log.terminates:
        doubts.append(
            "Episodes in this log terminate, and the fit cannot tell when those of another controller would."
        )
    elif len(log.record.windows) < LEAST_EPISODES:
        doubts.append(
            f"The log holds {len(log.record.windows)} episode(s), which is too few to show the loads that the plant meets. "
            f"Record at least {LEAST_EPISODES}."
        )
    return tuple(filter(None, doubts))


def _of_actuator(log: Log, quality: Quality, actuator: int) -> str:
    """It must fix a response of some reading, and leave none wide open."""
    summaries = {
        name: quality.responses.summary(actuator, reading)
        for reading, name in enumerate(quality.readings)
    }
    is_moved = np.ptp(log.record.actions[:, quality.action_columns[actuator]]) > 0
    unfixed = [name for name, summary in summaries.items() if not summary.is_fixed]
    if len(unfixed) < len(summaries):
        unfixed = [name for name in unfixed if summaries[name].half_width > WIDE]
    if is_moved and not unfixed:
        return ""
    return (
        f"This log does not fix how {quality.actuators[actuator]} moves {', '.join(unfixed) or 'the plant'}. "
        f"Record it again with a test signal on that actuator: {_test(log, quality, actuator)}."
    )


def _test(log: Log, quality: Quality, actuator: int) -> str:
    """As large as the actuator's own moves, and held for as long as those last."""
    record = log.record
    moves = record.actions[:MOST_SAMPLED_ROWS, quality.action_columns[actuator]].astype(float)
    moves -= moves.mean()
    lags = np.arange(1, max(record.length // 8, 2) + 1)
    has_faded = [moves[lag:] @ moves[:-lag] < moves @ moves / 2 for lag in lags]
    hold = max(lags[np.argmax([*has_faded[:-1], True])], 2)
    if actions_of(log.action_space).is_discrete:
        return f"choose at random, and hold each choice for {hold} steps"
    share = np.clip(moves.std() / 2, *TEST_SIZES)
    size = share * quality.action_spans[actuator]
    return f"add {plain(size, 2)} ({share:.0%} of its range) or take it away, at random, and hold each for {hold} steps"
