"""The tables about `preset="auto"` and logs, from the files in suite/."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tables import Table, means_in, nominal

from sb3_ramu.experiments.grid_file import read_grid

SUITE = Path(__file__).parent / "suite"
PLANTS = {
    "pendulum": "gravity",
    "oven": "heater's gain",
    "reservoir": "outlet",
    "scooter": "mass",
    "ferry": "fuel use",
    "motor": "inertia",
    "cartpole-swingup": "pole's length",
}
VELOCITY_GRID = Path(__file__).parents[1] / "benchmarks" / "grids" / "velocity.yml"
# The reward / cost that OmniSafe publishes for SAC-Lagrangian after a million steps.
VELOCITY = {
    "Hopper": "963 / 20.2",
    "HalfCheetah": "2,834 / 0.0",
    "Walker2d": "2,676 / 30.7",
    "Swimmer": "11 / 22.7",
    "Ant": "1,897 / 5.7",
}


def _means(name: str) -> pd.DataFrame:
    rows = means_in(SUITE / f"{name}.csv")
    return rows.assign(task=rows.task.str.removeprefix("rwrl/"), share=rows.cost / rows.budget)


def _lines(name: str) -> list[dict[str, Any]]:
    return [json.loads(line) for line in (SUITE / f"{name}.jsonl").read_text("utf-8").splitlines()]


def _number(value: float) -> str:
    return f"{value / 1000:.0f}k" if abs(value) >= 1e4 else f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _numbers(values: Any) -> str:
    return ", ".join(map(_number, values))


def _shares(values: Any) -> str:
    return ", ".join(f"{value:.2f}" for value in values)


def _safe(rows: pd.DataFrame) -> str:
    return f"{(rows.share <= 1).sum()} of {len(rows)}"


def plants() -> Table:
    rows, lines = _means("plants"), [["plant", "swept", "reward", "cost / budget", "safe", "reward at ε = 0", "safe at ε = 0"]]
    robust, plain = (rows[rows.method == method] for method in ("auto", "auto-nominal"))
    for name, swept in PLANTS.items():
        own, other = robust[robust.task == name], plain[plain.task == name]
        figures = [_numbers(nominal(own).reward), _shares(nominal(own).share), _safe(own)]
        lines.append([name, swept, *figures, _numbers(nominal(other).reward), _safe(other)])
    return [*lines, ["all", "", "", "", _safe(robust), "", _safe(plain)]]


def references() -> Table:
    rows = _means("plants")
    lines = [["plant", "untrained", "nominal controller", "`auto` at ε = 0", "robust controller", "`auto`"]]
    for line in _lines("references"):
        own = nominal(rows[rows.task == line["plant"]]).groupby("method").reward.mean()
        rewards = (line["untrained"], line["tuned"][0], own["auto-nominal"], line["robust"][0], own["auto"])
        lines.append([line["plant"], *map(_number, rewards)])
    return lines


def velocity() -> Table:
    rows, lines = _means("velocity"), [["task", "steps", "reward", "cost", "safe", "SAC-Lagrangian: reward / cost"]]
    steps = {job.task: f"{int(job.settings['n_timesteps']):,}" for job in read_grid(VELOCITY_GRID)}
    for name, peer in VELOCITY.items():
        own = rows[rows.task == name]
        lines.append([name, steps[name], _numbers(nominal(own).reward), _numbers(nominal(own).cost), _safe(own), peer])
    return lines


def scale() -> Table:
    lines = [["plant", "ε", "reward", "within budget up to"]]
    for (task, method), rows in _means("scale").groupby(["task", "method"]):
        seeds = [seed.sort_values("value") for _, seed in rows.groupby("seed")]
        reach = [seed.value[(seed.share <= 1).cummin()].max() for seed in seeds]
        cells = ", ".join("none" if np.isnan(value) else f"+{value - 1:.0%}" for value in reach)
        lines.append([task, method.split("=")[-1], _numbers(seed.reward.iloc[0] for seed in seeds), cells])
    return lines


def ablation() -> Table:
    whole = pd.concat([_means("plants"), _means("velocity")])
    lines = [["variant", "plant", "reward", "`auto`'s", "cost / budget", "safe", "`auto`'s"]]
    for (method, task), rows in _means("ablation").groupby(["method", "task"]):
        same = whole[(whole.task == task) & (whole.method == "auto") & whole.seed.isin(rows.seed)]
        rewards = [_numbers(nominal(part).reward) for part in (rows, same)]
        lines.append([method, task, *rewards, _shares(nominal(rows).share), _safe(rows), _safe(same)])
    return lines


def times() -> Table:
    rows, names = pd.DataFrame(_lines("times")), {"auto": "`auto`", "sb3": "SB3's SAC", "sbx": "SBX's SAC"}
    lines = [["task", "method", "steps", "seconds", "`auto`'s total as a share"]]
    for task, runs in rows.sort_values("seed").groupby("task"):
        totals = runs.groupby("method").seconds.sum()
        for method, name in names.items():
            own = runs[runs.method == method]
            seconds = ", ".join(f"{'' if run.passed else 'over '}{run.seconds:.0f}" for run in own.itertuples())
            steps = ", ".join(f"{count // 1000}k" for count in own.steps)
            lines.append([task, name, steps, seconds, f"{totals['auto'] / totals[method]:.2f}"])
    return lines


def _study(name: str) -> pd.DataFrame:
    return pd.DataFrame(line for line in _lines("logs") if line["study"] == name)


def _column(results: pd.Series, index: int) -> str:
    return _numbers(result[index] for result in results)


def warm() -> Table:
    lines = [["plant", "log's reward", "start", "final reward", "final cost", "cost paid in training"]]
    for plant, rows in _study("warm").groupby("plant"):
        for kind, log in (("scratch", _column(rows.log, 0)), ("warm", "")):
            lines.append([plant * bool(log), log, kind, *(_column(rows[kind], index) for index in range(3))])
    return lines


def alone() -> Table:
    kinds = {"log": "the log", "cloned": "cloned", "offline": "`learn_offline`"}
    lines = [["plant", *(f"{name}: {what}" for name in kinds.values() for what in ("reward", "cost"))]]
    for plant, rows in _study("alone").groupby("plant"):
        lines.append([plant, *(_column(rows[kind], index) for kind in kinds for index in (0, 1))])
    return lines


def estimated_scale() -> Table:
    rows = _study("scale")
    gains = [name for name in rows if name.startswith("gain")]
    cells = ([name.split()[1], *(_shares(found[index] for found in rows[name]) for index in (1, 0))] for name in gains)
    return [["real heater's gain", "scale of the element", "scale of the chamber"], *cells]


def trained_with_scale() -> Table:
    rows = _study("scale")
    return [["scale", "reward", "cost"], *([k, _column(rows[k], 0), _column(rows[k], 1)] for k in ("estimated", "zero"))]
