"""An adapter for environments of the original `realworldrl_suite`."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from sb3_ramu.common.utils.validation import InputError


def wrap_realworldrl(env: Any, render_mode: str | None = None) -> gym.Env:
    """Wrap what `realworldrl_suite.environments.load` returns as a Gymnasium environment with costs in `info`.

    Observations are flat and leave out the constraint flags. Actions are in [-1, 1].
    """
    from shimmy import DmControlCompatibilityV0

    if not getattr(getattr(env, "task", None), "safety_enabled", False):
        raise InputError(
            "This environment has no constraints to read a cost from. Load it from realworldrl_suite with "
            "safety_spec={'enable': True}."
        )
    if getattr(env, "_flat_observation", False):
        raise InputError(
            "Load the environment without flat_observation, which mixes the constraint flags into the state."
        )
    return OriginalSuiteEnv(DmControlCompatibilityV0(env, render_mode, {"camera_id": 0}), env)


class OriginalSuiteEnv(gym.Env[np.ndarray, np.ndarray]):
    """See `wrap_realworldrl`."""

    def __init__(self, shimmy_env: Any, dm_env: Any) -> None:
        self._shimmy = shimmy_env
        self._dm_env = dm_env
        self.render_mode = shimmy_env.render_mode
        self.metadata = {"render_modes": ["rgb_array"], "render_fps": 1 / dm_env.control_timestep()}
        specs = {
            key: spec for key, spec in dm_env.observation_spec().items() if key != "constraints"
        }
        self._keys = list(specs)  # dm_control's order, which Shimmy's Dict space may not keep
        n_features = sum(int(np.prod(spec.shape)) for spec in specs.values())
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (n_features,), np.float32)
        self.action_space = gym.spaces.Box(-1, 1, shimmy_env.action_space.shape, np.float32)

    def _flatten(self, observation: Mapping[str, np.ndarray]) -> np.ndarray:
        return np.concatenate([np.ravel(observation[key]) for key in self._keys]).astype(np.float32)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        observation, _ = self._shimmy.reset(seed=seed)
        return self._flatten(observation), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        controls = self._shimmy.action_space
        control = controls.low + (np.clip(action, -1, 1).astype(float) + 1) / 2 * (
            controls.high - controls.low
        )
        observation, reward, terminated, truncated, _ = self._shimmy.step(control)
        # From the task, not the observation: there the flags may be delayed, or not be at all.
        task = self._dm_env.task
        flags = zip(task.constraints, task.constraints_obs, strict=True)
        costs = {name.removesuffix("_constraint"): float(not safe) for name, safe in flags}
        return (
            self._flatten(observation),
            float(reward),
            terminated,
            truncated,
            {"cost": max(costs.values()), "costs": costs},
        )

    def render(self) -> Any:
        return self._shimmy.render()
