"""The first candidates: a copy of the baseline, a policy that `auto` learns, or for discrete actions both."""

import warnings
from dataclasses import replace

import jax
import numpy as np

from sb3_ramu.budget import BudgetWarning
from sb3_ramu.common.utils.saying import silenced
from sb3_ramu.synthesis.collection import Episodes
from sb3_ramu.synthesis.imitation import Imitation
from sb3_ramu.synthesis.law import Law
from sb3_ramu.synthesis.plan import IMITATION_COMPILE_TIME, IMITATION_TIME, Plan
from sb3_ramu.synthesis.problem import LINEAR
from sb3_ramu.synthesis.search import Search

COPY = "a copy of your controller"
LEARNED = "a policy that auto learned"
N_LESSONS = 3


def start(search: Search) -> None:
    problem = search.problem
    if problem.baseline is None:
        law = _learn(search)
        # An untrained policy may have ended its episodes far sooner than this one does.
        search.problem = problem.with_lengths_of(
            problem.probe(search.runner, search.model, problem.driving)
        )
        search.plan = Plan.of(search.problem, search.plan.asked_seconds, search.plan.plant_time)
        search.measure_rivals()
        search.add_candidate(law, LEARNED)
        if problem.is_continuous:
            # Its weights suit the wide swings of exploring. A copy's suit calm episodes, and so descend much further.
            _add_copy(search, LEARNED, teacher=law)
        return
    search.clock.begin("copying your controller")
    search.measure_rivals()
    _add_copy(search, COPY)
    if problem.needs_auto:
        search.add_candidate(_learn(search), LEARNED)


def _add_copy(search: Search, origin: str, teacher: Law | None = None) -> None:
    """DAgger (Ross et al., 2011): first the teacher drives, and then the copy does while the teacher advises.

    :param teacher: By default, the baseline.
    """
    choices = getattr(search.model.policy.actions, "groups", ())
    imitation = Imitation(
        search.collector.history, choices, search.plan.n_imitations, search.random
    )
    imitation.lessons += _lessons(search, driver=teacher, teacher=teacher)
    is_linear = search.problem.structure == LINEAR
    copy = imitation.first_copy(search.untrained.as_linear() if is_linear else search.untrained)
    for _ in range(N_LESSONS - 1):
        imitation.lessons += _lessons(search, copy.law, teacher)
        copy = imitation.fit(copy)
    if search.problem.tries_both_structures:
        linear = imitation.fit(replace(copy, law=copy.law.as_linear()))
        search.linear_start = linear.law, f"a linear law, from {origin}"
    if is_linear:
        search.candidates.clear()
        origin = f"a linear law, from {origin}"
    else:
        copy = imitation.with_overrides_if_needed(copy)
    search.clock.charge(
        IMITATION_COMPILE_TIME + imitation.n_fits * search.plan.n_imitations * IMITATION_TIME
    )
    search.add_candidate(copy.law, origin)


def _lessons(search: Search, driver: Law | None, teacher: Law | None) -> list[Episodes]:
    twins = search.collect_twins(driver, asks_baseline=teacher is None)
    if teacher is None:
        return list(twins)
    lessons = []
    for episodes in twins:
        states = episodes.steps.states
        labels = np.asarray(jax.jit(Law.actions)(teacher, states.reshape(-1, states.shape[-1])))
        lessons.append(
            replace(
                episodes,
                labels=labels.reshape(episodes.steps.actions.shape),
                labelled_states=states,
            )
        )
    return lessons


def _learn(search: Search) -> Law:
    search.clock.begin("learning with auto")
    search.untrained.write_to(search.model.policy)
    with warnings.catch_warnings(), silenced():
        warnings.simplefilter("ignore", BudgetWarning)  # the verdict comes later
        search.model.learn(search.plan.auto_steps)
    search.model.replay_buffer = None
    search.clock.charge(search.plan.auto_time)
    return Law.of(search.model.policy)
