"""Which of training's wrappers an exported file holds, and what its user is told of the rest."""

import warnings

from sb3_ramu.envs.inspection import default_signal_names
from sb3_ramu.envs.signals import SignalPath
from sb3_ramu.ramu import RAMUSafe


def signal_path(model: RAMUSafe) -> SignalPath:
    """From the model's env as it is now, or else as it was saved."""
    model._env_record.observe_signals(model.env)
    return model._env_record.signal_path()


def raw_signal_names(model: RAMUSafe, path: SignalPath) -> list[list[str]]:
    """Of the file's inputs, and of its outputs."""
    defaults = default_signal_names(*path.raw_spaces(model.observation_space, model.action_space))
    return [
        own if len(own) == len(x) else x for own, x in zip(model._env_record.signal_names or defaults, defaults, strict=True)
    ]


def caution(path: SignalPath) -> str:
    if not path.others:
        return ""
    return (
        f"The model trained inside {', '.join(path.others)}, which this file does not hold. Its inputs are the observations "
        "as that returns them, and its outputs are the actions as that takes them. If it changes either, do the same in your "
        "own code."
    )


def warn_of_others(path: SignalPath) -> None:
    if path.others:
        warnings.warn(caution(path), stacklevel=3)
