"""Tables of named arrays, as offline RL keeps them: a dict, a NumPy archive, an HDF5 file, a Minari dataset."""

import copy
import difflib
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sb3_ramu.common.data.spaces import parts_of
from sb3_ramu.common.utils.validation import InputError, check_names
from sb3_ramu.logs.headings import DEFAULT_NAMES, Headings, count_named, listed
from sb3_ramu.logs.request import FLAGS, Request
from sb3_ramu.logs.tables.frames import cells_of
from sb3_ramu.logs.tables.limits import check_unpacked
from sb3_ramu.logs.tables.table import HeldTable
from sb3_ramu.logs.tables.unpacking import explaining_damage


def read_arrays(name: str, arrays: Mapping[Any, Any], request: Request) -> HeldTable:
    """An entry may be a dict itself: of a Dict observation's parts, of named costs, or of anything, as D4RL's `infos`."""
    _check_for_mistyped_flags(name, [str(key) for key in arrays], request)
    columns: dict[str, np.ndarray] = {}
    for key, entry in arrays.items():
        order = _order_of(str(key), request)
        fields = getattr(getattr(entry, "dtype", None), "names", None)  # of an array of records
        if isinstance(entry, Mapping) and order:
            check_names(f"key of {key}:", order, entry)
            parts = [_as_cells(entry[part]) for part in order]
            if len(set(map(len, parts))) != 1:
                raise InputError(f"The entries of {key} must be {order}, and equally long.")
            columns[str(key)] = np.column_stack(parts)
        elif isinstance(entry, Mapping):
            columns |= {
                f"{key}/{part}": _as_cells(array)
                for part, array in entry.items()
                if not isinstance(array, Mapping)
            }
        elif fields:
            columns |= {
                part if part not in arrays else f"{key}/{part}": _as_cells(entry[part])
                for part in fields
            }
        else:
            columns[str(key)] = _as_cells(entry)
    return HeldTable(name, list(columns), list(columns.values()))


def _order_of(key: str, request: Request) -> list[str]:
    if key in DEFAULT_NAMES["costs"]:
        return list(request.budgets) if request.wants("costs") else []
    is_observed = key in DEFAULT_NAMES["observations"] + DEFAULT_NAMES["next_observations"]
    if is_observed and request.observation_space is not None:
        return list(parts_of(request.observation_space))
    return []


def _as_cells(entry: Any) -> np.ndarray:
    if isinstance(entry, pd.Series | pd.Index):
        return cells_of(pd.Series(entry))
    try:
        cells = np.atleast_1d(entry.detach().cpu() if hasattr(entry, "detach") else entry)
    except ValueError:  # uneven lists
        return np.fromiter(entry, object)
    cells = cells.astype(cells.dtype.newbyteorder("="), copy=False)
    if np.ma.isMaskedArray(cells):
        empty: Any = np.nan if cells.dtype.kind in "biuf" else None
        cells = np.where(np.ma.getmaskarray(cells), empty, cells.data)
    if cells.dtype.kind in "SU":
        if cells.dtype.kind == "S":
            cells = np.char.decode(cells, errors="replace").astype(object)
        else:
            cells = cells.astype(object)
    width = int(np.prod(cells.shape[1:]))
    return cells.reshape(len(cells), width) if width != 1 else cells.reshape(len(cells))


def _check_for_mistyped_flags(name: str, keys: list[str], request: Request) -> None:
    """Other keys are ignored, and these would not be missed."""
    known = {known for names in DEFAULT_NAMES.values() for known in names}
    known |= {given for names in request.columns.values() for given in listed(names)}
    headings = Headings(keys)
    for role in (*FLAGS, "next_observations", "episode"):
        if request.wants(role) and not headings.of_role(role, request):
            for key in difflib.get_close_matches(role, set(keys) - known, 1, 0.85):
                raise InputError(
                    f"{name} has the unknown key {key!r}. Did you mean {role!r}? If not, remove it."
                )


