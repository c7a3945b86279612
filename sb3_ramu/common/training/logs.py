"""Writes one value per constraint to SB3's logger."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from stable_baselines3.common.logger import HumanOutputFormat, Logger


def record(
    logger: Logger, key: str, values: Any, cost_names: Sequence[str], mean: bool = False
) -> None:
    """Log a number, or one value per constraint: under `key` for a single budget, else under `key/name`."""
    write = logger.record_mean if mean else logger.record
    for name, value in zip(
        cost_names if np.ndim(values) else ["cost"], np.ravel(values), strict=False
    ):
        if name != "cost":
            _make_room(logger, len(key) + len(name))
        if not math.isnan(value):
            write(key if name == "cost" else f"{key}/{name}", float(value))


def _make_room(logger: Logger, length: int) -> None:
    """SB3's table cuts long keys short, and fails if two then agree."""
    for output in logger.output_formats:
        if isinstance(output, HumanOutputFormat):
            output.max_length = max(output.max_length, length)
