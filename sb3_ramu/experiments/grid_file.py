"""Expands a grid file into jobs: tasks × methods × varied settings × seeds."""

import math
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

from sb3_ramu.common.utils.files import PathLike, check_format_version, existing_path
from sb3_ramu.common.utils.validation import InputError, check_integer, check_names, check_number
from sb3_ramu.envs.tasks import find_task
from sb3_ramu.experiments.hyperparams import (
    HYPERPARAMS,
    apply_method,
    check_mapping,
    merge,
    named_methods,
    preset_path,
    preset_settings,
    read_yaml,
)
from sb3_ramu.experiments.runs import SETTING_NAMES, Job
from sb3_ramu.experiments.zoo_format import with_dicts
from sb3_ramu.plant.conditions import DEFAULT_POINTS, spaced_values
from sb3_ramu.plant.describing.making import resolve
from sb3_ramu.plant.describing.system import System

GRID_FORMAT = 1
MAX_JOBS = 10_000
SHIPPED_GRIDS = HYPERPARAMS / "grids"
_KEYS = ("format_version", "tasks", "methods", "seeds", "preset", "settings", "vary", "sweep")
_SWEEP_KEYS = (
    "parameter",
    "values",
    "range",
    "points",
    "nominal",
    "episodes",
    "deterministic",
    "cost_budget",
    "max_episode_cost",
    "min_episode_cost",
    "uncertainty",
)


def grid_path(name: PathLike) -> Path:
    """A file, or a shipped grid by its bare name."""
    shipped = {path.stem: path for path in SHIPPED_GRIDS.glob("*.yml")}
    if not Path(name).is_file() and str(name) == Path(name).stem:
        check_names("grid", [str(name)], shipped)
        return shipped[str(name)]
    return existing_path(name)


def read_grid(path: Path) -> list[Job]:
    grid = read_yaml(path)
    check_format_version(str(path), grid.get("format_version", 1), GRID_FORMAT)
    check_names(f"key in {path.name}:", grid, _KEYS)
    if "tasks" not in grid:
        raise InputError(f"{path} names no tasks. Add, for example, `tasks: [cartpole-swingup]`.")
    tasks = [
        _entry(task, "env", ("preset", "settings", "sweep"))
        for task in _as_list("tasks", grid["tasks"])
    ]
    methods = [
        _entry(method, "method", ("settings",))
        for method in _as_list("methods", grid.get("methods", "ramu"))
    ]
    if not isinstance(grid.get("seeds", [0]), list):
        raise InputError(f"seeds is a list, such as [0, 1, 2], not {grid['seeds']!r}.")
    seeds = [
        check_integer("A seed", seed, 0, 2**32 - 1)
        for seed in _as_list("seeds", grid.get("seeds", [0]))
    ]
    varied = {
        name: _as_list(f"vary: {name}", values) for name, values in _section(grid, "vary").items()
    }
    n_jobs = len(tasks) * len(methods) * len(seeds) * math.prod(map(len, varied.values()))
    if n_jobs > MAX_JOBS:
        raise InputError(
            f"{path} makes {n_jobs:,} jobs, and the limit is {MAX_JOBS:,}. Vary less, or split the grid."
        )

    jobs = []
    for task in tasks:
        resolve(task["env"])
        known = find_task(task["env"])
        env = known.env_id if known else task["env"]
        task_name = str(task.get("name", System(env).label))
        preset = preset_settings(
            preset_path(task.get("preset", grid.get("preset", "paper")), path.parent), env
        )
        preset.update(with_dicts(preset))
        options = _sweep_options(_section(grid, "sweep") | _section(task, "sweep"))
        common = (_section(grid, "settings"), _section(task, "settings"))
        for method in methods:
            for label, variation in _variations(method, varied):
                settings = apply_method(
                    method["method"], env, preset, common, (_section(method, "settings"), variation)
                )
                check_names("setting", settings, SETTING_NAMES)
                # A method without a constraint is still judged by the grid's budget.
                budget = None
                if settings.get("cost_budget") is None:
                    budget = merge(preset, *common).get("cost_budget")
                sweep = options if budget is None else {"cost_budget": budget} | options
                jobs += [Job(task_name, env, label, seed, settings, sweep) for seed in seeds]
    _check_distinct(jobs)
    # A grid stopped early has whole seeds.
    return sorted(jobs, key=lambda job: seeds.index(job.seed))


def _variations(
    method: dict[str, Any], varied: dict[str, list[Any]]
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each combination of the varied settings, with its name in results."""
    definitions = named_methods()
    check_names("method", [method["method"]], definitions)
    # What defines a method is not varied for it: safe-rl stays plain while RAMU's scale is swept.
    free = {
        name: values for name, values in varied.items() if name not in definitions[method["method"]]
    }
    for choice in product(*free.values()):
        variation = dict(zip(free, choice, strict=True))
        changes = [f"{name}={str(value).replace(' ', '')}" for name, value in variation.items()]
        yield " ".join([str(method.get("name", method["method"])), *changes]), variation


def _as_list(name: str, value: Any) -> list[Any]:
    if value is None or value == []:
        raise InputError(f"{name} is empty. List at least one.")
    return value if isinstance(value, list) else [value]


def _section(parent: dict[str, Any], name: str) -> dict[str, Any]:
    return {} if parent.get(name) is None else with_dicts(check_mapping(name, parent[name]))


def _entry(value: Any, key: str, other_keys: tuple[str, ...]) -> dict[str, Any]:
    """A task or method, given by name alone or as a mapping."""
    entry = value if isinstance(value, dict) else {key: value}
    check_names("key", entry, (key, "name", *other_keys))
    if not isinstance(entry.get(key), str):
        raise InputError(f"The entry {value!r} needs `{key}:` with a name.")
    return entry


def _sweep_options(section: dict[str, Any]) -> dict[str, Any]:
    check_names("key under sweep:", section, _SWEEP_KEYS)
    options = {
        name: value
        for name, value in section.items()
        if name not in ("range", "points", "episodes")
    }
    episodes = section.get("episodes", 10)
    if episodes == "auto":
        options["n_eval_episodes"] = None
    else:
        options["n_eval_episodes"] = check_integer("episodes", episodes, 1, 1_000_000)
    if not isinstance(options.get("deterministic", False), bool):
        raise InputError(f"deterministic is true or false, not {options['deterministic']!r}.")
    if "range" in section or "points" in section:
        ends = section.get("range")
        if "values" in section or not isinstance(ends, list) or len(ends) != 2:
            raise InputError(
                "Under sweep, give either `values: [...]`, or `range: [low, high]` with `points`."
            )
        low, high = (check_number("An end of range", end) for end in ends)
        options["values"] = spaced_values(low, high, section.get("points", DEFAULT_POINTS))
    return options


def _check_distinct(jobs: list[Job]) -> None:
    seen = set()
    for job in jobs:
        if str(job) in seen:
            raise InputError(
                f"The grid has {job} twice. Remove the repeat, or give one of the entries its own `name`."
            )
        seen.add(str(job))
