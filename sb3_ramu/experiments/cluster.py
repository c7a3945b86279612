"""Runs a grid's jobs on a Ray cluster. Files travel as messages, so no disk need be shared."""

import tempfile
import traceback
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import torch as th

from sb3_ramu.common.utils.files import write_bytes
from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.experiments.progress import PrintProgress
from sb3_ramu.experiments.runs import CHECKPOINT, LOG, MODEL, RECORD, Job, Outcomes, run_job

MAX_ATTEMPTS = 3  # for a job whose worker or node dies
Files = dict[str, bytes]


def run_on_ray(
    jobs: list[Job], root: Path, address: str, n_workers: int | None, checkpoint_seconds: float
) -> Outcomes:
    """Checkpoints come back as they are made, so a job whose worker dies resumes on another."""
    try:
        import ray
        from ray.util.queue import Queue
    except ImportError:
        raise InputError(
            "--ray-address needs the ray extra. In the project's folder, run: pip install '.[ray]'"
        ) from None
    if not jobs:
        return
    try:
        ray.init(address=address, log_to_driver=False)
    except ConnectionError as error:
        raise InputError(
            f"No Ray cluster answers at {address}. Use the address that `ray start` printed, or from a machine "
            f"outside the cluster ray://HOST:10001. ({error})"
        ) from None

    try:
        # Ray would retry with the files that the job began with; the retry here sends the newest checkpoint.
        remote = ray.remote(num_cpus=1, max_retries=0, max_calls=1)(_work)
        mailbox = Queue(actor_options={"num_cpus": 0, "max_restarts": -1, "max_task_retries": -1})
        waiting = [(job, 1) for job in jobs]
        running: dict[Any, tuple[Job, int]] = {}
        while waiting or running:
            # One more lets a cluster grow.
            slots = n_workers or max(int(ray.cluster_resources().get("CPU", 1)), 1) + 1
            while waiting and len(running) < slots:
                job, attempt = waiting.pop(0)
                files = _read(root / job.folder, (MODEL, CHECKPOINT, RECORD, LOG))
                running[remote.remote(job, files, mailbox, checkpoint_seconds)] = (job, attempt)
            ended, _ = ray.wait(list(running), timeout=0.5)
            while not mailbox.empty():
                _store(root, *mailbox.get())
            for reference in ended:
                job, attempt = running.pop(reference)
                try:
                    files, failure = ray.get(reference)
                except ray.exceptions.RayError as death:
                    if attempt < MAX_ATTEMPTS:
                        print(
                            f"The worker of {job} died. Resuming from its last checkpoint.",
                            flush=True,
                        )
                        waiting.insert(0, (job, attempt + 1))
                    else:
                        yield job, death
                    continue
                _store(root, job, files)
                yield job, None if failure is None else RuntimeError(failure)
    finally:
        ray.shutdown()


def _read(folder: Path, names: tuple[str, ...]) -> Files:
    return {name: (folder / name).read_bytes() for name in names if (folder / name).exists()}


def _store(root: Path, job: Job, files: Files) -> None:
    # That file marks the job as done.
    for name in sorted(files, key=lambda name: name == job.episodes_file):
        write_bytes(root / job.folder / name, files[name])
    if MODEL in files:
        (root / job.folder / CHECKPOINT).unlink(missing_ok=True)


def _work(
    job: Job, files: Files, mailbox: Any, checkpoint_seconds: float
) -> tuple[Files, str | None]:
    """On a worker: run the job in a scratch folder, and return what it left there, with its error if it failed."""
    th.set_num_threads(1)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        failure = None

        def send_checkpoint(_: Path) -> None:
            mailbox.put((job, _read(folder, (CHECKPOINT, RECORD, LOG))))

        for name, content in files.items():
            (folder / name).write_bytes(content)
        with (
            open(folder / LOG, "a", buffering=1) as log,
            redirect_stdout(log),
            redirect_stderr(log),
        ):
            try:
                run_job(job, folder, checkpoint_seconds, send_checkpoint, [PrintProgress()])
            except Exception as error:
                traceback.print_exc()
                failure = f"{type(error).__name__}: {error}"
        return _read(folder, tuple(path.name for path in folder.iterdir())), failure
