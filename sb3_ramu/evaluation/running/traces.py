"""What happened at each step of an episode, for the report's time plots."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sb3_ramu.utils.files import PathLike, check_format_version, read_text, write_bytes
from sb3_ramu.utils.validation import InputError

TRACE_FORMAT = 1
MOST_STEPS, MOST_OBSERVATIONS, MOST_ACTIONS = 20_000, 8, 4

Step = tuple[np.ndarray, Any, list[float]]  # the observation after it, the action, the costs


class Trace(NamedTuple):
    """Each signal by name, with one value per step."""

    observations: dict[str, list[float]]
    actions: dict[str, list[float]]
    costs: dict[str, list[float]]

    @classmethod
    def of(cls, steps: list[Step], observations: list[str], actions: list[str], costs: list[str]) -> "Trace":
        tables = (np.array([np.ravel(row) for row in rows], float) for rows in zip(*steps, strict=True))
        names = (observations[:MOST_OBSERVATIONS], actions[:MOST_ACTIONS], costs)
        return cls(*(dict(zip(named, table.T.tolist(), strict=False)) for named, table in zip(names, tables, strict=True)))


def traces_path(table: PathLike) -> Path:
    """The file beside a table of episodes."""
    return Path(table).with_suffix(".traces.json")


def write_traces(table: PathLike, entries: list[dict[str, Any]]) -> None:
    """Each entry has a task, a method, a seed, and `episodes`: a Trace for each title."""
    text = json.dumps({"format_version": TRACE_FORMAT, "policies": entries})
    rounded = json.loads(text, parse_float=lambda number: float(f"{float(number):.7g}"))
    write_bytes(traces_path(table), json.dumps(rounded, separators=(",", ":")).encode())


def read_traces(table: PathLike) -> list[dict[str, Any]]:
    if not (path := traces_path(table)).exists():
        return []
    try:
        saved = json.loads(read_text(path))
        check_format_version(str(path), saved["format_version"], TRACE_FORMAT)
        return [
            {name: entry[name] for name in ("task", "method", "seed")}
            | {"episodes": {title: Trace(*map(dict, parts)) for title, parts in entry["episodes"].items()}}
            for entry in saved["policies"]
        ]
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is damaged. Remove it, and the report leaves out its time plots.") from None
