"""The policies near one, among which the search moves."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch as th
from scipy.linalg import block_diag

from sb3_ramu.core.primitives import standardize
from sb3_ramu.core.structure import OVERRIDE_REACH
from sb3_ramu.design.problem import Problem
from sb3_ramu.evaluation.running.bench import Bench
from sb3_ramu.policies import RAMUPolicy
from sb3_ramu.ramu import RAMUSafe

DIRECTIONS, REGULATOR_DIRECTIONS = 12, 3
# The first spread of the search: in actions from -1 to 1, in logits, in paces, and as a share of a linear law's usual move.
ACTION_STEP, LOGIT_STEP, PACE_STEP, MOVE_STEP = 0.03, 1.0, 0.3, 0.2
FIRST_STEP = 0.2  # the same for the first action under integral action
PROBE, N_PROBED = 0.1, 3  # the step, and the episodes, by which each direction's effect is measured
# The most that a unit step should change an episode: its observations in their spreads, and its moves in theirs.
EFFECT, MOVE_EFFECT, LEAST_MOVE = 0.03, 0.3, 0.002


class Family:
    """The policies near one. They differ in its last layer, along the main directions of that layer's inputs, and in the
    gains of its linear law if it has one. A unit step in any direction changes an episode about as much."""

    def __init__(self, model: RAMUSafe, problem: Problem, bench: Bench, seed: int) -> None:
        self._policy = policy = model.policy
        mlp, self._n = policy.actor.function.mlp, policy.actions.width
        self._parts, self._last = mlp.unpack_array(policy.actor.weights.detach().numpy().copy()), 2 * len(mlp.widths)
        bench.run(
            watched := Members(policy, self._parts, []), problem.points, seed + np.arange(len(problem.points)), problem.width
        )
        inputs, mean, std = np.concatenate(watched.seen or []), policy.observation_mean.numpy(), policy.observation_std.numpy()
        hidden = mlp.hidden(self._parts, standardize(inputs, mean, std)).astype(float)
        basis = _whitening(hidden - hidden.mean(0), REGULATOR_DIRECTIONS if policy.integrate else DIRECTIONS, 1e-4)
        self._basis = np.block([[basis, np.zeros((len(basis), 1))], [-hidden.mean(0) @ basis, 1]])
        self._gains = np.zeros((0, 0))
        if policy.structure is not None and policy.integrate:
            terms = policy.structure.terms(inputs, mean, std).astype(float)
            usual = np.abs((terms @ self._parts[-1])[inputs[:, -1] > 0]).mean() + 1e-3
            running, first = np.split(terms, [policy.structure.n_running_terms], axis=1)
            self._gains = block_diag(
                MOVE_STEP * usual * _whitening(running, running.shape[1], 1e-2),
                FIRST_STEP * _whitening(first[inputs[:, -1] == 0], 2, 1e-2),
            )
            self._basis *= usual / OVERRIDE_REACH if policy.overrides else PACE_STEP
        else:
            self._basis *= LOGIT_STEP if policy.actions.is_discrete else ACTION_STEP
        self._n_outputs = self._n * (1 + policy.overrides)
        self.size = self._basis.shape[1] * self._n_outputs + self._gains.shape[1] * self._n
        self._axes = np.eye(self.size)
        if not policy.actions.is_discrete:
            self._axes = self._calibrated(problem, bench, seed)

    def _calibrated(self, problem: Problem, bench: Bench, seed: int) -> np.ndarray:
        """Feedback undoes some changes and amplifies others. Those that change an episode much are made smaller."""
        steps, points = np.vstack([np.zeros(self.size), PROBE * self._axes]), problem.points[:N_PROBED]
        seeds = np.repeat(seed + np.arange(N_PROBED), len(steps))
        rows = [points[index % len(points)] for index in range(N_PROBED) for _ in steps]
        runs = bench.run(self.members(np.tile(steps, (N_PROBED, 1))), rows, seeds, problem.width)
        spread, kind = np.concatenate(runs.observations).std(0) + 1e-12, self._policy.actions
        products = np.zeros((self.size, self.size))
        for rows_of_seed in np.arange(len(rows)).reshape(N_PROBED, -1):
            length = runs.result.lengths[rows_of_seed].min()
            seen = np.array([runs.observations[row][1 : length + 1] for row in rows_of_seed]) / (EFFECT * spread)
            taken = np.array([kind.from_env(runs.actions[row][:length].reshape(-1, *kind.shape)) for row in rows_of_seed])
            moves = np.diff(taken, axis=1, prepend=taken[:, :1])
            for courses in (seen, moves / (MOVE_EFFECT * (moves[0].std() + LEAST_MOVE))):
                effects = (courses[1:] - courses[0]).reshape(self.size, -1) / PROBE
                products += effects @ effects.T / effects.shape[1] / N_PROBED
        sizes, axes = np.linalg.eigh(products)
        return axes / np.sqrt(sizes.clip(0) + 1)

    def layers(self, steps: np.ndarray) -> list[np.ndarray]:
        """The actor's parts. Those that differ have a row for each of `steps`."""
        parts, last = list(self._parts), self._last
        of_layer, of_gains = np.split(steps @ self._axes.T, [self._basis.shape[1] * self._n_outputs], axis=1)
        change = self._basis @ of_layer.reshape(len(steps), -1, self._n_outputs)
        change = np.pad(change, ((0, 0), (0, 0), (0, parts[last].shape[1] - self._n_outputs)))
        parts[last], parts[last + 1] = parts[last] + change[:, :-1], parts[last + 1] + change[:, -1]
        if self._gains.size:
            parts[-1] = parts[-1] + self._gains @ of_gains.reshape(len(steps), -1, self._n)
        return [part.astype(np.float32) for part in parts]

    def adopt(self, step: np.ndarray) -> None:
        """Write one of them into the model."""
        flat = np.concatenate([part.ravel() for part in self.layers(step[None])])
        for actor in (self._policy.actor, self._policy.actor_target):
            actor.weights.copy_(th.as_tensor(flat))

    def members(self, steps: np.ndarray) -> "Members":
        """A controller with one of these for each episode, or with the only one for all."""
        parts = self.layers(steps)
        if len(steps) == 1:
            return Members(self._policy, [part.reshape(own.shape) for part, own in zip(parts, self._parts, strict=True)])
        return Members(self._policy, parts, by_row={self._last, self._last + 1, *[len(parts) - 1] * bool(self._gains.size)})


def _whitening(rows: np.ndarray, count: int, floor: float) -> np.ndarray:
    sizes, axes = np.linalg.eigh(rows.T @ rows / len(rows))
    return axes[:, -count:] / np.sqrt(sizes[-count:].clip(0) + floor * sizes[-1] + 1e-12)


class Members:
    """The policy with other layers. It adds its inputs to `seen`, if that is given."""

    def __init__(
        self, policy: RAMUPolicy, parts: Sequence[np.ndarray], seen: list[np.ndarray] | None = None, by_row: Any = ()
    ) -> None:
        self._policy, self._parts, self.seen, self._by_row = policy, parts, seen, by_row

    def for_rows(self, rows: range) -> "Members":
        parts = [part[rows.start : rows.stop] if index in self._by_row else part for index, part in enumerate(self._parts)]
        return Members(self._policy, parts, self.seen)

    def predict(
        self, observation: Any, state: Any, episode_start: np.ndarray, deterministic: bool = True, action_masks: Any = None
    ) -> tuple[np.ndarray, Any]:
        if self.seen is not None:
            self.seen.append(self._policy.inputs_of(observation, state, episode_start)[0])
        return self._policy._act(observation, state, episode_start, True, action_masks, parts=self._parts)
