"""`design` on one plant of the suite, with its classical controller as the baseline. Prints a line of JSON.

It stays on one core, and so takes about twice the seconds.

Usage: python -m benchmarks.designs PLANT SEED SECONDS
"""

import json
import sys
import time
from typing import Any

import torch as th

from benchmarks.ranges import classical
from benchmarks.suite import SUITE
from sb3_ramu import design


def run(name: str, seed: int, seconds: int) -> dict[str, Any]:
    plant, start = SUITE[name], time.process_time()
    given = {"cost_budget": plant.budget, "uncertainty": plant.uncertainty, "baseline": classical(name)}
    result = design(plant.make, **given, seconds=seconds, seed=seed, n_workers=1, verbose=0)
    row = {"plant": name, "seed": seed, "seconds": seconds, "cpu": round(time.process_time() - start)}
    row |= {field: getattr(result, field) for field in ("origin", "is_safe", "beats_baseline", "lead")}
    return row | {"reward": result.comparison.sweeps["baseline"].draws.result.mean_reward}


if __name__ == "__main__":
    th.set_num_threads(1)
    print(json.dumps(run(sys.argv[1], *map(int, sys.argv[2:4]))), flush=True)
