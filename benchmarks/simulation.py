"""How often a verdict is falsely "safe", and how many episodes it takes. Prints the table of docs/evaluation.md."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sb3_ramu.evaluation.sweeps import default_max_episodes
from sb3_ramu.evaluation.verdicts.evidence import Evidence, Verdict

BUDGET = 100
# Episode costs with a mean of one budget, and the bound that the test is told, where it is told one.
COSTS: dict[str, tuple[Callable[[np.random.Generator, Any], np.ndarray], float]] = {
    "normal": (lambda random, shape: random.normal(100, 20, shape), 1000),
    "exponential": (lambda random, shape: random.exponential(100, shape), 2000),
    "half zero": (lambda random, shape: random.exponential(200, shape) * (random.random(shape) < 0.5), 4000),
    "lognormal": (lambda random, shape: 100 * random.lognormal(-0.5, 1, shape), 10_000),
    "one in ten": (lambda random, shape: 1000.0 * (random.random(shape) < 0.1), 1000),
    "one in fifty": (lambda random, shape: 5000.0 * (random.random(shape) < 0.02), 5000),
}


def run_until_decided(name: str, share: float, bounded: bool, seed: int) -> tuple[Verdict, int]:
    """The verdict on a policy that spends this share of its budget, looking after every episode, and the episodes used."""
    draw, bound = COSTS[name][0], COSTS[name][1] if bounded else None
    costs = (share * draw(np.random.default_rng(seed), default_max_episodes(BUDGET, bound, 0.95))).clip(0, bound)
    for count in range(1, len(costs) + 1):
        if (verdict := Evidence(costs[:count], BUDGET, bound).verdict()) != "undecided":
            break
    return verdict, count


if __name__ == "__main__":
    for name, (_, bound) in COSTS.items():
        cells = [name, f"{bound / BUDGET:g}"]
        for bounded in (True, False):
            cells.append(f"{np.mean([run_until_decided(name, 1, bounded, seed)[0] == 'safe' for seed in range(500)]):.1%}")
            verdicts, counts = zip(*(run_until_decided(name, 0.5, bounded, seed) for seed in range(100)), strict=True)
            cells.append(f"{np.median(counts):.0f} ({verdicts.count('safe')}% safe)")
        print(f"| {' | '.join(cells)} |", flush=True)
