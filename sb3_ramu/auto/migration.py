"""Reads what format 2 saved of `auto`, which then guessed at faults and sampled its actions."""

from typing import Any

import numpy as np

from sb3_ramu.auto import constants


def from_format_2(old: dict[str, Any]) -> dict[str, Any]:
    """The run's plan, its multipliers and its snapshots carry over. Their episodes count as the nominal plant's."""
    integrals = old["steering"]["integrals"].clip(*constants.LOG_MULTIPLIER_RANGE)

    def snapshot(saved: dict[str, Any]) -> dict[str, Any]:
        episodes = np.array(saved["trial"] or saved["training"] or [np.full(1 + len(integrals), np.nan)])
        return {
            "step": saved["step"],
            "tensors": [saved[name] for name in ("weights", "weights", "observation_mean", "observation_std")],
            "estimates": episodes.mean(0)[None, 1 : 1 + len(integrals)],
            "rewards": episodes[np.isfinite(episodes[:, 0]), 0].tolist(),
        }

    return {
        "schedule": {"start": old["start"], "step": old["step"], "end": old["end"] or None},
        "multiplier": {"integrals": integrals, "errors": 0 * integrals},
        "snapshots": [snapshot(saved) for saved in old["snapshots"]],
        "longest_episode": old["longest_episode"],
        "is_warm": old["is_warm"],
        "is_deterministic": False,
    }
