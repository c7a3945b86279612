"""Gymnasium's Pendulum with a speed limit, swept over gravity. Usage: own_environment.py [STEPS]"""

import sys

import gymnasium as gym

from sb3_ramu import RAMUSafe, sweep
from sb3_ramu.wrappers import CostWrapper

SPEED_LIMIT = 6.0  # rad/s


def too_fast(observation, action, next_observation, info):
    return abs(next_observation[2]) > SPEED_LIMIT


def make_pendulum(g=10.0, **kwargs):
    """Any keyword of this function can be swept."""
    return CostWrapper(gym.make("Pendulum-v1", g=g, **kwargs), too_fast)


if __name__ == "__main__":
    steps = int(sys.argv[1]) if len(sys.argv) > 1 else 30_000
    model = RAMUSafe(
        "MlpPolicy",
        make_pendulum(),
        cost_budget=2,  # on average, two steps over the limit per episode
        constraint_rule="lagrangian",  # costs here are rare, which CRPO handles badly
        budget_calibration=0.25,  # and they come early in an episode, which the plain threshold under-counts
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
    ).learn(steps, progress_bar=True)
    print(sweep(model, make_pendulum, "g", [8, 9, 10, 11, 12], n_eval_episodes=30))
