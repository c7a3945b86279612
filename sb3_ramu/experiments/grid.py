"""Runs a grid's jobs, locally or on Ray, and gathers their results."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from sb3_ramu.common.utils.machine import available_cores
from sb3_ramu.common.utils.processes import Workers
from sb3_ramu.common.utils.text import align
from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.evaluation.presenting.tables import (
    CURVE,
    EPISODES,
    read_curves,
    read_episodes,
    write_table,
)
from sb3_ramu.evaluation.traces import read_traces, write_traces
from sb3_ramu.experiments.progress import PrintProgress
from sb3_ramu.experiments.runs import LOG, Job, Outcomes, check_job, run_job, status


def check_jobs(jobs: list[Job]) -> None:
    # Seeds need no check of their own.
    for job in {(job.task, job.method): job for job in jobs}.values():
        try:
            check_job(job)
        except InputError as error:
            raise InputError(f"{job.task} {job.method}: {error}") from error


def list_jobs(jobs: list[Job], root: Path) -> str:
    lines = [["task", "method", "seed", "steps", "status"]]
    lines += [
        [
            job.task,
            job.method,
            str(job.seed),
            f"{int(job.settings['n_timesteps']):,}",
            status(job, root),
        ]
        for job in jobs
    ]
    return f"{align(lines)}\n{len(jobs)} jobs"


def run_grid(
    jobs: list[Job],
    root: Path,
    n_workers: int | None = None,
    ray_address: str | None = None,
    checkpoint_seconds: float = 300.0,
) -> list[Job]:
    """Run what is not done, write `episodes.csv` and `curves.csv` in `root`, and return the jobs that failed."""
    with _locked(root):
        to_do = [job for job in jobs if status(job, root) != "done"]
        print(
            f"{len(jobs)} jobs, {len(jobs) - len(to_do)} already done. Results go to {root}",
            flush=True,
        )
        if ray_address is None:
            outcomes = _run_locally(to_do, root, n_workers or available_cores(), checkpoint_seconds)
        else:
            from sb3_ramu.experiments.cluster import run_on_ray

            outcomes = run_on_ray(to_do, root, ray_address, n_workers, checkpoint_seconds)
        failed = []
        try:
            for count, (job, error) in enumerate(outcomes, start=1):
                if error is None:
                    print(f"[{count}/{len(to_do)}] done: {job}", flush=True)
                else:
                    failed.append(job)
                    reason = f"{type(error).__name__}: {' '.join(str(error).split())[-300:]}"
                    print(
                        f"[{count}/{len(to_do)}] FAILED: {job}: {reason} (see {root / job.folder / LOG})",
                        flush=True,
                    )
        finally:
            outcomes.close()
            gather(jobs, root)
        return failed


def _run_locally(
    jobs: list[Job], root: Path, n_workers: int, checkpoint_seconds: float
) -> Outcomes:
    def run(job: Job) -> None:
        folder = root / job.folder
        folder.mkdir(parents=True, exist_ok=True)
        workers.call(
            partial(run_job, job, folder, checkpoint_seconds, callbacks=[PrintProgress()]),
            log=folder / LOG,
        )

    with ThreadPoolExecutor(n_workers) as pool, Workers() as workers:
        futures = {pool.submit(run, job): job for job in jobs}
        try:
            for future in as_completed(futures):
                yield futures[future], future.exception()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


def gather(jobs: list[Job], root: Path) -> None:
    """Join the finished jobs' tables. Results of settings that have left the grid stay in their folders only."""
    done = [job for job in jobs if status(job, root) == "done"]
    curves = [root / job.folder / CURVE for job in done]
    tables = {
        EPISODES: [
            row for job in done for row in read_episodes(root / job.folder / job.episodes_file)
        ],
        CURVE: [row for path in curves if path.exists() for row in read_curves(path)],
    }
    for name, rows in tables.items():
        if rows:
            write_table(root / name, rows)
        else:
            (root / name).unlink(missing_ok=True)
    first_of_each = list({(job.task, job.method): job for job in reversed(done)}.values())
    entries = [
        (job, entry) for job in done for entry in read_traces(root / job.folder / job.episodes_file)
    ]
    traces = [entry if job in first_of_each else entry | {"episodes": {}} for job, entry in entries]
    if traces:
        write_traces(root / EPISODES, traces)


@contextmanager
def _locked(root: Path) -> Iterator[None]:
    from filelock import FileLock, Timeout

    root.mkdir(parents=True, exist_ok=True)
    lock = FileLock(root / ".lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(
            f"Another grid is running in {root}. Wait for it, or choose another --out."
        ) from None
    try:
        yield
    finally:
        lock.release()
