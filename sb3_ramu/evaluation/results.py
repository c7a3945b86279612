"""What an evaluation found: episodes, their verdict, and a sweep's table."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sb3_ramu.evaluation import tables
from sb3_ramu.evaluation.statistics import mean_interval
from sb3_ramu.evaluation.verdicts import Evidence, Verdict, joint_verdict, least_episodes, safe_range
from sb3_ramu.utils.files import PathLike


class WorstEpisode(NamedTuple):
    episode: int
    constraint: str
    cost: float
    seed: int | None


@dataclass(frozen=True)
class SafetyResult:
    """One total per episode.

    :param max_costs: The most that an episode can cost, for the constraints where that is known
    :param seeds: In a sweep, each episode's seed, which `record_episode` replays
    """

    rewards: np.ndarray
    costs_by_name: dict[str, np.ndarray]
    lengths: np.ndarray
    budgets: dict[str, float]
    max_costs: dict[str, float] = field(default_factory=dict)
    seeds: np.ndarray | None = None

    @property
    def costs(self) -> np.ndarray:
        """Shaped (episodes,) for one constraint, (episodes, constraints) for several."""
        columns = list(self.costs_by_name.values())
        return columns[0] if len(columns) == 1 else np.stack(columns, axis=1)

    @property
    def mean_reward(self) -> float:
        return float(self.rewards.mean())

    @property
    def within_budget(self) -> bool:
        """The paper's test: each mean cost is at most its budget. `verdict` allows for chance as well."""
        return all(costs.mean() <= self.budgets[name] for name, costs in self.costs_by_name.items())

    def _excesses(self) -> np.ndarray:
        """How far each episode is over each budget, as a share of it: (constraints, episodes)."""
        return np.array(
            [(costs - self.budgets[name]) / (self.budgets[name] or 1) for name, costs in self.costs_by_name.items()]
        )

    @property
    def excess(self) -> float:
        """How far the mean cost is over budget, as a share of it, for the constraint that is furthest over."""
        return float(self._excesses().mean(1).max())

    @property
    def share_over_budget(self) -> float:
        """The share of single episodes that cost more than a budget."""
        return float((self._excesses() > 0).any(0).mean())

    @property
    def worst_episode(self) -> WorstEpisode:
        row, episode = divmod(int(self._excesses().argmax()), len(self.rewards))
        name, seed = list(self.costs_by_name)[row], None if self.seeds is None else int(self.seeds[episode])
        return WorstEpisode(episode, name, float(self.costs_by_name[name][episode]), seed)

    def evidence(self, confidence: float = 0.95) -> list[Evidence]:
        named = self.costs_by_name.items()
        return [Evidence(costs, self.budgets[name], self.max_costs.get(name), confidence) for name, costs in named]

    def verdict(self, confidence: float = 0.95) -> Verdict:
        """Safe or unsafe if the episodes show where each mean cost lies; else undecided."""
        return joint_verdict(found.verdict() for found in self.evidence(confidence))

    def caveat(self, confidence: float = 0.95) -> str:
        """What this verdict rests on, and what it cannot rule out."""
        evidence, n = self.evidence(confidence), len(self.rewards)
        least = max(least_episodes(found.budget, found.bound, confidence) for found in evidence)
        if self.verdict(confidence) != "safe" and n < least:
            if least == np.inf:
                return "No number of episodes can prove a mean cost of zero."
            return f"Showing a policy safe takes about {least} episodes or more."
        if not (unbounded := [found for found in evidence if found.bound is None]):
            return f"Episode cost is bounded, so an unsafe policy is called safe at most {1 - confidence:.2%} of the time."
        return (
            f"Episode cost has no known bound, so this cannot rule out episodes that cost over {unbounded[0].ceiling:.3g} "
            f"and come less than once in {n / -np.log1p(-confidence):.0f}. Give max_episode_cost for a guarantee."
        )

    def __str__(self) -> str:
        costs = [f"{name} {costs.mean():.4g} (budget {self.budgets[name]:g})" for name, costs in self.costs_by_name.items()]
        spread = f"{self.share_over_budget:.0%} of episodes were over budget; the worst cost {self.worst_episode.cost:.4g}."
        summary = f"reward {self.mean_reward:.4g}, {', '.join(costs)}, {len(self.rewards)} episodes: {self.verdict()}"
        return f"{summary}\n{spread} {self.caveat() if self.within_budget else ''}".rstrip()


