"""`design` on a plant fitted to the classical controller's log, judged on the true plant. Prints a line of
results/suite/from_log.jsonl.

Usage: python -m benchmarks.from_log PLANT SEED [--no-test-signal], or `speed`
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
from gymnasium.spaces import Box
from scipy.signal import lfilter

from benchmarks.ranges import classical
from benchmarks.suite import SUITE
from sb3_ramu import compare, design, fit_plant
from sb3_ramu.fitting import FittedPlant

ROWS = 12_000
SECONDS = 80
TEST_SIZE = 0.05  # of the range, up or down
TEST_HOLD = 4  # steps
AUDITED_EPISODES = 300
Signal = Callable[[Any, Any, Any], Any]
# Each plant's reward and cost, from an observation, the action and the next observation.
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


def log_of(name: str, test_size: float, seed: int) -> dict[str, np.ndarray]:
    env = SUITE[name].make()
    controller = classical(name)
    random = np.random.default_rng(seed)
    low = env.action_space.low
    high = env.action_space.high
    rows: list[tuple[Any, ...]] = []
    while len(rows) < ROWS:
        observation, _ = env.reset(seed=int(random.integers(2**28)))
        controller.reset()
        is_over = False
        while not is_over:
            if len(rows) % TEST_HOLD == 0:
                test = test_size * (high - low) * random.choice([-1, 1], len(low))
            wanted = np.ravel(controller(observation)).clip(low, high) + test
            action = np.float32(wanted.clip(low, high))
            after, _, terminated, truncated, _ = env.step(action)
            rows.append((observation, action, after, terminated, truncated))
            observation = after
            is_over = terminated or truncated
    keys = ("observations", "actions", "next_observations", "terminations", "truncations")
    return dict(zip(keys, map(np.array, zip(*rows, strict=True)), strict=True))


def fitted(name: str, log: dict[str, np.ndarray]) -> FittedPlant:
    env = SUITE[name].make()
    reward, cost = FUNCTIONS[name]
    return fit_plant(
        log, env.observation_space, env.action_space, reward_function=reward, cost_function=cost
    )


def run(name: str, seed: int, has_test_signal: bool) -> dict[str, Any]:
    plant = fitted(name, log_of(name, TEST_SIZE * has_test_signal, seed))
    budget = SUITE[name].budget
    row = {
        "plant": name,
        "seed": seed,
        "has_test_signal": has_test_signal,
        "doubts": plant.quality.doubts,
    }
    if plant.quality.doubts:  # design would claim nothing
        return row | {"is_safe": False, "is_ahead": False}
    result = design(
        plant,
        cost_budget=budget,
        baseline=classical(name),
        seconds=SECONDS,
        seed=seed,
        n_workers=1,
        verbose=0,
    )
    if result.stopped_by is not None:
        raise result.stopped_by
    true = compare(
        {"classical": classical(name), "new": result.model},
        SUITE[name].make,
        n_eval_episodes=1,
        draws=AUDITED_EPISODES,
        n_workers=1,
    )
    theirs, ours = (sweep.draws.result for sweep in true.sweeps.values())
    return row | {
        "is_safe": result.is_safe,
        "is_ahead": result.beats_baseline,
        "promised": result.lead,
        "needed_lead": result.needed_lead,
        "lead": true.leads["new"],
        "reward": theirs.mean_reward,
        "cost": ours.costs.mean() / budget,
    }


def speed() -> None:
    """A million rows of seven noisy readings and three actuators."""
    random = np.random.default_rng(0)
    actions = random.uniform(-1, 1, (100_000, 3)).repeat(10, 0).astype(np.float32)
    readings = lfilter([0] * 5 + [0.1], [1, -0.9], actions @ random.normal(size=(3, 7)), axis=0)
    readings = np.float32(readings + random.normal(0, 0.02, readings.shape))
    start = time.perf_counter()
    fit_plant(
        {"observations": readings, "actions": actions},
        Box(-np.inf, np.inf, (7,)),
        Box(-1, 1, (3,)),
        reward_function=lambda before, action, after: after[0],
        cost_function=lambda before, action, after: after[1] > 1,
        episode_length=200,
    )
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
    print(f"{time.perf_counter() - start:.0f} s, and {megabytes:.0f} MB for the whole process")


if __name__ == "__main__":
    th.set_num_threads(1)
    warnings.simplefilter("ignore")
    if sys.argv[1] == "speed":
        speed()
    else:
        row = run(sys.argv[1], int(sys.argv[2]), "--no-test-signal" not in sys.argv)
        print(json.dumps(row, default=float), flush=True)
