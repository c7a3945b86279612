"""`design` on one plant of the suite, beside its classical controller. Prints a line of results/suite/designs.jsonl.

Usage: python -m benchmarks.designs PLANT SEED SECONDS [--no-baseline] [--two-cores]

On one core the result is the same, and takes about twice the seconds.
"""

import json
import sys
import threading
import time
from contextlib import suppress
from typing import Any

import psutil
import torch as th

from benchmarks.ranges import move_of
from benchmarks.rivals import rival
from benchmarks.suite import SUITE
from sb3_ramu import compare, design


class PeakMemory(threading.Thread):
    """Of this process and its children together, looked at every two seconds."""

    megabytes = 0

    def run(self) -> None:
        while True:
            with suppress(psutil.Error):
                processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
                self.megabytes = max(self.megabytes, sum(one.memory_full_info().pss for one in processes) // 10**6)
            time.sleep(2)


def run(name: str, seed: int, seconds: int, has_baseline: bool, n_workers: int) -> dict[str, Any]:
    plant, theirs, start = SUITE[name], rival(name), time.perf_counter()
    given = {"cost_budget": plant.budget, "uncertainty": plant.uncertainty, "seed": seed, "n_workers": n_workers}
    (memory := PeakMemory(daemon=True)).start()
    result = design(plant.make, **given, baseline=theirs if has_baseline else None, seconds=seconds, verbose=0)
    if result.stopped_by is not None:
        raise result.stopped_by
    row = {"plant": name, "has_baseline": has_baseline, "cores": n_workers, **result.repeat, "origin": result.origin}
    row |= {"took": round(time.perf_counter() - start), "megabytes": memory.megabytes}
    row |= {f"{who}_verdict": found.verdict for who, found in result.comparison.sweeps.items()}
    paired = result.comparison
    if not has_baseline:
        paired = compare({"baseline": theirs, "new": result.model}, plant.make, **given, n_eval_episodes=1)
    row |= {"reward": paired.sweeps["baseline"].draws.result.mean_reward, "lead": paired.leads["new"]}
    return row | {"is_safe": result.is_safe, "move": move_of(plant, result.model), "baseline_move": move_of(plant, theirs)}


if __name__ == "__main__":
    th.set_num_threads(1)
    options = "--no-baseline" not in sys.argv, 1 + ("--two-cores" in sys.argv)
    print(json.dumps(run(sys.argv[1], *map(int, sys.argv[2:4]), *options)), flush=True)
