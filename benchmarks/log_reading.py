"""Time and memory to load a CSV log, by its length and the spelling of its dates. Use a quiet machine.

Usage: python -m benchmarks.log_reading
"""

import tempfile
import time
import tracemalloc
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd

from sb3_ramu import RAMUSafe
from sb3_ramu.envs import SpacesOnly

N_OBSERVED = 8
DATES = (
    "%Y-%m-%dT%H:%M:%S.%fZ",
    "%d.%m.%Y %H:%M:%S",
    "%m/%d/%Y %I:%M:%S %p",
    "%d-%b-%y %H:%M:%S",
    "%Y-%m-%d %H:%M:%S CEST",
)


def load(path: Path, n_rows: int) -> float:
    env = SpacesOnly(gym.spaces.Box(-np.inf, np.inf, (N_OBSERVED,)), gym.spaces.Box(0, 1, (1,)))
    model, start = (
        RAMUSafe("MlpPolicy", env, preset="auto", buffer_size=n_rows),
        time.process_time(),
    )
    model.load_transitions(path)
    return time.process_time() - start


def write(path: Path, n_rows: int) -> list[str]:
    names = [*(f"obs_{index}" for index in range(N_OBSERVED)), "action", "reward", "cost"]
    frame = pd.DataFrame(
        np.random.default_rng(0).random((n_rows, len(names))).round(5), columns=names
    )
    frame.assign(episode=np.arange(n_rows) // 1000).to_csv(path, index=False)
    return path.read_text().splitlines()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        plain, dated = Path(folder, "plain.csv"), Path(folder, "dated.csv")
        for n_rows in (100_000, 1_000_000):
            header, *lines = write(plain, n_rows)
            seconds = min(load(plain, n_rows) for _ in range(2))
            tracemalloc.start()
            load(plain, n_rows)
            print(
                f"| {n_rows:,} rows | {seconds:.2f} s | {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB |",
                flush=True,
            )
            tracemalloc.stop()
        for form in DATES:
            stamps = pd.date_range("2026-03-02", periods=n_rows, freq="s").strftime(form)
            dated.write_text(
                "\n".join([f"time,{header}", *map(",".join, zip(stamps, lines, strict=True))])
            )
            print(
                f"| `{stamps[-1]}` | {load(dated, n_rows) / load(plain, n_rows):.2f}× |", flush=True
            )
