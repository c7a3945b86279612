"""The demo: RAMU and plain safe RL, side by side on cartpole swing-up, then swept over the pole's length."""

import re
import shutil
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from sb3_ramu.envs.tasks import TASKS
from sb3_ramu.evaluation.conditions import spaced_values
from sb3_ramu.evaluation.report import write_report
from sb3_ramu.evaluation.results import SweepResult
from sb3_ramu.evaluation.tables import CURVE, EPISODES, align
from sb3_ramu.experiments.grid import gather
from sb3_ramu.experiments.hyperparams import PRESETS, apply_method, preset_settings
from sb3_ramu.experiments.progress import PrintProgress
from sb3_ramu.experiments.runs import LOG, MODEL, Job, run_job
from sb3_ramu.utils.processes import Workers

TASK = TASKS["cartpole-swingup"]
METHODS = ("ramu", "safe-rl")


def run_demo(out: Path, seed: int = 0, steps: int | None = None, points: int = 11, episodes: int | None = None) -> None:
    preset = preset_settings(PRESETS["small"], TASK.env_id) | ({} if steps is None else {"n_timesteps": steps})
    sweep = {"values": spaced_values(0.75, 1.25, points), "n_eval_episodes": episodes}
    jobs = [Job(TASK.full_name, TASK.env_id, name, seed, apply_method(name, TASK.env_id, preset), sweep) for name in METHODS]
    out.mkdir(parents=True, exist_ok=True)
    print("Training RAMU and plain safe RL on cartpole swing-up with a pole of length 1, then testing other lengths.")
    with tempfile.TemporaryDirectory() as scratch:
        results = _run_with_progress(jobs, Path(scratch))
        gather(jobs, Path(scratch))
        for job in jobs:
            shutil.copyfile(scratch / job.folder / MODEL, out / f"{job.method}.zip")
        for name in (EPISODES, CURVE):
            if Path(scratch, name).exists():
                shutil.copyfile(Path(scratch, name), out / name)
    print(f"\n{_table(results)}\n\n{write_report([out / EPISODES], out)}\n")
    print(f"Plot:   {out / f'{TASK.full_name}-pole_length.png'}\nReport: {out / 'report.html'}")
    print(f"Models: {', '.join(str(out / f'{method}.zip') for method in METHODS)}")


def _run_with_progress(jobs: list[Job], root: Path) -> list[SweepResult]:
    columns = (TextColumn("{task.description:<18}"), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    with ThreadPoolExecutor(len(jobs)) as pool, Workers() as workers, Progress(*columns) as progress:
        futures, bars, lines_shown = [], [], [0] * len(jobs)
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
                    if step := re.match(r"step ([\d,]+) of", line):
                        progress.update(bars[index], completed=int(step[1].replace(",", "")))
                    else:
                        progress.console.out(f"{job.method}: {line}", highlight=False)
                lines_shown[index] = len(lines)
        return [future.result() for future in futures]


def _table(results: list[SweepResult]) -> str:
    lines = [["pole_length", *(f"{method} {column}" for method in METHODS for column in ("reward", "cost", "verdict"))]]
    for value in results[0].results:
        at_value = [result.results[value] for result in results]
        cells = [(f"{found.mean_reward:.0f}", f"{found.costs.mean():.0f}", found.verdict()) for found in at_value]
        lines.append([f"{value:.2f}", *(cell for triple in cells for cell in triple)])
    ranges = [f"{method}: {result.conclusion()}" for method, result in zip(METHODS, results, strict=True)]
    return "\n".join([align(lines), "The budget is 100. Verdicts are at 95% confidence.", *ranges])
