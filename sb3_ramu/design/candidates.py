"""The two ways to a candidate, by learning and by copying, each of which ends in the search. Either may run in a worker."""

import io
import pickle
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback

from sb3_ramu.auto.choices import size_of
from sb3_ramu.budget import BudgetWarning
from sb3_ramu.design.copying import copy_baseline
from sb3_ramu.design.plan import Plan
from sb3_ramu.design.problem import Problem
from sb3_ramu.design.refining import generations_of, refine
from sb3_ramu.design.scoring import Score, shared_plants
from sb3_ramu.evaluation.loops.margins import Margins, margins
from sb3_ramu.evaluation.running.bench import Bench
from sb3_ramu.ramu import RAMUSafe
from sb3_ramu.training.notices import say, silenced
from sb3_ramu.utils.files import write_bytes
from sb3_ramu.utils.randomness import seeded
from sb3_ramu.utils.validation import InputError

N_REPORTS = 4  # of learning's progress
MOST_COMPARED = 200  # episodes of the baseline


@dataclass(frozen=True)
class Candidate:
    """
    :param saved: The model's file.
    :param is_final: Its score is from the episodes that every final candidate meets.
    :param baseline_rewards: On the first of those.
    """

    name: str
    saved: bytes
    score: Score | None = None
    margins: Margins | None = None
    is_final: bool = False
    baseline_rewards: np.ndarray | None = None

    def model(self, env: Any = None) -> RAMUSafe:
        return RAMUSafe.load(io.BytesIO(self.saved), env, device="cpu")


@dataclass(frozen=True)
class Route:
    """One way to a candidate. It keeps its best so far in `folder`, so that an interruption loses little.

    :param number: It makes this route's random numbers differ from the other's.
    """

    problem: Problem
    plan: Plan
    copies: bool
    number: int
    seed: int
    folder: Path
    verbose: int

    @property
    def name(self) -> str:
        return "the copy" if self.copies else f"learned policy {self.number + 1}"

    def best_so_far(self) -> Candidate | None:
        return pickle.loads(path.read_bytes()) if (path := self.folder / str(self.number)).exists() else None

    def _keep(self, model: RAMUSafe, name: str, score: Score | None = None) -> Candidate:
        model.save(file := io.BytesIO())
        return self._write(Candidate(name, file.getvalue(), score))

    def _write(self, candidate: Candidate) -> Candidate:
        write_bytes(self.folder / str(self.number), pickle.dumps(candidate))
        return candidate

    def _say(self, text: str) -> None:
        if self.verbose:
            say(f"{self.name}: {text}", always=True)

    def __call__(self) -> None:
        problem, plan, random = self.problem, self.plan, np.random.default_rng([self.seed, self.number])
        with seeded(own_seed := int(random.integers(2**31))), problem.bench() as bench, warnings.catch_warnings(), silenced():
            warnings.simplefilter("ignore", BudgetWarning)  # the verdict comes later
            if self.copies:
                copy_baseline(model := problem.new_model(own_seed, buffer_size=plan.steps), problem, bench, plan, random)
            else:
                model = self._learned(own_seed)
            steps, n_episodes = [self._keep(model, self.name)], plan.refined_episodes[self.copies]
            if n_generations := generations_of(n_episodes)[0]:
                self._say(f"refining it by {n_generations} generations of direct search")
                for score in refine(model, problem, bench, n_episodes, random):
                    steps.append(self._keep(model, f"{self.name}, refined", score))
                    self._say(f"kept a step, with {score}")
            else:
                self._say("there is too little time for the search, so that is skipped")
            final = self._write(self._last_safe(steps, bench))
            self._say(f"done, with {final.score}")
            self._write(replace(final, margins=margins_of(final.model(), problem, self.seed)))

    def _last_safe(self, steps: list[Candidate], bench: Bench) -> Candidate:
        """A step may have passed its gate by luck. If the last fails now, the one before gets its turn, and then the first."""
        problem, count, seed = self.problem, self.plan.chosen_episodes, np.random.default_rng([self.seed, 2]).integers(2**28)
        best, kept = steps[-1], None
        for index in dict.fromkeys([len(steps) - 1, max(len(steps) - 2, 0), 0]):
            score = Score.of(steps[index].model(), problem, bench, problem.points, count, int(seed))
            if kept is None or score.is_better_than(kept, problem):
                best, kept = replace(steps[index], score=score, is_final=True), score
            if kept.is_safe:
                break
        if not self.copies:
            return best
        points = [problem.points[plant] for plant in shared_plants(len(problem.points), count)[:MOST_COMPARED]]
        theirs = bench.run(problem.baseline, points, seed + np.arange(len(points)), problem.baseline_width)
        return replace(best, baseline_rewards=theirs.result.rewards)

    def _learned(self, seed: int) -> RAMUSafe:
        model = self.problem.new_model(seed, **self.plan.learner_settings(size_of(*self.problem.spaces)))
        try:
            return model.learn(self.plan.steps, _Progress(self))
        except BaseException:
            if model._n_updates and model.policy.actor.weights.isfinite().all():
                self._keep(model, f"{self.name}, unfinished")
            raise
        finally:
            model.replay_buffer = None


class _Progress(BaseCallback):
    def __init__(self, route: Route) -> None:
        super().__init__()
        self._route, self._n_said = route, 0

    def _on_step(self) -> bool:
        if (done := N_REPORTS * self.num_timesteps // self._route.plan.steps) > self._n_said:
            self._n_said = done
            self._route._say(f"{self.num_timesteps:,} of {self._route.plan.steps:,} steps")
        return True


def margins_of(controller: Any, problem: Problem, seed: int) -> Margins | None:
    """None where the env does not allow them to be measured."""
    options: dict[str, Any] = {
        "errors": problem.settings.get("integrate") or (),
        "episode_length": problem.costs.episode_length,
        "seed": seed,
    }
    try:
        return margins(controller, problem.system, uncertainty=problem.uncertainty, signals=problem.signals, **options)
    except InputError:
        return None
