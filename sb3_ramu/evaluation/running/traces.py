"""The file beside a table of episodes: the steps of a few episodes, and what else a sweep found."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sb3_ramu.envs.labels import Labels
from sb3_ramu.utils.files import PathLike, check_format_version, read_text, write_bytes
from sb3_ramu.utils.validation import InputError

TRACE_FORMAT = 2
MOST_OBSERVATIONS, MOST_ACTIONS = 8, 4


class Trace(NamedTuple):
    """Each signal by name, with one value per step. `labels` may have `dt`, `limits` and `set_points`."""

    observations: dict[str, list[float]]
    actions: dict[str, list[float]]
    costs: dict[str, list[float]]
    labels: dict[str, Any] = {}  # noqa: RUF012

    @classmethod
    def of(cls, history: list[np.ndarray], labels: Labels, costs: list[str]) -> "Trace":
        """`history` is one row's of `Instances.history`."""
        tables = (history[index].astype(float) for index in (0, 1, 3))
        names = (labels.observations[:MOST_OBSERVATIONS], labels.actions[:MOST_ACTIONS], costs)
        seen, taken, paid = (
            dict(zip(named, table.T.tolist(), strict=False)) for named, table in zip(names, tables, strict=True)
        )
        return cls(seen, taken, paid, {"dt": labels.dt, "limits": labels.limits, "set_points": labels.set_points})


def traces_path(table: PathLike) -> Path:
    """The file beside a table of episodes."""
    return Path(table).with_suffix(".traces.json")


def write_traces(table: PathLike, entries: list[dict[str, Any]]) -> None:
    """Each entry has a task, a method, a seed, `episodes`: a Trace for each title, and from format 2 on, `sweep`."""

    def rounded(episodes: Any) -> Any:
        return json.loads(json.dumps(episodes), parse_float=lambda number: float(f"{float(number):.7g}"))

    policies = [entry | {"episodes": rounded(entry["episodes"])} for entry in entries]
    text = json.dumps({"format_version": TRACE_FORMAT, "policies": policies}, separators=(",", ":"), default=float)
    write_bytes(traces_path(table), text.encode())


def read_traces(table: PathLike) -> list[dict[str, Any]]:
    if not (path := traces_path(table)).exists():
        return []
    try:
        saved = json.loads(read_text(path))
        check_format_version(str(path), saved["format_version"], TRACE_FORMAT)
        return [
            {name: entry[name] for name in ("task", "method", "seed")}
            | {"sweep": entry.get("sweep")}
            | {"episodes": {title: Trace(*map(dict, parts)) for title, parts in entry["episodes"].items()}}
            for entry in saved["policies"]
        ]
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is damaged. Remove it, and the report leaves out its time plots.") from None
