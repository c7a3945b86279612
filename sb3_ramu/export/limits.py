"""Whether an observation is one that the policy can be trusted with."""

from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_ramu.data.spaces import parts_of
from sb3_ramu.envs.signals import SignalPath
from sb3_ramu.export.wrappers import signal_path
from sb3_ramu.policies import RAMUPolicy
from sb3_ramu.ramu import RAMUSafe
from sb3_ramu.utils.validation import InputError

OK, NOT_FINITE, OUT_OF_RANGE = 0, 1, 2
LARGEST = 1e30
SATURATION = 1e6  # standard deviations: beyond them a reading is clipped, so that no sum overflows
ASSUMED_SPREAD = 4  # standard deviations, for a file from before format 3, which does not record the extremes


def input_limits(policy: RAMUPolicy, path: SignalPath) -> np.ndarray:
    """The lower and upper limit of each number of a raw observation: what training saw, and as much again on either side."""
    moments, (low, high) = policy.normalizer.observations, policy.normalizer.extent.table
    spread = np.where(moments.table[0] > 0, ASSUMED_SPREAD * np.sqrt(moments.table[2]), LARGEST)
    low, high = np.where(low <= high, [low, high], [moments.mean - spread, moments.mean + spread])
    margin = np.maximum(high - low, 0.01 * np.abs(high) + 1e-6)  # a constant may still differ by rounding
    of_features, limits, start = np.array([low - margin, high + margin]), [], 0
    for part in parts_of(policy.observation_space).values():
        if isinstance(part, spaces.Discrete | spaces.MultiDiscrete):
            first = np.ravel(part.start)
            limits.append(np.array([first, first + np.ravel(getattr(part, "nvec", getattr(part, "n", 0))) - 1]))
        else:
            limits.append(of_features[:, start : start + spaces.flatdim(part)])
        start += spaces.flatdim(part)
    return np.sort(path.raw_observations(np.hstack(limits)), axis=0).clip(-LARGEST, LARGEST).astype(np.float32)


def observation_status(model: RAMUSafe, observation: Any) -> int:
    """The status that the exported C returns for one raw observation.

    It is 0 if all is well, 1 if a number is not finite, and 2 if one is far outside all that training saw.
    """
    (low, high), space = input_limits(model.policy, signal_path(model)), model.observation_space
    parts = [observation[name] for name in space] if isinstance(space, spaces.Dict) else [observation]
    with np.errstate(over="ignore"):
        numbers = np.concatenate([np.asarray(part, np.float32).ravel() for part in parts])
    if numbers.shape != low.shape:
        raise InputError(f"Pass one observation, which has {len(low)} numbers, not {len(numbers)}.")
    return NOT_FINITE if not np.isfinite(numbers).all() else OUT_OF_RANGE if ((numbers < low) | (numbers > high)).any() else OK
