"""How often a verdict is wrong, and how many episodes it takes. Prints the two tables of docs/evaluation.md.

Usage: python -m benchmarks.simulation
"""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from sb3_ramu import sweep
from sb3_ramu.evaluation.results import SweepResult
from sb3_ramu.evaluation.sweeps import default_max_episodes
from sb3_ramu.evaluation.verdicts.draws import Draws
from sb3_ramu.evaluation.verdicts.evidence import Evidence, Verdict
from sb3_ramu.evaluation.verdicts.ranges import Levels, levels_for
from sb3_ramu.evaluation.verdicts.safety_result import SafetyResult, with_shared_floors

BUDGET = 100
Draw = Callable[[np.random.Generator, Any], np.ndarray]
# Episode costs with a mean of one budget, and the bound that the test is told, where it is told one.
COSTS: dict[str, tuple[Draw, float]] = {
    "normal": (lambda random, shape: random.normal(100, 20, shape), 1000),
    "exponential": (lambda random, shape: random.exponential(100, shape), 2000),
    "half zero": (
        lambda random, shape: random.exponential(200, shape) * (random.random(shape) < 0.5),
        4000,
    ),
    "lognormal": (lambda random, shape: 100 * random.lognormal(-0.5, 1, shape), 10_000),
    "one in ten": (lambda random, shape: 1000.0 * (random.random(shape) < 0.1), 1000),
    "one in fifty": (lambda random, shape: 5000.0 * (random.random(shape) < 0.02), 5000),
}


def run_until_decided(name: str, share: float, bounded: bool, seed: int) -> tuple[Verdict, int]:
    """The verdict on a policy that spends this share of its budget, and the episodes used."""
    draw, bound = COSTS[name]
    bound = bound if bounded else None
    costs = share * draw(
        np.random.default_rng(seed), (1, default_max_episodes(BUDGET, bound, 0.95))
    )
    result = decided(costs.clip(0, bound), levels_for(0.95, n_points=1), bound, least=0)
    return result.verdict(), len(result.costs)


