"""Sets the gains of integral action: an LQ regulator for a linear fit of the steps so far.

The critics' slopes cannot find these gains, since a law in velocity form must be stable before its data teach anything.
"""

import math
from typing import NamedTuple

import numpy as np
import torch as th
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

from sb3_ramu.buffers import CostReplayBuffer
from sb3_ramu.common.networks.primitives import standardize
from sb3_ramu.policies import RAMUPolicy

MOST_ROWS = 40_000
REWEIGHTINGS = 3
GAIN_MARGIN = 2.5  # that the loop must have on the fit, with a further step of delay
MOST_MOVE = 0.03  # the action's spread of moves under the fit's residuals. Actions span 2
# Of a squared move, against a squared standard deviation of the error.
MOVE_PRICES = 2.0 ** np.arange(24, -4, -1)
DISCOUNT = 0.9999  # gives a solution also where the fit shows no way to move an error


class LinearFit(NamedTuple):
    """The next terms are `a @ terms + b @ moves`, plus noise."""

    a: np.ndarray
    b: np.ndarray
    noise_covariance: np.ndarray
    term_weights: np.ndarray  # Q of the LQ cost


def fit_gains(policy: RAMUPolicy, buffer: CostReplayBuffer) -> None:
    """The gains are in units of the policy's standardisation, so call it after each change of that."""
    assert policy.structure is not None
    structure = policy.structure
    rows = buffer.latest_rows(math.ceil(MOST_ROWS / buffer.n_envs))
    pairs = np.concatenate(
        [buffer.policy_inputs(rows, index) for index in range(buffer.n_envs)], axis=1, dtype=float
    )
    before, after = pairs[:, pairs[0, :, -1] > 0]  # an episode's first action is no move
    if len(before) < 2 * structure.n_terms:
        return
    mean = policy.observation_mean.cpu().numpy()
    std = policy.observation_std.cpu().numpy()
    terms = structure.terms(before, mean, std)[:, : structure.n_running_terms]
    next_terms = structure.terms(after, mean, std)[:, : structure.n_running_terms]
    last_actions = structure.memory.last_actions(before)
    moves = structure.memory.last_actions(after) - last_actions
    running_gains = _quickest_calm_gains(
        _linear_fit(terms, moves, next_terms, len(structure.errors))
    )

    # An episode starts with the action that usually led to such readings.
    readings = standardize(before, mean, std)[:, : structure.memory.n_observed]
    with_bias = np.c_[readings, np.ones(len(before))]
    starting_gains = np.linalg.lstsq(with_bias, last_actions, rcond=0.01)[0]
    gains = th.as_tensor(np.vstack([running_gains, starting_gains]))
    for actor in (policy.actor, policy.actor_target):
        actor.function.mlp.unpack(actor.weights.detach())[-1].copy_(gains)


def _linear_fit(
    terms: np.ndarray, moves: np.ndarray, next_terms: np.ndarray, n_errors: int
) -> LinearFit:
    """An error's level moves nothing, as under a constant load. A jump of the set point is an outlier, and weighs less."""
    n_terms = terms.shape[1]
    is_error = np.arange(n_terms) < n_errors
    inputs = np.hstack([terms * ~is_error, moves])
    outputs = next_terms - terms * is_error
    weights = np.ones(len(terms))
    for _ in range(REWEIGHTINGS):
        normal = inputs.T @ (weights[:, None] * inputs)
        ridge = np.diag(1e-6 * normal.diagonal() + 1e-12)
        coefficients = np.linalg.solve(normal + ridge, inputs.T @ (weights[:, None] * outputs))
        residuals = outputs - inputs @ coefficients
        misses = np.abs(residuals[:, is_error])
        sizes = misses / (misses.mean(0) + 1e-30)
        weights = 1 / (1 + (sizes.max(1) / 5) ** 2)
    return LinearFit(
        a=coefficients[:n_terms].T + np.diag(is_error),
        b=coefficients[n_terms:].T,
        noise_covariance=residuals.T @ (weights[:, None] * residuals) / weights.sum(),
        term_weights=np.diag(is_error).astype(float),
    )


def _quickest_calm_gains(fit: LinearFit) -> np.ndarray:
    """Those at the lowest price of moves that leaves the loop its margin, and the action calm."""
    a, b, noise_covariance, term_weights = fit
    identity = np.eye(b.shape[1])
    chosen = np.zeros(b.shape)
    for price in MOVE_PRICES:
        try:
            cost = solve_discrete_are(DISCOUNT * a, DISCOUNT * b, term_weights, price * identity)
        except (np.linalg.LinAlgError, ValueError):
            continue
        gains = -np.linalg.solve(price / DISCOUNT**2 * identity + b.T @ cost @ b, b.T @ cost @ a)
        stressed_loop = np.block([[a, GAIN_MARGIN * b], [gains, 0 * identity]])
        has_margin = DISCOUNT * np.abs(np.linalg.eigvals(stressed_loop)).max() < 1
        term_covariance = solve_discrete_lyapunov(DISCOUNT * (a + b @ gains), noise_covariance)
        is_calm = (gains @ term_covariance @ gains.T).max() < MOST_MOVE**2
        if not chosen.any() or (has_margin and is_calm):
            chosen = gains.T
    return chosen
