"""Reads result tables from files and folders into one table of episodes."""

import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from sb3_ramu.common.utils.files import PathLike, existing_path
from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.evaluation.presenting.summary import OTHERS, POINT, POLICY
from sb3_ramu.evaluation.presenting.tables import (
    CURVE,
    EPISODES,
    MEANS,
    Row,
    read_curves,
    read_episodes,
)
from sb3_ramu.evaluation.traces import read_traces

UNNAMED = "policy"
Spellings = dict[tuple[str, str], str]  # by column and name


def load_results(
    paths: Sequence[PathLike],
) -> tuple[pd.DataFrame, pd.DataFrame, list[dict[str, Any]]]:
    """The episodes, the learning curves and the sweeps' details in these files and folders."""
    tables = {file: read_episodes(file) for file in result_files(paths)}
    spellings = _spellings([row for table in tables.values() for row in table])
    methods = _methods_by_file(tables)
    rows = []
    details = []
    for file, table in tables.items():
        named = {"method": methods[file]} if file in methods else {}
        rows += [_with_whole_parameter(_respelt(row | named, spellings)) for row in table]
        details += [_respelt(entry | named, spellings) for entry in read_traces(file)]
    episodes = pd.DataFrame(rows)
    _check_not_repeated(episodes)
    curves = _curves_beside(list(tables), spellings)
    return episodes, curves.merge(episodes[POLICY].drop_duplicates()), details


def _methods_by_file(tables: dict[Path, list[Row]]) -> dict[Path, str]:
    """Tables that were given no method, and would collide, go by the names of their files."""
    unnamed = [
        file for file, table in tables.items() if {row["method"] for row in table} == {UNNAMED}
    ]
    places = Counter[tuple[Any, ...]]()
    for file in unnamed:
        places.update({tuple(row[key] for key in (*POINT, "others")) for row in tables[file]})
    if max(places.values(), default=0) < 2:
        return {}
    stems_differ = len({file.stem for file in unnamed}) == len(unnamed)
    return {
        file: file.stem if stems_differ else f"{file.parent.name}/{file.stem}" for file in unnamed
    }


def _check_not_repeated(episodes: pd.DataFrame) -> None:
    repeated = episodes[episodes.duplicated([*POINT, "constraint", "episode"])]
    if len(repeated):
        row = repeated.iloc[0]
        raise InputError(
            f"{row.task} {row.method} seed {row.seed:.0f} appears twice at {row.parameter}={row.value:g}. Give each "
            "policy its own method or seed, as in to_csv(path, method=...) or evaluate --method, or leave one file out."
        )


def _curves_beside(files: list[Path], spellings: Spellings) -> pd.DataFrame:
    curve_files = dict.fromkeys(file.with_name(CURVE) for file in files)
    rows = [
        _respelt(row, spellings)
        for file in curve_files
        if file.exists()
        for row in read_curves(file)
    ]
    return pd.DataFrame(
        rows, columns=[*POLICY, "timesteps", "reward", "constraint", "cost"]
    ).astype({"cost": float})


def result_files(paths: Sequence[PathLike]) -> list[Path]:
    return list(
        dict.fromkeys(
            file.resolve() for path in paths for file in _result_files(existing_path(path))
        )
    )


def _spellings(rows: list[dict[str, Any]]) -> Spellings:
    """Names that differ only in case or spacing are one, unless that would give a policy twice."""
    policies = dict.fromkeys((row["task"], row["method"], row["seed"]) for row in rows)
    counts = Counter((_folded(task), _folded(method), seed) for task, method, seed in policies)
    spellings = {}
    for index, column in enumerate(("task", "method")):
        apart = {policy[index] for policy, count in counts.items() if count > 1}
        firsts: dict[str, str] = {}
        for name in dict.fromkeys(policy[index] for policy in policies):
            tidy = " ".join(name.split())
            first = name if _folded(name) in apart else firsts.setdefault(_folded(name), tidy)
            if first not in (name, tidy):
                warnings.warn(
                    f"The {column} {name!r} is taken to be {first!r}. If they differ, rename one.",
                    stacklevel=2,
                )
            spellings[column, name] = first
    return spellings


def _folded(name: str) -> str:
    return " ".join(name.split()).casefold()


def _respelt(row: Row, spellings: Spellings) -> Row:
    respelt = dict(row)
    for column in ("task", "method"):
        as_in_a_table = row[column].replace("\r", "\n").strip()
        respelt[column] = spellings.get((column, as_in_a_table), row[column])
    return respelt


def _with_whole_parameter(row: dict[str, Any]) -> dict[str, Any]:
    """A sweep of several parameters is one of the first for each setting of the others, named as in "mass | g=9"."""
    if row["others"]:
        return row | {"parameter": f"{row['parameter']}{OTHERS}{row['others']}"}
    return row


def _result_files(path: Path) -> list[Path]:
    """A file itself. For a folder, the table that sums it up, or else those of the runs below it."""

    def search(folder: Path) -> list[Path]:
        for name in (EPISODES, MEANS):
            if (folder / name).exists():
                return [folder / name]
        below = [
            file for child in sorted(folder.iterdir()) if child.is_dir() for file in search(child)
        ]
        return sorted(folder.glob("episodes-*.csv")) + below

    files = [path] if path.is_file() else search(path)
    if not files:
        raise InputError(
            f"There is no {EPISODES} in or below {path}. Run `sb3-ramu evaluate` on a model first."
        )
    return files
