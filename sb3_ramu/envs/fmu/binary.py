"""Loads an FMU's native code, and ends each of its instances in the order that FMI prescribes."""

import ctypes
import os
import shutil
import tempfile
from collections import deque
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from sb3_ramu.envs.fmu import thread_keys
from sb3_ramu.envs.fmu.model import FmuModel, fmpy

FATAL = 4  # FMI's status, after which no function of the library may be called
# Such a library stays loaded, so the callbacks that it holds must stay too.
_ABANDONED: list[Any] = []
_INSTANTIATED: set[Path] = set()
_UNUSED_FOLDERS = ("sources/", "documentation/")


class Binary:
    """It unpacks a copy of its own, so that no two share global variables. `messages` are the last that the FMU logged."""

    def __init__(self, model: FmuModel) -> None:
        self._model = model
        self._folder: str | None = None
        self._fmu: Any = None
        self._proxy: Any = None
        self._thread_keys: list[int] = []  # that the present instance took
        self.is_running = False  # initialised, with no error since
        self.messages: deque[str] = deque(maxlen=5)

    def instantiate(self) -> Any:
        """A new instance in place of the last, as FMPy's object."""
        # Such code may set up its state only when it is loaded.
        self._free(unload=self._model.is_once_per_process)
        self.messages.clear()
        self._fmu = self._fmu or self._load()
        free_keys = thread_keys.next_free()
        self._fmu.instantiate(**self._logging)
        # The first instance may wake shared libraries, whose keys must stay.
        if self._model.path in _INSTANTIATED:
            self._thread_keys = thread_keys.taken_of(free_keys)
        _INSTANTIATED.add(self._model.path)
        return self._fmu

    def _load(self) -> Any:
        from fmpy.fmi2 import FMU2Slave
        from fmpy.fmi3 import FMU3Slave

        model = self._model
        working_folder = os.getcwd()
        if self._folder is None:
            self._folder = tempfile.mkdtemp(prefix="sb3-ramu-fmu-")
            fmpy.extract(
                str(model.path),
                self._folder,
                include=lambda name: not name.startswith(_UNUSED_FOLDERS),
            )
            log = partial(_keep_message, self.messages)
            if model.is_fmi3:
                self._logging = {"logMessage": log}
            else:
                self._logging = {"callbacks": self._callbacks(log, self._folder)}
        self._new_libraries = thread_keys.unloaded(self._folder)
        names = {
            "guid": model.description.guid,
            "modelIdentifier": model.description.coSimulation.modelIdentifier,
        }
        try:
            return (FMU3Slave if model.is_fmi3 else FMU2Slave)(**names, unzipDirectory=self._folder)
        finally:
            os.chdir(working_folder)  # FMPy leaves it changed if the binary does not load

    def _callbacks(self, log: Any, folder: str) -> Any:
        """FMI 2 logs as printf does. FMPy's library formats such calls for one callback in all, so each FMU gets a copy."""
        from fmpy import fmi2

        callbacks = fmi2.fmi2CallbackFunctions()
        callbacks.logger = fmi2.fmi2CallbackLoggerTYPE(log)
        callbacks.allocateMemory = fmi2.fmi2CallbackAllocateMemoryTYPE(fmpy.calloc)
        callbacks.freeMemory = fmi2.fmi2CallbackFreeMemoryTYPE(fmpy.free)
        # On a platform that FMPy has none for, messages keep their placeholders.
        with suppress(OSError):
            from fmpy.logging import logging

            self._proxy = ctypes.CDLL(
                shutil.copy(logging._name, f"{folder}/sb3-ramu-log{fmpy.sharedLibraryExtension}")
            )
            self._proxy.addLoggerProxy(ctypes.byref(callbacks))
        return callbacks

    def _free(self, unload: bool) -> None:
        if self.is_running:
            self.is_running = False
            try:
                self._fmu.terminate()
            except fmpy.fmi1.FMICallException as error:
                if error.status == FATAL:
                    self.abandon()
        if self._fmu is not None and self._fmu.component:
            getattr(self._fmu, "fmi3FreeInstance" if self._model.is_fmi3 else "fmi2FreeInstance")(
                self._fmu.component
            )
            self._fmu.component = None
        keys = self._thread_keys
        self._thread_keys = []
        if self._fmu is not None and (unload or keys):
            self._fmu.freeLibrary()
            if keys:
                thread_keys.reclaim(keys, [Path(self._fmu.dll._name), *self._new_libraries])
            self._fmu = None

    def abandon(self) -> None:
        """Never call this copy again. The next instance comes from a new one."""
        _ABANDONED.append((self._fmu, self._logging))
        self._fmu = self._proxy = None
        self.release(os.getpid())

    def release(self, owner: int) -> None:
        """A forked process leaves its parent's instance and folder alone."""
        if os.getpid() == owner:
            self._free(unload=True)
            if self._proxy is not None:
                fmpy.freeLibrary(self._proxy._handle)
            if self._folder is not None:
                shutil.rmtree(self._folder, ignore_errors=True)
            self._folder = self._proxy = None


def _keep_message(messages: deque[str], *arguments: Any) -> None:
    messages.append((arguments[-1] or b"").decode(errors="replace"))
