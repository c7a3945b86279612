"""Measures how far a simulator is from the real plant, as a `perturbation_scale`."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from sb3_ramu.common.data.actions import actions_of
from sb3_ramu.common.data.spaces import batch_of_one, feature_names, flatten, perturbable_mask
from sb3_ramu.common.utils.validation import InputError, check_integer, check_names
from sb3_ramu.logs.reader import read_transitions
from sb3_ramu.logs.request import OPTIONS, Request

__all__ = ["estimate_perturbation_scale"]

N_FEATURES = 300
RIDGE = 1e-2
LEAST_STEPS = 200
MOST_STEPS = 50_000
LEAST_DITHER = 0.02  # of the simulator's actions
PROBING_DITHER = 0.15  # in the run that measures their effect
DISCRETE_DITHER = 0.3
WIDER_DITHERS = (0.15, 0.4)
NUDGE = 0.1  # of an input's reach, to find the slope in it
FOLD_STEPS = 50  # the halves take turns in runs, since noise may last for several steps
LARGEST_SCALE = 0.5  # at which RAMU's stretch reaches from no change to twice the change


def estimate_perturbation_scale(
    simulator: gym.Env,
    log: Any,
    *,
    columns: Mapping[str, Any] | None = None,
    n_steps: int = 20_000,
    seed: int = 0,
    **options: Any,
) -> np.ndarray:
    """For each feature, how far the real plant's mean step is from the simulator's, as a share of a step's size.

    Pass the result to RAMUSafe as `perturbation_scale`. docs/logs.md gives the method and its limits.

    :param log: Steps of the real plant, in any form that `load_transitions` takes. It needs no rewards or costs
    :param n_steps: How many steps to run the simulator for, under a copy of the log's controller
    :param options: Those of `load_transitions`, such as `gaps`
    """
    check_names("option of the log's reader:", options, OPTIONS)
    random = np.random.default_rng(seed)
    actions = actions_of(simulator.action_space)
    real = _real_steps(simulator, log, columns or {}, options)
    states = real["observations"].astype(float)
    chosen = actions.to_rows(real["actions"])
    inputs = np.column_stack([states, chosen])
    changes = real["next_observations"] - states

    controller = _Fit(_Basis(states, random), states, chosen)
    # With the log's own noise on its actions, what a hidden disturbance does to a regression is the same in both.
    if actions.is_discrete:
        dither = DISCRETE_DITHER
    else:
        dither = np.maximum((chosen - controller(states)).std(0), LEAST_DITHER)
    n_steps = check_integer("n_steps", n_steps, LEAST_STEPS)
    # A wrong simulator settles elsewhere under the same controller. More noise then takes it through the log's states.
    for noise in (dither, *(np.maximum(dither, wider) for wider in WIDER_DITHERS)):
        sim_inputs, sim_changes = _simulate(simulator, controller, noise, n_steps, random)
        basis = _Basis(np.concatenate([inputs, sim_inputs]), random)
        whole = _Fit(basis, sim_inputs, sim_changes)
        known = whole.leverage(inputs) < 3 * whole.leverage(sim_inputs).max()
        if known.mean() >= 0.5:
            break
    else:
        raise InputError(
            "Under the log's controller, the simulator does not reach most of the log's states, so the two cannot be "
            "compared. Check that their units agree, and start the simulator where the plant starts."
        )
    inputs = inputs[known]
    changes = changes[known]

    gap = _gap(basis, inputs, changes, sim_inputs, sim_changes)

    # At a steady state a step is small only because its terms cancel, so they count toward its size: what the states'
    # spread does, and what the actions do, from their physical zero.
    if actions.is_discrete:
        zero = chosen.mean(0)
    else:
        zero = actions.from_env(np.zeros(actions.shape)).ravel().clip(-1, 1)
    reach = np.append(states.std(0), np.sqrt(((chosen - zero) ** 2).mean(0)))
    nudge = NUDGE * reach * random.choice([-1, 1], inputs.shape)
    probed = _Fit(basis, *_simulate(simulator, controller, PROBING_DITHER, n_steps // 4, random))
    terms = (probed(inputs + nudge) - probed(inputs)) / NUDGE
    size = np.sqrt((changes**2).mean(0) + (terms**2).mean(0))
    scales = gap / np.maximum(size, 1e-30) * perturbable_mask(simulator.observation_space, None)
    if scales.max() > LARGEST_SCALE:
        name = feature_names(simulator.observation_space)[scales.argmax()]
        warnings.warn(
            f"The simulator's steps in {name} are {scales.max():.0%} off, which is more than perturbations can cover. "
            f"The scale is capped at {LARGEST_SCALE}: mend the simulator first.",
            stacklevel=2,
        )
    return np.minimum(scales, LARGEST_SCALE)


def _real_steps(
    simulator: gym.Env, log: Any, columns: Mapping[str, Any], options: dict[str, Any]
) -> dict[str, np.ndarray]:
    request = Request(
        simulator.observation_space,
        simulator.action_space,
        unread=("rewards", "costs"),
        never_ends=True,
        columns=columns,
        **options,
    )
    steps, _ = read_transitions(log, request)
    has_next = np.flatnonzero(steps.has_next)
    if len(has_next) < LEAST_STEPS:
        raise InputError(
            f"The log has {len(has_next)} transitions. It takes {LEAST_STEPS} to tell a mismatch from noise."
        )
    return steps.take(has_next[:: math.ceil(len(has_next) / MOST_STEPS)])


def _gap(
    basis: "_Basis",
    inputs: np.ndarray,
    changes: np.ndarray,
    sim_inputs: np.ndarray,
    sim_changes: np.ndarray,
) -> Any:
    """From two estimates, on halves of both data sets. Their noises are independent, and so cancel in the product."""
    estimates = []
    for half in (0, 1):
        real = np.arange(len(inputs)) // FOLD_STEPS % 2 == half
        simulated = np.arange(len(sim_inputs)) // FOLD_STEPS % 2 == half
        simulator = _Fit(basis, sim_inputs[simulated], sim_changes[simulated])
        residuals = changes[real] - simulator(inputs[real])
        estimates.append(_Fit(basis, inputs[real], residuals)(inputs))
    return np.sqrt(np.maximum((estimates[0] * estimates[1]).mean(0), 0))


class _Basis:
    """A constant, the standardised inputs, and random waves of them (Rahimi and Recht, 2007)."""

    def __init__(self, inputs: np.ndarray, random: np.random.Generator) -> None:
        self._mean = inputs.mean(0)
        self._std = np.where(inputs.std(0) > 0, inputs.std(0), 1)
        self._waves = random.normal(0, inputs.shape[1] ** -0.5, (inputs.shape[1], N_FEATURES))
        self._phases = random.uniform(0, 2 * np.pi, N_FEATURES)

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        x = (inputs - self._mean) / self._std
        return np.column_stack(
            [np.ones(len(x)), x, np.cos(x @ self._waves + self._phases) * N_FEATURES**-0.5]
        )


class _Fit:
    """Ridge regression on a basis."""

    def __init__(self, basis: _Basis, inputs: np.ndarray, outputs: np.ndarray) -> None:
        self._basis = basis
        rows = basis(inputs)
        self._inverse = np.linalg.inv(rows.T @ rows + RIDGE * np.eye(rows.shape[1]))
        self._weights = self._inverse @ (rows.T @ outputs)

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        return self._basis(inputs) @ self._weights

    def leverage(self, inputs: np.ndarray) -> np.ndarray:
        """Large where the fit saw nothing like these inputs."""
        rows = self._basis(inputs)
        return (rows @ self._inverse * rows).sum(1)


def _simulate(
    env: gym.Env, controller: _Fit, dither: Any, n_steps: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Rows of state and action, and the changes that followed."""

    def features(observation: Any) -> np.ndarray:
        return flatten(env.observation_space, batch_of_one(observation))[0].astype(float)

    actions = actions_of(env.action_space)
    inputs = []
    changes = []
    state = features(env.reset(seed=int(random.integers(2**31)))[0])
    for _ in range(n_steps):
        wanted = controller(state[None])[0]
        wanted = wanted + random.normal(0, dither, wanted.shape)
        (action,) = actions.nearest(wanted[None])
        (row,) = actions.to_rows(actions.from_env(np.asarray(action)[None]))
        observation, _, terminated, truncated, _ = env.step(
            np.asarray(action, env.action_space.dtype)[()]
        )
        inputs.append(np.append(state, row))
        changes.append(features(observation) - state)
        state = features(env.reset()[0] if terminated or truncated else observation)
    return np.array(inputs), np.array(changes)
