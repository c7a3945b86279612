"""Environments of realworldrl_suite itself. docs/tasks.md says how to install it."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.env_checker import check_env
from toys import tiny_model

from sb3_ramu.envs import wrap_realworldrl
from sb3_ramu.envs.graphics import choose_backend

choose_backend()
suite = pytest.importorskip("realworldrl_suite.environments")
# The suite writes into what it is given, so tests pass copies.
SAFETY = {"enable": True, "safety_coeff": 0.3}


def cartpole(**specs):
    return wrap_realworldrl(
        suite.load("cartpole", "realworld_swingup", **({"safety_spec": dict(SAFETY)} | specs))
    )


def push(env, steps=150):
    return [env.step(np.ones(1, np.float32)) for _ in range(steps)]


@pytest.mark.parametrize("delay", [0, 20])
def test_costs_are_on_time_even_when_observations_are_late(delay):
    original = cartpole(delay_spec={"enable": bool(delay), "observations": delay})
    ours = gym.make(
        "rwrl/cartpole-swingup-v0", constraints=["slider_pos", "slider_accel", "balance_velocity"]
    )
    original.reset(seed=3), ours.reset(seed=3)
    found, expected = push(original), push(ours)
    assert [step[4] for step in found] == [step[4] for step in expected]
    assert 0 < sum(step[4]["cost"] for step in found) < 150
    np.testing.assert_allclose(found[-1][0], expected[-1 - delay][0], atol=1e-5)


def test_follows_the_physics_through_a_perturbed_reset_and_forgets_old_flags():
    perturb = {
        "enable": True,
        "period": 1,
        "scheduler": "uniform",
        "param": "pole_length",
        "min": 0.8,
        "max": 1.2,
    }
    env = cartpole(perturb_spec=perturb, safety_spec=SAFETY | {"observations": False})
    for _ in range(3):
        env.reset()
        costs = [step[4]["costs"]["slider_pos"] for step in push(env)]
        assert (costs[0], costs[-1]) == (0, 1)


@pytest.mark.parametrize(
    ("domain", "task"),
    [("cartpole", "swingup"), ("walker", "walk"), ("quadruped", "walk"), ("humanoid", "stand")],
)
def test_trains_on_a_combined_challenge(domain, task):
    env = wrap_realworldrl(
        suite.load(domain, f"realworld_{task}", safety_spec=dict(SAFETY), combined_challenge="easy")
    )
    check_env(env)
    assert tiny_model(env, episode_length=1000).learn(80)._n_updates == 40


def test_an_environment_without_constraints_is_refused():
    with pytest.raises(ValueError, match="safety_spec"):
        cartpole(safety_spec=None)
