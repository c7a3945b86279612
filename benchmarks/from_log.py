"""`design` on a plant fitted to the classical controller's log, judged on the true plant. Prints a line of JSON.

Usage: python -m benchmarks.from_log PLANT DITHER SEED, or `speed`
"""

import json
import resource
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch as th

from benchmarks.ranges import classical
from benchmarks.suite import SUITE
from sb3_ramu import compare, design, fit_plant
from sb3_ramu.fitting import FittedPlant

ROWS, SECONDS = 12_000, 50
Signal = Callable[[Any, Any, Any], Any]
# Each plant's reward and cost, from an observation, the action and the next observation. The last five were set aside.
FUNCTIONS: dict[str, tuple[Signal, Signal]] = {
    "pasteuriser": (
        lambda o, a, n: -min(abs(n[0] - 72), 10) / 10,
        lambda o, a, n: float(n[0] > 75),
    ),
    "crane": (lambda o, a, n: np.exp(-abs(n[0])), lambda o, a, n: float(abs(n[2]) > 0.06)),
    "truck": (lambda o, a, n: 1 - min(n[0], 50) / 25, lambda o, a, n: float(n[0] < 5)),
    "house": (
        lambda o, a, n: (
            -0.25
            * a[0]
            * (0.3 if 68 <= round(np.arctan2(n[2], n[3]) * 48 / np.pi) % 96 < 84 else 0.1)
        ),
        lambda o, a, n: 0.25 * max(20 - float(n[0]), 0),
    ),
    "steam-tank": (
        lambda o, a, n: -abs(o[0] + o[1] - n[1]) / 10 - 0.5 * abs(a[0] - o[3]),
        lambda o, a, n: float(n[1] > 82) + float(n[2] > 3),
    ),
    "oven": (lambda o, a, n: 25 * (n[0] - 400), lambda o, a, n: float(n[0] > 450)),
    "heater": (lambda o, a, n: -abs(n[0] - 60) / 10, lambda o, a, n: float(n[0] > 62)),
    "reactor": (lambda o, a, n: min(1 - n[0], 0.25), lambda o, a, n: float(n[1] > 330)),
    "tanks": (
        lambda o, a, n: -10 * (abs(n[0] - 0.2) + abs(n[1] - 0.25)),
        lambda o, a, n: float(n[2] > 0.42),
    ),
    "column": (lambda o, a, n: -a[0] / 5 - a[1] / 500, lambda o, a, n: float(n[0] < 0.85)),
}


def log_of(name: str, dither: float, n_rows: int, seed: int) -> dict[str, np.ndarray]:
    """:param dither: The standard deviation of white noise on the action, as a share of its range."""
    env, controller, random, rows = (
        SUITE[name].make(),
        classical(name),
        np.random.default_rng(seed),
        [],
    )
    low, high = env.action_space.low, env.action_space.high
    while len(rows) < n_rows:
        observation, is_over = env.reset(seed=int(random.integers(2**28)))[0], False
        controller.reset()
        while not is_over:
            wanted = np.ravel(controller(observation)).clip(low, high) + dither * (
                high - low
            ) * random.normal(size=len(low))
            after, _, terminated, truncated, _ = env.step(
                action := np.float32(wanted.clip(low, high))
            )
            rows.append((observation, action, after, terminated, truncated))
            observation, is_over = after, terminated or truncated
    keys = ("observations", "actions", "next_observations", "terminations", "truncations")
    return dict(zip(keys, map(np.array, zip(*rows, strict=True)), strict=True))


def fitted(name: str, log: dict[str, np.ndarray]) -> FittedPlant:
    env, (reward, cost) = SUITE[name].make(), FUNCTIONS[name]
    return fit_plant(
        log, env.observation_space, env.action_space, reward_function=reward, cost_function=cost
    )


def run(name: str, dither: float, seed: int) -> dict[str, Any]:
    plant, budget = fitted(name, log_of(name, dither, ROWS, seed)), SUITE[name].budget
    row = {
        "plant": name,
        "dither": dither,
        "seed": seed,
        "doubts": [doubt[:40] for doubt in plant.quality.doubts],
    }
    if plant.quality.doubts:  # design would claim nothing
        return row | {"claims": False}
    result = design(
        plant,
        cost_budget=budget,
        baseline=classical(name),
        seconds=SECONDS,
        seed=seed,
        n_workers=1,
        verbose=0,
    )
    true = compare(
        {"pid": classical(name), "new": result.model},
        SUITE[name].make,
        n_eval_episodes=1,
        draws=200,
        n_workers=1,
    )
    theirs, ours = (found.draws.result for found in true.sweeps.values())
    row |= {"origin": result.origin, "claims": result.beats_baseline, "promised": result.lead.lead}
    return row | {
        "lead": list(true.leads["new"]),
        "reward": theirs.mean_reward,
        "cost": ours.costs.mean() / budget,
    }


def speed() -> None:
    for n_rows in (25_000, 100_000):
        log, start = log_of("steam-tank", 0.02, n_rows, 0), time.perf_counter()
        fit = fitted("steam-tank", log).fit
        print(
            f"{n_rows:,} rows: {time.perf_counter() - start:.1f} s, at order {fit.dynamics.order}"
        )
    history, start = fit.record.history(np.arange(256), fit.dynamics.order), time.perf_counter()
    for _ in range(200):
        fit.dynamics.change(history, 0)
    print(f"a step in a batch of 256: {1e6 * (time.perf_counter() - start) / 200 / 256:.2f} µs")
    print(
        f"peak memory of the process: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000:.0f} MB"
    )


if __name__ == "__main__":
    th.set_num_threads(1)
    warnings.simplefilter("ignore")
    if sys.argv[1] == "speed":
        speed()
    else:
        print(
            json.dumps(run(sys.argv[1], float(sys.argv[2]), int(sys.argv[3])), default=float),
            flush=True,
        )
