"""Train on an RWRL task with small settings, then test with a longer pole. Usage: quick_start.py [STEPS]"""

import sys

import gymnasium as gym

from sb3_ramu import RAMUSafe, evaluate_safety

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 30_000

env = gym.make("rwrl/cartpole-swingup-v0", action_repeat=10)
model = RAMUSafe(
    "MlpPolicy",
    env,
    learning_rate=1e-3,
    learning_starts=min(2000, steps // 2),
    batch_size=128,
    tau=0.02,
    gamma=0.98,
    train_freq=50,
    n_action_samples=10,
    std_kl_bound=1e-4,
    initial_mean_dual=1,
    initial_std_dual=10,
    policy_kwargs={"net_arch": [64, 64], "n_critics": 1, "initial_std": 0.5, "min_value_scale": 1},
    seed=0,
)
model.learn(steps, progress_bar=True)
model.save("cartpole-ramu")

longer_pole = gym.make("rwrl/cartpole-swingup-v0", action_repeat=10, perturb={"pole_length": 1.2})
print(evaluate_safety(model, longer_pole, n_eval_episodes=10))
