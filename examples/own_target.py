"""Two ways to bring your own robustness, with no change to the library. Usage: own_target.py [STEPS]"""

import sys

import gymnasium as gym
import torch as th

from sb3_ramu import RAMUSafe, evaluate_safety
from sb3_ramu.targets import Batch, NextValue, RAMUTarget


class UncertainSpeed(RAMUTarget):
    """Your own distribution over models: the whole system runs up to 20% faster or slower."""

    def sample_next_observations(self, batch: Batch):
        uniform = th.rand(self.n_models, len(batch.rewards), 1, device=batch.rewards.device)
        return batch.perturb(0.4 * uniform - 0.2)


def worst_of_two(batch: Batch, value: NextValue):
    """Your own target: the worse of a 10% shorter and a 10% longer step."""
    stretches = batch.rewards.new_tensor([-0.1, 0.1]).reshape(2, 1, 1)
    reward_values, cost_values = value(batch.perturb(stretches))
    return batch.bellman(reward_values.amin(0), cost_values.amax(0))


steps = int(sys.argv[1]) if len(sys.argv) > 1 else 5000
for target in (UncertainSpeed(risk_measure="cvar:0.4"), worst_of_two):
    env = gym.make("rwrl/cartpole-swingup-v0", action_repeat=10)
    model = RAMUSafe(
        "MlpPolicy", env, preset="small", target=target, learning_starts=steps // 2, seed=0
    ).learn(steps)
    print(evaluate_safety(model, env, n_eval_episodes=3))
