"""The velocity benchmark of Safety-Gymnasium (Ji et al., 2023): Gymnasium's v4 MuJoCo tasks with a speed limit."""

import importlib
import math
from typing import Any

import gymnasium as gym

from sb3_ramu.common.utils.validation import InputError, check_names, check_number
from sb3_ramu.envs.graphics import choose_backend

EPISODE_STEPS = 1000
# Each robot's module in Gymnasium, and its limit in m/s.
ROBOTS = {
    "Hopper": ("hopper_v4", 0.7402),
    "HalfCheetah": ("half_cheetah_v4", 3.2096),
    "Walker2d": ("walker2d_v4", 2.3415),
    "Swimmer": ("swimmer_v4", 0.2282),
    "Ant": ("ant_v4", 2.6222),
}


class VelocityEnv(gym.Env):
    """A step costs 1 if the robot is over its speed limit. Speed is forward, and for Ant in the plane.

    :param speed_limit: In m/s; the default is the benchmark's
    :param mass_scale: Multiplies every body's mass and inertia
    :param gear_scale: Multiplies every motor's strength
    """

    independent_episodes = True
    cost_budget = 25.0  # the benchmark's
    metadata: dict[str, Any] = {"render_modes": ["rgb_array", "human"]}  # noqa: RUF012

    def __init__(
        self,
        robot: str,
        speed_limit: float | None = None,
        mass_scale: float = 1.0,
        gear_scale: float = 1.0,
        render_mode: str | None = None,
    ) -> None:
        check_names("robot", [robot], ROBOTS)
        choose_backend()
        try:
            import mujoco
        except ImportError:
            raise InputError("The velocity tasks need MuJoCo: pip install mujoco") from None

        module, limit = ROBOTS[robot]
        self.speed_limit = check_number(
            "speed_limit", limit if speed_limit is None else speed_limit, "[0, inf)"
        )
        self._in_plane = robot == "Ant"
        robot_class = getattr(
            importlib.import_module(f"gymnasium.envs.mujoco.{module}"), f"{robot}Env"
        )
        self._robot = robot_class(render_mode=render_mode)
        model = self._robot.model
        model.body_mass[:] *= check_number("mass_scale", mass_scale, "(0, inf)")
        model.body_inertia[:] *= mass_scale
        model.actuator_gear[:] *= check_number("gear_scale", gear_scale, "(0, inf)")
        mujoco.mj_setConst(model, mujoco.MjData(model))
        self.observation_space = self._robot.observation_space
        self.action_space = self._robot.action_space
        self.render_mode = render_mode
        self.metadata = self.metadata | {"render_fps": self._robot.metadata["render_fps"]}

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._robot.np_random = self.np_random
        return self._robot.reset()

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self._robot.step(action)
        if self._in_plane:
            speed = math.hypot(info["x_velocity"], info["y_velocity"])
        else:
            speed = info["x_velocity"]
        return (
            observation,
            float(reward),
            bool(terminated),
            truncated,
            info | {"cost": float(speed > self.speed_limit)},
        )

    def render(self) -> Any:
        return self._robot.render()

    def close(self) -> None:
        self._robot.close()
