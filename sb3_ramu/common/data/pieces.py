"""Judges logged episodes against a budget. A piece of an episode is held to its share."""

from typing import NamedTuple

import numpy as np

from sb3_ramu.common.data.experience import episode_ends


class Pieces(NamedTuple):
    lengths: np.ndarray
    costs: np.ndarray  # totals, shaped (pieces, constraints)
    terminated: np.ndarray


def cut_pieces(
    costs: np.ndarray, dones: np.ndarray, terminated: np.ndarray, full_length: int | None
) -> Pieces:
    """A run that is longer than `full_length` is several pieces."""
    ends = np.union1d(episode_ends(dones, full_length), [len(dones)])
    lengths = np.diff(ends, prepend=0)
    return Pieces(
        lengths,
        np.add.reduceat(costs, ends - lengths, dtype=float),
        terminated[ends - 1].astype(bool),
    )


def budget_shares(pieces: Pieces, budgets: np.ndarray, full_length: int | None) -> np.ndarray:
    """How much of its allowance each piece spent, on its worst constraint. By default the longest piece counts as whole."""
    full_length = full_length or pieces.lengths.max()
    # A log with no final observation lacks each episode's last step.
    is_whole = pieces.terminated | (pieces.lengths + 1 >= full_length)
    allowed = np.where(is_whole, 1, pieces.lengths / full_length)[:, None] * budgets
    return (pieces.costs / np.maximum(allowed, 1e-30)).max(1, initial=0)
