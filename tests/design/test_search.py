import numpy as np
from toys import Dial, Edit

from sb3_ramu.design.problem import Problem
from sb3_ramu.design.refining import GATE_ERRORS, refine
from sb3_ramu.design.scoring import Score
from sb3_ramu.envs.system import system_to_test
from sb3_ramu.running.costs import CostSettings


def problem_of(make, budget):
    costs, settings = CostSettings.of(None, budget, None, None, None, None), {"cost_budget": budget}
    return Problem.of(
        system_to_test(None, make), None, costs, settings | {"policy_kwargs": {"net_arch": [16, 16]}}, None, None
    )


def score(rewards):
    return Score(np.array(rewards), 0.0, np.zeros(1), True, np.zeros(0), np.zeros(0))


def test_the_search_keeps_the_budget_however_well_breaking_it_would_pay():
    def make():
        return Edit(Dial(length=4), lambda step, _: {"reward": np.exp(20 * step["reward"] - 10)})

    model = (problem := problem_of(make, 2.6)).new_model(0)  # untrained, it costs 2 and earns 4
    with problem.bench() as bench:
        scores = list(refine(model, problem, bench, 2000, np.random.default_rng(0)))
    assert scores[-1].shares.max() < 0.9 and scores[-1].rewards.mean() > 40


def test_a_lead_that_chance_explains_is_not_kept():
    problem, noise = problem_of(lambda: Dial(length=4), 3), np.resize([-5.0, 5.0], 100)
    kept = score(np.full(100, 10.0))
    assert score(10.2 + noise).is_better_than(kept, problem)
    assert not score(10.2 + noise).is_better_than(kept, problem, GATE_ERRORS)
    assert score(10.2 + noise / 100).is_better_than(kept, problem, GATE_ERRORS)
