"""A running FMU. FMPy loads and initialises it; each step calls its C functions with buffers that are made once."""

import ctypes
import os
import shutil
import tempfile
import weakref
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from sb3_ramu.envs.fmu.model import FmuModel, fmpy
from sb3_ramu.utils.validation import InputError

WARNING, DISCARD, FATAL = 1, 2, 4  # FMI's statuses
_DOUBLES = ("Real", "Float64")


class FmuError(InputError, RuntimeError):
    """The FMU's own code reported a failure."""


class Instance:
    """It unpacks a copy of its own, so that instances share no global state, and removes it when it is closed or dropped."""

    _fmu: Any

    def __init__(self, path: Path, model: FmuModel, inputs: Sequence[str], outputs: Sequence[str]) -> None:
        self._model, self._inputs, self._outputs = model, inputs, outputs
        self._folder, self._loaded = tempfile.mkdtemp(prefix="sb3-ramu-fmu-"), list[Any]()
        self.close = weakref.finalize(self, _release, self._loaded, self._folder, os.getpid())
        self._messages: deque[str] = deque(maxlen=5)
        self._has_failed = False
        fmpy.extract(str(path), self._folder)

    def start(self, values: Mapping[str, Any], time: float) -> None:
        """Initialise it with these parameters and start values."""
        from fmpy.simulation import instantiate_fmu

        self._messages.clear()
        folder = os.getcwd()
        try:
            if self._loaded and not self._has_failed:
                self._fmu.terminate()
                self._fmu.reset()
            else:
                _release(self._loaded, None, os.getpid())
                log = partial(_keep_message, self._messages)
                self._loaded.append(instantiate_fmu(self._folder, self._model.description, "CoSimulation", logger=log))
                self._fmu = self._loaded[0]
            self._has_failed = True
            if not self._model.is_fmi3:
                self._fmu.setupExperiment(startTime=time)
            self._set_all({name: value for name, value in values.items() if name not in self._inputs})
            self._fmu.enterInitializationMode(**{"startTime": time} if self._model.is_fmi3 else {})
            self._set_all({name: value for name, value in values.items() if name in self._inputs})
            self._fmu.exitInitializationMode()
        except Exception as error:  # FMPy raises plain exceptions
            raise self._failure(f"could not be initialised ({str(error).rstrip('.')})", "Check its parameters") from None
        finally:
            os.chdir(folder)  # FMPy leaves it changed if the binary does not load
        self._has_failed = False
        self._bind()

    def _accessor(self, verb: str, variable: Any) -> Any:
        enumeration = "Int64" if self._model.is_fmi3 else "Integer"
        return getattr(self._fmu, verb + (enumeration if variable.type == "Enumeration" else variable.type))

    def _set_all(self, values: Mapping[str, Any]) -> None:
        for name, value in values.items():
            variable = self._model.variables[name]
            is_plain = variable.type.startswith(("Real", "Float", "String"))
            self._accessor("set", variable)([variable.valueReference], [value if is_plain else round(value)])

    def get(self, name: str) -> Any:
        variable = self._model.variable(name)
        return self._accessor("get", variable)([variable.valueReference])[0]

    def _bind(self) -> None:
        self._written, self._write = self._transfer("Set", self._inputs)
        self._read_into, self._read = self._transfer("Get", self._outputs)
        self._wants_to_stop = ctypes.c_bool()
        flags: tuple[Any, ...] = (ctypes.c_bool(), self._wants_to_stop, ctypes.c_bool(), ctypes.c_double())
        self._step_results = tuple(map(ctypes.byref, flags)) if self._model.is_fmi3 else ()
        self._do_step = partial(
            getattr(self._fmu.dll, "fmi3DoStep" if self._model.is_fmi3 else "fmi2DoStep"), self._fmu.component
        )

    def _transfer(self, verb: str, names: Sequence[str]) -> tuple[Any, Callable[[], int]]:
        """A buffer of doubles, and a function that moves it to or from the FMU and returns a status."""
        variables, buffer = [self._model.variables[name] for name in names], (ctypes.c_double * len(names))()
        if all(variable.type in _DOUBLES for variable in variables):
            references, count = (
                (ctypes.c_uint * len(names))(*(one.valueReference for one in variables)),
                ctypes.c_size_t(len(names)),
            )
            function = getattr(self._fmu.dll, f"fmi3{verb}Float64" if self._model.is_fmi3 else f"fmi2{verb}Real")
            return buffer, partial(function, self._fmu.component, references, count, buffer, *[count] * self._model.is_fmi3)
        instance = weakref.proxy(self)

        def one_by_one() -> int:
            try:
                if verb == "Set":
                    instance._set_all(dict(zip(names, buffer, strict=True)))
                else:
                    buffer[:] = [instance.get(name) for name in names]
            except fmpy.fmi1.FMICallException as error:
                return error.status
            return 0

        return buffer, one_by_one

    def outputs(self, time: float) -> list[float]:
        if self._read() > WARNING:
            raise self._failure(f"could not give its outputs at time {time:g}", "Check the model there")
        return self._read_into[:]

    def step(self, inputs: list[float], time: float, step_size: float) -> bool:
        """Returns whether the FMU has ended the simulation."""
        self._written[:] = inputs
        status = self._write()
        if status <= WARNING:
            status = self._do_step(time, step_size, True, *self._step_results)
        if status <= WARNING:
            return self._wants_to_stop.value
        if status == DISCARD and not self._model.is_fmi3:
            with suppress(Exception):
                if self._fmu.getBooleanStatus(fmpy.fmi2.fmi2Terminated):
                    return True
        if status >= FATAL:  # no function may be called after that, not even to free it
            self._loaded.clear()
        where = f"failed in its step from time {time:g}, with the inputs {dict(zip(self._inputs, inputs, strict=True))}"
        raise self._failure(where, "Use a smaller step_size, a sturdier solver, or narrower bounds on the actions")

    def _failure(self, what: str, remedy: str) -> FmuError:
        self._has_failed = True
        said = f" It said: {' '.join(' '.join(self._messages).split()).rstrip('.')}." if self._messages else ""
        return FmuError(f"{self._model.name} {what}.{said} {remedy}.")


def _keep_message(messages: deque[str], *arguments: Any) -> None:
    messages.append((arguments[-1] or b"").decode(errors="replace"))


def _release(loaded: list[Any], folder: str | None, owner: int) -> None:
    """A forked process leaves its parent's folder alone."""
    if os.getpid() == owner:
        while loaded:
            loaded.pop().freeInstance()
        if folder is not None:
            shutil.rmtree(folder, ignore_errors=True)
