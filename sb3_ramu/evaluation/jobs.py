"""Runs a sweep's jobs in this process and in others, shows their progress, and keeps what has finished."""

import io
import pickle
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

from stable_baselines3.common.base_class import BaseAlgorithm
from tqdm import tqdm

from sb3_ramu.common.utils.files import write_bytes
from sb3_ramu.common.utils.processes import Workers
from sb3_ramu.evaluation.trials import Outcome

Job = Callable[..., Outcome]  # takes the model, and may take a function to tell of its progress

WORKER_START_SECONDS = 4.0
QUIET_SECONDS = 2.0  # before a bar is shown
# HER's needs an env.
NO_BUFFER: dict[str, Any] = {
    "buffer_size": 1,
    "replay_buffer_class": None,
    "replay_buffer_kwargs": {},
}


class Jobs:
    """After Ctrl-C, `is_interrupted` is set and no more jobs are run."""

    def __init__(self, model: Any, n_workers: int, progress_bar: bool | None) -> None:
        self._model = model
        self._n_workers = n_workers
        self._progress_bar = progress_bar
        self.is_interrupted = False

    def run(self, jobs: Sequence[Job], label: str) -> list[Outcome | None]:
        """Every process takes the next free job. What a worker fails at, or cannot be sent, is run here."""
        outcomes: list[Outcome | None] = [None] * len(jobs)
        if self.is_interrupted or not jobs:
            return outcomes
        with tempfile.TemporaryDirectory() as name:
            try:
                self._share(jobs, outcomes, Path(name), label)
            except KeyboardInterrupt:
                self.is_interrupted = True
            return [
                outcome or _left_by_worker(Path(name), index)
                for index, outcome in enumerate(outcomes)
            ]

    def _share(
        self, jobs: Sequence[Job], outcomes: list[Outcome | None], folder: Path, label: str
    ) -> None:
        hidden = None if self._progress_bar is None else not self._progress_bar
        start = time.monotonic()
        pending: list[Future[None]] | None = None
        with ExitStack() as stack:
            delay = 0 if self._progress_bar else QUIET_SECONDS
            bar = stack.enter_context(
                tqdm(
                    desc=label,
                    total=len(jobs),
                    disable=hidden,
                    leave=False,
                    delay=delay,
                    miniters=0,
                )
            )
            pool = stack.enter_context(ThreadPoolExecutor(self._n_workers))
            workers = stack.enter_context(Workers())

            def progress(index: int, count: int) -> None:
                nonlocal pending
                if not bar.disable:
                    bar.set_postfix_str(f"episode {count}", refresh=False)
                    bar.update(
                        sum(1 for outcome in outcomes if outcome)
                        + len(list(folder.glob("*.done")))
                        - bar.n
                    )
                to_come = (time.monotonic() - start) / (index + 1) * (len(jobs) - index - 1)
                if pending is None and self._n_workers > 1 and to_come > WORKER_START_SECONDS:
                    pending = []
                    with suppress(Exception):  # a model that cannot be saved
                        work = partial(_run_elsewhere, jobs, _pack(self._model), folder)
                        pending = [
                            pool.submit(workers.call, work)
                            for _ in range(min(self._n_workers, len(jobs)) - 1)
                        ]

            for index, job in enumerate(jobs):
                if _claim(folder, index):
                    outcomes[index] = job(self._model, partial(progress, index))
            for index, job in enumerate(jobs):
                while outcomes[index] is None:
                    is_last_look = all(future.done() for future in pending or ())
                    outcomes[index] = _left_by_worker(folder, index) or (
                        job(self._model) if is_last_look else None
                    )
                    time.sleep(0.02 * (outcomes[index] is None))


def _claim(folder: Path, index: int) -> bool:
    try:
        (folder / str(index)).touch(exist_ok=False)
    except FileExistsError:
        return False
    return True


def _left_by_worker(folder: Path, index: int) -> Outcome | None:
    path = folder / f"{index}.done"
    return pickle.loads(path.read_bytes()) if path.exists() else None


def _pack(model: Any) -> Callable[[], Any]:
    """A function that gives another process the model, without its environment and buffer."""
    if not isinstance(model, BaseAlgorithm):
        return lambda: model
    file = io.BytesIO()
    model.save(file)
    return partial(type(model).load, file, device=model.device, custom_objects=dict(NO_BUFFER))


def _run_elsewhere(jobs: Sequence[Job], load: Callable[[], Any], folder: Path) -> None:
    model = load()
    for index, job in enumerate(jobs):
        if _claim(folder, index):
            write_bytes(folder / f"{index}.done", pickle.dumps(job(model)))
