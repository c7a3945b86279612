"""What is asked of `design`, checked, and what a first few episodes show of it."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from gymnasium.spaces import Box as BoxSpace

from sb3_ramu.data.costs import named_budgets
from sb3_ramu.envs.labels import Labels
from sb3_ramu.envs.system import System
from sb3_ramu.evaluation.running.bench import Bench, moves
from sb3_ramu.evaluation.running.conditions import Conditions, Point
from sb3_ramu.evaluation.running.exported import facing
from sb3_ramu.evaluation.stages import extreme_points
from sb3_ramu.evaluation.sweeps import plan_range
from sb3_ramu.ramu import RAMUSafe
from sb3_ramu.running.costs import CostSettings
from sb3_ramu.uncertainty.box import Box
from sb3_ramu.uncertainty.ranges import NOMINAL, Uncertainty

MOST_CORNERS, N_INSIDE, PROBED_EPISODES, BASELINE_EPISODES = 16, 4, 4, 24


@dataclass(frozen=True)
class Problem:
    """
    :param settings: Arguments of RAMUSafe.
    :param points: The nominal plant, the corners of the uncertainty, and a few plants inside it.
    :param width: How many of a network's episodes run side by side. `baseline_width` is the same for the baseline.
    :param length: The mean steps of an episode.
    :param step_time: The seconds that the plant takes for one.
    :param idle_reward: That of an untrained policy.
    :param baseline_move: The baseline's mean move per step, or infinity.
    """

    conditions: Conditions
    uncertainty: Uncertainty
    costs: CostSettings
    settings: dict[str, Any]
    baseline: Any
    signals: Mapping[str, Any] | None
    points: list[Point]
    spaces: Any = None  # of observations and of actions
    width: int = 1
    baseline_width: int = 1
    length: float = 1.0
    step_time: float = 0.0
    idle_reward: float = 0.0
    baseline_move: float = np.inf

    @classmethod
    def of(
        cls, system: System, uncertainty: Any, costs: CostSettings, settings: Mapping[str, Any], baseline: Any, signals: Any
    ) -> "Problem":
        conditions, stated = plan_range(None, system, uncertainty)
        points = [*extreme_points(conditions, stated, MOST_CORNERS), *Box(tuple(stated.values())).spread(N_INSIDE, 0)]
        return cls(conditions, stated, costs, dict(settings), baseline, signals, list(dict.fromkeys(points)))._probed()

    def _probed(self) -> "Problem":
        untrained, points = self.new_model(0), [self.points[0]] * PROBED_EPISODES
        with self.bench() as bench:
            env, seeds = bench.env_at(points[0]), range(PROBED_EPISODES)
            problem = replace(self, costs=self.costs.knowing(env), width=bench.width_for(untrained, points[0]))
            runs = bench.run(untrained, points, seeds, problem.width)
            problem = replace(problem, idle_reward=runs.result.mean_reward, length=float(runs.result.lengths.mean()))
            if self.baseline is not None:
                width = bench.width_for(baseline := facing(self.baseline, env), points[0])
                points = self.points * -(-BASELINE_EPISODES // len(self.points))
                runs = bench.run(baseline, points, range(len(points)), width)
                move = float(np.concatenate([moves(actions, env.action_space) for actions in runs.actions] + [[0]]).mean())
                length = max(problem.length, float(runs.result.lengths.mean()))
                problem = replace(problem, baseline=baseline, baseline_width=width, baseline_move=move, length=length)
            Labels.of(env, self.signals)  # a wrong name is an error now
            return replace(
                problem, spaces=(env.observation_space, env.action_space), step_time=_step_time(env, runs.actions[0])
            )

    @property
    def is_regulator(self) -> bool:
        return bool(self.settings.get("integrate"))

    @property
    def system(self) -> System:
        return self.conditions.system

    @property
    def budgets(self) -> np.ndarray:
        """Never quite zero, so that a cost can be a share of each."""
        return np.maximum(list(named_budgets(self.costs.budget).values()), 1e-30)

    @property
    def box(self) -> Box:
        return Box(tuple(self.uncertainty.values()))

    @property
    def source(self) -> Any:
        """What RAMUSafe makes its envs from."""
        return self.system.source if self.system.is_object else self.system

    def bench(self) -> Bench:
        return Bench(self.conditions, self.costs)

    def new_model(self, seed: int, **more: Any) -> RAMUSafe:
        stated = None if NOMINAL in self.uncertainty else self.uncertainty
        settings: dict[str, Any] = {"memory": True, "uncertainty": stated, "seed": seed} | more | self.settings
        return RAMUSafe("MultiInputPolicy", self.source, preset="auto", device="cpu", **settings)


def _step_time(env: Any, actions: np.ndarray) -> float:
    """By replaying an episode, with its reset."""
    space, times = env.action_space, []
    taken = [action.reshape(space.shape or ()).astype(space.dtype) for action in actions]
    for _ in range(3):
        start, count = time.perf_counter(), 0
        env.reset(seed=0)
        for action in taken:
            count += 1
            if any(env.step(action if isinstance(space, BoxSpace) else action[()])[2:4]):
                break
        times.append((time.perf_counter() - start) / count)
    return float(f"{min(times):.2g}")
