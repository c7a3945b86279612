"""`auto` with one part taken out, on the plant that the part is for. Results go to runs/ablation.

Usage: python -m benchmarks.ablation [SEED ...]
"""

import sys
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

import torch as th

from sb3_ramu.experiments.grid_file import read_grid
from sb3_ramu.experiments.runs import run_job, status
from sb3_ramu.training import steering, supervisor

ROOT = Path("runs/ablation")
# The plant, changes to its settings, and a patch for the parts that no argument turns off.
PARTS: dict[str, tuple[str, dict[str, Any], Any]] = {
    "no-faults": ("oven", {}, mock.patch.object(steering.Steering, "fault_share", 0.0)),
    "no-stretch": ("cartpole-swingup", {"unperturbed": list(range(5))}, nullcontext()),
    "critic-level": ("oven", {"constraint_rule": "lagrangian"}, nullcontext()),
    "fixed-aim": ("ferry", {}, mock.patch.object(steering, "AIMS", (0.3, 0.3))),
    "no-evening-out": ("reservoir", {}, mock.patch.object(steering.Steering, "balance", 0.0)),
    "one-step": ("scooter", {"n_steps": 1}, nullcontext()),
    "last-snapshot": ("scooter", {}, mock.patch.object(supervisor, "final_choice", lambda snapshots, _: snapshots[-1])),
    "no-retreat": ("motor", {}, mock.patch.object(steering, "RETREAT_RATE", 0.0)),
}

if __name__ == "__main__":
    th.set_num_threads(1)
    jobs = {(job.task, job.seed): job for job in read_grid(Path("benchmarks/grids/plants.yml")) if job.method == "auto"}
    for seed in map(int, sys.argv[1:] or "123"):
        for name, (task, changes, patch) in PARTS.items():
            job = replace(jobs[task, seed], method=name, settings=jobs[task, seed].settings | changes)
            if status(job, ROOT) != "done":
                with patch:
                    print(job, run_job(job, ROOT / job.folder), sep="\n", flush=True)
