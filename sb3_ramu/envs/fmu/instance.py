"""A running FMU. FMPy loads and initialises it; each step calls its C functions with buffers that are made once."""

import ctypes
import os
import weakref
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.envs.fmu import thread_keys
from sb3_ramu.envs.fmu.binary import FATAL, Binary
from sb3_ramu.envs.fmu.model import FmuModel, fmpy, is_whole

# FMI's statuses
WARNING = 1
DISCARD = 2
_DOUBLES = ("Real", "Float64")


class FmuError(InputError, RuntimeError):
    """The FMU's own code reported a failure."""


class Experiment(NamedTuple):
    """One episode. `values` are parameters and start values."""

    inputs: Sequence[str]
    outputs: Sequence[str]
    values: Mapping[str, Any]
    start_time: float
    stop_time: float


class Instance:
    """Each episode gets a new instance of the FMU. Its reset is never called: too many keep some state through that."""

    _fmu: Any

    def __init__(self, model: FmuModel) -> None:
        self._model = model
        self._binary = Binary(model)
        self.close = weakref.finalize(self, self._binary.release, os.getpid())

    def start(self, experiment: Experiment) -> None:
        self._inputs = experiment.inputs
        model = self._model
        values = experiment.values
        times = {
            "tolerance": model.tolerance,
            "startTime": experiment.start_time,
            "stopTime": experiment.stop_time,
        }
        if thread_keys.are_scarce():
            raise FmuError(
                f"This process has too few thread keys left to start {model.name} safely: some FMU keeps those that it "
                "takes. Close the envs that you are done with, or export the FMU again with its tool's C runtime."
            )
        inputs = {
            name: value
            for name, value in values.items()
            if model.variables[name].causality == "input"
        }
        try:
            self._fmu = self._binary.instantiate()
            if not model.is_fmi3:
                self._fmu.setupExperiment(**times)
            self._set_all({name: value for name, value in values.items() if name not in inputs})
            self._fmu.enterInitializationMode(**times if model.is_fmi3 else {})
            self._set_all(inputs)
            self._fmu.exitInitializationMode()
        except Exception as error:  # FMPy raises plain exceptions
            what = f"could not be initialised ({str(error).rstrip('.')})"
            raise self._failure(
                getattr(error, "status", None), what, "Check its parameters"
            ) from None
        self._binary.is_running = True
        self._written, self._write = self._transfer("Set", experiment.inputs)
        self._read_into, self._read = self._transfer("Get", experiment.outputs)
        self._wants_to_stop = ctypes.c_bool()
        self._reached = ctypes.c_double()
        flags: tuple[Any, ...] = (
            ctypes.c_bool(),
            self._wants_to_stop,
            ctypes.c_bool(),
            self._reached,
        )
        self._step_results = tuple(map(ctypes.byref, flags)) if model.is_fmi3 else ()
        self._do_step = partial(
            getattr(self._fmu.dll, "fmi3DoStep" if model.is_fmi3 else "fmi2DoStep"),
            self._fmu.component,
        )

    def _accessor(self, verb: str, variable: Any) -> Any:
        enumeration = "Int64" if self._model.is_fmi3 else "Integer"
        return getattr(
            self._fmu, verb + (enumeration if variable.type == "Enumeration" else variable.type)
        )

    def _set_all(self, values: Mapping[str, Any]) -> None:
        for name, value in values.items():
            variable = self._model.variables[name]
            self._accessor("set", variable)(
                [variable.valueReference], [round(value) if is_whole(variable) else value]
            )

    def _get(self, name: str) -> Any:
        variable = self._model.variable(name)
        return self._accessor("get", variable)([variable.valueReference])[0]

    def get(self, name: str) -> Any:
        try:
            return self._get(name)
        except fmpy.fmi1.FMICallException as error:
            raise self._failure(
                error.status, f"could not give {name!r}", "Check the model there"
            ) from None

    def _transfer(self, verb: str, names: Sequence[str]) -> tuple[Any, Callable[[], int]]:
        """A buffer of doubles, and a function that moves it to or from the FMU and returns a status."""
        variables = [self._model.variables[name] for name in names]
        buffer = (ctypes.c_double * len(names))()
        if all(variable.type in _DOUBLES for variable in variables):
            references = (ctypes.c_uint * len(names))(*(one.valueReference for one in variables))
            count = ctypes.c_size_t(len(names))
            function = getattr(
                self._fmu.dll, f"fmi3{verb}Float64" if self._model.is_fmi3 else f"fmi2{verb}Real"
            )
            arguments = [self._fmu.component, references, count, buffer]
            if self._model.is_fmi3:
                # It also takes the number of values, which arrays would make larger.
                arguments.append(count)
            return buffer, partial(function, *arguments)
        instance = weakref.proxy(self)

        def one_by_one() -> int:
            try:
                if verb == "Set":
                    instance._set_all(dict(zip(names, buffer, strict=True)))
                else:
                    buffer[:] = [instance._get(name) for name in names]
            except fmpy.fmi1.FMICallException as error:
                return error.status
            return 0

        return buffer, one_by_one

    def outputs(self, time: float) -> list[float]:
        status = self._read()
        if status > WARNING:
            raise self._failure(
                status, f"could not give its outputs at time {time:g}", "Check the model there"
            )
        return self._read_into[:]

    def step(self, inputs: list[float], time: float, step_size: float) -> float | None:
        """If the FMU has ended the simulation, it returns the time that it had reached."""
        self._written[:] = inputs
        status = self._write()
        if status <= WARNING:
            status = self._do_step(time, step_size, True, *self._step_results)
            if status <= WARNING and not self._wants_to_stop.value:
                return None
            reached = self._time_of_end(time + step_size) if status <= DISCARD else None
            if reached is not None:
                return reached if time <= reached <= time + step_size else time + step_size
        where = f"failed in its step from time {time:g}, with the inputs {dict(zip(self._inputs, inputs, strict=True))}"
        raise self._failure(
            status,
            where,
            "Use a smaller step_size, a sturdier solver, or narrower bounds on the actions",
        )

    def _time_of_end(self, step_end: float) -> float | None:
        """After a step that was not simply done: None, unless the FMU asks to end there."""
        if self._model.is_fmi3:
            return self._reached.value if self._wants_to_stop.value else None
        reached = None
        try:
            if self._fmu.getBooleanStatus(fmpy.fmi2.fmi2Terminated):
                reached = step_end
                reached = self._fmu.getRealStatus(fmpy.fmi2.fmi2LastSuccessfulTime)
        except fmpy.fmi1.FMICallException as error:
            if error.status > DISCARD:  # which only means that it cannot say
                raise self._failure(
                    error.status, "could not say why it stopped", "Check the model there"
                ) from None
        return reached

    def _failure(self, status: int | None, what: str, remedy: str) -> FmuError:
        said = " ".join(" ".join(self._binary.messages).split()).rstrip(".")
        self._binary.is_running = False  # after an error it may only be freed
        if status == FATAL:
            self._binary.abandon()
        quoted = f" It said: {said}." if said else ""
        return FmuError(f"{self._model.name} {what}.{quoted} {remedy}.")
