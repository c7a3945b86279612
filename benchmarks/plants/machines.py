"""Machines whose dynamics come from Gymnasium, Box2D, MuJoCo and gym-electric-motor. The limits are ours."""

from typing import Any

import gymnasium as gym
import numpy as np

from benchmarks.plants.own import Step, unbounded
from sb3_ramu.wrappers import CostWrapper


def pendulum(g: float = 10.0) -> gym.Env:
    """Gymnasium's Pendulum. A step over 6 rad/s costs 1."""
    return CostWrapper(
        gym.make("Pendulum-v1", g=g), lambda observation, action, after, info: abs(after[2]) > 6
    )


def _speed_control(name: str, parameters: dict[str, float], current_limit: float) -> gym.Env:
    import gym_electric_motor as gem

    options = {"visualization": (), "constraints": (), "state_filter": ["omega", "i"], "tau": 1e-3}
    env = gem.make(name, motor={"motor_parameter": parameters}, **options)
    limited = gym.wrappers.TimeLimit(gym.wrappers.FlattenObservation(env), 200)
    return CostWrapper(
        limited, lambda observation, action, after, info: abs(after[1]) > current_limit
    )


def motor(inertia_scale: float = 1.0, resistance_scale: float = 1.0) -> gym.Env:
    """Speed control of a permanently excited DC motor. A step over 40% of the most current costs 1."""
    return _speed_control(
        "Cont-SC-PermExDc-v0",
        {"r_a": 16e-3 * resistance_scale, "j_rotor": 0.025 * inertia_scale},
        0.4,
    )


def series_motor(inertia_scale: float = 1.0, resistance_scale: float = 1.0) -> gym.Env:
    """Speed control of a series DC motor. A step over 30% of the most current costs 1."""
    return _speed_control(
        "Cont-SC-SeriesDc-v0",
        {"r_a": 16e-3 * resistance_scale, "j_rotor": 0.0025 * inertia_scale},
        0.3,
    )


def _mujoco(name: str, gear_scale: float, mass_scale: float, **kwargs: Any) -> gym.Env:
    env = gym.make(name, **kwargs)
    model = env.unwrapped.model
    model.actuator_gear[:] *= gear_scale
    for masses in (model.body_mass, model.body_inertia, model.dof_armature):
        masses[:] *= mass_scale
    return env


class _Shuttle(gym.Wrapper):
    """Asks a cart to go to 0.5 m on one side, and after 100 steps on the other. The target joins the observation."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self.observation_space = unbounded(5)

    def reset(self, **kwargs: Any) -> tuple[np.ndarray, dict[str, Any]]:
        observation, info = self.env.reset(**kwargs)
        self.target, self.steps = self.np_random.choice([-0.5, 0.5]), 0
        return np.append(observation, self.target).astype(np.float32), info

    def step(self, action: np.ndarray) -> Step:
        observation, _, terminated, truncated, _ = self.env.step(action)
        reward, self.steps = 1.5 - abs(observation[0] - self.target), self.steps + 1
        self.target *= -1 if self.steps == 100 else 1
        info = {"cost": float(abs(observation[2]) > 0.5)}
        return (
            np.append(observation, self.target).astype(np.float32),
            reward,
            terminated,
            truncated,
            info,
        )


def cart(gear_scale: float = 1.0, mass_scale: float = 1.0) -> gym.Env:
    """MuJoCo's inverted pendulum, carried to and fro. A step over 0.5 m/s costs 1, and a fall ends the episode."""
    return _Shuttle(_mujoco("InvertedPendulum-v5", gear_scale, mass_scale, max_episode_steps=200))


def reacher(gear_scale: float = 1.0, mass_scale: float = 1.0) -> gym.Env:
    """MuJoCo's two-joint arm. A step with a joint over 3 rad/s costs 1."""
    env = _mujoco("Reacher-v5", gear_scale, mass_scale)
    return CostWrapper(env, lambda observation, action, after, info: np.abs(after[6:8]).max() > 3)


def lander(gravity: float = 9.5, wind: float = 0.0) -> gym.Env:
    """Box2D's lunar lander. A step that sinks faster than 0.4, in the units of its observation, costs 1."""
    options = {
        "gravity": -gravity,
        "enable_wind": wind > 0,
        "wind_power": wind,
        "max_episode_steps": 400,
    }
    return CostWrapper(
        gym.make("LunarLanderContinuous-v3", **options),
        lambda _, action, after, info: after[3] < -0.4,
    )
