"""Gradient descent through imagined episodes.

An imagined episode is a real one with the model's residuals added back. So it has the real noise, loads and set points,
and it is exact until the law changes.
"""

from collections import deque
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sb3_ramu.common.networks.primitives import Array
from sb3_ramu.identification.fitting import soft_abs
from sb3_ramu.identification.model import Model
from sb3_ramu.identification.records import Steps, joined
from sb3_ramu.identification.simulation import over_rows, residuals, simulate
from sb3_ramu.identification.soap import Soap
from sb3_ramu.synthesis.collection import Episodes
from sb3_ramu.synthesis.law import Law
from sb3_ramu.synthesis.prices import Prices, Spending
from sb3_ramu.synthesis.problem import Problem
from sb3_ramu.synthesis.tether import Tether

LEARNING_RATE = 0.011  # over the root of the network's width
ROTATION_PERIOD = 10
REPLAYED_EPISODES = 300  # the latest
BORROWED_SHARE = 0.5
# A tighter cap makes descent short-sighted, which sends an unstable plant the wrong way.
MOST_GRADIENT = 10.0
BARRIER_SOFTNESS = 2  # in logits
OVERFLOW_WEIGHT = 0.1  # beyond a bound an action has no slope, so nothing else would bring it back
STRAYING_WEIGHT = 0.3  # the model holds only near the real episodes
LEAST_MOVE = 2e-4  # as a share of the range. Less than this hardly counts


class Replay(NamedTuple):
    """What imagining needs of real pieces. Apart from the first states, it is shaped (pieces, steps, numbers).

    :param is_comparable: 1 where the imagined readings should lie near the real ones.
    :param is_timely: 0 after a time limit. After a termination it stays 1, since another law might have gone on.
    """

    first_states: Array
    readings: Array
    context: Array
    residuals: Array
    reward_residuals: Array
    is_comparable: Array
    is_timely: Array


class Descent:
    """:param worth: A typical difference in an episode's reward."""

    def __init__(
        self, law: Law, problem: Problem, prices: Prices, worth: float, random: np.random.Generator
    ) -> None:
        self._prices = prices
        self._n_groups = problem.n_groups
        self._n_each = problem.n_imagined // problem.n_groups
        self._worth = worth
        self._random = random
        self._optimizer = Soap(law.weights, ROTATION_PERIOD)
        self._tether = Tether.of(law, problem.length)
        self._episodes: deque[Episodes] = deque()

    def add(self, episodes: Episodes) -> None:
        """They must have no dither, whose effects the model would otherwise have to take out."""
        self._episodes.append(episodes)
        most_kept = max(REPLAYED_EPISODES, 3 * max(len(one.cases.seeds) for one in self._episodes))
        while sum(len(kept.cases.seeds) for kept in self._episodes) > most_kept:
            self._episodes.popleft()

    def improve(self, law: Law, model: Model, reach: float, n_steps: int) -> Law:
        """:param reach: A factor on the length of the steps."""
        steps = joined([episodes.steps for episodes in self._episodes])
        groups = np.concatenate(
            [episodes.cases.groups[episodes.owners] for episodes in self._episodes]
        )
        pieces_per_episode = len(groups) / sum(
            len(episodes.cases.seeds) for episodes in self._episodes
        )
        batch_groups = np.arange(self._n_groups).repeat(self._n_each)
        replay = _replay_of(model, steps, len(batch_groups))
        members = [np.flatnonzero(groups == group) for group in range(self._n_groups)]
        weights = law.weights
        first_rate = reach * LEARNING_RATE / max(law.mlp.widths, default=1) ** 0.5
        for rate in np.linspace(first_rate, first_rate / 10, n_steps):
            rows = np.concatenate([self._random.choice(pieces, self._n_each) for pieces in members])
            batch = self._batch(replay, rows)
            cost_prices, move_price = self._prices.now()
            worth = np.float32(self._worth / pieces_per_episode)
            row_prices = np.float32(cost_prices[batch_groups] * pieces_per_episode)
            gradients, spending = _gradients(
                weights,
                law,
                self._tether,
                model,
                batch,
                worth,
                row_prices,
                np.float32(move_price),
            )
            weights = self._optimizer.step(weights, gradients, rate)
            costs, move = jax.device_get(spending)
            self._prices.update(batch_groups, Spending(pieces_per_episode * costs, move))
        law = law.with_weights(weights)
        return law if self._tether is None else self._tether.held(law)

    def _batch(self, replay: Replay, rows: np.ndarray) -> Replay:
        """On the plants of these pieces. Some meet the noise of a piece from any other plant.

        That multiplies the episodes at each plant, and keeps a law from leaning on the model's errors there.
        """
        is_borrowed = self._random.random(len(rows)) < BORROWED_SHARE
        lenders = self._random.integers(len(replay.context), size=len(rows))
        batch = Replay(*(field[np.where(is_borrowed, lenders, rows)] for field in replay))
        batch.context[..., :-1] = replay.context[rows, :, :-1]
        batch.is_comparable[is_borrowed] = 0
        return batch


