"""The state of one search: its candidates, and the real episodes that judge them and teach the model."""

from typing import Any, NamedTuple

import numpy as np

from sb3_ramu.auto.choices import size_of
from sb3_ramu.common.utils.machine import release_freed_memory
from sb3_ramu.plant.runner import Runner
from sb3_ramu.synthesis.candidates import Candidate, Score, Yardstick
from sb3_ramu.synthesis.clock import Clock
from sb3_ramu.synthesis.collection import Cases, Collector, Episodes
from sb3_ramu.synthesis.law import Law
from sb3_ramu.synthesis.plan import Plan
from sb3_ramu.synthesis.problem import LINEAR, Problem
from sb3_ramu.synthesis.screening import Screening
from sb3_ramu.synthesis.witness import Witness

MOVE_ALLOWANCE = 1.25  # times the baseline's movement
# Of the range, in an episode. A baseline that moves less is taken to have moved this much.
LEAST_TRAVEL = 0.25
# Of verifying, which more workers do not shorten: starting them, and the margins.
UNSHARED_TIME = 8.0
UNSHARED_SHARE = 0.25


class Twins(NamedTuple):
    calm: Episodes
    dithered: Episodes


class Search:
    """`candidates` holds what has been found so far, also if a stage is cut short.

    `new_twins` and `new_episodes` are those that the model has not learned from yet.
    """

    def __init__(
        self, problem: Problem, plan: Plan, runner: Runner, clock: Clock, seed: int
    ) -> None:
        self.problem = problem
        self.plan = plan
        self.runner = runner
        self.clock = clock
        self.random = np.random.default_rng(seed)
        # Making a model probes the env, which may fail. So both are made before there is work to lose.
        if problem.structure == LINEAR or problem.tries_both_structures:
            self.linear_model = problem.new_model(seed, **_copy_settings(problem, is_linear=True))
        self.model = problem.new_model(
            seed, **(plan.auto_settings if problem.needs_auto else _copy_settings(problem))
        )
        self.untrained = Law.of(self.model.policy)
        self.candidates: list[Candidate] = []
        self.new_twins: list[Twins] = []
        self.new_episodes: list[Episodes] = []
        self.linear_start: tuple[Law, str] | None = None  # with its origin
        self.witness = Witness()
        self._n_steps = 0
        self._stepping_time = 0.0

    def verifying_time(self, n_workers: int) -> float:
        """In real seconds, from the pace of the episodes so far."""
        n_steps = self.plan.verification.n_episodes(self.problem) * self.problem.length
        seconds = n_steps * self._stepping_time / self._n_steps
        n_processes = n_workers if self.problem.plant.is_independent else 1
        return min(
            seconds,
            UNSHARED_TIME + UNSHARED_SHARE * seconds + (1 - UNSHARED_SHARE) * seconds / n_processes,
        )

    def measure_rivals(self) -> None:
        """Draw the episodes that every candidate will meet, and run the baseline and an untrained policy on them."""
        problem = self.problem
        self.collector = Collector(problem, self.runner, self.model, self.random, self._count_steps)
        self._shared_cases = self.collector.draw_cases(self.plan.n_episodes)
        untrained = self._score(self.collector.collect(self.untrained, self._shared_cases))
        if problem.baseline is None:
            self.yardstick = Yardstick(untrained)
            return
        episodes = self.collector.collect(None, self._shared_cases)
        self.witness.add_rewards(episodes.runs)
        baseline = self._score(episodes)
        most_move = MOVE_ALLOWANCE * max(baseline.move, LEAST_TRAVEL / problem.length)
        self.yardstick = Yardstick(untrained, baseline, most_move)

    def add_candidate(self, law: Law, origin: str) -> Candidate:
        release_freed_memory()
        episodes = self._collect_calm(law, self._shared_cases)
        candidate = Candidate(law, origin, self._score(episodes))
        self.candidates.append(candidate)
        self.show_lead(candidate)
        return candidate

    def show_lead(self, candidate: Candidate) -> None:
        if self.yardstick.baseline is not None:
            self.clock.show_lead(candidate.score.reward - self.yardstick.baseline.reward)

    def screen(self, candidate: Candidate) -> None:
        survey = self._collect_calm(candidate.law, self.collector.draw_cases(self.plan.n_surveyed))
        screening = Screening(candidate, self._shared_cases, survey, self.collector, self.witness)
        candidate.is_safe = screening.passes()
        # Descent can avoid only those rare costs that it has met.
        costliest = screening.costliest_cases(self.plan.n_episodes // 2)
        if costliest.points and not candidate.is_safe:
            self._collect_calm(candidate.law, costliest)

    def collect_twins(self, law: Law | None, asks_baseline: bool = False) -> Twins:
        cases = self.collector.draw_cases(self.plan.n_episodes)
        calm = self.collector.collect(law, cases, asks_baseline=asks_baseline)
        dithered = self.collector.collect(law, cases, calm_twins=calm, asks_baseline=asks_baseline)
        self.new_twins.append(Twins(calm, dithered))
        return self.new_twins[-1]

    def _collect_calm(self, law: Law, cases: Cases) -> Episodes:
        episodes = self.collector.collect(law, cases)
        self.new_episodes.append(episodes)
        self.witness.add(episodes.cases.points, episodes.runs)
        return episodes

    def _score(self, episodes: Episodes) -> Score:
        return Score.of(
            episodes.runs, episodes.cases.groups, self.problem.budgets, self.problem.action_space
        )

    def _count_steps(self, n_steps: int, seconds: float) -> None:
        self._n_steps += n_steps
        self._stepping_time += seconds
        self.clock.charge(n_steps * self.plan.step_time)


def _copy_settings(problem: Problem, is_linear: bool = False) -> dict[str, Any]:
    """Descent does as well with half the width that `auto` needs, and the exported C is then a third of the size."""
    width = size_of(problem.observation_space, problem.action_space).width // 2
    widths = [width, width]
    net_arch = {"pi": [], "qf": widths} if is_linear else widths
    return {"policy_kwargs": {"net_arch": net_arch}, "buffer_size": 100_000}
