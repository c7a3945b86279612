"""The first candidates: a copy of the baseline, a policy that `auto` learns, or for discrete actions both."""

import warnings

from sb3_ramu.budget import BudgetWarning
from sb3_ramu.common.utils.saying import silenced
from sb3_ramu.synthesis.imitation import Imitation
from sb3_ramu.synthesis.law import Law
from sb3_ramu.synthesis.plan import IMITATION_COMPILE_TIME, IMITATION_TIME, Plan
from sb3_ramu.synthesis.search import Search

COPY = "a copy of your controller"
LEARNED = "a policy that auto learned"
N_LESSONS = 3


def start(search: Search) -> None:
    problem = search.problem
    if problem.baseline is None:
        law = _learn(search)
        # An untrained policy may have ended its episodes far sooner than this one does.
        search.problem = problem.with_lengths_of(problem.probe(search.runner, search.model, problem.driving))
        search.plan = Plan.of(search.problem, search.plan.asked_seconds, search.plan.plant_time)
        search.measure_rivals()
        search.add_candidate(law, LEARNED)
        return
    search.clock.begin("copying your controller")
    search.measure_rivals()
    search.add_candidate(_copy(search), COPY)
    if problem.needs_auto:
        search.add_candidate(_learn(search), LEARNED)


def _copy(search: Search) -> Law:
    """DAgger (Ross et al., 2011): first the baseline drives, and then the copy does while the baseline advises."""
    choices = getattr(search.model.policy.actions, "groups", ())
    imitation = Imitation(search.collector.history, choices, search.plan.n_imitations, search.random)
    imitation.lessons += search.collect_twins(None, asks_baseline=True)
    copy = imitation.first_copy(search.untrained)
    for _ in range(N_LESSONS - 1):
        imitation.lessons += search.collect_twins(copy.law, asks_baseline=True)
        copy = imitation.fit(copy)
    copy = imitation.with_overrides_if_needed(copy)
    search.clock.charge(IMITATION_COMPILE_TIME + imitation.n_fits * search.plan.n_imitations * IMITATION_TIME)
    return copy.law


def _learn(search: Search) -> Law:
    search.clock.begin("learning with auto")
    search.untrained.write_to(search.model.policy)
    with warnings.catch_warnings(), silenced():
        warnings.simplefilter("ignore", BudgetWarning)  # the verdict comes later
        search.model.learn(search.plan.auto_steps)
    search.model.replay_buffer = None
    search.clock.charge(search.plan.auto_time)
    return Law.of(search.model.policy)
