"""Goes on tuning a plant's classical controller, so that it has had as much CPU time as `design` spends before it verifies.

Usage: python -m benchmarks.rivals PLANT ... prints the lines of results/suite/rivals.jsonl.
"""

import json
import sys
import time

import numpy as np
from cmaes import CMA

from benchmarks.controllers import Classical
from benchmarks.ranges import GAINS, classical
from benchmarks.references import MARGIN
from benchmarks.suite import SUITE
from sb3_ramu.design.problem import Problem
from sb3_ramu.design.scoring import Score
from sb3_ramu.envs.system import system_to_test
from sb3_ramu.running.costs import CostSettings

CPU_SECONDS, CHECKED_EPISODES = 100, 100
SHARES = (0.8, 0.6, 0.3)  # of the way from the first gains to the last, which are tried if those are not safe


def rival(name: str) -> Classical:
    gains = {row["plant"]: row["gains"] for row in map(json.loads, GAINS.with_stem("rivals").read_text().splitlines())}
    return Classical(SUITE[name].law, gains[name])


def tune(name: str) -> list[float]:
    """CMA-ES from the present gains, in ranges twice as wide. As in `design`, fresh episodes must show the result better."""
    plant, end = SUITE[name], time.process_time() + CPU_SECONDS
    costs = CostSettings.of(None, plant.budget, None, None, None, None)
    problem = Problem.of(system_to_test(None, plant.make), plant.uncertainty, costs, {}, None, None)
    points, each = problem.points[: 1 + 2 ** len(plant.uncertainty)], plant.episodes // 3
    (low, high), first = np.transpose(plant.gain_ranges), classical(name)
    start = ((first.gains - low) / (high - low)).clip(0, 2)
    search = CMA(start, 0.08, np.tile([0.0, 2.0], (len(low), 1)), seed=0)
    with problem.bench() as bench:

        def loss(controller: Classical) -> float:
            found = bench.run(controller, points * each, range(len(points) * each), problem.width).result
            share = found.costs.reshape(each, -1).mean(0).max() / plant.budget
            return -found.mean_reward if share <= MARGIN else 1e9 * share

        def score(controller: Classical) -> Score:
            return Score.of(controller, problem, bench, points, max(CHECKED_EPISODES, 5 * plant.episodes), 2**20)

        def with_gains(gains: np.ndarray) -> Classical:
            return Classical(plant.law, [float(f"{gain:.5g}") for gain in gains])

        last, least = first, loss(first)
        while time.process_time() < end and not search.should_stop():
            members = [search.ask() for _ in range(search.population_size)]
            controllers = [with_gains(low + (high - low) * member) for member in members]
            losses = [loss(controller) for controller in controllers]
            search.tell(list(zip(members, losses, strict=True)))
            if min(losses) < least:
                last, least = controllers[np.argmin(losses)], min(losses)

        for share in (1, *SHARES):
            tried = with_gains(first.gains + share * np.subtract(last.gains, first.gains))
            if (found := score(tried)).is_safe:
                break
        return list((tried if found.is_better_than(score(first), problem) else first).gains)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        print(json.dumps({"plant": name, "gains": tune(name)}), flush=True)