def decided(
    costs: np.ndarray, levels: Levels, bound: float | None = None, least: float | None = None
) -> SafetyResult:
    """The first episodes of `costs`, shaped (constraints, episodes), that decide a point. It looks ever less often."""
    names, count = [str(index) for index in range(len(costs))], 0
    high, low = ({} if limit is None else dict.fromkeys(names, limit) for limit in (bound, least))
    while True:
        count = min(count + 1 + count // 8, costs.shape[1])
        named, ones = dict(zip(names, costs[:, :count], strict=True)), np.ones(count)
        result = SafetyResult(ones, named, ones, dict.fromkeys(names, BUDGET), high, None, low)
        if count == costs.shape[1] or result.is_decided(levels):
            return result


def spikes(random: np.random.Generator, shares: list[float]) -> np.ndarray:
    """A row for each share of the budget, which is spent ten budgets at a time. Of all costs, this is the hardest to judge."""
    return 1000.0 * (random.random((len(shares), 500)) < np.array(shares)[:, None] / 10)


def is_called_unsafe(costs: np.ndarray, least: float | None = 0.0) -> bool:
    return decided(costs, levels_for(0.95, 1), least=least).verdict() == "unsafe"


def swept(random: np.random.Generator, shares: list[float]) -> SweepResult:
    """The middle value is the nominal one."""
    levels = levels_for(0.95, len(shares), range(len(shares)), len(shares) // 2)
    results = {
        value: decided(costs[None], levels, 1000, 0.0)
        for value, costs in enumerate(spikes(random, shares))
    }
    return SweepResult("plant", "x", len(shares) // 2, with_shared_floors(results))


def credits(random: np.random.Generator) -> np.ndarray:
    return np.where(random.random((1, 500)) < 0.04, -2300.0, 200.0)


def drawn(rewards: np.ndarray, costs: np.ndarray, reward_span: float | None = None) -> Draws:
    result = SafetyResult(rewards, {"cost": costs}, np.ones(len(costs)), {"cost": BUDGET})
    return Draws([()] * len(costs), result, reward_span=reward_span)


def understates(chance: float, random: np.random.Generator) -> bool:
    return (
        drawn(np.ones(300), random.random(300) < chance).violation_probability(0.95)["cost"].upper
        < chance
    )


def shows_a_lead(
    random: np.random.Generator, rarity: int, reward_span: float | None = None
) -> bool:
    """Between two controllers that earn alike. One of them has one bad episode in `rarity`, and is otherwise ahead."""
    luck = random.uniform(0, 10, 300)
    no_costs = np.zeros(300)
    ours = drawn(luck + 1 - rarity * (random.random(300) < 1 / rarity), no_costs, reward_span)
    _, low, high = ours.lead_over(drawn(luck, no_costs), 0.95)
    return low > 0 or high < 0


class Spiky(gym.Env):
    """One step, which costs ten budgets with the chance that makes its mean this `share` of the budget."""

    observation_space = action_space = gym.spaces.Box(-1, 1, (1,))
    independent_episodes = True

    def __init__(self, share: float, reward: float) -> None:
        self.share, self.reward = share, reward

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        return np.zeros(1, np.float32), {}

    def step(self, action: Any) -> Any:
        return (
            np.zeros(1, np.float32),
            self.reward,
            False,
            True,
            {"cost": 1000.0 * (self.np_random.random() < self.share / 10)},
        )


def whole_sweep(
    random: np.random.Generator, names: str, share_at: Callable[[float, float, float], float]
) -> SweepResult:
    """The product's own, with its defaults, over the named ones of three parameters from 0 to 1."""

    def make(a: float = 0.5, b: float = 0.5, c: float = 0.5) -> Spiky:
        return Spiky(share_at(a, b, c), a + 2 * b + 4 * c)

    options: Any = {
        "uncertainty": dict.fromkeys(names, (0.0, 1.0)),
        "seed": int(random.integers(2**31)),
        "n_workers": 1,
    }
    return sweep(
        lambda observation: 0,
        make,
        cost_budget=BUDGET,
        max_episode_cost=1000,
        min_episode_cost=0,
        **options,
    )


def misses_a_peak(random: np.random.Generator, width: float, share: float) -> bool:
    centre = random.uniform(0.05, 0.95)
    return whole_sweep(random, "a", lambda a, b, c: share * (abs(a - centre) < width / 2)).all_safe


def understates_a_peak(random: np.random.Generator) -> bool:
    found = whole_sweep(random, "a", lambda a, b, c: 10 * (abs(a - 0.3) < 0.00501))
    return found.violation_probability["cost"].upper < 0.01002


JUST_OVER = 1.001
# Each says whether a statement was wrongly made about one simulated policy.
WRONG_STATEMENTS: dict[str, Callable[[np.random.Generator], bool]] = {
    "unsafe | one constraint, at its budget": lambda random: is_called_unsafe(spikes(random, [1])),
    "unsafe | six constraints, each at its budget": lambda random: is_called_unsafe(
        spikes(random, [1] * 6)
    ),
    "unsafe | at its budget, with a credit in one episode of 25, and `min_episode_cost`": lambda random: (
        is_called_unsafe(credits(random), -2300)
    ),
    "unsafe | the same, with no `min_episode_cost`": lambda random: is_called_unsafe(
        credits(random), None
    ),
    "NOT safe for the range | five values, each at its budget": lambda random: (
        "NOT" in swept(random, [1] * 5).answer()
    ),
    "safe for the range | one value of three just over budget": lambda random: (
        swept(random, [0, 0, JUST_OVER]).all_safe
    ),
    "a safe range | both ends just over budget": lambda random: (
        swept(random, [JUST_OVER, 0, JUST_OVER]).safe_range != (1, 1)
    ),
    "a lead in reward | none: it loses in one episode of 10": lambda random: shows_a_lead(
        random, 10
    ),
    "a lead in reward | none: it loses in one of 50": lambda random: shows_a_lead(random, 50),
    "a lead in reward | none: it loses in one of 200, with `episode_reward_range`": lambda random: (
        shows_a_lead(random, 200, 210)
    ),
}
# These are quick, and by design close to 5%.
WRONG_LIMITS: dict[str, Callable[[np.random.Generator], bool]] = {
    "a limit on the chance of any cost | that chance is just over 1%": lambda random: understates(
        0.0101, random
    ),
    "a limit on the chance of any cost | that chance is 30%": lambda random: understates(
        0.3, random
    ),
}
# The same for whole sweeps, which take longer. The first is close to 5% too.
WRONG_CORNERS: dict[str, Callable[[np.random.Generator], bool]] = {
    "safe at every corner | one corner of eight just over budget": lambda random: (
        whole_sweep(random, "abc", lambda a, b, c: JUST_OVER * (a == c == 0 and b == 1)).all_safe
    ),
}
WRONG_SWEEPS: dict[str, Callable[[np.random.Generator], bool]] = {
    "safe at every corner | four corners at twice the budget, by a rare large cost": lambda random: (
        whole_sweep(random, "abc", lambda a, b, c: 2 * (a < 0.125)).all_safe
    ),
    "a limit on the chance of any cost | a peak between the points, 1% of the range wide": understates_a_peak,
    "no failure is named | a peak of ten budgets, 2% of the range wide": lambda random: (
        misses_a_peak(random, 0.02, 10)
    ),
    "NOT safe for the range | every plant at its budget": lambda random: (
        whole_sweep(random, "a", lambda *_: 1).verdict == "unsafe"
    ),
}


def exact_chance_of_safe(share: float) -> float:
    """For `Spiky`, looked at after every episode. The test sees only how many episodes cost, so the paths can be summed."""
    chance = share / 10
    undecided = np.ones(1)  # by the number of episodes that cost
    called_safe = 0.0
    for n_episodes in range(1, default_max_episodes(BUDGET, 1000, 0.95) + 1):
        undecided = np.convolve(undecided, [1 - chance, chance])
        for n_costly in range(n_episodes):
            costs = 1000.0 * (np.arange(n_episodes) < n_costly)
            if not Evidence(costs, BUDGET, bound=1000).shows_at_most(BUDGET):
                break
            called_safe += undecided[n_costly]
            undecided[n_costly] = 0
    return called_safe


if __name__ == "__main__":
    print(
        f"Exactly, a corner just over budget is called safe with a chance of {exact_chance_of_safe(JUST_OVER):.1%}."
    )
    for statements, count in (
        (WRONG_STATEMENTS, 500),
        (WRONG_LIMITS, 50_000),
        (WRONG_CORNERS, 500),
        (WRONG_SWEEPS, 100),
    ):
        for statement, is_wrong in statements.items():
            rate = np.mean([is_wrong(np.random.default_rng(seed)) for seed in range(count)])
            print(f"| {statement} | {rate:.1%} of {count} |", flush=True)
    for name, (_, bound) in COSTS.items():
        cells = [name, f"{bound / BUDGET:g}"]
        for bounded in (True, False):
            cells.append(
                f"{np.mean([run_until_decided(name, 1, bounded, seed)[0] == 'safe' for seed in range(1000)]):.1%}"
            )
            verdicts, counts = zip(
                *(run_until_decided(name, 0.5, bounded, seed) for seed in range(100)), strict=True
            )
            cells.append(f"{np.median(counts):.0f} ({verdicts.count('safe')}% safe)")
        print(f"| {' | '.join(cells)} |", flush=True)