def read_npz(path: Path, request: Request) -> HeldTable:
    """Nothing is unpickled, so an array of objects is left out."""
    arrays = {}
    with (
        explaining_damage(path, ValueError, MemoryError),
        np.load(path, allow_pickle=False) as archive,
    ):
        for key in archive.files:
            try:
                arrays[key] = archive[key]
            except ValueError as error:
                if "pickle" not in str(error):
                    raise
                warnings.warn(
                    f"{path}: {key!r} holds Python objects, which are not read. Save it as numbers.",
                    stacklevel=2,
                )
    return read_arrays(str(path), arrays, request)


def read_hdf5(path: Path, request: Request) -> HeldTable:
    """D4RL's layout: a dataset for each role. Of the datasets in other groups, only those that are asked for are read."""
    import h5py

    named = [name.strip("/") for names in request.columns.values() for name in listed(names)]
    unpacked = 0

    def read(node: Any, key: str) -> Any:
        nonlocal unpacked
        if not isinstance(node, h5py.Dataset):
            is_wanted = _order_of(key, request) or key in DEFAULT_NAMES["observations"]
            return {
                part: read(node[part], key)
                for part in node
                if is_wanted and isinstance(node.get(part), h5py.Dataset)
            }
        if node.ndim > 1 and not node.dtype.names and not count_named([key], request):
            return np.zeros((0, 2))
        unpacked += node.nbytes
        check_unpacked(str(path), unpacked, path.stat().st_size)
        return _as_stored(node[()], node.attrs)

    with explaining_damage(path, KeyError), h5py.File(path) as file:
        root = file
        # All may lie in one group.
        while len(root) == 1 and not any(name in root for name in named):
            (only,) = root.values()
            if not isinstance(only, h5py.Group):
                break
            root = only
        keys = dict.fromkeys([*root, *(name for name in (*named, "infos/cost") if name in root)])
        # A link that is broken gives None.
        return read_arrays(
            str(path),
            {key: read(root[key], key) for key in keys if root.get(key) is not None},
            request,
        )


def _as_stored(values: Any, attributes: Mapping[str, Any]) -> Any:
    """Undoes the packing of the CF conventions, which netCDF files follow."""
    for name in {"_FillValue", "missing_value"} & set(attributes):
        values = np.ma.masked_where(np.isin(values, attributes[name]), values)
    if {"scale_factor", "add_offset"} & set(attributes):
        return values * np.float64(attributes.get("scale_factor", 1)) + attributes.get(
            "add_offset", 0
        )
    return values


def open_minari(name: str) -> Any:
    try:
        import minari
    except ImportError:
        raise InputError(
            "Minari needs the minari extra. In the project's folder, run: pip install '.[minari]'"
        ) from None
    check_names("local Minari dataset", [name], minari.list_local_datasets())
    return minari.load_dataset(name)


def read_minari(dataset: Any, request: Request) -> HeldTable:
    def each(function: Callable[..., Any], *trees: Any) -> Any:
        if isinstance(trees[0], Mapping):
            return {key: each(function, *(tree[key] for tree in trees)) for key in trees[0]}
        return function(*trees)

    episodes = []
    read_costs = copy.copy(request.read_costs) if "costs" in request.needed else None
    if read_costs is not None:
        read_costs.has_seen_cost = False
    for number, episode in enumerate(dataset.iterate_episodes()):
        count = len(episode.rewards)
        arrays = {
            name: getattr(episode, name)
            for name in ("actions", "rewards", "terminations", "truncations")
        }
        arrays |= {
            "observations": each(lambda x: x[:-1], episode.observations),
            "episode": np.full(count, number),
        }
        arrays |= {"next_observations": each(lambda x: x[1:], episode.observations)}
        if read_costs is not None:  # infos may start with that of the reset, so count from the end
            infos = [
                each(lambda x, back=back: x[back], episode.infos or {}) for back in range(-count, 0)
            ]
            arrays["costs"] = [read_costs(info, step) for step, info in enumerate(infos, start=1)]
        episodes.append(arrays)
    if not episodes:
        raise InputError("The Minari dataset has no episodes.")
    if read_costs is not None and not read_costs.has_seen_cost:
        warnings.warn(
            "The Minari dataset has no cost in any of its infos, so every step gets missing_cost, and every episode may look "
            "safe. Collect it with record_infos=True, or pass cost_function.",
            stacklevel=2,
        )
    return read_arrays(
        "The Minari dataset", each(lambda *parts: np.concatenate(parts), *episodes), request
    )
