"""Runs an exported C or ONNX file as a model, so that a verdict is on what ships."""

import ctypes
import json
import os
import re
import subprocess
import warnings
from collections.abc import Sequence
from importlib.util import find_spec
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_ramu.common.data.spaces import parts_of
from sb3_ramu.common.networks.primitives import normal
from sb3_ramu.common.utils.compiler import load_c, native_compiler
from sb3_ramu.common.utils.files import PathLike, check_format_version, existing_path
from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.plant.controllers import check_controller
from sb3_ramu.plant.describing.signals import SignalPath
from sb3_ramu.plant.export_format import C_FORMAT, C_MARKER, ONNX_FORMAT, to_space

_FAILURES = (1, 3)  # statuses: a reading is not finite, or the mask allows no action
_FROZEN = 4
_SHIM = """
int state_bytes(void) {{ return (int)sizeof({name}_state); }}
void step_rows(int n, {name}_state *states, const char *starts, const float *observations, int n_observed,
               const unsigned char *masks, int n_flags, float *actions, int n_actions, int *statuses)
{{
    for (int i = 0; i < n; i++) {{
        if (starts[i]) {name}_reset(states + i);
        statuses[i] = {name}_step{masked}(states + i, observations + i * n_observed, {mask} actions + i * n_actions);
    }}
}}
"""


def is_exported(path: PathLike) -> bool:
    return Path(path).suffix.lower() in (".c", ".h", ".onnx")


def opened(model: Any) -> Any:
    """A model for the path of an exported file. Any other controller is returned as it is."""
    if not isinstance(model, str | os.PathLike):
        return check_controller(model)
    if not is_exported(model):
        raise InputError(
            f"{model} is no exported .c or .onnx file. Open a saved model with RAMUSafe.load, and pass that."
        )
    path = Path(model)
    path = existing_path(path.with_suffix(".c") if path.suffix == ".h" else path).resolve()
    return OnnxController(path) if path.suffix.lower() == ".onnx" else CController(path)


def facing(model: Any, env: Any) -> Any:
    """An exported file takes the plant's own signals. On an env that still has wrappers which it holds, they are undone."""
    held = getattr(model, "held_wrappers", None)
    if not held:
        return model
    path = SignalPath.of(env, only=held)
    if not path.held:
        warnings.warn(
            f"The file does what {', '.join(held)} did in training, so it runs on the plant's own signals.",
            stacklevel=3,
        )
        return model
    return _Unwrapping(model, path, env.observation_space, env.action_space)


