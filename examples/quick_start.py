"""Train on an RWRL task then test with a longer pole. Usage: quick_start.py [STEPS]"""

import sys

import gymnasium as gym

from sb3_ramu import RAMUSafe, evaluate_safety

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 30_000

env = gym.make("rwrl/cartpole-swingup-v0", action_repeat=10)
model = RAMUSafe("MlpPolicy", env, preset="auto", seed=0)
model.learn(steps, progress_bar=True)
model.save("cartpole-ramu")

longer_pole = gym.make("rwrl/cartpole-swingup-v0", action_repeat=10, perturb={"pole_length": 1.2})
print(evaluate_safety(model, longer_pole, n_eval_episodes=10))
