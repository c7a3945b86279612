"""Makes a plant's classical controller: its reference one, tuned for as much more CPU time as `design` gets.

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
from benchmarks.suite import PLANTS, Plant
from sb3_ramu import compare, sweep

CPU_SECONDS = 100
# Shares of the way from the first gains to the last, which are tried until one is safe.
SHARES = (1, 0.8, 0.6, 0.3)


def rival(name: str) -> Classical:
    gains = {
        row["plant"]: row["gains"]
        for row in map(json.loads, GAINS.with_stem("rivals").read_text().splitlines())
    }
    return Classical(PLANTS[name].law, gains[name])


def with_gains(plant: Plant, gains: np.ndarray) -> Classical:
    return Classical(plant.law, [float(f"{gain:.5g}") for gain in gains])


def searched(plant: Plant, first: Classical) -> Classical:
    """CMA-ES from the first gains, in ranges twice as wide as those of the first tuning."""
    end = time.process_time() + CPU_SECONDS
    low, high = np.transpose(plant.gain_ranges)
    start = ((first.gains - low) / (high - low)).clip(0, 2)
    search = CMA(start, 0.08, np.tile([0.0, 2.0], (len(low), 1)), seed=0)

    def loss(controller: Classical) -> float:
        options = {"values_per_range": 3, "n_eval_episodes": plant.episodes // 3, "n_workers": 1}
        results = sweep(controller, plant.make, **plant.task, **options).results.values()
        share = max(result.costs.mean() for result in results) / plant.budget
        return (
            -np.mean([result.mean_reward for result in results]) if share <= MARGIN else 1e9 * share
        )

    best = first
    least = loss(first)
    while time.process_time() < end and not search.should_stop():
        members = [search.ask() for _ in range(search.population_size)]
        controllers = [with_gains(plant, low + (high - low) * member) for member in members]
        losses = [loss(controller) for controller in controllers]
        search.tell(list(zip(members, losses, strict=True)))
        if min(losses) < least:
            best = controllers[np.argmin(losses)]
            least = min(losses)
    return best


def tune(name: str) -> list[float]:
    """Fresh episodes must show the new gains to be safe, and to earn more."""
    plant = PLANTS[name]
    first = classical(name)
    change = np.subtract(searched(plant, first).gains, first.gains)
    for share in SHARES:
        tried = with_gains(plant, first.gains + share * change)
        comparison = compare(
            {"first": first, "tried": tried}, plant.make, **plant.task, values_per_range=3, seed=1
        )
        if comparison.sweeps["tried"].all_safe:
            is_better = (
                comparison.leads["tried"].lead > 0 or not comparison.sweeps["first"].all_safe
            )
            return list((tried if is_better else first).gains)
    return list(first.gains)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        print(json.dumps({"plant": name, "gains": tune(name)}), flush=True)
