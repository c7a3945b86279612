"""The demo: RAMU and plain safe RL, side by side on one plant, then swept over one of its parameters."""

import re
import shutil
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from sb3_ramu.common.utils.processes import Workers
from sb3_ramu.common.utils.text import align
from sb3_ramu.envs.tasks import TASKS
from sb3_ramu.evaluation.presenting.tables import CURVE, EPISODES
from sb3_ramu.evaluation.report import write_report
from sb3_ramu.evaluation.results import SweepResult
from sb3_ramu.evaluation.traces import traces_path
from sb3_ramu.experiments.grid import gather
from sb3_ramu.experiments.hyperparams import PRESETS, apply_method, preset_settings
from sb3_ramu.experiments.progress import PrintProgress
from sb3_ramu.experiments.runs import LOG, MODEL, Job, run_job
from sb3_ramu.plant.conditions import spaced_values
from sb3_ramu.plant.uncertainty.ranges import check_uncertainty, describe

METHODS = ("ramu", "safe-rl")


@dataclass(frozen=True)
class Plant:
    name: str
    env: str
    description: str
    parameter: str
    preset: str
    settings: dict[str, Any]
    uncertainty: dict[str, str] | None = None  # what "ramu" is told


CARTPOLE = TASKS["cartpole-swingup"]
PLANTS = {
    "cartpole": Plant(
        name=CARTPOLE.full_name,
        env=CARTPOLE.env_id,
        description="cartpole swing-up",
        parameter="pole_length",
        preset="small",
        settings={},
    ),
    "oven": Plant(
        name="oven",
        env="sb3_ramu.envs.oven:Oven",
        description="an oven that yields most just under its limit",
        parameter="heater_gain",
        preset="auto",
        settings={"cost_budget": 5, "n_timesteps": 30_000},
        uncertainty={"heater_gain": "(0.8, 1.2)"},
    ),
}


def run_demo(
    out: Path,
    seed: int = 0,
    steps: int | None = None,
    points: int = 11,
    episodes: int | None = None,
    plant: str = "cartpole",
) -> None:
    chosen = PLANTS[plant]
    settings = preset_settings(PRESETS[chosen.preset], chosen.env) | chosen.settings
    settings |= {} if steps is None else {"n_timesteps": steps}
    stated = check_uncertainty("uncertainty", chosen.uncertainty) or {}
    low, high = stated.get(chosen.parameter, (0.75, 1.25))
    sweep = {
        "parameter": chosen.parameter,
        "values": spaced_values(low, high, points),
        "n_eval_episodes": episodes,
    }
    by_method = {
        "ramu": settings | ({"uncertainty": chosen.uncertainty} if stated else {}),
        "safe-rl": settings,
    }
    jobs = [
        Job(
            chosen.name,
            chosen.env,
            name,
            seed,
            apply_method(name, chosen.env, by_method[name]),
            sweep,
        )
        for name in METHODS
    ]
    out.mkdir(parents=True, exist_ok=True)
    print(
        f"With preset={chosen.preset!r} on {chosen.description}: training RAMU for "
        f"{describe(stated) or f'{chosen.parameter}=1'}, and plain safe RL for {chosen.parameter}=1. Then testing both."
    )
    with tempfile.TemporaryDirectory() as scratch:
        results = _run_with_progress(jobs, Path(scratch))
        gather(jobs, Path(scratch))
        for job in jobs:
            shutil.copyfile(scratch / job.folder / MODEL, out / f"{job.method}.zip")
        for name in (EPISODES, CURVE, traces_path(EPISODES).name):
            if Path(scratch, name).exists():
                shutil.copyfile(Path(scratch, name), out / name)
    print(f"\n{_table(results, chosen)}\n\n{write_report([out / EPISODES], out)}\n")
    print(f"Plot:   {out / f'{chosen.name}-{chosen.parameter}.png'}\nReport: {out / 'report.html'}")
    print(f"Models: {', '.join(str(out / f'{method}.zip') for method in METHODS)}")


def _run_with_progress(jobs: list[Job], root: Path) -> list[SweepResult]:
    columns = (
        TextColumn("{task.description:<18}"),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
    )
    with (
        ThreadPoolExecutor(len(jobs)) as pool,
        Workers() as workers,
        Progress(*columns) as progress,
    ):
        futures = []
        bars = []
        lines_shown = [0] * len(jobs)
        for job in jobs:
            folder = root / job.folder
            folder.mkdir(parents=True)
            (folder / LOG).touch()
            run = partial(run_job, job, folder, callbacks=[PrintProgress()])
            futures.append(pool.submit(workers.call, run, folder / LOG))
            bars.append(progress.add_task(job.method, total=job.settings["n_timesteps"]))
        finished = False
        while not finished:
            time.sleep(0.5)
            finished = all(future.done() for future in futures)
            for index, job in enumerate(jobs):
                lines = (root / job.folder / LOG).read_text(errors="replace").split("\n")[:-1]
                for line in lines[lines_shown[index] :]:
                    step = re.match(r"step ([\d,]+) of", line)
                    if step:
                        progress.update(bars[index], completed=int(step[1].replace(",", "")))
                    else:
                        progress.console.out(f"{job.method}: {line}", highlight=False)
                lines_shown[index] = len(lines)
        return [future.result() for future in futures]


def _table(results: list[SweepResult], plant: Plant) -> str:
    lines = [
        [
            plant.parameter,
            *(
                f"{method} {column}"
                for method in METHODS
                for column in ("reward", "cost", "verdict")
            ),
        ]
    ]
    for value in results[0].results:
        at_value = [result.results[value] for result in results]
        cells = [
            (f"{point.mean_reward:.0f}", f"{point.costs.mean():.0f}", point.verdict())
            for point in at_value
        ]
        lines.append([f"{value:.2f}", *(cell for triple in cells for cell in triple)])
    ranges = [
        f"{method}: {result.statement}" for method, result in zip(METHODS, results, strict=True)
    ]
    return "\n".join([align(lines), *ranges])
