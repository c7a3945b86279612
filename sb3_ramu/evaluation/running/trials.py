"""Runs the episodes at each point of a sweep, until its verdict is decided, in this process and in others."""

import io
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from tqdm import tqdm

from sb3_ramu.envs.inspection import seed_own_generators, signal_names
from sb3_ramu.evaluation.results import SafetyResult
from sb3_ramu.evaluation.running.adapter import Adapter, frozen_statistics
from sb3_ramu.evaluation.running.conditions import Conditions, Point
from sb3_ramu.evaluation.running.episodes import CostSettings, run_episodes
from sb3_ramu.evaluation.running.instances import Instances, batch_width
from sb3_ramu.evaluation.running.traces import Step, Trace
from sb3_ramu.utils.processes import Workers
from sb3_ramu.utils.randomness import seeded
from sb3_ramu.utils.validation import InputError
from sb3_ramu.verdicts.ranges import Levels


class Outcome(NamedTuple):
    result: SafetyResult
    trajectories: list[bytes]  # a digest of each episode
    first: Trace
    worst: Trace


@dataclass(frozen=True)
class Trial:
    """The episodes to run at a point. They depend on nothing else, so any process gets the same result.

    :param confidence: Stop once the verdict is decided at these levels. None runs all `n_episodes`.
    """

    conditions: Conditions
    costs: CostSettings
    adapter: Adapter
    deterministic: bool
    first_seed: int
    n_episodes: int
    confidence: Levels | None

    def run(self, model: Any, point: Point, on_batch: Callable[[int], None] = lambda count: None) -> Outcome:
        with ExitStack() as stack:
            instances = self._make(point, stack)
            stack.enter_context(frozen_statistics(model, None, instances.envs))
            env, width = self.adapter(instances, model), instances.num_envs
            batches: list[SafetyResult] = []
            kept: list[list[Step]] = []  # the first episode, and the worst
            for start in range(0, self.n_episodes, width):
                instances.active = range(count := min(width, self.n_episodes - start))
                batches.append(run_episodes(model, env, count, self.deterministic, self.first_seed + start, self.costs))
                on_batch(start + count)
                result = _joined(batches)
                if (row := result.worst_episode.episode - start) >= 0:
                    kept = [kept[0] if kept else instances.steps[0], instances.steps[row]]
                if self.confidence is not None and result.is_decided(self.confidence):
                    break
            names = (*signal_names(instances.envs[0]), list(result.budgets))
        self.adapter.check_range(instances.low, instances.high)
        digests = [found.digest() + costs.tobytes() for found, costs in zip(instances.digests, result.costs, strict=True)]
        return Outcome(
            replace(result, seeds=self.first_seed + np.arange(len(digests))),
            digests,
            *(Trace.of(steps, *names) for steps in kept),
        )

    def _make(self, point: Point, stack: ExitStack) -> Instances:
        if self.conditions.system.is_object:  # it stays open, and keeps its generators
            env = self.conditions.make(point)
            return Instances([env], 1, True, self.costs.reader())
        with seeded(self.first_seed):
            envs = [stack.enter_context(self.conditions.make(point))]
            width = batch_width(envs[0], self.costs.episode_length)
            envs += [stack.enter_context(self.conditions.make(point)) for _ in range(min(width, self.n_episodes) - 1)]
        if len({id(env.unwrapped) for env in envs}) < len(envs):
            raise InputError("The function returns the same env each time. Make a new one in it, or pass the env itself.")
        if width == 1:
            seed_own_generators(envs[0], self.first_seed)
        return Instances(envs, width, width == 1, self.costs.reader())

    def run_all(self, model: Any, points: Sequence[Point], n_workers: int, progress_bar: bool | None) -> dict[Point, Outcome]:
        """Every process takes the next free point. What a worker fails at, or cannot be sent, is run here."""
        hidden = None if progress_bar is None else not progress_bar
        with (
            tempfile.TemporaryDirectory() as folder,
            tqdm(total=len(points), unit="point", disable=hidden, leave=False) as bar,
            ThreadPoolExecutor(n_workers) as pool,
            Workers() as workers,
        ):

            def show(count: int) -> None:
                bar.n = sum(1 for _ in Path(folder).glob("*.done"))
                bar.set_postfix_str(f"episode {count}")

            pending = []
            if n_workers > 1:
                with suppress(Exception):  # a model that cannot be saved
                    work = partial(_run_elsewhere, self, _pack(model), points, folder)
                    pending = [pool.submit(workers.call, work) for _ in range(n_workers - 1)]
            outcomes = self._run_free(model, points, folder, None if bar.disable else show)
            for future in pending:
                if len(outcomes) < len(points) and future.exception() is None:
                    outcomes |= future.result()
        return {point: outcomes.get(point) or self.run(model, point) for point in points}

    def _run_free(self, model: Any, points: Sequence[Point], folder: str, show: Any = None) -> dict[Point, Outcome]:
        outcomes = {}
        for index, point in enumerate(points):
            try:
                Path(folder, str(index)).touch(exist_ok=False)
            except FileExistsError:
                continue
            outcomes[point] = self.run(model, point, show) if show else self.run(model, point)
            Path(folder, f"{index}.done").touch()
        return outcomes


def _joined(batches: list[SafetyResult]) -> SafetyResult:
    """The batches as one, which also takes their place in the list."""
    first = batches[0]
    rewards, lengths = (np.concatenate([getattr(batch, name) for batch in batches]) for name in ("rewards", "lengths"))
    costs = {name: np.concatenate([batch.costs_by_name[name] for batch in batches]) for name in first.costs_by_name}
    batches[:] = [replace(first, rewards=rewards, lengths=lengths, costs_by_name=costs)]
    return batches[0]


def _pack(model: Any) -> Callable[[], Any]:
    """A function that gives another process the model, without its environment and buffer."""
    if not isinstance(model, BaseAlgorithm):
        return lambda: model
    file = io.BytesIO()
    model.save(file)
    return partial(type(model).load, file, device=model.device, custom_objects=dict(NO_BUFFER))


NO_BUFFER: dict[str, Any] = {"buffer_size": 1, "replay_buffer_class": None, "replay_buffer_kwargs": {}}  # HER's needs an env


def _run_elsewhere(trial: Trial, load: Callable[[], Any], points: Sequence[Point], folder: str) -> dict[Point, Outcome]:
    return trial._run_free(load(), points, folder)
