"""`fit_plant`: reads a log, and fits a plant to it."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_ramu.common.data.actions import actions_of
from sb3_ramu.common.data.costs import CostReader
from sb3_ramu.common.data.spaces import parts_of
from sb3_ramu.common.utils.validation import InputError, check_integer, check_names, check_number
from sb3_ramu.identification.from_log.fit import Fit
from sb3_ramu.identification.from_log.log import Log
from sb3_ramu.identification.from_log.plant import FittedPlant
from sb3_ramu.identification.from_log.record import Record
from sb3_ramu.logs.reader import read_log
from sb3_ramu.logs.request import OPTIONS, Request
from sb3_ramu.logs.transitions import Transitions
from sb3_ramu.plant.describing.inspection import signal_index

MOST_TERMINATED = 0.05  # of the episodes


def fit_plant(
    log: Any,
    observation_space: spaces.Space,
    action_space: spaces.Space,
    *,
    reward_function: Callable[..., Any] | None = None,
    cost_function: Callable[..., Any] | None = None,
    episode_length: int | None = None,
    exogenous: Sequence[int | str] = (),
    perturbation_scale: float = 0.1,
    seed: int = 0,
    **options: Any,
) -> FittedPlant:
    """Fit a Gymnasium plant to a log. It brings its own uncertainty, and warns if the log cannot support a new controller.

    :param log: Anything that `load_transitions` takes, as are the two functions and the reader's `options`
    :param episode_length: The steps that a budget covers. A long record needs it, and is cut into episodes of this length
    :param exogenous: The observations, by index or heading, that no action affects, such as a measured disturbance. They
        repeat the log. Set points and discrete observations always do
    :param perturbation_scale: RAMU's ε. In each episode, each actuator's effect is up to 2ε larger or smaller
    """
    check_names("argument of fit_plant", options, OPTIONS)
    if not all(isinstance(space, spaces.Space) for space in (observation_space, action_space)):
        raise InputError(
            "Give the log, and then its observation space and its action space, such as gymnasium.spaces.Box."
        )
    if episode_length is not None:
        episode_length = check_integer("episode_length", episode_length)
    elif options.get("gaps") == "split":
        raise InputError(
            'With gaps="split", a piece of the log may be less than an episode. Pass episode_length, the steps that a '
            "budget covers."
        )
    perturbation_scale = check_number("perturbation_scale", perturbation_scale, "[0, 0.5)")
    seed = check_integer("seed", seed, 0, 2**31)
    functions = {"rewards": reward_function, "costs": cost_function}
    request = Request(
        observation_space,
        action_space,
        read_costs=CostReader(0.0),
        functions={role: one for role, one in functions.items() if one is not None},
        never_ends=True,
        **options,
    )
    is_minari = hasattr(log, "iterate_episodes") or (
        isinstance(log, str) and log.startswith("minari:")
    )
    if cost_function is None and is_minari:
        request.budgets = {"cost": 0.0}  # its costs are in its infos, which are read by name
    columns, episodes = read_log(log, request)
    if cost_function is None and "costs" not in columns.values:
        raise InputError(
            f"{columns.source} has no costs. Name their columns with columns={{'costs': [...]}}, or pass cost_function."
        )
    transitions = Transitions(columns, episodes, observation_space, action_space)
    if reward_function is not None:
        transitions.compute("rewards", reward_function, ["reward"])
    rows = np.flatnonzero(transitions.has_next)
    steps = transitions.take(rows)
    record = Record.of(
        observations=steps["observations"],
        actions=actions_of(action_space).to_rows(steps["actions"]).astype(np.float32),
        following=steps["next_observations"],
        ends=(steps["dones"] > 0) | np.append(np.diff(rows) > 1, True),
        length=episode_length,
    )
    names, is_exogenous = _features(observation_space, columns.headings["observations"])
    is_exogenous[[signal_index("exogenous", name, names) for name in exogenous]] = True
    n_terminated = (episodes.terminated & episodes.ends).sum()
    read = Log(
        observation_space=observation_space,
        action_space=action_space,
        record=record,
        reading_names=names,
        action_names=columns.headings["actions"],
        is_exogenous=is_exogenous,
        rewards=steps["rewards"],
        costs=None if cost_function else steps["costs"],
        cost_names=[name.removeprefix("cost_") for name in columns.headings.get("costs", [])],
        reward_function=reward_function,
        cost_function=cost_function,
        terminates=bool(n_terminated > MOST_TERMINATED * len(record.windows)),
        perturbation_scale=perturbation_scale,
        seed=seed,
    )
    plant = FittedPlant(Fit.of(read))
    for role in ("reward", "cost"):
        if functions[f"{role}s"] is None:
            warnings.warn(
                f"With no {role}_function, the {role} is learned from the log, and may be wrong for another controller. "
                f"Pass one if the {role} can be worked out from the signals.",
                stacklevel=2,
            )
    for doubt in plant.quality.doubts:
        warnings.warn(f"No verdict on this fit can be safe. {doubt}", stacklevel=2)
    return plant


def _features(space: spaces.Space, headings: list[str]) -> tuple[list[str], np.ndarray]:
    """Their names, and which of them are not continuous."""
    is_discrete = [
        not isinstance(part, spaces.Box)
        for part in parts_of(space).values()
        for _ in range(spaces.flatdim(part))
    ]
    if len(headings) != len(is_discrete):
        headings = [str(index) for index in range(len(is_discrete))]
    return headings, np.array(is_discrete)
