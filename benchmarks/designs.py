"""`design` on one plant of the suite, beside its classical controller. Prints a line of results/suite/designs.jsonl.

Usage: python -m benchmarks.designs PLANT SEED SECONDS [--no-baseline] [--two-cores]
"""

import json
import sys
import threading
import time
from contextlib import suppress
from typing import Any

import numpy as np
import psutil
import torch as th

from benchmarks.ranges import move_of
from benchmarks.rivals import rival
from benchmarks.suite import PLANTS, Plant
from sb3_ramu import design, sweep
from sb3_ramu.evaluation.comparison import Comparison

AUDIT_SEED = 1000
AUDITED_EPISODES = 100  # at each end of each range, and at the nominal value


class PeakMemory(threading.Thread):
    """Of this process and its children together, looked at every two seconds."""

    megabytes = 0

    def run(self) -> None:
        while True:
            with suppress(psutil.Error):
                processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
                self.megabytes = max(
                    self.megabytes, sum(one.memory_full_info().pss for one in processes) // 10**6
                )
            time.sleep(2)


def audit(plant: Plant, model: Any, theirs: Any, seed: int, n_draws: int) -> Comparison:
    """A second test, on other seeds, by which a false claim would show."""
    options = plant.task | {
        "values_per_range": 3,
        "draws": n_draws,
        "seed": AUDIT_SEED + seed,
        "n_workers": 1,
    }
    return Comparison(
        {
            "baseline": sweep(theirs, plant.make, n_eval_episodes=1, **options),
            "new": sweep(model, plant.make, n_eval_episodes=AUDITED_EPISODES, **options),
        }
    )


def untrained_reward(plant: Plant) -> float:
    """Of holding every action at mid-range."""
    space = plant.make().action_space
    middle = (space.low + space.high) / 2
    result = sweep(
        lambda _: middle,
        plant.make,
        **plant.task,
        values_per_range=2,
        n_eval_episodes=1,
        draws=50,
        n_workers=1,
    )
    return result.draws.result.mean_reward


def run(name: str, seed: int, seconds: int, has_baseline: bool, n_workers: int) -> dict[str, Any]:
    plant = PLANTS[name]
    theirs = rival(name)
    memory = PeakMemory(daemon=True)
    memory.start()
    start = time.perf_counter()
    baseline = theirs if has_baseline else None
    result = design(
        plant.make,
        **plant.task,
        baseline=baseline,
        seconds=seconds,
        seed=seed,
        n_workers=n_workers,
        verbose=0,
    )
    took = round(time.perf_counter() - start)
    megabytes = memory.megabytes
    if result.stopped_by is not None:
        raise result.stopped_by
    second = audit(plant, result.model, theirs, seed, n_draws=100 if has_baseline else 300)
    paired = result.comparison if has_baseline else second
    return {
        "plant": name,
        "has_baseline": has_baseline,
        "cores": n_workers,
        **result.repeat,
        "took": took,
        "megabytes": megabytes,
        "new_verdict": result.comparison.sweeps["new"].verdict,
        "is_safe": result.is_safe,
        "is_ahead": result.beats_baseline
        if has_baseline
        else result.is_safe and paired.leads["new"].low > 0,
        "lead": paired.leads["new"],
        "reward": paired.sweeps["baseline"].draws.result.mean_reward,
        "untrained_reward": untrained_reward(plant),
        "move": move_of(plant, result.model),
        "baseline_move": move_of(plant, theirs),
        "audited_verdict": second.sweeps["new"].verdict,
        "audited_cost": np.max([one.costs.mean() for one in second.sweeps["new"].results.values()])
        / plant.budget,
        "audited_lead": second.leads["new"],
    }


if __name__ == "__main__":
    th.set_num_threads(1)
    options = "--no-baseline" not in sys.argv, 1 + ("--two-cores" in sys.argv)
    print(json.dumps(run(sys.argv[1], *map(int, sys.argv[2:4]), *options)), flush=True)
