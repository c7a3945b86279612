"""Logged transitions from any source, checked and cut into episodes before a model sees them."""

import inspect
import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_ramu.data.actions import actions_of
from sb3_ramu.data.costs import CostReader
from sb3_ramu.data.spaces import flatten, parts_of
from sb3_ramu.utils.files import existing_path
from sb3_ramu.utils.validation import InputError, check_names

KEYS = ("observations", "actions", "rewards", "costs", "next_observations", "terminations", "truncations")
GAP = 1.5  # times the usual step of the time column
Where = Callable[[str, int, int], str]


@dataclass(frozen=True)
class Transitions:
    """Rows of a log, as it holds them. `usable` lists those that start a transition; `take` converts some."""

    values: dict[str, np.ndarray]
    usable: np.ndarray
    terminated: np.ndarray
    ends: np.ndarray  # whether each row's transition is its episode's last
    observation_space: spaces.Space
    action_space: spaces.Space

    def __len__(self) -> int:
        return len(self.usable)

    def raw_observations(self, rows: np.ndarray) -> tuple[Any, Any]:
        """Before and after the steps at these rows, shaped as the env's are, with a leading dimension."""
        if "next_observations" in self.values:
            after = self.values["next_observations"][rows]
        else:  # what follows a termination is never valued, so the row itself will do
            following = np.minimum(rows + 1, len(self.ends) - 1)
            after = self.values["observations"][np.where(self.values["is_last"][rows], rows, following)]
        return _shaped(self.observation_space, self.values["observations"][rows]), _shaped(self.observation_space, after)

    def take(self, indices: np.ndarray) -> dict[str, np.ndarray]:
        """The transitions with these numbers, as a buffer's arrays."""
        rows, actions = self.usable[indices], actions_of(self.action_space)
        before, after = (flatten(self.observation_space, raw) for raw in self.raw_observations(rows))
        stored = actions.from_env(self.values["actions"][rows].reshape(len(rows), *actions.shape)).reshape(len(rows), -1)
        found = {
            "observations": before,
            "next_observations": after,
            "actions": stored if actions.is_discrete else stored.clip(-1, 1),
        }
        found |= {"dones": self.ends[rows], "timeouts": self.ends[rows] & ~self.terminated[rows]}
        found |= {"rewards": self.values["rewards"][rows, 0]} if "rewards" in self.values else {}
        return found | ({"costs": self.values["costs"][rows]} if "costs" in self.values else {})


def _shaped(space: spaces.Space, rows: np.ndarray) -> Any:
    sizes = [int(np.prod(part.shape or ())) for part in parts_of(space).values()]
    pieces = zip(parts_of(space).items(), np.split(rows, np.cumsum(sizes)[:-1], axis=1), strict=True)
    shaped = {name: piece.reshape(len(rows), *(part.shape or ())) for (name, part), piece in pieces}
    return shaped if isinstance(space, spaces.Dict) else shaped["observation"]


def read_transitions(
    source: Any,
    observation_space: spaces.Space,
    action_space: spaces.Space,
    read_costs: CostReader | None,
    columns: Mapping[str, Any] | None = None,
    functions: Mapping[str, Callable[..., Any] | None] | None = None,
    never_ends: bool = False,
) -> Transitions:
    """
    :param read_costs: None leaves out rewards and costs.
    :param functions: Under "rewards" or "costs", a function that gives them in place of the log.
    :param never_ends: A log with no mark of episodes is one long run, and no error.
    """
    functions = {role: function for role, function in (functions or {}).items() if function is not None}
    cost_names = read_costs.names if read_costs else []
    needed = {"observations", "actions", *["rewards"] * bool(read_costs), *["costs"] * bool(cost_names)} - set(functions)
    unread = {"rewards", "costs"} - needed
    values, where = _read(source, observation_space, dict(columns or {}), unread, read_costs if "costs" in needed else None)

    n_observed = sum(int(np.prod(part.shape or ())) for part in parts_of(observation_space).values())
    widths = {"observations": n_observed, "next_observations": n_observed, "costs": len(cost_names)}
    _check_shapes(values, needed, widths | {"actions": int(np.prod(action_space.shape or ()))})
    transitions = _cut_into_episodes(values, where, never_ends, observation_space, action_space)
    for role in needed - {"observations"}:
        _refuse(
            ~np.isfinite(values[role]), role, where, values, "Fill it in, or end the episode before it.", transitions.usable
        )
    invalid = ~actions_of(action_space).are_valid(values["actions"])
    _refuse(invalid, "actions", where, values, f"Actions must lie in {action_space}, in the env's units.", transitions.usable)
    for role, function in functions.items():
        if role == "rewards" or cost_names:
            values[role] = _computed(function, role, transitions, where, read_costs if role == "costs" else None)
    return transitions


