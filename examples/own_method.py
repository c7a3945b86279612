"""A new method, built on RAMUSafe: its actor is also charged for changing its action from one step to the next.

Usage: own_method.py [STEPS]
"""

import sys

import gymnasium as gym
import torch as th

from sb3_ramu import RAMUSafe, evaluate_safety
from sb3_ramu.targets import Batch


class SmoothRAMU(RAMUSafe):
    """RAMU with the temporal smoothness loss of Mysore et al. (2021).

    To train it in RL Zoo, call `register_with_zoo()`, and set `rl_zoo3.ALGOS["smooth-ramu"] = SmoothRAMU`.
    """

    def __init__(self, *args, smoothness: float = 1.0, **kwargs):
        self.smoothness = smoothness
        super().__init__(*args, **kwargs)

    def extra_actor_loss(self, batch: Batch) -> th.Tensor:
        mean, _ = self.actor.distribution(batch.observations)
        next_mean, _ = self.actor.distribution(batch.next_observations)
        roughness = (next_mean - mean).square().sum(1).mean()
        self.logger.record_mean("train/roughness", roughness.item())
        return self.smoothness * roughness


steps = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000
env = gym.make("rwrl/cartpole-swingup-v0", action_repeat=10)
model = SmoothRAMU("MlpPolicy", env, smoothness=0.5, seed=0).learn(steps)
print(evaluate_safety(model, env, n_eval_episodes=3))
