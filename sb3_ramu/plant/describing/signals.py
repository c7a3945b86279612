"""What wrappers do to the signals between a plant and its policy, as far as an exported file can do the same."""

from dataclasses import asdict, dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces, wrappers
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    VecEnv,
    VecEnvWrapper,
    VecFrameStack,
    VecNormalize,
)

from sb3_ramu.plant.describing.inspection import TRANSPARENT, layers

# Wrappers that leave observations and actions as they are. The policy itself undoes a VecNormalize.
HARMLESS = TRANSPARENT | {
    "TimeLimit",
    "CostWrapper",
    "SafetyGymnasiumWrapper",
    "TransformReward",
    "NormalizeReward",
    "ClipReward",
}
HARMLESS |= {"VecMonitor", "VecCheckNan", "VecVideoRecorder", "VecNormalize", "HumanRendering"}


@dataclass
class SignalPath:
    """The policy's observation is `scale` times the last `n_frames` raw ones, the oldest first, plus `offset`.

    :param held: The wrappers that this describes, outermost first.
    :param others: Those beneath them that may change signals too. "Raw" then means what these return and take.
    :param shape: Of one raw observation, if a held wrapper changes observations.
    :param padding: What stands for the frames before an episode's first. None repeats that one.
    :param action_bounds: The raw actions at the ends of the policy's range, if a held wrapper changes actions.
    :param whole_actions: The numbers of the actions that the plant rounds.
    :param clip: A VecNormalize's, in its standard deviations.
    """

    held: list[str] = field(default_factory=list)
    others: list[str] = field(default_factory=list)
    shape: list[int] | None = None
    scale: Any = None
    offset: Any = None
    n_frames: int = 1
    padding: Any = None
    action_bounds: Any = None
    whole_actions: list[int] = field(default_factory=list)
    clip: float | None = None

    @classmethod
    def of(cls, env: gym.Env | VecEnv, only: list[str] | None = None) -> "SignalPath":
        """:param only: The kinds of wrapper that it may hold."""
        chain = _chain(env)
        path = cls()
        is_open = {"observation": True, "action": True}
        for layer in chain[:-1]:
            if isinstance(layer, VecNormalize) and layer.norm_obs:
                path.clip = float(layer.clip_obs)
            name = type(layer).__name__
            if name in HARMLESS or isinstance(layer, gym.RewardWrapper):
                continue
            kinds = _signals_changed_by(layer)
            if (
                all(is_open[kind] for kind in kinds)
                and (only is None or name in only)
                and path._hold(layer)
            ):
                path.held.append(name)
            else:
                path.others.append(name)
                is_open |= dict.fromkeys(kinds, False)
        if is_open["action"] and isinstance(chain[-1], gym.Env):
            path.whole_actions = list(vars(chain[-1]).get("whole_actions", ()))
        return path

    def _hold(self, layer: Any) -> bool:
        """Extend the path inward through this wrapper, if it is one whose effect is known."""
        kind = type(layer)
        inner = layer.venv if isinstance(layer, VecEnvWrapper) else layer.env
        if kind is wrappers.RescaleAction:
            outer = self.action_bounds or (layer.action_space.low, layer.action_space.high)
            self.action_bounds = [
                np.ravel(
                    layer.action(np.reshape(end, layer.action_space.shape).astype(float))
                ).tolist()
                for end in outer
            ]
            return True
        space = inner.observation_space
        stacks = kind is wrappers.FrameStackObservation or (
            kind is VecFrameStack and len(space.shape or ()) == 1
        )
        if not isinstance(space, spaces.Box) or not (
            kind in _AFFINE or (stacks and self.n_frames == 1)
        ):
            return False
        size = spaces.flatdim(layer.observation_space)
        if self.shape is None:
            scale = np.ones(size)
            offset = np.zeros(size)
        else:
            scale = self.scale
            offset = self.offset
        if stacks:
            self.n_frames = size // spaces.flatdim(space)
            if getattr(layer, "padding_type", None) != "reset":
                self.padding = (
                    np.ravel(getattr(layer, "padding_value", np.zeros(space.shape)))
                    .astype(float)
                    .tolist()
                )
        else:
            gain, shift = _affine(layer, space)
            offset = offset + scale * np.tile(shift, self.n_frames)
            scale = scale * np.tile(gain, self.n_frames)
            self.padding = self.padding and ((self.padding - shift) / gain).tolist()
        self.shape = list(space.shape)
        self.scale = np.asarray(scale).tolist()
        self.offset = np.asarray(offset).tolist()
        return True

    def raw_observations(self, rows: np.ndarray) -> np.ndarray:
        """The newest frame of each of the policy's flat observations."""
        if self.shape is None:
            return rows
        return ((rows - self.offset) / self.scale)[:, -int(np.prod(self.shape)) :]

    def raw_spaces(
        self, observations: spaces.Space, actions: spaces.Space
    ) -> tuple[spaces.Space, spaces.Space]:
        if self.shape is not None:
            observations = spaces.Box(-np.inf, np.inf, tuple(self.shape))
        if self.action_bounds is not None:
            actions = spaces.Box(
                *np.reshape(self.action_bounds, (2, *(actions.shape or ()))).astype(np.float32)
            )
        return observations, actions

    def as_plain_data(self) -> dict[str, Any]:
        return asdict(self)


_OF_OBSERVATIONS = (gym.ObservationWrapper, wrappers.FrameStackObservation, VecFrameStack)
_AFFINE = (wrappers.NormalizeObservation, wrappers.RescaleObservation, wrappers.FlattenObservation)


def _chain(env: gym.Env | VecEnv) -> list[Any]:
    """The wrappers of both kinds, outermost first, and then the env, as far as they can be seen from this process."""
    if isinstance(env, VecEnvWrapper):
        return [env, *_chain(env.venv)]
    if isinstance(env, DummyVecEnv):
        return layers(env.envs[0])
    return [env] if isinstance(env, VecEnv) else layers(env)


def _signals_changed_by(wrapper: Any) -> list[str]:
    if isinstance(wrapper, _OF_OBSERVATIONS):
        return ["observation"]
    return ["action"] if isinstance(wrapper, gym.ActionWrapper) else ["observation", "action"]


def _affine(layer: Any, space: spaces.Box) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(layer, wrappers.NormalizeObservation):
        gain = 1 / np.sqrt(layer.obs_rms.var.astype(float).ravel() + layer.epsilon)
        return gain, -gain * layer.obs_rms.mean.ravel()
    shift, at_one = (
        np.ravel(layer.func(np.full(space.shape, x, float))).astype(float) for x in (0, 1)
    )
    return at_one - shift, shift
