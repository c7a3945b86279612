"""Rounds of fitting the model, descending through it, and checking the result on the plant."""

import copy
from dataclasses import replace

import jax
import numpy as np

from sb3_ramu.identification.fitting import Identification
from sb3_ramu.identification.records import joined
from sb3_ramu.synthesis.candidates import Candidate
from sb3_ramu.synthesis.descent import Descent
from sb3_ramu.synthesis.law import Law
from sb3_ramu.synthesis.plan import (
    FIT_TIME,
    LEAST_ROUNDS,
    MODEL_COMPILE_TIME,
    MOST_ROUNDS,
    RESERVED_SHARE,
)
from sb3_ramu.synthesis.prices import Prices
from sb3_ramu.synthesis.search import Search, Twins

TIMED_ROUNDS = 2
FIRST_TWINS = 3  # batches
FIRST_FITS = 2  # rounds' worth of updates
FEW_EPISODES_MARGIN = 0.9  # over the root of a batch's episodes
LEAST_COST_PRICE = 0.03  # in a candidate's merit
MUCH_WORSE = 0.1  # in merit. Going back from every round that is worse would stop the descent
LEAST_REACH = 0.1
# A policy that auto has only begun to learn has further to go than a tuned controller.
UNTUNED_REACH = 3
NEARLY = 0.8  # of a lead
NEARLY_UNLED = 0.99  # of a gain on an untrained policy, where there is no baseline to lead


