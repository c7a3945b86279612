"""Safe reinforcement learning for Stable-Baselines3 that stays within a cost budget when the real system differs."""

import importlib
from typing import TYPE_CHECKING, Any

from sb3_ramu import envs  # noqa: F401 (registers the tasks)
from sb3_ramu.common.utils.version import __version__ as __version__

if TYPE_CHECKING:
    from sb3_ramu.evaluation.comparison import compare
    from sb3_ramu.evaluation.loops.margins import margins
    from sb3_ramu.evaluation.safety import evaluate_safety
    from sb3_ramu.evaluation.sweeps import sweep
    from sb3_ramu.fitting import fit_plant
    from sb3_ramu.ramu import RAMUSafe
    from sb3_ramu.synthesis.pipeline import design
    from sb3_ramu.synthesis.result import Design

__all__ = [
    "Design",
    "RAMUSafe",
    "compare",
    "design",
    "evaluate_safety",
    "fit_plant",
    "margins",
    "register_with_zoo",
    "sweep",
]

# These load on first use, so that `sb3-ramu --help` and the tasks do not wait for torch.
_HOMES = {
    "RAMUSafe": "ramu",
    "evaluate_safety": "evaluation.safety",
    "sweep": "evaluation.sweeps",
    "compare": "evaluation.comparison",
    "margins": "evaluation.loops.margins",
    "design": "synthesis.pipeline",
    "Design": "synthesis.result",
    "fit_plant": "fitting",
}
_MODULES = (
    "budget",
    "buffers",
    "callbacks",
    "constraints",
    "evaluation",
    "export",
    "fitting",
    "mismatch",
    "policies",
    "risk",
    "targets",
    "wrappers",
)


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"sb3_ramu.{_HOMES[name]}"), name)
    if name in _MODULES:
        return importlib.import_module(f"sb3_ramu.{name}")
    raise AttributeError(f"module 'sb3_ramu' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*globals(), *_HOMES]


def register_with_zoo() -> None:
    """Make "ramu" and the other named methods algorithms of RL Zoo, which then picks the best model within budget."""
    from sb3_ramu.experiments.zoo import register

    register()
