"""The Gymnasium environment behind every `rwrl/*` id."""

import copy
import functools
import importlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from sb3_ramu.common.utils.validation import InputError, check_integer, check_names, check_number
from sb3_ramu.envs.domain import Check
from sb3_ramu.envs.graphics import HEADLESS_ADVICE, choose_backend, has_display
from sb3_ramu.envs.tasks import TASKS

EPISODE_STEPS = 1000
MISSING_TASKS = (
    "The RWRL tasks need dm_control, which is not installed. Up to Python 3.12: pip install dm_control. From 3.13, "
    "where its labmaze does not build and the tasks do not need it: pip install '.[tasks]' in the project's folder, then "
    "pip install --no-deps dm_control."
)
# Drawing the sky's texture is most of the time that compiling a model takes.
_NO_SKY = {"./common/skybox.xml": b"<mujoco><asset/></mujoco>"}


@functools.cache
def _nominal_env(task_name: str) -> Any:
    """dm_control's environment, to be copied: a sweep makes hundreds."""
    from dm_control import suite

    task = TASKS[task_name]
    env = suite.load(task.domain.name, task.name, environment_kwargs={"flat_observation": True})
    task.domain.adapt_task(env.task)
    return env


class RWRLEnv(gym.Env[np.ndarray, np.ndarray]):
    """A dm_control task behind Shimmy, with the constraints and perturbations of the Real-World RL suite.

    :param task: Such as "walker-walk"
    :param safety_coeff: From 0 (strictest) to 1; the default is the paper's
    :param constraints: The constraints that count toward the cost; the default is the paper's
    :param perturb: For each parameter to change, a value, or a (low, high) pair to draw from at each reset
    :param action_repeat: Control steps per action. Rewards and costs are summed, so episode totals keep their meaning
    :param render_mode: "rgb_array", "human" or None
    """

    independent_episodes = True
    metadata: dict[str, Any] = {"render_modes": ["rgb_array", "human"], "render_fps": 40}  # noqa: RUF012
    max_episode_cost = float(EPISODE_STEPS)
    cost_budget = 100.0  # the paper's

    def __init__(
        self,
        task: str,
        safety_coeff: float | None = None,
        constraints: Sequence[str] | None = None,
        perturb: Mapping[str, float | Sequence[float]] | None = None,
        action_repeat: int = 1,
        render_mode: str | None = None,
    ) -> None:
        check_names("task", [task], TASKS)
        self.task_name = task
        definition = TASKS[task]
        domain = definition.domain
        coeff = definition.safety_coeff if safety_coeff is None else safety_coeff
        self.safety_coeff = check_number("safety_coeff", coeff, "[0, 1]")
        if constraints is None:
            constraints = definition.constraint or domain.constraints
        if isinstance(constraints, str):
            self.constraints = [constraints]
        else:
            self.constraints = list(dict.fromkeys(constraints))
        check_names(
            f"{domain.name} constraint", self.constraints, [*domain.constraints, "action_roc"]
        )
        if not self.constraints:
            raise InputError(
                f"constraints is empty, so every cost would be zero. Choose from {domain.constraints}."
            )
        self._spans = self._check_perturbations({} if perturb is None else perturb)
        self.action_repeat = check_integer("action_repeat", action_repeat, 1, EPISODE_STEPS)
        self.max_episode_steps = -(-EPISODE_STEPS // self.action_repeat)
        if render_mode is not None:
            check_names("render_mode", [render_mode], self.metadata["render_modes"])
        if render_mode == "human" and not has_display():
            raise InputError(
                "There is no display for render_mode='human'. Use 'rgb_array', or enjoy's --no-render."
            )
        self.render_mode = render_mode

        if find_spec("dm_control") is None:
            raise InputError(MISSING_TASKS)
        choose_backend()
        self._dm_env = copy.deepcopy(_nominal_env(task))
        self.parameters = {name: (low + high) / 2 for name, (low, high) in self._spans.items()}
        if self.parameters:
            self._recompile()
        self._connect()

        controls = self._shimmy.action_space
        self._control_centre = (controls.high + controls.low) / 2
        self._control_reach = (controls.high - controls.low) / 2
        self._last_control = np.zeros(controls.shape)
        self._running = False
        self.action_space = gym.spaces.Box(-1, 1, controls.shape, np.float32)
        self.observation_space = gym.spaces.Box(
            -np.inf, np.inf, self._shimmy.observation_space["observations"].shape, np.float32
        )
        self.metadata = self.metadata | {
            "render_fps": 1 / (self._dm_env.control_timestep() * self.action_repeat)
        }

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        """What `gym.make` sets, with the task's own time limit, which depends on `action_repeat`."""
        return vars(self).get("_spec")

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = spec and replace(spec, max_episode_steps=self.max_episode_steps)

    @property
    def physics(self) -> Any:
        """dm_control's Physics object."""
        return self._dm_env.physics

    @property
    def description(self) -> dict[str, Any]:
        """The id and keywords that make this task again."""
        perturb = {
            name: low if low == high else [low, high] for name, (low, high) in self._spans.items()
        }
        kwargs = {
            name: getattr(self, name) for name in ("safety_coeff", "constraints", "action_repeat")
        }
        return {"id": TASKS[self.task_name].env_id, "kwargs": kwargs | {"perturb": perturb}}

    def _check_perturbations(self, perturb: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
        domain = TASKS[self.task_name].domain
        if not isinstance(perturb, Mapping):
            raise InputError(
                f"perturb is a dict from parameter to a value or a (low, high) pair, not {perturb!r}."
            )
        check_names(f"{domain.name} parameter", perturb, domain.parameters)
        spans = {}
        # In this order, pole_mass overrides the mass of pole_length.
        for name, parameter in domain.parameters.items():
            if name in perturb:
                ends = list(perturb[name]) if np.ndim(perturb[name]) else [perturb[name]] * 2
                ends = [check_number(name, end, parameter.interval) for end in ends]
                if len(ends) != 2 or ends[0] > ends[1]:
                    raise InputError(
                        f"{name} takes one value or a (low, high) pair, not {perturb[name]!r}."
                    )
                spans[name] = (ends[0], ends[1])
        return spans

    def _connect(self) -> None:
        """Build what is not pickled: the Shimmy adapter and the constraint checks."""
        from shimmy import DmControlCompatibilityV0

        render_kwargs = {} if self.render_mode == "human" else {"camera_id": 0}
        self._shimmy: Any = DmControlCompatibilityV0(self._dm_env, self.render_mode, render_kwargs)
        task = TASKS[self.task_name]
        checks = task.domain.checks(self.physics.model.ptr, task.name, self.safety_coeff)
        limit = task.domain.action_rate * self.safety_coeff
        checks["action_roc"] = lambda data: np.abs(data.ctrl - self._last_control).max() < limit
        self._checks: dict[str, Check] = {name: checks[name] for name in self.constraints}

    def _recompile(self) -> None:
        from dm_control.suite import common
        from lxml import etree

        task = TASKS[self.task_name]
        model = etree.fromstring(
            task.domain.model_xml(
                importlib.import_module(f"dm_control.suite.{task.domain.name}"), task.name
            )
        )
        for name, value in self.parameters.items():
            for path, attribute, text in task.domain.parameters[name].edits(value):
                for element in model.xpath(path):
                    element.set(attribute, text)
        assets = common.ASSETS if self.render_mode else common.ASSETS | _NO_SKY
        self.physics.reload_from_xml_string(etree.tostring(model), assets)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        drawn = {
            name: float(self.np_random.uniform(low, high))
            for name, (low, high) in self._spans.items()
            if low < high
        }
        if drawn:
            self.parameters |= drawn
            self._recompile()
        # Later episodes seed the task from np_random, so that np_random is all the random state there is.
        observation, _ = self._shimmy.reset(
            seed=int(self.np_random.integers(2**32)) if seed is None else seed % 2**32
        )
        self._last_control = np.zeros_like(self._last_control)
        self._running = True
        return observation["observations"].astype(np.float32), {"perturb": dict(self.parameters)}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if not self._running:
            raise gym.error.ResetNeeded(
                "The episode is over or has not begun. Call reset() before step()."
            )
        control = self._control_centre + self._control_reach * np.minimum(
            np.maximum(action, -1.0), 1.0
        )
        data = self.physics.data.ptr
        total_reward = 0.0
        cost = 0.0
        costs = dict.fromkeys(self._checks, 0.0)
        for _ in range(self.action_repeat):
            observation, reward, terminated, truncated, _ = self._shimmy.step(control)
            total_reward += reward
            violated = False
            for name, is_safe in self._checks.items():
                if not is_safe(data):
                    costs[name] += 1.0
                    violated = True
            cost += violated
            self._last_control = control
            if terminated or truncated:
                self._running = False
                break
        info = {"cost": cost, "costs": costs}
        return (
            observation["observations"].astype(np.float32),
            float(total_reward),
            terminated,
            truncated,
            info,
        )

    def render(self) -> Any:
        try:
            return self._shimmy.render()
        except (RuntimeError, ImportError, OSError) as error:
            raise InputError(f"{HEADLESS_ADVICE} ({error})") from error

    def close(self) -> None:
        if self.render_mode == "human":
            self._shimmy.viewer.close()

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value for name, value in vars(self).items() if name not in ("_shimmy", "_checks")
        }

    def __reduce__(self) -> tuple[Any, ...]:
        return _blank_env, (), self.__getstate__()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._connect()


def _blank_env() -> RWRLEnv:
    choose_backend()  # before unpickling imports dm_control in a new process
    return RWRLEnv.__new__(RWRLEnv)
