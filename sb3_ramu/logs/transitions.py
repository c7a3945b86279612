"""The last stage: a log's steps in the form that a replay buffer holds, with rewards and costs computed if need be."""

import inspect
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_ramu.common.data.actions import actions_of
from sb3_ramu.common.data.costs import CostReader
from sb3_ramu.common.data.spaces import flatten, parts_of
from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.logs.columns import Columns
from sb3_ramu.logs.episodes import Episodes
from sb3_ramu.logs.screening import bounds_of

ROWS_AT_ONCE = 10_000
PROBED_ROWS = 20


def of_three(function: Callable[..., Any]) -> Callable[..., Any]:
    """One that was written for CostWrapper gets an empty `info`."""
    try:
        inspect.signature(function).bind(None, None, None, {})
    except TypeError:
        return function
    return lambda before, action, after: function(before, action, after, {})


class Transitions:
    """It keeps the log's own arrays, and `take` converts some rows at a time."""

    def __init__(
        self,
        columns: Columns,
        episodes: Episodes,
        observation_space: spaces.Space,
        action_space: spaces.Space,
    ) -> None:
        self._columns = columns
        self._episodes = episodes
        self._values = columns.values
        self._observation_space = observation_space
        self._action_space = action_space
        self._rows = np.flatnonzero(episodes.usable)

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def has_next(self) -> np.ndarray:
        """For each transition, whether its next observation is the true one. After a termination it may not be."""
        return self._episodes.has_next[self._rows]

    def take(self, indices: np.ndarray) -> dict[str, np.ndarray]:
        """The transitions with these numbers, as a buffer's arrays."""
        rows = self._rows[indices]
        actions = actions_of(self._action_space)
        episodes = self._episodes
        before, after = self._observations(rows)
        stored = actions.from_env(self._actions(rows)).reshape(len(rows), -1)
        arrays = {
            "observations": flatten(self._observation_space, self._shaped(before)),
            "next_observations": flatten(self._observation_space, self._shaped(after)),
            "actions": stored if actions.is_discrete else stored.clip(-1, 1),
            "dones": episodes.ends[rows],
            "timeouts": episodes.ends[rows] & ~episodes.terminated[rows],
        }
        if "rewards" in self._values:
            arrays["rewards"] = self._values["rewards"][rows, 0]
        if "costs" in self._values:
            arrays["costs"] = self._values["costs"][rows]
        return arrays

    def _observations(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What follows a termination is never valued, so where it is not known the row itself will do."""
        observed = self._values["observations"]
        if "next_observations" in self._values:
            return observed[rows], self._values["next_observations"][rows]
        return observed[rows], observed[rows + self._episodes.has_next[rows]]

    def _actions(self, rows: np.ndarray) -> np.ndarray:
        low, high, _ = bounds_of(self._action_space)
        logged = self._values["actions"][rows]
        clipped = logged.clip(low, high).astype(np.result_type(logged, np.float32))
        return clipped.reshape(len(rows), *self._action_space.shape or ())

    def _shaped(self, rows: np.ndarray) -> Any:
        parts = parts_of(self._observation_space)
        widths = [math.prod(part.shape or ()) for part in parts.values()]
        pieces = np.split(rows, np.cumsum(widths)[:-1], axis=1)
        shaped = {
            name: piece.reshape(len(rows), *part.shape or ())
            for (name, part), piece in zip(parts.items(), pieces, strict=True)
        }
        return shaped if isinstance(self._observation_space, spaces.Dict) else shaped["observation"]

    def compute(self, role: str, function: Callable[..., Any], names: list[str]) -> None:
        """Give the log rewards or costs from a function, which is called as CostWrapper's is."""
        results = np.zeros((len(self._columns), len(names)), np.float32)
        reader = CostReader.of_names(names)
        for rows in np.array_split(self._rows, math.ceil(len(self) / ROWS_AT_ONCE)):
            for row, result in zip(
                rows, self._call(function, rows, self._observations(rows)[1]), strict=True
            ):
                try:
                    if role == "costs":
                        results[row] = reader({"cost": result}, row)
                    else:
                        results[row] = np.asarray(result, float).item()
                except (TypeError, ValueError):
                    results[row] = np.nan
                if not np.isfinite(results[row]).all():
                    raise InputError(
                        f"{self._columns.where(row, 'observations')}: {role[:-1]}_function gave {result!r} for this row, "
                        f"not {len(names)} finite number(s)."
                    )
        self._check_needs_no_unknown(role, function)
        self._values[role] = results
        self._columns.headings[role] = [f"{role[:-1]}_function"] * len(names)

    def _call(
        self, function: Callable[..., Any], rows: np.ndarray, following: np.ndarray
    ) -> Iterator[Any]:
        function = of_three(function)
        before = self._shaped(self._values["observations"][rows])
        after = self._shaped(following)
        actions = self._actions(rows)
        if not np.issubdtype(self._action_space.dtype, np.floating):  # type: ignore[arg-type]
            actions = actions.astype(self._action_space.dtype)
        for index, action in enumerate(actions):
            yield function(_row_of(before, index), action, _row_of(after, index))

    def _check_needs_no_unknown(self, role: str, function: Callable[..., Any]) -> None:
        """Try other next observations on steps that terminated. If the result changes, the true one is needed."""
        rows = self._rows[~self.has_next][:PROBED_ROWS]
        if not len(rows):
            return
        seen = self._values["observations"][self._rows]
        low, high, is_choice = bounds_of(self._observation_space)
        least = seen.min(0).astype(float)
        most = seen.max(0).astype(float)
        reach = 1 + most - least + np.maximum(np.abs(least), np.abs(most))
        far_below = np.where(is_choice, low, least - 1e3 * reach)
        far_above = np.where(is_choice, high, most + 1e3 * reach)
        usual = list(map(repr, self._call(function, rows, self._observations(rows)[1])))
        for probe in (least, most, far_below, far_above):
            probes = np.tile(probe, (len(rows), 1))
            try:
                with np.errstate(all="ignore"):
                    results = list(map(repr, self._call(function, rows, probes.astype(seen.dtype))))
            except Exception:  # it could fail only by reading the probe
                results = []
            if results != usual:
                raise InputError(
                    f"{self._columns.where(rows[0], 'observations')}: the episode terminated here, and {role[:-1]}_function "
                    "needs the next observation, which the log lacks. Add a last row with that observation alone, or "
                    f"columns of next observations, or log the {role}."
                )


def _row_of(observations: Any, index: int) -> Any:
    if isinstance(observations, dict):
        return {key: rows[index] for key, rows in observations.items()}
    return observations[index]
