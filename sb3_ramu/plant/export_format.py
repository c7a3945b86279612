"""What an exported file says of its model, as plain JSON, so that a sweep can run the file alone."""

from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_ramu.plant.describing.signals import SignalPath
from sb3_ramu.plant.uncertainty.ranges import as_text

C_FORMAT = 3
ONNX_FORMAT = 3
C_MARKER = "sb3-ramu description: "


def describe_model(model: Any, path: SignalPath) -> dict[str, Any]:
    budget = model._read_settings().cost_budget
    memory = model.policy.memory
    observations, actions = path.raw_spaces(model.observation_space, model.action_space)
    return {
        **{
            name: getattr(model, name)
            for name in ("cost_key", "missing_cost", "episode_length", "trained_on", "integrate")
        },
        "cost_budget": dict(budget) if hasattr(budget, "keys") else np.asarray(budget).tolist(),
        "is_budget_stated": model.is_budget_stated,
        "uncertainty": as_text(model.uncertainty),
        "observation_space": _from_space(observations),
        "action_space": _from_space(actions),
        "state_size": (memory.state_size if memory else 0) + frames_size(path),
        "held_wrappers": path.held,
        "needed_wrappers": [name for name in model._env_record.wrappers if name not in path.held],
    }


def frames_size(path: SignalPath) -> int:
    """The state that stacked frames add: 1 once the episode has begun, then the frames."""
    return 1 + len(path.scale) if path.n_frames > 1 else 0


def _from_space(space: Any) -> dict[str, Any]:
    if isinstance(space, spaces.Dict):
        return {"kind": "Dict", "spaces": {name: _from_space(part) for name, part in space.items()}}
    kind = next(name for name in _ARGUMENTS if isinstance(space, getattr(spaces, name)))
    arguments = {name: np.asarray(getattr(space, name)).tolist() for name in _ARGUMENTS[kind]}
    return {"kind": kind, "dtype": np.dtype(space.dtype).name} | arguments


_ARGUMENTS = {
    "Box": ("low", "high"),
    "Discrete": ("n", "start"),
    "MultiDiscrete": ("nvec", "start"),
    "MultiBinary": ("n",),
}


def to_space(saved: dict[str, Any]) -> spaces.Space:
    kind = saved["kind"]
    if kind == "Dict":
        return spaces.Dict([(name, to_space(part)) for name, part in saved["spaces"].items()])
    if kind == "Box":
        low, high = (np.array(saved[name], saved["dtype"]) for name in ("low", "high"))
        return spaces.Box(low, high, dtype=saved["dtype"])
    return getattr(spaces, kind)(**{name: saved[name] for name in _ARGUMENTS[kind]})
