"""What an FMU says of itself: whether it can run here, and its variables."""

import difflib
import math
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from sb3_ramu.common.utils.validation import InputError, check_number

try:
    import fmpy
except ImportError:
    raise InputError(
        "FmuEnv needs the fmi extra. In the project's folder, run: pip install '.[fmi]'"
    ) from None

SETTABLE = {
    "input": lambda variable: variable.causality == "input",
    "parameter": lambda variable: variable.causality == "parameter",
    "start value": lambda variable: (
        variable.start is not None
        and variable.variability != "constant"
        and variable.causality != "structuralParameter"
    ),
    "variable": lambda variable: True,
}
MOST_SUGGESTED = 10
_NO_NUMBERS = ("String", "Binary", "Clock")


def is_whole(variable: Any) -> bool:
    return not variable.type.startswith(("Real", "Float", "String"))


class FmuModel:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.name = path.name
        try:
            self.description = description = fmpy.read_model_description(str(path), validate=False)
            platforms = fmpy.supported_platforms(str(path))
        except Exception as error:  # FMPy raises plain exceptions
            reason = "it is no zip archive" if isinstance(error, zipfile.BadZipFile) else error
            raise InputError(
                f"{path} cannot be read as an FMU ({reason}). Export it again."
            ) from None
        self.is_fmi3 = description.fmiVersion.startswith("3")
        if description.fmiVersion.startswith("1") or description.coSimulation is None:
            if description.fmiVersion.startswith("1"):
                fault = "is for FMI 1"
            else:
                fault = "has no solver: it is not for co-simulation"
            raise InputError(f"{self.name} {fault}. Export it for co-simulation, with FMI 2 or 3.")
        if fmpy.platform not in platforms and fmpy.platform_tuple not in platforms:
            if "c-code" in platforms:
                remedy = f", or build its source with: fmpy compile {path}"
            else:
                remedy = ""
            raise InputError(
                f"{self.name} has no binary for this platform, {fmpy.platform}. It holds {', '.join(platforms) or 'none'}. "
                f"Export it again for this platform{remedy}."
            )
        self.is_once_per_process = bool(
            description.coSimulation.canBeInstantiatedOnlyOncePerProcess
        )
        self.internal_step = float(
            getattr(description.coSimulation, "fixedInternalStepSize", None) or 0
        )
        self.start_time = float(getattr(description.defaultExperiment, "startTime", None) or 0)
        self.tolerance = (
            float(getattr(description.defaultExperiment, "tolerance", None) or 0) or None
        )
        self.variables = {
            named.name: variable
            for variable in description.modelVariables
            for named in (variable, *getattr(variable, "aliases", ()))
        }

    def variable(self, name: str, kind: str = "variable") -> Any:
        """A scalar of a kind in `SETTABLE`."""
        variable = self.variables.get(name)
        if variable is None or not SETTABLE[kind](variable):
            reason = "" if variable is None else f": its causality is {variable.causality!r}"
            raise InputError(
                f"{self.name} has no {kind} {name!r}{reason}. {self._nearest(str(name), kind)}"
            )
        is_array = bool(getattr(variable, "dimensions", None))
        is_text_parameter = variable.type == "String" and kind == "parameter"
        if is_array or (variable.type in _NO_NUMBERS and not is_text_parameter):
            what = "an array" if is_array else f"a {variable.type}"
            raise InputError(
                f"In {self.name}, {name!r} is {what}. Give the model a scalar number for each signal."
            )
        return variable

    def _nearest(self, name: str, kind: str) -> str:
        known = [other for other, variable in self.variables.items() if SETTABLE[kind](variable)]
        near = difflib.get_close_matches(name, known, n=5, cutoff=0.5)
        near += [other for other in known if name.lower() in other.lower()]
        names = list(dict.fromkeys(near or known))[:MOST_SUGGESTED]
        listed = ", ".join(map(repr, names)) or "none"
        return f"The nearest are {listed}." if near else f"It has {listed}."

    def checked_value(self, name: str, value: Any, label: str = "") -> Any:
        """A value that the variable's type can hold, and that its declared range allows."""
        variable = self.variables[name]
        label = label or name
        if variable.type == "String":
            return str(value)
        number = check_number(label, int(value) if isinstance(value, bool | np.bool_) else value)
        if is_whole(variable) and not number.is_integer():
            raise InputError(
                f"{name} is an {variable.type} in {self.name}, and cannot be {value!r}. List its values, as in [1, 2]."
            )
        low, high = _range_of(variable)
        if not low <= number <= high:
            raise InputError(
                f"{label} is {number:g}, and {self.name} allows {name} only in [{low:g}, {high:g}]. Stay within that."
            )
        return number

    def parameter_defaults(self) -> dict[str, float]:
        defaults: dict[str, float] = {}
        for name, variable in self.variables.items():
            if (
                variable.causality != "parameter"
                or not variable.start
                or getattr(variable, "dimensions", None)
            ):
                continue
            if variable.type.startswith(("Real", "Float")):
                defaults[name] = float(variable.start)
            elif variable.type.startswith(("Int", "UInt")):
                defaults[name] = int(variable.start)
        return defaults

    def label(self, name: str) -> str:
        variable = self.variables[name]
        unit = variable.unit or getattr(variable.declaredType, "unit", None)
        return f"{name} ({unit})" if unit else name


def _range_of(variable: Any) -> tuple[float, float]:
    low, high = (0, 1) if variable.type == "Boolean" else (-math.inf, math.inf)
    if variable.type == "Integer" or re.fullmatch(r"U?Int\d+", variable.type):
        limits = np.iinfo(variable.type.lower().replace("integer", "int32"))
        low = limits.min
        high = limits.max
    items = [int(item.value) for item in getattr(variable.declaredType, "items", None) or ()]
    if items:
        low = min(items)
        high = max(items)
    least, most = (
        getattr(variable, end, None) or getattr(variable.declaredType, end, None)
        for end in ("min", "max")
    )
    return max(low, float(least or low)), min(high, float(most or high))
