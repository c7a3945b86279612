"""Improves the deployed policy by direct search on whole episodes, with CMA-ES (Hansen and Ostermeier, 2001)."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch as th
from cmaes import CMA
from scipy.linalg import block_diag

from sb3_ramu.core.primitives import standardize
from sb3_ramu.core.structure import OVERRIDE_REACH
from sb3_ramu.design.problem import Problem
from sb3_ramu.design.scenarios import Scenarios
from sb3_ramu.design.scoring import Score, mean_moves, merit
from sb3_ramu.evaluation.running.bench import Bench
from sb3_ramu.policies import RAMUPolicy
from sb3_ramu.ramu import RAMUSafe

POPULATION, ROUNDS = 16, 4
WANTED_GENERATIONS, LEAST_GENERATIONS, MOST_GENERATIONS, MOST_EPISODES = 80, 8, 300, 16  # the last for each of a generation
GATE_SHARE, N_DRAWN = 0.25, 4  # of the episodes; new plants in each gate
DIRECTIONS, REGULATOR_DIRECTIONS = 12, 3
# The first spread of the search: in actions from -1 to 1, in logits, in paces, and as a share of a linear law's usual move.
ACTION_STEP, LOGIT_STEP, PACE_STEP, MOVE_STEP = 0.03, 1.0, 0.3, 0.2
FIRST_STEP = 0.2  # the same for the first action under integral action
COST_AIM = 0.85  # of the budget. Beyond it, a whole budget counts as much as the reward's scale


def generations_of(n_episodes: int) -> tuple[int, int]:
    """How many there are, and how many episodes each of their members gets. None are worth running if there are too few."""
    searched = (1 - GATE_SHARE) * n_episodes / POPULATION
    each = int(np.clip(searched / WANTED_GENERATIONS, 2, MOST_EPISODES))
    count = min(int(searched / each), MOST_GENERATIONS)
    return count * (count >= LEAST_GENERATIONS), each


def refine(model: RAMUSafe, problem: Problem, bench: Bench, n_episodes: int, random: np.random.Generator) -> Iterator[Score]:
    """Changes the model in place, and yields its score each time that fresh episodes show it to have become better."""
    (n_generations, each), points = generations_of(n_episodes), list(problem.points)
    gate_episodes, policy = int(GATE_SHARE * n_episodes / (2 * ROUNDS + 1)), model.policy

    def seed() -> int:
        return int(random.integers(2**28))

    start = Score.of(model, problem, bench, points, gate_episodes, seed())
    family, scale, scenarios = _Family(model, problem, bench, seed()), start.scale(problem), Scenarios(random)
    scenarios.add(*start.episodes)
    search = CMA(np.zeros(family.size), 1 / family.size**0.5, population_size=POPULATION, seed=seed())
    for generations in np.array_split(range(n_generations), ROUNDS):
        means = []
        for _ in generations:
            plants, seeds, n_new = scenarios.draw(len(points), each)  # every member meets the same
            members = np.array([search.ask() for _ in range(POPULATION)])
            rows = [points[plant] for plant in plants for _ in members]
            runs = bench.run(family.members(np.tile(members, (each, 1))), rows, np.repeat(seeds, POPULATION), problem.width)
            shares = runs.result.costs.reshape(each, POPULATION, -1) / problem.budgets
            had_cost = shares.any((1, 2)) | (np.arange(each) >= n_new)
            scenarios.add(plants[:n_new], seeds[:n_new], had_cost[:n_new])
            weights = [1] * n_new + [scenarios.rate(plant) for plant in plants[n_new:]]
            rewards, moves = (
                np.average(values.reshape(each, -1), 0, weights)
                for values in (runs.result.rewards, mean_moves(runs, bench, points[0]))
            )
            excess = (scenarios.bounds(plants[had_cost], shares[had_cost]) - COST_AIM).clip(0)
            losses = np.log1p(excess).sum(1) - merit(problem, rewards, moves, scale)
            search.tell(list(zip(members, losses.tolist(), strict=True)))
            means.append(search.mean.copy())

        proposed, gate_seed = np.mean(means[-max(len(means) // 3, 1) :], 0), seed()
        tested = list(dict.fromkeys([*points, *problem.box.draws(N_DRAWN, seed())]))
        kept, found = (
            Score.of(one, problem, bench, tested, gate_episodes, gate_seed) for one in (model, family.members(proposed[None]))
        )
        scenarios.add(*found.episodes[:, found.episodes[0] < len(points)])
        points += [
            point for point, share in zip(tested, found.shares, strict=True) if share > COST_AIM and point not in points
        ]
        if found.is_better_than(kept, problem):
            flat = np.concatenate([part.ravel() for part in family.layers(proposed[None])])
            for actor in (policy.actor, policy.actor_target):
                actor.weights.copy_(th.as_tensor(flat))
            yield found


class _Family:
    """The policies near one. They differ in its last layer, along the main directions of that layer's inputs, and in the
    gains of its linear law if it has one. A unit step in any direction changes the action about as much."""

    def __init__(self, model: RAMUSafe, problem: Problem, bench: Bench, seed: int) -> None:
        self._policy = policy = model.policy
        mlp, self._n = policy.actor.function.mlp, policy.actions.width
        self._parts, self._last = mlp.unpack_array(policy.actor.weights.detach().numpy().copy()), 2 * len(mlp.widths)
        bench.run(
            watched := _Members(policy, self._parts, []), problem.points, seed + np.arange(len(problem.points)), problem.width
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

    def layers(self, steps: np.ndarray) -> list[np.ndarray]:
        """The actor's parts. Those that differ have a row for each of `steps`."""
        parts, last = list(self._parts), self._last
        of_layer, of_gains = np.split(steps, [self._basis.shape[1] * self._n_outputs], axis=1)
        change = self._basis @ of_layer.reshape(len(steps), -1, self._n_outputs)
        change = np.pad(change, ((0, 0), (0, 0), (0, parts[last].shape[1] - self._n_outputs)))
        parts[last], parts[last + 1] = parts[last] + change[:, :-1], parts[last + 1] + change[:, -1]
        if self._gains.size:
            parts[-1] = parts[-1] + self._gains @ of_gains.reshape(len(steps), -1, self._n)
        return [part.astype(np.float32) for part in parts]

    def members(self, steps: np.ndarray) -> "_Members":
        """A controller with one of these for each episode, or with the only one for all."""
        parts = self.layers(steps)
        if len(steps) == 1:
            return _Members(self._policy, [part.reshape(own.shape) for part, own in zip(parts, self._parts, strict=True)])
        return _Members(self._policy, parts, by_row={self._last, self._last + 1, *[len(parts) - 1] * bool(self._gains.size)})


def _whitening(rows: np.ndarray, count: int, floor: float) -> np.ndarray:
    sizes, axes = np.linalg.eigh(rows.T @ rows / len(rows))
    return axes[:, -count:] / np.sqrt(sizes[-count:].clip(0) + floor * sizes[-1] + 1e-12)


class _Members:
    """The policy with other layers. It adds its inputs to `seen`, if that is given."""

    def __init__(
        self, policy: RAMUPolicy, parts: Sequence[np.ndarray], seen: list[np.ndarray] | None = None, by_row: Any = ()
    ) -> None:
        self._policy, self._parts, self.seen, self._by_row = policy, parts, seen, by_row

    def for_rows(self, rows: range) -> "_Members":
        parts = [part[rows.start : rows.stop] if index in self._by_row else part for index, part in enumerate(self._parts)]
        return _Members(self._policy, parts, self.seen)

    def predict(
        self, observation: Any, state: Any, episode_start: np.ndarray, deterministic: bool = True, action_masks: Any = None
    ) -> tuple[np.ndarray, Any]:
        if self.seen is not None:
            self.seen.append(self._policy.inputs_of(observation, state, episode_start)[0])
        return self._policy._act(observation, state, episode_start, True, action_masks, parts=self._parts)