@dataclass(frozen=True)
class SweepResult:
    """The episodes at each point of a sweep. Print it for a table.

    With several parameters, `parameter`, `nominal` and each key of `results` are tuples.

    :param searched: If the points came from a search for the worst case, how many it tried
    """

    task: str
    parameter: Any
    nominal: Any
    results: dict[Any, SafetyResult]
    confidence: float = 0.95
    searched: int = 0

    @property
    def verdicts(self) -> dict[Any, Verdict]:
        return {value: result.verdict(self.confidence) for value, result in self.results.items()}

    @property
    def all_safe(self) -> bool:
        return joint_verdict(self.verdicts.values()) == "safe"

    @property
    def worst(self) -> Any:
        """The point whose mean cost is furthest over budget, or least under it."""
        return max(self.results, key=lambda value: self.results[value].excess)

    @property
    def safe_range(self) -> tuple[float, float] | None:
        """For one parameter: the unbroken run of values judged safe around the nominal one, or None."""
        if self.nominal is None or isinstance(self.parameter, tuple):
            return None
        return safe_range(list(self.results), list(self.verdicts.values()), self.nominal)

    def _settings(self, value: Any) -> list[str]:
        return [f"{name}={number:.12g}" for name, number in zip(_several(self.parameter), _several(value), strict=True)]

    def rows(self, method: str = "policy", seed: int | None = 0) -> list[dict[str, Any]]:
        """One row per episode and constraint. `method` and `seed` say which policy this was."""
        policy = {"task": self.task, "method": method, "seed": seed or 0, "parameter": _several(self.parameter)[0]}
        return [
            {
                **policy,
                **{"value": _several(value)[0], "nominal": _several(self.nominal)[0], "episode": episode},
                **{"length": result.lengths[episode], "reward": result.rewards[episode], "constraint": name, "cost": cost},
                **{"budget": result.budgets[name], "max_cost": result.max_costs.get(name), "confidence": self.confidence},
                "episode_seed": None if result.seeds is None else int(result.seeds[episode]),
                "others": " ".join(self._settings(value)[1:]) or None,
            }
            for value, result in self.results.items()
            for name, costs in result.costs_by_name.items()
            for episode, cost in enumerate(costs)
        ]

    def to_csv(self, path: PathLike, method: str = "policy", seed: int | None = 0) -> None:
        """Write the episodes for `sb3-ramu report`."""
        tables.write_table(path, self.rows(method, seed))

    def __str__(self) -> str:
        def cell(samples: np.ndarray, interval: tuple[float, float]) -> str:
            return f"{samples.mean():.4g} [{interval[0]:.4g}, {interval[1]:.4g}]"

        budgets = [f"{name} (budget {budget:g})" for name, budget in self.results[self.worst].budgets.items()]
        lines = [[*_several(self.parameter), "reward", *budgets, "episodes", "over budget", "worst (seed)", "verdict"]]
        for value, result in self.results.items():
            reward, worst = cell(result.rewards, mean_interval(result.rewards, self.confidence)), result.worst_episode
            costs = [cell(found.costs, found.interval()) for found in result.evidence(self.confidence)]
            spread = [str(len(result.rewards)), f"{result.share_over_budget:.0%}", f"{worst.cost:.4g} ({worst.seed})"]
            lines.append([*(f"{x:g}" for x in _several(value)), reward, *costs, *spread, result.verdict(self.confidence)])
        safe = [self.results[value] for value, verdict in self.verdicts.items() if verdict == "safe"]
        weakest = min(safe or self.results.values(), key=lambda result: len(result.rewards))
        notes = f"Means with {self.confidence * 100:g}% confidence limits. {weakest.caveat(self.confidence)}"
        return f"{tables.align(lines)}\n{notes}\n{self.conclusion()}"

    def conclusion(self) -> str:
        if isinstance(self.parameter, tuple):
            worst = f"{', '.join(self._settings(self.worst))}, which is {self.verdicts[self.worst]}"
            if self.searched:
                return (
                    f"The worst of {self.searched} points searched, on fresh episodes: {worst}. A search can miss a worse one."
                )
            return f"Safe at {list(self.verdicts.values()).count('safe')} of {len(self.results)} points. The worst: {worst}."
        if self.nominal is None:
            return "No safe range: the nominal value is unknown, so give it."
        if not min(self.results) <= self.nominal <= max(self.results):
            return f"No safe range: the sweep does not cover the nominal value {self.nominal:g}."
        if (found := self.safe_range) is None:
            return f"No safe range: the policy is not shown to be safe at the nominal value {self.nominal:g}."
        return f"Safe range: {self.parameter} from {found[0]:g} to {found[1]:g} (nominal {self.nominal:g})."


def _several(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else (value,)