class Improver:
    """Starts from the search's latest candidate."""

    def __init__(self, search: Search) -> None:
        search.clock.begin("fitting a model of the plant")
        problem = search.problem
        first = search.candidates[-1]
        while len(search.new_twins) < FIRST_TWINS:
            search.collect_twins(first.law)
        worth = _worth_of_a_step(search.new_twins[-1]) * problem.length
        search.yardstick = replace(search.yardstick, worth=worth)
        sample = joined([episodes.steps for twins in search.new_twins for episodes in twins])
        self._search = search
        self._identification = Identification(
            search.collector.history, sample, problem.budgets / 2, search.random
        )
        self._start_from(first)
        self._fit(first.law, FIRST_FITS * search.plan.n_fits)
        search.clock.charge(MODEL_COMPILE_TIME)

    def branch(self, first: Candidate) -> "Improver":
        """Another line of descent, which shares the model of the plant."""
        other = copy.copy(self)
        other._start_from(first)
        return other

    @property
    def candidates(self) -> list[Candidate]:
        """Those of this line."""
        return [one for one in self._search.candidates if one.law.is_linear == self._is_linear]

    def earns_nearly_as_much_as(self, other: "Improver") -> bool:
        yardstick = self._search.yardstick
        share = NEARLY_UNLED if yardstick.baseline is None else NEARLY
        start = (yardstick.baseline or yardstick.untrained).reward / yardstick.worth
        our_lead = yardstick.merit(self.best().score, LEAST_COST_PRICE) - start
        their_lead = yardstick.merit(other.best().score, LEAST_COST_PRICE) - start
        return our_lead >= their_lead - (1 - share) * abs(their_lead)

    def _start_from(self, first: Candidate) -> None:
        search = self._search
        problem = search.problem
        yardstick = search.yardstick
        # A law keeps the budget better on the episodes that it learned from than on fresh ones, the more so as they are few.
        allowed_load = max(1 - FEW_EPISODES_MARGIN / search.plan.n_episodes**0.5, 0.5)
        self._is_linear = first.law.is_linear
        self.origin = f"{first.origin}, improved on a model of the plant"
        self.prices = Prices(problem.n_groups, problem.budgets, allowed_load, yardstick.most_move)
        self._descent = Descent(first.law, problem, self.prices, yardstick.worth, search.random)

    def descend(self, n_rounds: int | None, n_workers: int) -> int:
        """Steps get shorter toward the end, and after a bad round. It returns the number of rounds.

        :param n_rounds: With None, the first rounds show how many there is time for.
        """
        law = self.candidates[-1].law
        trust = 1.0
        for _ in range(TIMED_ROUNDS):
            law, trust = self._trusted_round(law, trust, most_reach=1)
        n_rounds = n_rounds or self._affordable_rounds(n_workers)
        for index in range(TIMED_ROUNDS, n_rounds):
            share_left = 1 - (index + 0.5) / n_rounds
            law, trust = self._trusted_round(
                law, trust, most_reach=max(1.3 * share_left, LEAST_REACH)
            )
        return n_rounds

    def _trusted_round(self, law: Law, trust: float, most_reach: float) -> tuple[Law, float]:
        """The law to go on from, and how far the model is now trusted."""
        search = self._search
        best = self.best()
        latest = self.run_round(law, min(trust, most_reach))
        shortfall = self._merit(best) - self._merit(latest)
        law = latest.law
        if shortfall < 0:
            trust = min(1.3 * trust, 1)
        elif shortfall > MUCH_WORSE + latest.score.doubt(best.score) / search.yardstick.worth:
            law = best.law
            trust = max(trust / 2, LEAST_REACH)
        search.collect_twins(law)
        return law, trust

    def _affordable_rounds(self, n_workers: int) -> int:
        """This is the one choice that follows the real time, so that this number is all that it takes to repeat a run."""
        search = self._search
        plan = search.plan
        slowness = search.clock.elapsed / search.clock.spent
        round_time = slowness * plan.round_time
        later_time = slowness * (plan.finishing_time + plan.linear_time)
        later_time += search.verifying_time(n_workers) + RESERVED_SHARE * plan.asked_seconds
        time_left = plan.seconds - search.clock.elapsed - later_time
        n_rounds = int(
            np.clip(TIMED_ROUNDS + round(time_left / round_time), LEAST_ROUNDS, MOST_ROUNDS)
        )
        search.clock.expect((n_rounds - TIMED_ROUNDS) * round_time + later_time)
        return n_rounds

    def run_round(self, law: Law, reach: float) -> Candidate:
        search = self._search
        self._fit(law, search.plan.n_fits)
        if search.problem.baseline is None:
            reach *= UNTUNED_REACH
        law = self._descent.improve(law, self._identification.model, reach, search.plan.n_descents)
        search.clock.charge(search.plan.n_descents * search.plan.descent_time)
        return search.add_candidate(law, self.origin)

    def best(self) -> Candidate:
        return max(self.candidates, key=self._merit)

    def _merit(self, candidate: Candidate) -> float:
        return self._search.yardstick.merit(
            candidate.score, max(self.prices.highest, LEAST_COST_PRICE)
        )

    def _fit(self, law: Law, n_updates: int) -> None:
        search = self._search
        for calm, dithered in search.new_twins:
            self._identification.add_twins(calm.steps, dithered.steps, calm.pairs_with(dithered))
            self._descent.add(calm)
        for episodes in search.new_episodes:
            self._identification.add(episodes.steps)
            self._descent.add(episodes)
        search.new_twins.clear()
        search.new_episodes.clear()
        self._identification.fit(jax.tree_util.Partial(Law.actions, law), n_updates)
        search.clock.charge(n_updates * FIT_TIME)


def _worth_of_a_step(twins: Twins) -> float:
    """The spread of its reward. Where that is steady, it is what a tenth of the actions' range would change."""
    rewards = twins.calm.steps.real().rewards
    spread = np.abs(rewards - np.median(rewards)).mean()
    pairs = twins.calm.pairs_with(twins.dithered)
    calm = twins.calm.steps.at(pairs[0])
    dithered = twins.dithered.steps.at(pairs[1])
    both_alive = calm.alive * dithered.alive
    reward_gap = (both_alive * np.abs(calm.rewards - dithered.rewards)).mean()
    action_gap = (both_alive * np.abs(calm.actions - dithered.actions)).mean()
    return float(max(spread, 0.2 * reward_gap / (action_gap + 1e-9)) or np.abs(rewards).mean() or 1)