class _Unwrapping:
    def __init__(
        self, model: Any, path: SignalPath, observations: spaces.Space, actions: Any
    ) -> None:
        vars(self).update(
            {name: value for name, value in vars(model).items() if not name.startswith("_")}
        )
        self._model = model
        self._path = path
        self.observation_space = observations
        self.action_space = actions

    def predict(
        self,
        observation: Any,
        state: Any,
        episode_start: np.ndarray,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[np.ndarray, Any]:
        path = self._path
        space = self.action_space
        if path.shape is not None:
            observation = path.raw_observations(observation.reshape(len(observation), -1)).reshape(
                -1, *path.shape
            )
        actions, state = self._model.predict(
            observation, state, episode_start, deterministic, action_masks
        )
        if path.action_bounds is not None:
            low, high = np.reshape(path.action_bounds, (2, *space.shape))
            actions = (space.low + (actions - low) / (high - low) * (space.high - space.low)).clip(
                space.low, space.high
            )
        return actions.astype(space.dtype), state


class _Exported:
    """Has the attributes of the model that a sweep reads. It takes batches of observations."""

    observation_space: spaces.Space
    action_space: spaces.Space
    format_version: int
    held_wrappers: Sequence[str] = ()

    def __init__(self, path: Path, description: dict[str, Any]) -> None:
        self._path = path
        vars(self).update(
            {
                key: to_space(value) if key.endswith("_space") else value
                for key, value in description.items()
            }
        )

    def __reduce__(self) -> Any:
        return type(self), (self._path,)


class CController(_Exported):
    """Compiles the file with the C compiler that `CC` names, and calls it."""

    def __init__(self, path: Path) -> None:
        text = path.read_text(errors="replace")
        lines = re.findall(rf"^/\* {C_MARKER}(.*) \*/$", text, re.M)
        name = re.search(r"^void (\w+)_reset\(", text, re.M)
        if not lines or not name:
            raise InputError(
                f"{path} lacks the last comment that export_c writes. Export the model again."
            )
        description = json.loads("".join(lines))
        check_format_version(str(path), description["format_version"], C_FORMAT)
        super().__init__(path, description)
        self.c_name = name[1]
        is_discrete = not isinstance(self.action_space, spaces.Box)
        if is_discrete:
            masking = {"masked": "_masked", "mask": "masks ? masks + i * n_flags : 0,"}
        else:
            masking = {"masked": "", "mask": ""}
        library = self.compiled_with(_SHIM.format(name=self.c_name, **masking))
        self._state_bytes = library.state_bytes()
        self._step = library.step_rows
        self._has_warned = False
        count = ctypes.c_int
        address = ctypes.c_void_p
        self._step.argtypes = (
            count,
            address,
            address,
            address,
            count,
            address,
            count,
            address,
            count,
            address,
        )
        self.is_deterministic = True

    def predict(
        self,
        observation: Any,
        state: Any,
        episode_start: np.ndarray,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[np.ndarray, Any]:
        rows = self.rows_of(observation, len(episode_start))
        space = self.action_space
        if action_masks is None:
            masks = None
        else:
            masks = np.ascontiguousarray(np.asarray(action_masks) != 0, np.uint8)
        if masks is not None and masks.shape[1] != spaces.flatdim(space) * (
            1 + isinstance(space, spaces.MultiBinary)
        ):
            raise InputError(
                f"An action mask holds one flag for each value of each action of {space}, not {masks.shape[1]}."
            )
        states = np.zeros((len(rows), self._state_bytes), np.uint8) if state is None else state
        actions, statuses = self._advance(states, episode_start, rows, masks)
        for row in np.flatnonzero(statuses):
            if statuses[row] in _FAILURES:
                raise InputError(
                    f"The controller returned status {statuses[row]} for the observation {rows[row]}. Check the env."
                )
            if not self._has_warned:
                self._has_warned = True
                fault = "frozen" if statuses[row] == _FROZEN else "outside its plausible range"
                warnings.warn(
                    f"The controller reported the observation {rows[row]} as {fault}. These episodes "
                    "use its action all the same. To test the code that falls back, sweep with_fallback(file, controller).",
                    stacklevel=2,
                )
        return actions.astype(space.dtype), states

    def rows_of(self, observation: Any, count: int) -> np.ndarray:
        parts = None
        if isinstance(observation, dict):
            parts = [observation[name] for name in parts_of(self.observation_space)]
        return np.hstack(
            [
                np.ascontiguousarray(part, np.float32).reshape(count, -1)
                for part in parts or [observation]
            ]
        )

    def _advance(
        self, states: np.ndarray, starts: Any, rows: np.ndarray, masks: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's action and status. It changes `states`."""
        actions = np.zeros((len(rows), *(self.action_space.shape or ())), np.float32)
        starts = np.ascontiguousarray(starts, bool)
        statuses = np.zeros(len(rows), np.intc)
        tables = [
            (None, 0) if table is None else (table.ctypes.data, table[0].size)
            for table in (rows, masks, actions)
        ]
        self._step(
            len(rows), states.ctypes.data, starts.ctypes.data, *chain(*tables), statuses.ctypes.data
        )
        return actions, statuses

    def compiled_with(self, source: str) -> ctypes.CDLL:
        """The file, followed by this C."""
        path = self._path
        if native_compiler() is None:
            raise InputError(
                f"Running {path.name} needs a C compiler for this machine. Install one, or set CC."
            )
        try:
            return load_c(
                f'#include "{path.name}"\n{source}', "-std=c99", "-O2", "-iquote", str(path.parent)
            )
        except subprocess.CalledProcessError as error:
            raise InputError(
                f"{path} does not compile. Keep its header beside it, or export it again. {error.stderr[:500]}"
            ) from None


class OnnxController(_Exported):
    """Runs the file in ONNX Runtime."""

    def __init__(self, path: Path) -> None:
        if not find_spec("onnxruntime"):
            raise InputError(
                "Running an ONNX file needs the onnx extra. In the project's folder, run: pip install '.[onnx]'"
            )
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        try:
            self._session = onnxruntime.InferenceSession(
                path, options, providers=["CPUExecutionProvider"]
            )
            notes = self._session.get_modelmeta().custom_metadata_map
            notes = {
                key: json.loads(notes.get(key, "null"))
                for key in ("sb3_ramu_format", "env", "model", "inputs")
            }
        except Exception as error:
            raise InputError(
                f"{path} is not an ONNX model that can be run ({error}). Export it again."
            ) from None
        check_format_version(str(path), notes["sb3_ramu_format"], ONNX_FORMAT)
        super().__init__(path, notes["model"] or {"trained_on": notes["env"]})
        self._shapes = {entry.name: entry.shape[1:] for entry in self._session.get_inputs()}
        self._roles = notes["inputs"]
        self.is_deterministic = self._roles is not None and "noise" not in self._roles

    def predict(
        self,
        observation: Any,
        state: Any,
        episode_start: np.ndarray,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[np.ndarray, Any]:
        if isinstance(observation, dict):
            inputs = dict(observation)
        else:
            inputs = {"observation": observation}
        roles = self._roles
        if roles is None:  # in format 1, the only other input is the noise
            roles = dict(zip(["noise"], self._shapes.keys() - inputs.keys(), strict=False))
        if action_masks is not None and "action_mask" not in roles:
            raise InputError(
                "The env has action masks, and this file takes none. Train the model on it, and export again."
            )
        for role, name in roles.items():
            zeros = np.zeros((len(episode_start), *self._shapes[name]), np.float32)
            if role == "state":
                if state is None:
                    inputs[name] = zeros
                else:
                    inputs[name] = np.where(episode_start[:, None], zeros, state)
            elif role == "noise":
                inputs[name] = zeros if deterministic else normal(zeros, zeros.shape)
            else:
                inputs[name] = zeros + 1 if action_masks is None else action_masks
        shapes = {name: list(np.shape(value)[1:]) for name, value in inputs.items()}
        if shapes != self._shapes:
            raise InputError(
                f"{self._path.name} takes {self._shapes}, and the env gives {shapes}. Name the env it trained on."
            )
        action, *rest = self._session.run(
            None, {name: np.asarray(value, np.float32) for name, value in inputs.items()}
        )
        return action, rest[0] if rest else None
