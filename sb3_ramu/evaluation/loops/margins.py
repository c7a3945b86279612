"""Answers "how much more gain or delay does this loop bear, and is it calm?"."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from sb3_ramu.common.utils.text import align
from sb3_ramu.common.utils.validation import InputError, check_integer
from sb3_ramu.evaluation import identity
from sb3_ramu.evaluation.loops import stability
from sb3_ramu.evaluation.loops.responses import (
    LimitCycle,
    StepResponse,
    steady_oscillation,
    step_responses,
)
from sb3_ramu.evaluation.loops.stability import Change, Changed, Response
from sb3_ramu.evaluation.stages import extreme_points
from sb3_ramu.evaluation.sweeps import plan_range, system_of_model
from sb3_ramu.plant.adapter import Adapter
from sb3_ramu.plant.conditions import Point
from sb3_ramu.plant.costs import CostSettings
from sb3_ramu.plant.describing.inspection import signal_index
from sb3_ramu.plant.describing.labels import Labels
from sb3_ramu.plant.describing.making import EnvSource
from sb3_ramu.plant.describing.system import System
from sb3_ramu.plant.exported import facing, opened
from sb3_ramu.plant.premises import check_premises
from sb3_ramu.plant.runner import Driving, Episode, Runner, moves
from sb3_ramu.plant.seeding import first_seed
from sb3_ramu.plant.uncertainty.points import describe_point

MOST_CORNERS = 16


@dataclass(frozen=True)
class Loop:
    """The controller on one plant.

    :param gain: The least and the greatest factor on the loop's gain with which it is stable. They are (1, 1) if it does not
        settle even as it is, and NaN for discrete actions
    :param delay: The longest added delay, in steps, with which it is stable. It tries up to an eighth of an episode
    :param total_variation: The sum of an episode's moves of the action, in units of its range
    :param errors: By name, the median of each measure over the steps that the episodes had
    """

    plant: dict[str, Any]
    gain: tuple[float, float]
    delay: int | None
    total_variation: float
    limit_cycle: LimitCycle | None
    errors: dict[str, StepResponse]

    @property
    def room(self) -> float:
        """The factor by which the gain may change either way."""
        return min(self.gain[1], 1 / max(self.gain[0], 1e-30))


@dataclass(frozen=True)
class Margins:
    """A loop for the nominal plant, and then one for each corner of the uncertainty. Print it for a table.

    `gain`, `delay`, `total_variation` and `limit_cycle` are the worst that any of them has. See `Loop`.
    """

    loops: list[Loop]
    dt: float | None = None

    @property
    def nominal(self) -> Loop:
        return self.loops[0]

    @property
    def worst(self) -> Loop:
        return min(
            self.loops,
            key=lambda loop: (np.nan_to_num(loop.room), loop.delay or 0, -loop.total_variation),
        )

    @property
    def gain(self) -> tuple[float, float]:
        return max(loop.gain[0] for loop in self.loops), min(loop.gain[1] for loop in self.loops)

    @property
    def delay(self) -> int | None:
        return min((loop.delay for loop in self.loops if loop.delay is not None), default=None)

    @property
    def total_variation(self) -> float:
        return max(loop.total_variation for loop in self.loops)

    @property
    def limit_cycle(self) -> LimitCycle | None:
        return max((loop.limit_cycle for loop in self.loops if loop.limit_cycle), default=None)

    @property
    def errors(self) -> dict[str, StepResponse]:
        """On the nominal plant."""
        return self.nominal.errors

    def cells(self) -> list[list[str]]:
        """A row for each measure, with a column for the nominal plant, and one for the worst if there are several."""
        shown = {"nominal plant": self.nominal} | (
            {"worst plant": self.worst} if len(self.loops) > 1 else {}
        )
        columns = [self._measures(loop) for loop in shown.values()]
        return [
            ["", *shown],
            *([name, *(column[name] for column in columns)] for name in columns[0]),
        ]

    def _measures(self, loop: Loop) -> dict[str, str]:
        def time(steps: float) -> str:
            return (
                "not settled"
                if steps == math.inf
                else f"{steps * self.dt:.4g} s"
                if self.dt
                else f"{steps:g} steps"
            )

        least, most = loop.gain
        cycle = loop.limit_cycle
        gain = (
            "does not settle"
            if least == most
            else f"{least:g} to {most:g}".replace("inf", f"over {2**stability.MOST_DOUBLINGS}")
        )
        found = {"plant": describe_point(loop.plant)} if len(self.loops) > 1 else {}
        found["stable for a gain factor of"] = "n/a" if math.isnan(most) else gain
        found["stable for an added delay of"] = "n/a" if loop.delay is None else time(loop.delay)
        found["total variation, in ranges"] = f"{loop.total_variation:.3g}"
        found["limit cycle"] = (
            f"±{cycle.amplitude:.1%} every {time(cycle.period)}" if cycle else "none"
        )
        for name, (offset, overshoot, settling) in loop.errors.items():
            found[f"{name}: offset"] = "n/a" if math.isnan(offset) else f"{offset:.2g}"
            found[f"{name}: overshoot"] = "no step" if math.isnan(overshoot) else f"{overshoot:.0%}"
            found[f"{name}: settling time"] = "no step" if math.isnan(settling) else time(settling)
        return found

    def __str__(self) -> str:
        return align(self.cells())


def margins(
    model: Any,
    env: EnvSource | gym.Env | None = None,
    *,
    uncertainty: Mapping[str, Any] | None = None,
    errors: Sequence[int | str] | None = None,
    env_kwargs: Mapping[str, Any] | None = None,
    n_episodes: int = 3,
    episode_length: int | None = None,
    seed: int = 0,
    signals: Mapping[str, Any] | None = None,
) -> Margins:
    """Find by simulation the gain and the delay at which a loop starts to oscillate or run away, and how it responds.

    Both act on all actuators at once, and on small departures from the episodes that the env gives. The env needs no cost,
    but must repeat from its seed. Episodes should last for many of the loop's oscillations.

    :param model: Any controller that `sweep` takes
    :param errors: The observations, by index or name, that should go to zero. By default, those that the model integrates
    :param n_episodes: On each plant. The loop counts as unstable if it is so in half of them

    The other arguments are those of `sweep`.
    """
    model = opened(model)
    seed = check_integer("seed", seed, 0, 2**31)
    length = (
        getattr(model, "episode_length", None)
        if episode_length is None
        else check_integer("episode_length", episode_length)
    )
    as_trained = system_of_model(model, env)
    conditions, stated = plan_range(model, as_trained.nominal().changed(env_kwargs), uncertainty)
    if not isinstance(env, System):
        identity.check_same_system(model, as_trained, conditions, env is not None)
    points = extreme_points(conditions, stated, MOST_CORNERS)
    seeds = [
        first_seed(seed, stream=3) + index
        for index in range(check_integer("n_episodes", n_episodes, 1, 1000))
    ]
    errors = (
        getattr(model, "integrate", None) or ()
        if errors is None
        else [errors]
        if isinstance(errors, int | str)
        else errors
    )
    sample = conditions.make(points[0])
    labels = Labels.of(sample, signals)
    model = facing(model, sample)
    if not conditions.system.is_object:
        sample.close()
    columns = {
        labels.observations[i]: i
        for i in (signal_index("errors", name, labels.observations) for name in errors)
    }
    no_costs = CostSettings(budget=1, key="no cost is read", missing=0, episode_length=length)
    plant, driving, _ = check_premises(
        conditions, no_costs, model, Adapter(model), deterministic=True
    )
    with Runner(plant) as runner:
        return Margins(_Study(runner, model, driving, points, seeds).loops(columns), labels.dt)


class _Study:
    """Episodes are numbered by plant, and then by seed."""

    def __init__(
        self, runner: Runner, model: Any, driving: Driving, points: list[Point], seeds: list[int]
    ) -> None:
        self._runner = runner
        self._model = model
        self._points = points
        self._seeds = seeds
        env = runner.env_at(points[0]).env
        self._driving = driving
        self._space = env.action_space
        self._usual = self._run(range(len(points)), None)
        shortest = int(np.median([len(one.actions) for one in self._usual]))
        if shortest < stability.LEAST_STEPS:
            raise InputError(
                f"Episodes of {shortest} steps are too short to show whether a loop settles. Make them longer."
            )
        self._is_continuous = isinstance(self._space, spaces.Box) and np.issubdtype(
            self._space.dtype, np.floating
        )
        self._echoes: list[tuple[int, int, float]] = []
        if self._is_continuous and isinstance(env.observation_space, spaces.Box):
            self._echoes = stability.echoes_of(
                self._usual[0].observations, self._usual[0].actions, self._space
            )

    def _episodes(self, plant: int) -> range:
        return range(plant * len(self._seeds), (plant + 1) * len(self._seeds))

    def _run(self, plants: Sequence[int], changes: Sequence[Change] | None) -> list[Episode]:
        def wrap(env: gym.Env, row: int) -> gym.Env:
            index, seed = divmod(row, len(self._seeds))
            usual = changes and self._usual[self._episodes(plants[index])[seed]].actions
            return env if changes is None else Changed(env, usual, changes[index], self._echoes)  # type: ignore[arg-type]

        points = [self._points[plant] for plant in plants for _ in self._seeds]
        return self._runner.run(
            self._model, self._driving, points, self._seeds * len(plants), wrap
        ).episodes

    def _responses(self, plants: Sequence[int], changes: Sequence[Change]) -> list[list[Response]]:
        taken = (episode.actions for episode in self._run(plants, changes))
        return [
            [
                Response.of(self._usual[row].actions, next(taken), self._space, change.gain)
                for row in self._episodes(plant)
            ]
            for plant, change in zip(plants, changes, strict=True)
        ]

    def loops(self, errors: Mapping[str, int]) -> list[Loop]:
        plants = range(len(self._points))
        usual = self._usual
        if not self._is_continuous:
            return [
                self._loop(plant, (math.nan, math.nan), None, self._cycle(plant, None), errors)
                for plant in plants
            ]
        if any(
            max(response[:3]) > stability.GONE
            for response in self._responses([0], [Change(pulse=0)])[0]
        ):
            raise InputError(
                "The same seed gave different episodes, so the loop's response cannot be told from chance. Make the env "
                "draw only from its np_random, and give the controller a reset()."
            )
        pulsed = self._responses(plants, [Change()] * len(plants))
        cycles = [self._cycle(plant, pulsed[plant]) for plant in plants]
        searches = {
            (plant, kind): search
            for plant in plants
            if not (cycles[plant] or _is_unstable(pulsed[plant]))
            for length in [
                int(np.median([len(usual[row].actions) for row in self._episodes(plant)]))
            ]
            for kind, search in enumerate(
                [*map(stability.gain_margin, (0.5, 2.0)), stability.delay_margin(length)]
            )
        }
        found = self._searched(searches)
        gains = [(found.get((plant, 0), 1.0), found.get((plant, 1), 1.0)) for plant in plants]
        return [
            self._loop(plant, gains[plant], int(found.get((plant, 2), 0)), cycles[plant], errors)
            for plant in plants
        ]

    def _searched(
        self, searches: Mapping[tuple[int, int], stability.Search]
    ) -> dict[tuple[int, int], float]:
        """All of them step together, so that their episodes share a batch."""
        found: dict[tuple[int, int], float] = {}
        answers: dict[tuple[int, int], Any] = dict.fromkeys(searches)
        while answers:
            asked = {}
            for key, answer in answers.items():
                try:
                    asked[key] = searches[key].send(answer)
                except StopIteration as stop:
                    found[key] = stop.value
            responses = (
                self._responses([plant for plant, _ in asked], list(asked.values()))
                if asked
                else []
            )
            answers = dict(zip(asked, map(_is_unstable, responses), strict=True))
        return found

    def _cycle(self, plant: int, pulsed: list[Response] | None) -> LimitCycle | None:
        """An oscillation that a pulse does not shift is forced from outside, unless the bounds lock it."""
        space: Any = self._space
        cycles: list[LimitCycle] = []
        for index, row in enumerate(self._episodes(plant)):
            actions = self._usual[row].actions.astype(float)
            if pulsed is None:
                shares = actions / np.ptp(actions, axis=0).clip(1)
            else:
                shares = (actions - space.low.ravel()) / np.maximum(
                    space.high.astype(float) - space.low, 1e-30
                ).ravel()
            late = shares[len(shares) // 2 :]
            if len(late) >= stability.LEAST_STEPS // 2 and (
                pulsed is None or pulsed[index].persists or np.isin(late, (0, 1)).any()
            ):
                cycles += filter(None, [steady_oscillation(shares)])
        return max(cycles) if 2 * len(cycles) >= len(self._seeds) else None

    def _loop(
        self,
        plant: int,
        gain: tuple[float, float],
        delay: int | None,
        cycle: LimitCycle | None,
        errors: Mapping[str, int],
    ) -> Loop:
        rows = self._episodes(plant)
        usual = self._usual
        responses = {}
        for name, column in errors.items():
            steps = [
                step
                for row in rows
                for step in step_responses(usual[row].observations[:-1, column].astype(float))
            ]
            measures = (
                [x for x in values if not math.isnan(x)] for values in np.reshape(steps, (-1, 3)).T
            )
            responses[name] = StepResponse(
                *(float(np.median(values)) if values else math.nan for values in measures)
            )
        variation = float(np.mean([moves(usual[row].actions, self._space).sum() for row in rows]))
        return Loop(
            self._runner.plant.conditions.named(self._points[plant]),
            gain,
            delay,
            variation,
            cycle,
            responses,
        )


def _is_unstable(responses: list[Response]) -> bool:
    return 2 * sum(response.is_unstable for response in responses) >= len(responses)
