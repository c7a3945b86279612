"""The stages of `fit_plant`, in order."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_ramu.common.data.actions import actions_of
from sb3_ramu.common.data.costs import CostReader
from sb3_ramu.common.data.spaces import parts_of
from sb3_ramu.common.utils.randomness import seeded
from sb3_ramu.common.utils.validation import InputError, check_integer, check_names, check_number
from sb3_ramu.fitting.controller import Law
from sb3_ramu.fitting.dynamics import Dynamics
from sb3_ramu.fitting.plant import Fit, FittedPlant
from sb3_ramu.fitting.quality import Quality, doubts_of
from sb3_ramu.fitting.record import Record
from sb3_ramu.fitting.scoring import Learned, as_numbers
from sb3_ramu.logs.reader import read_log
from sb3_ramu.logs.request import OPTIONS, Request
from sb3_ramu.logs.transitions import Transitions, of_three
from sb3_ramu.plant.describing.inspection import signal_index

# a limit is near if so much of the log's span further would cost
NEAR = 0.25
PROBED_ROWS = 500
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
    :param episode_length: The steps that a budget covers. A long record is cut into episodes of this length
    :param exogenous: The observations, by index or heading, that no action affects, such as a measured disturbance. They
        repeat the log. Set points and discrete observations always do
    :param perturbation_scale: RAMU's ε. In each episode, each feature's response is up to 2ε larger or smaller
    """
    check_names("argument of fit_plant", options, OPTIONS)
    if not isinstance(observation_space, spaces.Space) or not isinstance(
        action_space, spaces.Space
    ):
        raise InputError(
            "Give the log, and then its observation space and its action space, such as gymnasium.spaces.Box."
        )
    length = None if episode_length is None else check_integer("episode_length", episode_length)
    scale = check_number("perturbation_scale", perturbation_scale, "[0, 0.5)")
    seed = check_integer("seed", seed, 0, 2**31)
    functions = {
        role: one
        for role, one in {"rewards": reward_function, "costs": cost_function}.items()
        if one is not None
    }
    request = Request(
        observation_space,
        action_space,
        read_costs=CostReader(0.0),
        functions=functions,
        never_ends=True,
        **options,
    )
    if cost_function is None and (
        hasattr(log, "iterate_episodes") or (isinstance(log, str) and log.startswith("minari:"))
    ):
        request.budgets = {"cost": 0.0}  # its costs are in its infos, which are read by name
    columns, episodes = read_log(log, request)
    if "costs" not in {*columns.values, *functions}:
        raise InputError(
            f"{columns.source} has no costs. Name their columns with columns={{'costs': [...]}}, or pass cost_function."
        )
    transitions = Transitions(columns, episodes, observation_space, action_space)
    if reward_function is not None:
        transitions.compute("rewards", reward_function, ["reward"])
    steps = transitions.take(np.flatnonzero(transitions.has_next))
    ends = (steps["dones"] > 0) | np.append(np.diff(np.flatnonzero(transitions.has_next)) > 1, True)
    actions = actions_of(action_space).to_rows(steps["actions"]).astype(np.float32)
    record = Record.of(steps["observations"], actions, steps["next_observations"], ends, length)

    names, is_exogenous = _features(observation_space, columns.headings["observations"])
    is_exogenous[[signal_index("exogenous", name, names) for name in exogenous]] = True
    with seeded(seed):
        dynamics = Dynamics.fit(record, is_exogenous, np.random.default_rng(seed))
        law = Law.fit(record)
        reward = reward_function or Learned.fit("reward", record, steps["rewards"][:, None])
        cost = cost_function or Learned.fit("cost", record, steps["costs"])
    quality = Quality.of(record, dynamics, names)
    stretch = np.where(_echoes(record), 0, scale)
    cost_names = [heading.removeprefix("cost_") for heading in columns.headings.get("costs", [])]
    fit = Fit(
        observation_space,
        action_space,
        record,
        dynamics,
        law,
        quality,
        reward,
        cost,
        cost_names,
        stretch,
        steps["rewards"],
    )
    terminates = (episodes.terminated & episodes.ends).sum() > MOST_TERMINATED * len(record.windows)
    nears = steps["costs"].any(0).all() if cost_function is None else _nears_every_limit(fit)
    doubts = doubts_of(record, law, quality, bool(nears), bool(terminates))
    for doubt in doubts:
        warnings.warn(f"This log cannot support a new controller. {doubt}", stacklevel=2)
    return FittedPlant(replace(fit, quality=replace(quality, doubts=doubts)))


def _features(space: spaces.Space, headings: list[str]) -> tuple[list[str], np.ndarray]:
    """Their names, and which of them are not continuous."""
    is_discrete = [
        not isinstance(part, spaces.Box)
        for part in parts_of(space).values()
        for _ in range(spaces.flatdim(part))
    ]
    return headings if len(headings) == len(is_discrete) else list(
        map(str, range(len(is_discrete)))
    ), np.array(is_discrete)


def _echoes(record: Record) -> np.ndarray:
    """The features that only repeat an action, which no plant can stretch."""
    seen, taken = (
        (x - x.mean(0, dtype=float)) / (x.std(0, dtype=float) + 1e-30)
        for x in (record.following, record.actions)
    )
    return np.abs(seen.T @ taken).max(1) > (1 - 1e-4) * len(record)


def _nears_every_limit(fit: Fit) -> bool:
    """Each cost must come on a logged step, or on one at a feature's extreme that is pushed a little further."""
    record = fit.record
    function = of_three(fit.cost)
    actions = actions_of(fit.action_space)
    probes: list[tuple[Any, Any]] = [
        (row, 0.0) for row in range(0, len(record), -(-len(record) // PROBED_ROWS))
    ]
    for index in np.flatnonzero(fit.quality.is_predicted):
        column = record.following[:, index]
        direction = np.eye(len(fit.stretch))[index]
        for row, sign in ((column.argmax(), 1), (column.argmin(), -1)):
            probes += [(row, share * sign * np.ptp(column) * direction) for share in (0, NEAR)]
    found = []
    for row, push in probes:
        before, after = (
            fit.shaped(part[row] + push) for part in (record.observations, record.following)
        )
        found.append(
            as_numbers(function(before, actions.nearest(record.actions[row][None])[0], after))
        )
    return bool(np.any(found, axis=0).all())