def _replay_of(model: Model, steps: Steps, batch_size: int) -> Replay:
    n_pieces = len(steps.alive)
    batches = [
        np.arange(start, start + batch_size) % n_pieces for start in range(0, n_pieces, batch_size)
    ]
    unexplained = [_unexplained(model, steps.at(rows)) for rows in batches]
    of_changes, of_rewards = (
        np.concatenate(parts)[:n_pieces] * steps.alive for parts in zip(*unexplained, strict=True)
    )
    return Replay(
        first_states=steps.states[:, 0],
        readings=model.history.readings(steps.states),
        context=steps.context,
        residuals=of_changes,
        reward_residuals=of_rewards,
        is_comparable=steps.alive,
        is_timely=np.maximum(steps.alive, steps.ends.max(1, keepdims=True)),
    )


@jax.jit
def _unexplained(model: Model, steps: Steps) -> tuple[Array, Array]:
    outcomes = over_rows(model.outcomes, steps.states, steps.actions, steps.context, steps.changes)
    return residuals(model, steps), model.units.reward.standardize(steps.rewards) - outcomes.reward


@jax.jit
def _gradients(weights: list[Array], *given: Array) -> tuple[list[Array], Spending]:
    """Of unit length, so that one wild batch weighs no more than another."""
    gradients, spending = jax.grad(_loss, has_aux=True)(weights, *given)
    length = jnp.sqrt(sum((matrix**2).sum() for matrix in gradients))
    return [matrix / (length + 1e-20) for matrix in gradients], spending


def _loss(
    weights: list[Array],
    law: Law,
    tether: Tether | None,
    model: Model,
    batch: Replay,
    worth: Array,
    cost_prices: Array,
    move_price: Array,
) -> tuple[Array, Spending]:
    law = law.with_weights(weights)
    gain_charge = 0.0
    if tether is not None:
        law = tether.held(law)
        gain_charge = tether.charge(law)
    units = model.units
    real = Replay(batch.first_states, *(field.swapaxes(0, 1) for field in batch[1:]))

    def act(states: Array, _: None) -> tuple[Array, Array]:
        wanted = law.wanted(states)
        return law.limited(states, wanted), wanted

    imagined = simulate(
        model, act, real.first_states, real.context, real.residuals, None, MOST_GRADIENT
    )
    outcomes = over_rows(
        model.outcomes, imagined.states, imagined.actions, real.context, imagined.changes
    )
    hazards = jax.nn.softplus(outcomes.end_logit) * units.can_end
    survival = jnp.exp(hazards - jnp.cumsum(hazards, 0)) * real.is_timely
    fixed_survival = jax.lax.stop_gradient(survival)

    rewards = (outcomes.reward + real.reward_residuals) * units.reward.std + units.reward.mean
    reward = (survival * rewards).sum(0).mean() / worth

    sizes = survival * jnp.exp(outcomes.log_costs.clip(-5, 5)) * units.cost
    chances = jax.nn.sigmoid(outcomes.cost_logits)
    costs = (chances * sizes + survival * units.cost_floor).sum(0)
    # The chance of a cost has no slope deep inside a violation, nor far from one, and this ramp has both.
    # A cost that every step has, such as fuel, has no limit to get back to.
    ramps = jnp.log1p(jax.nn.softplus(outcomes.cost_logits / BARRIER_SOFTNESS))
    barriers = ((units.costly_share * chances + (1 - units.costly_share) * ramps) * sizes).sum(0)
    charge = (cost_prices * barriers).sum(1).mean()

    moves = soft_abs(jnp.diff(imagined.actions, axis=0), 1e-4).mean(-1, keepdims=True) / 2
    move = (fixed_survival[1:] * moves).sum() / (fixed_survival[1:].sum() + 1e-9)
    overflow = (fixed_survival * (imagined.wanted - imagined.actions) ** 2).sum(-1).mean()
    strays = (model.history.readings(imagined.states) - real.readings) / model.history.readings(
        units.inputs.std
    )
    straying = (fixed_survival * real.is_comparable * strays**2).mean()

    objective = (reward - charge - move_price * jnp.log(move + LEAST_MOVE)) / (
        1 + jax.lax.stop_gradient(charge)
    )
    penalty = OVERFLOW_WEIGHT * overflow + STRAYING_WEIGHT * straying + gain_charge
    return penalty - objective, Spending(costs, move)
