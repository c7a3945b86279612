"""What is asked of `design`, checked, and what a first few episodes show of it."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import gymnasium as gym
import numpy as np

from sb3_ramu.common.data.actions import actions_of
from sb3_ramu.common.data.costs import named_budgets
from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.evaluation.stages import extreme_points
from sb3_ramu.evaluation.sweeps import plan_range
from sb3_ramu.plant.adapter import Adapter
from sb3_ramu.plant.conditions import Conditions, Point
from sb3_ramu.plant.controllers import Batch, controller_for
from sb3_ramu.plant.costs import CostSettings
from sb3_ramu.plant.describing.labels import Labels
from sb3_ramu.plant.describing.system import System
from sb3_ramu.plant.exported import facing
from sb3_ramu.plant.premises import check_premises, on
from sb3_ramu.plant.runner import Driving, Plant, Runner, Runs
from sb3_ramu.plant.seeding import SeededEnv
from sb3_ramu.plant.uncertainty.box import Box
from sb3_ramu.plant.uncertainty.ranges import NOMINAL, Uncertainty
from sb3_ramu.ramu import RAMUSafe

LINEAR = "linear"
STRUCTURES = (LINEAR, "network")
MOST_CORNERS = 16
WIDEST = 35  # episodes side by side, which makes whole rounds of the usual 5 or 7 groups
N_SLICES = 3  # of the range, from each of which a batch of episodes draws plants
IMAGINED_STEPS = 4800  # in a batch, about
MOST_IMAGINED_PIECES = 48
PROBED_EPISODES = 4
MOST_PIECE_STEPS = 1000
ROOM_TO_END = 1.25  # on the length of episodes that terminate, since another policy may take longer
BASELINE_SHARE = 0.35  # of all steps, in which the baseline is asked
EPISODES_PER_ENV = 5  # on average, since a sweep makes new envs


@dataclass(frozen=True)
class Problem:
    """
    :param settings: Arguments of RAMUSafe.
    :param structure: One of STRUCTURES, or None for whichever serves.
    :param baseline_driving: How the baseline is run, if there is one.
    :param length: The mean steps of an episode.
    :param piece_length: The steps that descent goes through at a time: a whole episode, unless that is very long.
    :param step_time: The seconds that a step takes, with its share of the baseline's time and of making envs.
    """

    plant: Plant
    uncertainty: Uncertainty
    settings: dict[str, Any]
    baseline: Any
    signals: Mapping[str, Any] | None
    structure: str | None = None
    labels: Any = None
    observation_space: Any = None
    action_space: Any = None
    baseline_driving: Driving | None = None
    length: float = 1.0
    piece_length: int = 1
    step_time: float = 0.0

    @classmethod
    def of(
        cls,
        system: System,
        uncertainty: Any,
        costs: CostSettings,
        settings: Mapping[str, Any],
        baseline: Any,
        signals: Any,
        structure: str | None = None,
    ) -> "Problem":
        conditions, stated = plan_range(None, system, uncertainty)
        problem = cls(
            Plant(conditions, costs), stated, dict(settings), baseline, signals, structure
        )
        return problem._checked()._timed()

    def _checked(self) -> "Problem":
        with Runner(self.plant) as runner:
            env = runner.env_at(self.corners[0]).env
            labels = Labels.of(env, self.signals)
            baseline = None if self.baseline is None else facing(self.baseline, env)
        problem = replace(
            self,
            labels=labels,
            observation_space=env.observation_space,
            action_space=env.action_space,
            baseline=baseline,
        )
        untrained = problem.new_model(seed=0)  # a wrong setting is an error now
        if self.structure == LINEAR and not problem.can_be_linear:
            raise InputError(
                'structure="linear" tunes PI loops. It needs readings and actions that are real numbers, and '
                f"the errors to hold at zero, as in integrate=[{labels.observations[0]!r}]."
            )
        driver = untrained if baseline is None else baseline
        plant, driving, _ = check_premises(
            self.conditions, self.costs, driver, Adapter(driver), deterministic=True
        )
        return replace(problem, plant=plant, baseline_driving=None if baseline is None else driving)

    def _timed(self) -> "Problem":
        timed = _Timed(self.new_model(seed=0) if self.baseline is None else self.baseline)
        with Runner(self.plant) as runner:
            start = time.perf_counter()
            runner.env_at(self.corners[0])
            making_time = time.perf_counter() - start
            runs = self.probe(runner, timed, self.baseline_driving or self.driving)
            step_time = _step_time(runner.env_at(self.corners[0]), runs.episodes[0].actions)
        problem = self.with_lengths_of(runs)
        step_time += making_time / EPISODES_PER_ENV / problem.length
        if self.baseline is not None:
            step_time += BASELINE_SHARE * timed.step_time()
        return replace(problem, step_time=step_time)

    def probe(self, runner: Runner, controller: Any, driving: Driving) -> Runs:
        points = [self.corners[index % len(self.corners)] for index in range(PROBED_EPISODES)]
        return runner.run(controller, driving, points, range(PROBED_EPISODES))

    def with_lengths_of(self, runs: Runs) -> "Problem":
        lengths = runs.result.lengths
        longest = lengths.max() * (
            ROOM_TO_END if runs.episodes[lengths.argmax()].is_terminated else 1
        )
        n_pieces = math.ceil(longest / MOST_PIECE_STEPS)
        return replace(
            self, length=float(lengths.mean()), piece_length=math.ceil(longest / n_pieces)
        )

    @property
    def conditions(self) -> Conditions:
        return self.plant.conditions

    @property
    def costs(self) -> CostSettings:
        return self.plant.costs

    @property
    def driving(self) -> Driving:
        """How a law is run."""
        return on(self.plant, Driving(Adapter(None), deterministic=True, width=WIDEST))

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
    def corners(self) -> list[Point]:
        return self.box.corners(MOST_CORNERS)

    @property
    def centre(self) -> Point:
        """The nominal plant, or the nearest to it."""
        return extreme_points(self.conditions, self.uncertainty, most_corners=1)[0]

    @property
    def n_groups(self) -> int:
        """Each corner is a group of plants, and so is each of a few slices of the range."""
        return len(self.corners) + N_SLICES * (self.box.n_points > len(self.corners))

    @property
    def n_imagined(self) -> int:
        """The pieces in a batch of descent."""
        n_pieces = min(IMAGINED_STEPS / self.piece_length, MOST_IMAGINED_PIECES)
        return self.n_groups * max(round(n_pieces / self.n_groups), 1)

    @property
    def is_continuous(self) -> bool:
        actions = actions_of(self.action_space)
        return not (actions.is_discrete or getattr(actions, "is_whole", False))

    @property
    def can_be_linear(self) -> bool:
        has_no_one_hot = gym.spaces.flatdim(self.observation_space) == len(self.labels.observations)
        return bool(self.settings.get("integrate")) and self.is_continuous and has_no_one_hot

    @property
    def tries_both_structures(self) -> bool:
        return self.structure is None and self.can_be_linear

    @property
    def needs_auto(self) -> bool:
        """Descent needs a policy to start from, and actions that have a slope."""
        return self.baseline is None or not self.is_continuous

    @property
    def source(self) -> Any:
        """What RAMUSafe makes its envs from."""
        return self.system.source if self.system.is_object else self.system

    def new_model(self, seed: int, **more: Any) -> RAMUSafe:
        stated = None if NOMINAL in self.uncertainty else self.uncertainty
        settings: dict[str, Any] = (
            {"memory": True, "uncertainty": stated, "seed": seed} | more | self.settings
        )
        if self.is_continuous and settings["memory"] and not settings.get("action_rate"):
            # Limits nothing, but tells the policy where an episode begins.
            settings["action_rate"] = 1.0
        return RAMUSafe("MultiInputPolicy", self.source, preset="auto", device="cpu", **settings)


class _Timed:
    """A controller that times another."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self._times: list[float] = []

    def controller_for(self, batch: Batch) -> "_Timed":
        self._controller = controller_for(self._model, batch)
        return self

    def act(
        self, observations: Any, starts: np.ndarray, rows: Sequence[int], masks: np.ndarray | None
    ) -> np.ndarray:
        start = time.perf_counter()
        actions = self._controller.act(observations, starts, rows, masks)
        self._times.append((time.perf_counter() - start) / len(rows))
        return actions

    def step_time(self) -> float:
        return float(np.median(self._times))


def _step_time(seeded_env: SeededEnv, actions: np.ndarray) -> float:
    """By replaying an episode, with its reset."""
    env = seeded_env.env
    space: Any = env.action_space
    taken = [action.reshape(space.shape or ()).astype(space.dtype) for action in actions]
    times = []
    for _ in range(2):
        start = time.perf_counter()
        n_steps = 0
        seeded_env.reset(0)
        for action in taken:
            n_steps += 1
            _, _, terminated, truncated, _ = env.step(
                action if isinstance(space, gym.spaces.Box) else action[()]
            )
            if terminated or truncated:
                break
        times.append((time.perf_counter() - start) / n_steps)
    return min(times)
