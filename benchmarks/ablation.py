"""`auto` with one part taken out, on a plant that it was not tuned on. Prints a line of results/suite/ranges.jsonl.

Usage: python -m benchmarks.ablation PART PLANT SEED
"""

import json
import sys
from unittest import mock

import numpy as np
import torch as th

from benchmarks.ranges import run
from sb3_ramu import constraints
from sb3_ramu.auto import constants, selection
from sb3_ramu.auto.measurements import MeasuredCosts
from sb3_ramu.auto.plants import Plants
from sb3_ramu.core import gradient_step

PARTS = {
    "costliest-plant": mock.patch.object(MeasuredCosts, "worst", property(lambda own: np.nanmean(own.means, 0))),
    "critics-know-plant": mock.patch.object(Plants, "context", lambda own, index, share, width: np.zeros(width)),
    "correlated-noise": mock.patch.object(constants, "NOISE_CORRELATION", 0.0),
    "convex-penalty": mock.patch.object(constraints, "LEAST_THRESHOLD", 1e9),
    "secant": mock.patch.object(gradient_step, "_secants", lambda offsets, leads: 0 * offsets),
    "softened-slopes": mock.patch.object(gradient_step, "_softened", lambda slopes: slopes),
    "choice-of-snapshot": mock.patch.object(selection, "best_of", lambda snapshots, *_: snapshots[-1]),
}

if __name__ == "__main__":
    th.set_num_threads(1)
    part, plant, seed = sys.argv[1:]
    with PARTS[part]:
        print(json.dumps(run("range", plant, int(seed)) | {"method": f"without-{part}"}))
