"""The file beside a table of episodes: the steps of a few episodes, and what else a sweep found."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sb3_ramu.common.migrations import upgraded_sweep_details
from sb3_ramu.common.utils.files import PathLike, check_format_version, read_text, write_bytes
from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.plant.describing.labels import Labels
from sb3_ramu.plant.runner import Episode

TRACE_FORMAT = 3
MOST_OBSERVATIONS = 8
MOST_ACTIONS = 4
MOST_STEPS = 20_000


class Trace(NamedTuple):
    """Each signal by name, with one value per step. `labels` may have `dt`, `limits` and `set_points`."""

    observations: dict[str, list[float]]
    actions: dict[str, list[float]]
    costs: dict[str, list[float]]
    labels: dict[str, Any] = {}  # noqa: RUF012

    @classmethod
    def of(cls, episode: Episode, labels: Labels, constraints: list[str]) -> "Trace":
        def by_name(names: list[str], steps: np.ndarray) -> dict[str, list[float]]:
            return dict(zip(names, steps[:MOST_STEPS].T.astype(float).tolist(), strict=False))

        return cls(
            observations=by_name(labels.observations[:MOST_OBSERVATIONS], episode.observations[1:]),
            actions=by_name(labels.actions[:MOST_ACTIONS], episode.actions),
            costs=by_name(constraints, episode.costs),
            labels={"dt": labels.dt, "limits": labels.limits, "set_points": labels.set_points},
        )


def traces_path(table: PathLike) -> Path:
    """The file beside a table of episodes."""
    return Path(table).with_suffix(".traces.json")


def write_traces(table: PathLike, entries: list[dict[str, Any]]) -> None:
    """Each entry has a task, a method, a seed, `episodes`: a Trace for each title, and from format 2 on, `sweep`."""

    def rounded(episodes: Any) -> Any:
        return json.loads(
            json.dumps(episodes), parse_float=lambda number: float(f"{float(number):.7g}")
        )

    policies = [entry | {"episodes": rounded(entry["episodes"])} for entry in entries]
    text = json.dumps(
        {"format_version": TRACE_FORMAT, "policies": policies}, separators=(",", ":"), default=float
    )
    write_bytes(traces_path(table), text.encode())


def _details_of(entry: dict[str, Any], format_version: int) -> dict[str, Any]:
    details = {name: entry[name] for name in ("task", "method", "seed")}
    sweep = entry.get("sweep")
    details["sweep"] = sweep and upgraded_sweep_details(sweep, format_version)
    details["episodes"] = {
        title: Trace(*map(dict, parts)) for title, parts in entry["episodes"].items()
    }
    return details


def read_traces(table: PathLike) -> list[dict[str, Any]]:
    path = traces_path(table)
    if not path.exists():
        return []
    try:
        saved = json.loads(read_text(path))
        check_format_version(str(path), saved["format_version"], TRACE_FORMAT)
        return [_details_of(entry, saved["format_version"]) for entry in saved["policies"]]
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(
            f"{path} is damaged. Remove it, and the report leaves out its time plots."
        ) from None
