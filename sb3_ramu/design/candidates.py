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
from sb3_ramu.design.scoring import Score
from sb3_ramu.evaluation.loops.margins import Margins, margins
from sb3_ramu.ramu import RAMUSafe
from sb3_ramu.training.notices import say, silenced
from sb3_ramu.utils.files import write_bytes
from sb3_ramu.utils.randomness import seeded
from sb3_ramu.utils.validation import InputError

N_REPORTS = 4  # of learning's progress


@dataclass(frozen=True)
class Candidate:
    """
    :param saved: The model's file.
    :param is_final: Its score is from the episodes that every final candidate meets.
    """

    name: str
    saved: bytes
    score: Score | None = None
    margins: Margins | None = None
    is_final: bool = False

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
                copy_baseline(
                    model := problem.new_model(own_seed, buffer_size=plan.steps), problem, bench, plan.copied_episodes, random
                )
            else:
                model = self._learned(own_seed)
            candidate, n_episodes = self._keep(model, self.name), plan.refined_episodes[self.copies]
            if n_generations := generations_of(n_episodes)[0]:
                self._say(f"refining it by {n_generations} generations of direct search")
                for score in refine(model, problem, bench, n_episodes, random):
                    candidate = self._keep(model, f"{self.name}, refined", score)
                    self._say(f"kept a step, with {score}")
            else:
                self._say("there is too little time for the search, so that is skipped")
            shared_seed = int(np.random.default_rng([self.seed, 2]).integers(2**28))
            score = Score.of(model, problem, bench, problem.points, plan.chosen_episodes, shared_seed)
            candidate = self._write(replace(candidate, score=score, is_final=True))
            self._say(f"done, with {score}")
            self._write(replace(candidate, margins=margins_of(model, problem, self.seed)))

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
    options = {"errors": problem.settings.get("integrate") or (), "episode_length": problem.costs.episode_length, "seed": seed}
    try:
        return margins(controller, problem.system, uncertainty=problem.uncertainty, signals=problem.signals, **options)
    except InputError:
        return None