def _read(
    source: Any, space: spaces.Space, columns: dict[str, Any], unread: set[str], read_costs: CostReader | None
) -> tuple[dict[str, np.ndarray], Where]:
    names = read_costs.names if read_costs else []
    if isinstance(source, str) and source.startswith("minari:"):
        source = _minari_dataset(source.removeprefix("minari:"))
    if isinstance(source, str | os.PathLike):
        from sb3_ramu.data.log_files import read_log

        return read_log(existing_path(source, ".csv"), columns | dict.fromkeys(unread), names)
    if columns:
        raise InputError("columns names the columns of a CSV or Parquet file. Leave it out for other sources.")
    if hasattr(source, "iterate_episodes"):
        source = _from_minari(source, read_costs)
    if not isinstance(source, Mapping):
        raise InputError(
            f"A log is a path, a Minari dataset, or a dict of arrays under {KEYS}, not a {type(source).__name__}."
        )
    check_names("key in the transitions", source, [*KEYS, "episode", "time"])
    orders = {"observations": list(parts_of(space)), "next_observations": list(parts_of(space)), "costs": names}
    values = {role: _as_rows(role, array, orders.get(role, [])) for role, array in source.items() if role not in unread}
    return values, lambda role, row, column: f"{role}, row {row}, column {column}"


def _as_rows(role: str, array: Any, order: list[str]) -> np.ndarray:
    if isinstance(array, Mapping):
        check_names(f"key of {role}:", order, array)
        parts = [_as_rows(role, array[name], []) for name in order]
        if len(set(map(len, parts))) != 1:
            raise InputError(f"The entries of {role} must be {order}, and equally long.")
        return np.concatenate(parts, axis=1)
    try:
        rows = np.asarray(array)
        rows = rows if rows.dtype.kind in "biuf" else rows.astype(float)
        return rows.reshape(len(rows), -1)
    except (TypeError, ValueError):
        raise InputError(f"{role} must be an array of numbers, with one row per step and at least one row.") from None


def _minari_dataset(name: str) -> Any:
    try:
        import minari
    except ImportError:
        raise InputError("Minari needs the minari extra. In the project's folder, run: pip install '.[minari]'") from None
    check_names("local Minari dataset", [name], minari.list_local_datasets())
    return minari.load_dataset(name)


def _from_minari(dataset: Any, read_costs: CostReader | None) -> dict[str, Any]:
    def each(function: Callable[..., Any], *trees: Any) -> Any:
        if isinstance(trees[0], Mapping):
            return {key: each(function, *(tree[key] for tree in trees)) for key in trees[0]}
        return function(*trees)

    episodes = []
    for number, episode in enumerate(dataset.iterate_episodes()):
        count = len(episode.rewards)
        found = {name: getattr(episode, name) for name in ("actions", "rewards", "terminations", "truncations")}
        found |= {"observations": each(lambda x: x[:-1], episode.observations), "episode": np.full(count, number)}
        found |= {"next_observations": each(lambda x: x[1:], episode.observations)}
        if read_costs is not None:  # infos may start with that of the reset, so count from the end
            infos = [each(lambda x, back=back: x[back], episode.infos or {}) for back in range(-count, 0)]
            found["costs"] = [read_costs(info, step) for step, info in enumerate(infos, start=1)]
        episodes.append(found)
    if not episodes:
        raise InputError("The Minari dataset has no episodes.")
    return each(lambda *parts: np.concatenate(parts), *episodes)


def _check_shapes(values: dict[str, np.ndarray], needed: set[str], widths: dict[str, int]) -> None:
    for role in sorted(needed - set(values), key=KEYS.index):
        remedy = f"Name its columns with columns={{{role!r}: [...]}}, or add the key to a dict"
        raise InputError(f"The log has no {role}. {remedy}{f', or pass {role[:-1]}_function' * (role in KEYS[2:4])}.")
    for role, rows in values.items():
        if len(rows) != len(values["actions"]):
            raise InputError(
                f"The log has {len(rows):,} rows of {role} and {len(values['actions']):,} of actions. Give one per step."
            )
        if rows.shape[1] != widths.get(role, 1):
            raise InputError(f"The log has {rows.shape[1]} column(s) of {role}, and the model takes {widths.get(role, 1)}.")


def _refuse(
    wrong: np.ndarray, role: str, where: Where, values: dict[str, np.ndarray], remedy: str, rows: np.ndarray | None = None
) -> None:
    found = np.flatnonzero(wrong.any(1))
    if len(found := found if rows is None else found[np.isin(found, rows)]):
        column = int(wrong[found[0]].argmax())
        value = float(values[role][found[0], column])
        raise InputError(f"{where(role, found[0], column)}: {'empty or NaN' if np.isnan(value) else f'{value:g}'}. {remedy}")


