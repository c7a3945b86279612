"""Sets the gains of integral action: an LQ regulator for a linear fit of the steps so far.

The critics' slopes cannot find these gains, since a law in velocity form must be stable before its data teach anything.
"""

import math

import numpy as np
import torch as th
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

from sb3_ramu.buffers import CostReplayBuffer
from sb3_ramu.common.networks.primitives import standardize
from sb3_ramu.policies import RAMUPolicy

MOST_ROWS, REWEIGHTINGS = 40_000, 3
GAIN_MARGIN = 2.5  # that the loop must have on the fit, with a further step of delay
MOST_MOVE = 0.03  # the action's spread of moves under the fit's residuals. Actions span 2
MOVE_PRICES = 2.0 ** np.arange(24, -4, -1)  # of a squared move, against a squared standard deviation of the error
DISCOUNT = 0.9999  # gives a solution also where the fit shows no way to move an error


def fit_gains(policy: RAMUPolicy, buffer: CostReplayBuffer) -> None:
    """The gains are in units of the policy's standardisation, so call it after each change of that."""
    assert policy.structure is not None
    structure, rows = policy.structure, buffer.latest_rows(math.ceil(MOST_ROWS / buffer.n_envs))
    pairs = np.concatenate([buffer.policy_inputs(rows, index) for index in range(buffer.n_envs)], axis=1, dtype=float)
    before, after = pairs[:, pairs[0, :, -1] > 0]  # an episode's first action is no move
    if len(before) < 2 * structure.n_terms:
        return
    mean, std = (tensor.cpu().numpy() for tensor in (policy.observation_mean, policy.observation_std))
    terms, following = (structure.terms(inputs, mean, std)[:, : structure.n_running_terms] for inputs in (before, after))
    last, taken = map(structure.memory.last_actions, (before, after))
    running = _quickest_calm_gains(*_linear_fit(terms, taken - last, following, len(structure.errors)))
    # An episode starts with the action that usually led to such readings.
    readings = np.c_[standardize(before, mean, std)[:, : structure.memory.n_observed], np.ones(len(before))]
    gains = th.as_tensor(np.vstack([running, np.linalg.lstsq(readings, last, rcond=0.01)[0]]))
    for actor in (policy.actor, policy.actor_target):
        actor.function.mlp.unpack(actor.weights.detach())[-1].copy_(gains)


def _linear_fit(
    terms: np.ndarray, moves: np.ndarray, following: np.ndarray, n_errors: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """A and B of `following = A terms + B moves`, the residuals' covariance, and the weights of the terms in the LQ cost.

    An error's level moves nothing, as under a constant load. A jump of the set point is an outlier, and loses its weight.
    """
    is_error = np.arange(terms.shape[1]) < n_errors
    inputs, outputs, weights = np.hstack([terms * ~is_error, moves]), following - terms * is_error, np.ones(len(terms))
    for _ in range(REWEIGHTINGS):
        normal = inputs.T @ (weights[:, None] * inputs)
        fit = np.linalg.solve(normal + np.diag(1e-6 * normal.diagonal() + 1e-12), inputs.T @ (weights[:, None] * outputs))
        residuals = outputs - inputs @ fit
        sizes = np.abs(residuals[:, is_error]) / (np.abs(residuals[:, is_error]).mean(0) + 1e-30)
        weights = 1 / (1 + (sizes.max(1) / 5) ** 2)
    spread = residuals.T @ (weights[:, None] * residuals) / weights.sum()
    return fit[: len(is_error)].T + np.diag(is_error), fit[len(is_error) :].T, spread, np.diag(is_error).astype(float)


def _quickest_calm_gains(a: np.ndarray, b: np.ndarray, spread: np.ndarray, q: np.ndarray) -> np.ndarray:
    m, found = b.shape[1], np.zeros(b.shape)
    for price in MOVE_PRICES:
        try:
            cost = solve_discrete_are(DISCOUNT * a, DISCOUNT * b, q, price * np.eye(m))
        except (np.linalg.LinAlgError, ValueError):
            continue
        gains = -np.linalg.solve(price / DISCOUNT**2 * np.eye(m) + b.T @ cost @ b, b.T @ cost @ a)
        delayed = np.block([[a, GAIN_MARGIN * b], [gains, np.zeros((m, m))]])
        moves = gains @ solve_discrete_lyapunov(DISCOUNT * (a + b @ gains), spread) @ gains.T
        if not found.any() or (DISCOUNT * np.abs(np.linalg.eigvals(delayed)).max() < 1 and moves.max() < MOST_MOVE**2):
            found = gains.T
    return found
