"""Finds an env an instance of its FMU. One that allows only one per process gets a process for each further one."""

import os
import pickle
import subprocess
import sys
import weakref
from contextlib import suppress
from functools import partial
from typing import Any

from sb3_ramu.envs.fmu.instance import FmuError, Instance
from sb3_ramu.envs.fmu.model import FmuModel

_HOLDERS: "weakref.WeakSet[Lease]" = weakref.WeakSet()
# The FMU may print, so replies get the pipe to themselves before anything is loaded.
_START = """import os, sys
replies = os.fdopen(os.dup(1), "wb")
os.dup2(2, 1)
sys.path[:] = {paths!r}
from sb3_ramu.envs.fmu.hosting import serve
serve(sys.stdin.buffer, replies)
"""


class Lease:
    """One env's hold on an instance. Between its episodes, another env may take over that of a once-per-process FMU."""

    def __init__(self, model: FmuModel) -> None:
        self._model = model
        self._process = os.getpid()
        self.instance: Any = None
        self.is_idle = True

    def acquire(self) -> Instance:
        if self.instance is None:
            if self._model.is_once_per_process:
                self.instance = self._scarce()
            else:
                self.instance = Instance(self._model)
        self.is_idle = False
        return self.instance

    def _scarce(self) -> Any:
        guid = self._model.description.guid
        self._process = os.getpid()
        holders = [
            one
            for one in _HOLDERS
            if one.instance and (one._process, one._model.description.guid) == (self._process, guid)
        ]
        _HOLDERS.add(self)
        for other in holders:
            if other.is_idle and other._model.path == self._model.path:
                instance = other.instance
                other.instance = None
                return instance
        if any(isinstance(one.instance, Instance) for one in holders):
            return _Remote(self._model)
        return Instance(self._model)

    def close(self) -> None:
        if self.instance is not None:
            self.instance.close()
        self.instance = None

    def __reduce__(self) -> Any:
        return Lease, (self._model,)


class _Remote:
    """An `Instance` in a process of its own, which ends when this is closed or dropped."""

    def __init__(self, model: FmuModel) -> None:
        command = [
            sys.executable,
            "-c",
            _START.format(paths=[path or os.getcwd() for path in sys.path]),
        ]
        # In a session of its own, Ctrl-C does not end it before a checkpoint is saved.
        self._process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True
        )
        self.close = weakref.finalize(self, _stop, self._process, os.getpid())
        self._name = model.name
        self._call("open", model.path)

    def __getattr__(self, name: str) -> Any:
        return partial(self._call, name)

    def _call(self, *request: Any) -> Any:
        pipes: Any = self._process
        try:
            pickle.dump(request, pipes.stdin)
            pipes.stdin.flush()
            has_failed, reply = pickle.load(pipes.stdout)
        except (EOFError, OSError):
            raise FmuError(
                f"{self._name} crashed the process that ran it. Check the model, and make the env again."
            ) from None
        if has_failed:
            raise reply
        return reply


def _stop(process: "subprocess.Popen[bytes]", owner: int) -> None:
    if os.getpid() == owner:
        process.communicate(pickle.dumps(None))


def serve(requests: Any, replies: Any) -> None:
    """The other side of `_Remote`."""
    instance = None
    with suppress(EOFError):
        while request := pickle.load(requests):
            try:
                if instance is None:
                    instance = Instance(FmuModel(request[1]))
                    outcome = (False, None)
                else:
                    outcome = False, getattr(instance, request[0])(*request[1:])
            except Exception as error:
                outcome = True, error  # type: ignore[assignment]
            pickle.dump(outcome, replies)
            replies.flush()