def _cut_into_episodes(values: dict[str, np.ndarray], where: Where, never_ends: bool, *both_spaces: Any) -> Transitions:
    if not (never_ends or {"episode", "terminations", "truncations"} & set(values)):
        raise InputError(
            "The log does not say where episodes end. Give it an episode column, or terminated and truncated flags. "
            "If it is one long run, give the model an episode_length."
        )
    for role in ("observations", "next_observations", "episode", "time"):
        if role in values:
            _refuse(
                ~np.isfinite(values[role]), role, where, values, "Fill it in, or remove the row and end the episode there."
            )
    n_rows, has_next = len(values["actions"]), "next_observations" in values
    # A row with an observation and no action holds an episode's final observation.
    is_final = np.isnan(values["actions"]).all(1) & (not has_next)
    flags = {}
    for role in ("terminations", "truncations"):
        column = values.get(role, np.zeros((n_rows, 1), bool))
        _refuse(~np.isin(column, (0, 1)) & ~(np.isnan(column) & is_final[:, None]), role, where, values, "A flag is 0 or 1.")
        flags[role] = column[:, 0] == 1

    terminated, flagged = flags["terminations"], flags["terminations"] | flags["truncations"]
    changes = np.append(np.diff(values["episode"][:, 0]) != 0 if "episode" in values else np.zeros(n_rows - 1, bool), True)
    final_follows = np.append(is_final[1:], False) & ~changes
    is_last = values["is_last"] = changes | (flagged & ~final_follows) | (is_final & np.append(False, flagged[:-1]))
    _refuse((is_final & ~is_last)[:, None], "actions", where, values, "Fill it in, or end the episode there.")
    _check_unbroken(values, where, changes, is_last)

    usable = np.ones(n_rows, bool) if has_next else ~is_last | (terminated & ~is_final)
    ends = is_last | (np.append(~usable[1:], True) & usable)
    terminated = terminated | np.append((terminated & is_final)[1:], False)
    if not usable.any():
        raise InputError("The log holds no transition: an episode needs two rows, or columns of next observations.")
    if len(lone := np.flatnonzero(is_last & np.append(True, is_last[:-1]) & ~usable)):
        warnings.warn(
            f"{where('observations', lone[0], 0)}: this row is an episode by itself, so it holds no transition and is left "
            f"out ({len(lone):,} such in all). Check its episode name and flags.",
            stacklevel=4,
        )
    return Transitions(values, np.flatnonzero(usable), terminated, ends, *both_spaces)


def _check_unbroken(values: dict[str, np.ndarray], where: Where, changes: np.ndarray, is_last: np.ndarray) -> None:
    if "episode" in values:
        starts = np.flatnonzero(np.append(True, changes[:-1]))
        again = np.setdiff1d(starts, starts[np.unique(values["episode"][starts, 0], return_index=True)[1]])
        if len(again):
            raise InputError(f"{where('episode', again[0], 0)}: this episode began earlier. Sort the log by episode and time.")
    if "time" in values and not is_last.all():
        steps, within = np.diff(values["time"][:, 0]), ~is_last[:-1]
        usual = np.median(steps[within])
        if len(gaps := np.flatnonzero(within & ((steps > GAP * usual) | (steps < usual / GAP) | (steps <= 0)))):
            raise InputError(
                f"{where('time', gaps[0] + 1, 0)}: a gap of {steps[gaps[0]]:g} where the usual step is {usual:g}. Start a new "
                "episode there, or if steps are uneven by design, pass columns={'time': None}."
            )


def _computed(
    function: Callable[..., Any], role: str, log: Transitions, where: Where, read_costs: CostReader | None
) -> np.ndarray:
    """`function` is called as CostWrapper's is, with an empty `info` if it takes one."""
    try:
        inspect.signature(function).bind(None, None, None, {})
        extra: tuple[Any, ...] = ({},)
    except TypeError:
        extra = ()
    reader = CostReader.of_names(read_costs.names if read_costs else ["cost"])
    results = np.zeros((len(log.ends), len(reader.names)), np.float32)
    actions = log.values["actions"].reshape(len(results), *(log.action_space.shape or ()))
    for rows in np.array_split(log.usable, -(-len(log) // 10_000)):
        both = log.raw_observations(rows)
        for index, row in enumerate(rows):
            before, after = ({key: x[key][index] for key in x} if isinstance(x, dict) else x[index] for x in both)
            result = function(before, actions[row].astype(log.action_space.dtype), after, *extra)
            try:
                results[row] = reader({"cost": result}, row) if read_costs else np.asarray(result, float).item()
            except (TypeError, ValueError):
                results[row] = np.nan
            if not np.isfinite(results[row]).all():
                raise InputError(
                    f"{where('observations', row, 0)}: {role[:-1]}_function gave {result!r} for this row, "
                    f"not {len(reader.names)} finite number(s)."
                )
    return results
