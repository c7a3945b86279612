"""Improves the deployed policy by direct search on whole episodes, with CMA-ES (Hansen and Ostermeier, 2001)."""

from collections.abc import Iterator

import numpy as np
from cmaes import CMA

from sb3_ramu.design.family import Family
from sb3_ramu.design.problem import Problem
from sb3_ramu.design.scenarios import Scenarios
from sb3_ramu.design.scoring import Score, mean_moves, merit
from sb3_ramu.evaluation.running.bench import Bench
from sb3_ramu.ramu import RAMUSafe

POPULATION, ROUNDS = 16, 4
WANTED_GENERATIONS, LEAST_GENERATIONS, MOST_GENERATIONS, MOST_EPISODES = 80, 8, 300, 16  # the last for each of a generation
GATE_SHARE, N_DRAWN = 0.25, 4  # of the episodes; new plants in each gate
GATE_ERRORS = 1.5  # where episodes are noisy the search wanders, and half of its steps would pass by luck
TRIED_SHARES = (1, 0.6, 0.3)  # of the way to a round's result, until one is safe
COST_AIM = 0.85  # of the budget
COST_WEIGHT = 100  # of the reward's scale, for a budget beyond the aim. No reward is to be worth that
# The search's few episodes flatter it, so each gate corrects the aim: by this factor if it passes, and within these if not.
LOOSER, TIGHTER = 1.2, (0.4, 0.85)


def generations_of(n_episodes: int) -> tuple[int, int]:
    """How many there are, and how many episodes each of their members gets. None are worth running if there are too few."""
    searched = (1 - GATE_SHARE) * n_episodes / POPULATION
    each = int(np.clip(searched / WANTED_GENERATIONS, 2, MOST_EPISODES))
    count = min(int(searched / each), MOST_GENERATIONS)
    return count * (count >= LEAST_GENERATIONS), each


def refine(model: RAMUSafe, problem: Problem, bench: Bench, n_episodes: int, random: np.random.Generator) -> Iterator[Score]:
    """Changes the model in place, and yields its score each time that fresh episodes show it to have become better."""
    (n_generations, each), points = generations_of(n_episodes), list(problem.points)
    gate_episodes = int(GATE_SHARE * n_episodes / (2.5 * ROUNDS + 1))

    def seed() -> int:
        return int(random.integers(2**28))

    def search_from(step: np.ndarray, spread: float) -> CMA:
        return CMA(step, spread, population_size=POPULATION, seed=seed())

    start = Score.of(model, problem, bench, points, gate_episodes, seed())
    family, scale, scenarios = Family(model, problem, bench, seed()), start.scale(problem), Scenarios(random)
    scenarios.add(*start.episodes)
    search, aim = search_from(best := np.zeros(family.size), family.size**-0.5), COST_AIM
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
            excess = (scenarios.bounds(plants[had_cost], shares[had_cost]) - aim).clip(0)
            losses = COST_WEIGHT * np.log1p(excess).sum(1) - merit(problem, rewards, moves, scale)
            search.tell(list(zip(members, losses.tolist(), strict=True)))
            means.append(search.mean.copy())

        proposed, gate_seed = np.mean(means[-max(len(means) // 3, 1) :], 0), seed()
        tested = list(dict.fromkeys([*points, *problem.box.draws(N_DRAWN, seed())]))
        kept = Score.of(model, problem, bench, tested, gate_episodes, gate_seed)
        for share in TRIED_SHARES:
            step = best + share * (proposed - best)
            found = Score.of(family.members(step[None]), problem, bench, tested, gate_episodes, gate_seed)
            if share == 1:
                factor = LOOSER if found.is_safe else np.clip(COST_AIM**2 / max(found.shares.max(), 1e-9), *TIGHTER)
                aim = min(aim * factor, COST_AIM)
            scenarios.add(*found.episodes[:, found.episodes[0] < len(points)])
            points += [one for one, own in zip(tested, found.shares, strict=True) if own > COST_AIM and one not in points]
            if found.is_safe or not kept.is_safe:  # going back toward an unsafe policy is no remedy
                break
        if found.is_better_than(kept, problem, GATE_ERRORS):
            family.adopt(best := step)
            yield found
        if share < 1:
            search = search_from(best.copy(), share * float(members.std(0).mean()))
