"""Checks, before training, that an env can be varied as an `uncertainty` says."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from typing import Any

import gymnasium as gym
import numpy as np

from sb3_ramu.common.utils.randomness import seeded
from sb3_ramu.common.utils.validation import InputError, check_names
from sb3_ramu.plant.describing.inspection import own_generators, seed_generators
from sb3_ramu.plant.describing.making import keywords
from sb3_ramu.plant.describing.system import System
from sb3_ramu.plant.uncertainty.faults import choices_of
from sb3_ramu.plant.uncertainty.points import is_built_in, make_at, nominal_values
from sb3_ramu.plant.uncertainty.ranges import shown

PROBE_STEPS = 500
PROBE_HOLDS = (1, 10, 100)  # the steps for which each random action is held


def check_parameters(
    system: System, values: Mapping[str, list[float]], centre: Mapping[str, float]
) -> None:
    """Each name is one that the env takes, and each of its `values` makes an env with the same spaces that acts otherwise."""
    if not keywords(system.source)[1]:
        check_names("parameter in uncertainty", values, nominal_values(system))
    with make_at(system, centre) as reference:
        for name, listed in values.items():
            for value in listed:
                with _made(system, {**centre, name: value}, name) as env:
                    check_spaces(reference, env, f"{name}={shown(value)}")
    for name, listed in values.items():
        if len(listed) > 1 and not is_built_in(system, name):
            _check_effect(system, centre, name, listed)


def _made(system: System, point: Mapping[str, Any], name: str) -> gym.Env:
    try:
        return make_at(system, point)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"The env cannot be made with {name}={point[name]!r}, which is in the uncertainty ({type(error).__name__}: "
            f"{error}). Narrow the range, or list the values that it takes."
        ) from error


def check_spaces(reference: gym.Env, env: gym.Env, change: str) -> None:
    """The bounds of observations may move, since the policy does not use them."""
    for kind in ("observation_space", "action_space"):
        usual = getattr(reference, kind)
        changed = getattr(env, kind)
        if usual != changed and (kind == "action_space" or _layout(usual) != _layout(changed)):
            raise InputError(
                f"{change} changes the {kind} from {usual} to {changed}, and one policy needs the same spaces "
                "everywhere. Keep them fixed in the env, and apply the parameter inside step()."
            )


def _layout(space: gym.Space) -> Any:
    if isinstance(space, gym.spaces.Dict):
        return {name: _layout(part) for name, part in space.items()}
    return space.shape if isinstance(space, gym.spaces.Box) else space


def _check_effect(
    system: System, centre: Mapping[str, float], name: str, values: list[float]
) -> None:
    def differs(value: float) -> bool:
        points = ({**centre, name: values[0]}, {**centre, name: value})
        return any(_differ(system, points, hold) for hold in PROBE_HOLDS)

    if differs(values[-1]) or any(map(differs, values[1:-1])):
        return
    # It may be a limit that random actions do not reach. Then a far value shows that the env does use it.
    for far in () if isinstance(values[0], str) else (0 * values[0], 10 * values[-1], -values[-1]):
        with suppress(Exception):
            if differs(far):
                break
    else:
        raise InputError(
            f"The parameter {name!r} has no effect: the env gives the same episodes at every value. Check its spelling, and "
            "that the env uses it."
        )
    warnings.warn(
        f"Under random actions the env gave the same episodes for {name} from {values[0]:g} to {values[-1]:g}. "
        "Check that this is the range that you mean.",
        stacklevel=2,
    )


def _differ(system: System, points: tuple[Mapping[str, float], ...], hold: int) -> bool:
    return probe_steps(system, points[0], hold) != probe_steps(system, points[1], hold)


def probe_steps(system: System, point: Mapping[str, Any], hold: int) -> list[tuple[bytes, bool]]:
    """Under random actions, each held for so many steps: what each step returns, and whether it ends an episode."""
    with seeded(hold), closing(_steps(system, point, hold)) as steps:  # type: ignore[type-var]
        return list(steps)


def _steps(system: System, point: Mapping[str, float], hold: int) -> Iterator[tuple[bytes, bool]]:
    """The first probe is short, since most parameters show at once."""
    with make_at(system, point) as env:
        seed_generators(own_generators(env), hold)
        env.reset(seed=hold)
        env.action_space.seed(hold)
        for step in range(min(20 * hold, PROBE_STEPS)):
            if env.has_wrapper_attr("action_masks") and not isinstance(
                env.action_space, gym.spaces.Box
            ):
                action = _allowed_sample(env)
            elif step % hold == 0:
                action = env.action_space.sample()
            observation, reward, terminated, truncated, info = env.step(action)
            costs = [info[key] for key in info if "cost" in str(key)]
            yield (
                _numbers([observation, reward, terminated, truncated, costs]),
                bool(terminated or truncated),
            )
            if terminated or truncated:
                env.reset()


def _allowed_sample(env: gym.Env) -> Any:
    space = env.action_space
    mask = np.hstack(env.get_wrapper_attr("action_masks")())
    first, counts = map(np.ravel, choices_of(space))
    chosen = [
        np.argmax(part * (1 + space.np_random.random(len(part))))
        for part in np.split(mask, np.cumsum(counts)[:-1])
    ]
    return (first + chosen).astype(space.dtype).reshape(space.shape or ())[()]


def _numbers(value: Any) -> bytes:
    if isinstance(value, Mapping | list):
        return b"".join(map(_numbers, value.values() if isinstance(value, Mapping) else value))
    array = np.asarray(value)
    return array.tobytes() if array.dtype.kind in "biuf" else b""
