"""Calls functions in fresh processes.

Unlike multiprocessing, this needs no `__main__` guard and takes lambdas. Unlike loky's pool, which fails every pending call
when one worker dies, it runs each call alone, with a log of its own, and stops it with a signal that lets it save.
"""

import dataclasses
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
import time
import traceback
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import cloudpickle
import gymnasium as gym
import psutil
from gymnasium.envs.registration import load_env_creator

from sb3_ramu.common.utils.validation import InputError

Result = TypeVar("Result")
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
_START = """import importlib, sys
sys.path[:] = {paths!r}
if __name__ == "__main__":  # not in the processes that a SubprocVecEnv spawns
    importlib.import_module({module!r}).serve()
"""


class WorkerError(RuntimeError):
    """A worker process ended without a result."""


class Workers:
    """`call` may be used from several threads. Leaving the context sends SIGTERM to what still runs, and waits."""

    def __init__(self) -> None:
        self._processes: list[subprocess.Popen[bytes]] = []
        self._lock = threading.Lock()
        self._closed = False

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._closed = True
        for process in self._processes:
            process.terminate()
        for process in self._processes:
            process.wait()

    def call(self, function: Callable[[], Result], log: Path | None = None) -> Result:
        """The result of `function()` from a one-thread process, whose output goes to `log` if that is given."""
        with tempfile.TemporaryDirectory() as folder, open(log or os.devnull, "ab") as log_file:
            Path(folder, "call").write_bytes(cloudpickle.dumps((_own_registrations(), function)))
            output = log_file if log else None
            # Run as a file in its own folder, the worker has the working folder on its path only where this process has.
            paths = [path or os.getcwd() for path in sys.path]
            Path(folder, "worker.py").write_text(
                _START.format(paths=paths, module=__name__), "utf-8"
            )
            command = [
                sys.executable,
                "-u",
                str(Path(folder, "worker.py")),
                folder,
                str(os.getpid()),
            ]
            environment = os.environ | _ONE_THREAD
            with self._lock:
                if self._closed:
                    raise WorkerError("Stopped before it began.")
                process = subprocess.Popen(
                    command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, env=environment
                )
                self._processes.append(process)
            with process:
                process.wait()
            if not Path(folder, "result").exists():
                raise WorkerError(
                    f"The worker process ended with status {process.returncode} and no result."
                )
            failed, outcome = pickle.loads(Path(folder, "result").read_bytes())
        if failed:
            raise outcome
        return outcome


def _own_registrations() -> dict[str, bytes]:
    """Environments that the user's script registered, which a fresh process would not know."""
    specs = {}
    for name, spec in gym.registry.items():
        if (
            not str(spec.entry_point).startswith(("gymnasium.", "sb3_ramu."))
            and spec.namespace != "dm_control"
        ):
            try:
                if isinstance(spec.entry_point, str) and spec.entry_point.startswith("__main__:"):
                    creator: Any = load_env_creator(spec.entry_point)
                    spec = dataclasses.replace(spec, entry_point=creator)
                specs[name] = cloudpickle.dumps(spec)
            # Only matters if it is the one in use, and then the worker says that it is unknown.
            except Exception:
                continue
    return specs


def serve() -> None:
    """The worker's side of `Workers.call`."""
    folder = Path(sys.argv[1])
    threading.Thread(
        target=_stop_with_parent, args=(psutil.Process(int(sys.argv[2])),), daemon=True
    ).start()
    outcome: tuple[bool, Any]
    try:
        registrations, function = pickle.loads((folder / "call").read_bytes())
        # Importing its module may register one again.
        warnings.filterwarnings("ignore", ".*Overriding environment")
        for name, spec in registrations.items():
            if name not in gym.registry:
                with suppress(Exception):
                    gym.registry[name] = pickle.loads(spec)
        outcome = (False, function())
    except KeyboardInterrupt:
        return
    except Exception as error:
        if not isinstance(error, InputError):
            traceback.print_exc()
        outcome = (True, error)
    (folder / "result").write_bytes(cloudpickle.dumps(outcome))


def _stop_with_parent(parent: psutil.Process) -> None:
    # Polled: on Windows, a thread that is blocked reading a pipe stalls the loading of libraries such as NumPy's.
    with suppress(psutil.NoSuchProcess):
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.5)
    os.kill(os.getpid(), signal.SIGTERM)
