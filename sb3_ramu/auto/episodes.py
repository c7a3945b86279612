"""The episode that each env is running: its plant, its faults, and whether it explores or evaluates."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sb3_ramu.auto.selection import Snapshot
from sb3_ramu.core.primitives import standardize
from sb3_ramu.policies import RAMUPolicy
from sb3_ramu.uncertainty.faults import Faults


class Assignment(NamedTuple):
    """It is made one episode ahead, since a VecEnv resets an env before anyone can ask."""

    plant: int
    explores: bool


@dataclass
class Running:
    """
    :param snapshot: The frozen policy that it tests, in the trial.
    """

    plant: int
    explores: bool
    faults: Faults
    context: np.ndarray
    snapshot: Snapshot | None


def snapshot_action(policy: RAMUPolicy, snapshot: Snapshot, inputs: np.ndarray, forbidden: np.ndarray | None) -> np.ndarray:
    weights, _, mean, std = snapshot.tensors
    actor = policy.actor.function
    return actor.act(actor.mlp.unpack_array(weights), standardize(inputs, mean, std), None, forbidden)  # type: ignore[arg-type]
