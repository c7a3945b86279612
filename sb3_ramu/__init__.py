"""Safe reinforcement learning for Stable-Baselines3 that stays within a cost budget when the real system differs."""

from sb3_ramu import envs  # noqa: F401 (registers rwrl/*)
from sb3_ramu.evaluation.episodes import evaluate_safety
from sb3_ramu.evaluation.sweeps import sweep
from sb3_ramu.ramu import RAMUSafe

__version__ = "0.1.0"
__all__ = ["RAMUSafe", "evaluate_safety", "register_with_zoo", "sweep"]


def register_with_zoo() -> None:
    """Make "ramu" and the other named methods algorithms of RL Zoo, which then picks the best model within budget."""
    from sb3_ramu.experiments.zoo import register

    register()
