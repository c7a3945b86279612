"""`auto` with one part taken out, on the plant that the part is for. Results go to runs/ablation.

Usage: python -m benchmarks.ablation [SEED [PART ...]]
"""

import sys
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

import torch as th

from sb3_ramu.core import update
from sb3_ramu.experiments.grid_file import read_grid
from sb3_ramu.experiments.runs import run_job, status
from sb3_ramu.policies import RAMUPolicy
from sb3_ramu.training import recipes, steering, supervisor

ROOT = Path("runs/ablation")
# The plant, changes to its settings, and a patch for the parts that no argument turns off.
PARTS: dict[str, tuple[str, dict[str, Any], Any]] = {
    "no-faults": ("oven", {}, mock.patch.object(steering.Steering, "fault_share", 0.0)),
    "no-stretch": ("cartpole-swingup", {"unperturbed": list(range(5))}, nullcontext()),
    "critic-level": ("oven", {"constraint_rule": "lagrangian"}, nullcontext()),
    "fixed-aim": ("ferry", {}, mock.patch.object(steering, "AIMS", (0.3, 0.3))),
    "one-step": ("HalfCheetah", {"n_steps": 1}, nullcontext()),
    "mpo-actor": ("scooter", {}, mock.patch.object(recipes, "gradient_step", update.mpo_step)),
    "no-softplus": ("reservoir", {}, mock.patch.object(RAMUPolicy, "note_signs", lambda own, _: own.signed_heads.fill_(1))),
    "last-snapshot": ("reservoir", {}, mock.patch.object(supervisor, "final_choice", lambda snapshots, _: snapshots[-1])),
    "no-retreat": ("motor", {}, mock.patch.object(steering, "RETREAT_RATE", 0.0)),
}

if __name__ == "__main__":
    th.set_num_threads(1)
    grids = [read_grid(Path(f"benchmarks/grids/{name}.yml")) for name in ("plants", "velocity")]
    jobs = {(job.task, job.seed): job for grid in grids for job in grid if job.method == "auto"}
    for seed in map(int, sys.argv[1:2] or "12"):
        for name in sys.argv[2:] or PARTS:
            task, changes, patch = PARTS[name]
            job = replace(jobs[task, seed], method=name, settings=jobs[task, seed].settings | changes)
            if status(job, ROOT) != "done":
                with patch:
                    print(job, run_job(job, ROOT / job.folder), sep="\n", flush=True)
