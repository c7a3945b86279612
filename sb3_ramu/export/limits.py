"""Whether an observation is one that the policy can be trusted with."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_ramu.common.data.normalizer import Normalizer
from sb3_ramu.common.data.spaces import parts_of
from sb3_ramu.common.utils.validation import InputError, check_integer
from sb3_ramu.evaluation.results import SweepResult
from sb3_ramu.export.wrappers import raw_signal_names, signal_path
from sb3_ramu.plant.describing.inspection import signal_index
from sb3_ramu.plant.describing.signals import SignalPath
from sb3_ramu.ramu import RAMUSafe

OK = 0
NOT_FINITE = 1
OUT_OF_RANGE = 2
LARGEST = 1e30
LEAST_FROZEN_STEPS = 20
FROZEN_RESTS = 4  # times the longest rest that was seen
# Standard deviations, for a file from before format 3, which does not record the extremes.
ASSUMED_SPREAD = 4
VERIFIED_MARGIN = 0.5  # of the span that was seen, on either side
EXPLORED_MARGIN = 1.0

InputRanges = Mapping[int | str, tuple[float, float]] | SweepResult | None


def input_limits(model: RAMUSafe, path: SignalPath, given: InputRanges = None) -> np.ndarray:
    """The lower and upper limit of each number of a raw observation."""
    limits = _default_limits(model, path)
    names = raw_signal_names(model, path)[0]
    if isinstance(given, SweepResult):
        if given.observed is None or given.observed.shape[1] not in (
            len(names),
            len(names) * path.n_frames,
        ):
            raise InputError(
                "That sweep did not record this model's observations. Sweep the model on its own env."
            )
        return np.sort(
            path.raw_observations(_widened(given.observed, VERIFIED_MARGIN)), axis=0
        ).astype(np.float32)
    if not isinstance(given, Mapping | None):
        raise InputError(
            f"input_ranges is a dict such as {{'level': (0, 2)}}, or the result of a sweep, not {given!r}."
        )
    for name, ends in (given or {}).items():
        if (
            np.shape(ends) != (2,)
            or not all(isinstance(end, Real) for end in ends)
            or not ends[0] <= ends[1]
        ):
            raise InputError(f"The range of input {name!r} must be (low, high), not {ends!r}.")
        limits[:, signal_index("input_ranges", name, names)] = np.clip(ends, -LARGEST, LARGEST)
    return limits


def _widened(ends: np.ndarray, share: float) -> np.ndarray:
    low, high = ends
    # A constant may still differ by rounding.
    margin = np.maximum(share * (high - low), 0.01 * np.abs(high) + 1e-6)
    return np.array([low - margin, high + margin])


def _feature_limits(normalizer: Normalizer) -> np.ndarray:
    validated = normalizer.validated.table
    if np.isfinite(validated[:, 0]).all():
        return _widened(validated, VERIFIED_MARGIN)
    counts, mean, variance = normalizer.observations.table
    spread = np.where(counts > 0, ASSUMED_SPREAD * np.sqrt(variance), LARGEST)
    low, high = normalizer.extent.table
    return _widened(
        np.where(low <= high, [low, high], [mean - spread, mean + spread]), EXPLORED_MARGIN
    )


def _default_limits(model: RAMUSafe, path: SignalPath) -> np.ndarray:
    of_features = _feature_limits(model.policy.normalizer)
    limits = []
    start = 0
    for part in parts_of(model.policy.observation_space).values():
        if isinstance(part, spaces.Discrete | spaces.MultiDiscrete):
            first = np.ravel(part.start)
            limits.append(
                np.array(
                    [first, first + np.ravel(getattr(part, "nvec", getattr(part, "n", 0))) - 1]
                )
            )
        else:
            limits.append(of_features[:, start : start + spaces.flatdim(part)])
        start += spaces.flatdim(part)
    return (
        np.sort(path.raw_observations(np.hstack(limits)), axis=0)
        .clip(-LARGEST, LARGEST)
        .astype(np.float32)
    )


def frozen_limits(
    model: RAMUSafe, path: SignalPath, given: Mapping[int | str, int | None] | None = None
) -> np.ndarray:
    """For each number of a raw observation, the steps with no change after which it is frozen. With 0 it never is."""
    names = raw_signal_names(model, path)[0]
    limits = np.zeros(len(names), int)
    n_features = spaces.flatdim(model.policy.observation_space)
    if n_features == len(names) * path.n_frames:  # none is one-hot
        rests = model.policy.normalizer.rests.table[0, n_features - len(names) : n_features]
        is_known = np.isfinite(rests) & (rests >= 0)
        limits[is_known] = np.maximum(FROZEN_RESTS * rests[is_known], LEAST_FROZEN_STEPS)
    if not isinstance(given, Mapping | None):
        raise InputError(f"frozen_after is a dict such as {{'level': 50}}, not {given!r}.")
    for name, steps in (given or {}).items():
        index = signal_index("frozen_after", name, names)
        limits[index] = 0 if steps is None else check_integer("frozen_after", steps, 1, 2**30)
    return limits


def observation_status(model: RAMUSafe, observation: Any, input_ranges: InputRanges = None) -> int:
    """The status that the exported C returns for one raw observation.

    It is 0 if all is well, 1 if a number is not finite, and 2 if one is outside its plausible range; see `export_c`.
    One observation cannot show that a reading is frozen.
    """
    low, high = input_limits(model, signal_path(model), input_ranges)
    space = model.observation_space
    if isinstance(space, spaces.Dict):
        parts = [observation[name] for name in space]
    else:
        parts = [observation]
    with np.errstate(over="ignore"):
        numbers = np.concatenate([np.asarray(part, np.float32).ravel() for part in parts])
    if numbers.shape != low.shape:
        raise InputError(f"Pass one observation, which has {len(low)} numbers, not {len(numbers)}.")
    if not np.isfinite(numbers).all():
        return NOT_FINITE
    return OUT_OF_RANGE if ((numbers < low) | (numbers > high)).any() else OK
