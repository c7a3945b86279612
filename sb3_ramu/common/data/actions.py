"""Actions of any supported space, between the env's own form and the rows that the networks take."""

from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_ramu.common.networks.primitives import Array, clamp, concatenate, constant
from sb3_ramu.common.utils.validation import InputError

UNBOUNDED = 1e15  # a bound this large, like the largest float, stands for no bound
# Discrete actions are chosen jointly for as long as they have no more combinations than this.
GROUP_CHOICES = 64


class ContinuousActions:
    """Converts between a Box's actions and the networks' rows in [-1, 1]. An integer Box is rounded."""

    is_discrete = False

    def __init__(self, space: spaces.Box) -> None:
        self.shape = space.shape
        self.dtype = space.dtype
        self.width = spaces.flatdim(space)
        self.stored_space = spaces.Box(-1, 1, (self.width,), np.float32)
        self.is_whole = not np.issubdtype(space.dtype, np.floating)
        low = space.low.astype(float) if self.is_whole else space.low
        high = space.high.astype(float) if self.is_whole else space.high
        largest = 2.0**24 if self.is_whole else float(np.finfo(space.dtype).max)  # type: ignore[type-var]
        if not np.abs([low, high]).max() < min(UNBOUNDED, largest):
            raise InputError(
                f"Actions must have finite bounds, but {space} is unbounded. Give it the actuators' limits."
            )
        self.bounds = low, high, np.asarray((high - low) / 2)

    def to_env(self, scaled: Array) -> Array:
        low, high, reach = (constant(bound, scaled) for bound in self.bounds)
        actions = clamp(low + (scaled + 1) * reach, low, high)  # the sum may round over
        if self.is_whole:
            if isinstance(scaled, np.ndarray):
                return actions.round().astype(self.dtype)
            return actions.round().long()
        return actions

    def to_rows(self, stored: np.ndarray) -> np.ndarray:
        """A buffer's actions as the critics take them."""
        return stored.reshape(-1, self.width)

    def nearest(self, rows: np.ndarray) -> np.ndarray:
        """The env's actions that are nearest to any such rows."""
        return self.to_env(rows.clip(-1, 1).reshape(-1, *self.shape))

    def from_env(self, actions: np.ndarray) -> np.ndarray:
        """An action whose two bounds are equal becomes 0."""
        low, _, reach = self.bounds
        return np.where(reach > 0, (actions - low) / np.where(reach > 0, reach, 1) - 1, 0)


class DiscreteActions:
    """Converts between discrete actions and numbered choices. A buffer holds the env's own, as in SB3.

    Several actions form groups, and a choice is one combination within a group.
    """

    is_discrete = True

    def __init__(self, space: spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary) -> None:
        self.shape = space.shape or ()
        self.dtype = space.dtype
        self.stored_space: spaces.Space
        if isinstance(space, spaces.Discrete):
            self.counts = np.array([space.n])
            self.starts = np.array([space.start])
            self.stored_space = spaces.Discrete(space.n, start=space.start)
        else:
            self.counts = np.ravel(getattr(space, "nvec", np.full(space.shape, 2))).astype(np.int64)
            self.starts = np.ravel(getattr(space, "start", 0 * self.counts)).astype(np.int64)
            self.stored_space = spaces.MultiDiscrete(self.counts, start=self.starts)
        if self.counts.max() < 2:
            raise InputError(f"{space} leaves nothing to choose. Give the env two actions or more.")
        groups = [1]
        # Each action's group, and its place value in that group's number.
        self.places: list[tuple[int, int]] = []
        for count in self.counts.tolist():
            if groups[-1] > 1 and groups[-1] * count > GROUP_CHOICES:
                groups.append(1)
            self.places.append((len(groups) - 1, groups[-1]))
            groups[-1] *= count
        self.groups = tuple(groups)
        self.width = sum(groups)
        self._first_choices = np.cumsum(groups) - groups
        self._first_flags = np.cumsum(self.counts) - self.counts  # of each action, in a mask

    def to_env(self, numbers: Array) -> Array:
        """From rows with the number of each group's choice."""
        columns = []
        for (group, place), count, start in zip(self.places, self.counts, self.starts, strict=True):
            if len(self.places) == 1:
                digit = numbers
            else:
                digit = numbers[:, group : group + 1] // place % int(count)
            columns.append(digit + int(start))
        actions = concatenate(columns).reshape(-1, *self.shape)
        return actions.astype(self.dtype) if isinstance(actions, np.ndarray) else actions

    def one_hot(self, numbers: Array) -> Array:
        hits = [
            numbers[:, [group]] == constant(np.arange(size), numbers)
            for group, size in enumerate(self.groups)
        ]
        if isinstance(numbers, np.ndarray):
            return concatenate(hits).astype(np.float32)
        return concatenate(hits).float()

    def to_rows(self, stored: np.ndarray) -> np.ndarray:
        values = stored.reshape(-1, len(self.counts)) - self.starts
        numbers = np.zeros((len(values), len(self.groups)), np.int64)
        for index, (group, place) in enumerate(self.places):
            numbers[:, group] += (values[:, index] * place).astype(np.int64)
        return self.one_hot(numbers)

    def nearest(self, rows: np.ndarray) -> np.ndarray:
        by_group = np.split(rows, self._first_choices[1:], axis=1)
        return self.to_env(np.column_stack([scores.argmax(1) for scores in by_group]))

    def from_env(self, actions: np.ndarray) -> np.ndarray:
        return actions

    def forbidden(self, masks: Array) -> Array:
        """1 for each choice with an action that is masked out. A row of `masks` holds every value of every action in turn."""
        allowed: list[Any] = [1] * len(self.groups)
        for (group, place), count, first in zip(
            self.places, self.counts, self._first_flags, strict=True
        ):
            # That the action has in each choice.
            values = np.arange(self.groups[group]) // place % count
            allowed[group] = allowed[group] * masks[:, (first + values).tolist()]
        return 1 - concatenate(allowed)

    def check_masks(self, masks: Any, n_envs: int) -> np.ndarray:
        """What sb3-contrib's `action_masks()` returned for each env, as rows of 0 and 1."""
        try:
            flags = np.hstack([np.hstack([part] if np.isscalar(part) else part) for part in masks])
            is_allowed = flags.reshape(n_envs, self.counts.sum()).astype(float) != 0
        except (ValueError, TypeError):
            raise InputError(
                f"An action mask holds one flag for each value of each action, {self.counts.sum()} in all, not {masks!r}."
            ) from None
        if not np.logical_or.reduceat(is_allowed, self._first_flags, axis=1).all():
            raise InputError(
                f"The action mask {is_allowed.tolist()} allows no action. Always allow at least one."
            )
        return is_allowed.astype(np.float32)


def actions_of(space: spaces.Space) -> ContinuousActions | DiscreteActions:
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary):
        return DiscreteActions(space)
    if not isinstance(space, spaces.Box):
        raise InputError(
            f"RAMUSafe takes a Box, Discrete, MultiDiscrete or MultiBinary of actions, not {space}. "
            "Put them in one of those with an action wrapper."
        )
    return ContinuousActions(space)
