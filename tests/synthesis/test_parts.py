from types import SimpleNamespace

import jax
import numpy as np
import pytest
import torch as th
from toys import PI, Loop

from sb3_ramu.plant.costs import CostSettings
from sb3_ramu.plant.describing.system import System
from sb3_ramu.plant.runner import Runner
from sb3_ramu.synthesis.candidates import Candidate, Score, Yardstick
from sb3_ramu.synthesis.collection import Collector
from sb3_ramu.synthesis.finishing import finish
from sb3_ramu.synthesis.law import Law
from sb3_ramu.synthesis.plan import LEAN, THOROUGH, Plan
from sb3_ramu.synthesis.problem import Problem
from sb3_ramu.synthesis.screening import Screening
from sb3_ramu.synthesis.witness import Witness


def problem_of(length=30, **settings):
    system = System(Loop, {"length": length})
    return Problem.of(
        system,
        {"gain": (0.8, 1.2)},
        CostSettings.of(None, 1),
        {"cost_budget": 1} | settings,
        PI(),
        None,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"memory": False},
        {"action_rate": 0.01},
        {"integrate": [0]},
        {"integrate": [0], "policy_kwargs": {"overrides": True}},
        {"policy_kwargs": {"activation_fn": th.nn.GELU}},
    ],
)
def test_the_law_that_descends_is_the_policy_that_runs(settings):
    problem = problem_of(**settings)
    model = problem.new_model(seed=0)
    model.policy.actor.weights.data.normal_(0, 0.1, generator=th.Generator().manual_seed(0))
    law = Law.of(model.policy)
    with Runner(problem.plant) as runner:
        collector = Collector(problem, runner, model, np.random.default_rng(0), lambda *_: None)
        steps = collector.collect(law, collector.draw_cases(problem.n_groups)).steps.real()
    assert steps.actions.std() > 1e-3
    np.testing.assert_allclose(jax.jit(Law.actions)(law, steps.states), steps.actions, atol=1e-5)


@pytest.mark.slow
def test_a_long_episode_is_cut_into_pieces_that_follow_on():
    problem = problem_of(length=2500)
    with Runner(problem.plant) as runner:
        collector = Collector(
            problem, runner, problem.new_model(seed=0), np.random.default_rng(0), lambda *_: None
        )
        episodes = collector.collect(None, collector.draw_cases(problem.n_groups))
    steps = episodes.steps
    assert (
        steps.alive.shape == (3 * problem.n_groups, 834, 1)
        and steps.alive.sum() == 2500 * problem.n_groups
    )
    assert steps.states[1, 0, 0] == pytest.approx(steps.states[0, -1, 0] + steps.changes[0, -1, 0])
    assert episodes.pairs_with(episodes).tolist() == [list(range(len(steps.alive)))] * 2


class Resonant(Loop):
    """It has a cost only in a twelfth of the range of gains, away from the nominal one."""

    def __init__(self, gain=1.0):
        super().__init__(gain, length=10)

    def step(self, action):
        *rest, _ = super().step(action)
        return *rest, {"cost": float(0.88 < self.gain < 0.913)}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("gains", "passes"), [((0.8, 1.2), False), ((0.92, 1.2), True)])
def test_screening_finds_a_cost_that_peaks_inside_the_range(gains, passes, seed):
    problem = Problem.of(
        System(Resonant, {}), {"gain": gains}, CostSettings.of(None, 1), {}, PI(), None
    )
    model = problem.new_model(seed=0)
    law = Law.of(model.policy)
    with Runner(problem.plant) as runner:
        collector = Collector(problem, runner, model, np.random.default_rng(seed), lambda *_: None)
        shared, survey = (collector.collect(law, collector.draw_cases(35)) for _ in range(2))
        met = Score.of(shared.runs, shared.cases.groups, problem.budgets, problem.action_space)
        screening = Screening(Candidate(law, "", met), shared.cases, survey, collector, Witness())
        assert screening.passes() is passes


def test_the_plan_fits_the_time_until_the_verdict_alone_needs_more():
    problem = problem_of(length=200)
    quick, slow, too_slow = (Plan.of(problem, 100, step_time) for step_time in (1e-5, 2e-4, 1e-2))
    assert (quick.verification.draws, slow.verification) == (THOROUGH.draws, LEAN)
    assert quick.verification.most_episodes > 1000
    assert quick.seconds == pytest.approx(100) and slow.seconds == pytest.approx(100)
    assert too_slow.verifying_time > 500


def score(reward, load):
    return Score(np.full(4, float(reward)), np.zeros((4, 1)), load, move=0.01)


@pytest.mark.parametrize(
    ("baseline_load", "candidates", "chosen"),
    [
        (0.5, [(110, 3, False), (102, 0.5, True), (101, 0.1, True)], 1),  # the best that is safe
        # A little behind, and the closest that is safe.
        (0.5, [(110, 3, False), (95, 0.5, True)], 1),
        (0.5, [(110, 3, False), (105, 2, False), (10, 0, True)], 1),  # never far behind
        # Unless the baseline's reward is that of an unsafe controller.
        (4.0, [(110, 3, False), (10, 0, True)], 1),
    ],
)
def test_the_choice(baseline_load, candidates, chosen):
    yardstick = Yardstick(
        worth=10, most_move=1, untrained=score(0, 0), baseline=score(100, baseline_load)
    )
    candidates = [
        Candidate(None, "", score(reward, load), is_safe) for reward, load, is_safe in candidates
    ]
    assert yardstick.choose(candidates) is candidates[chosen]


def test_after_a_tighter_round_that_goes_wrong_it_falls_back_on_an_earlier_law():
    earlier, boldest, gone_wrong = (
        Candidate(None, "", score(*figures)) for figures in ((108, 0.7), (110, 1), (111, 12))
    )
    candidates = [Candidate(None, "", score(100, 0.1)), earlier, boldest]
    search = SimpleNamespace(
        candidates=candidates,
        yardstick=Yardstick(untrained=score(0, 0)),
        clock=SimpleNamespace(begin=print, spent=0),
        plan=SimpleNamespace(finishing_time=-1, round_time=1, seconds=100),
        screen=lambda candidate: setattr(candidate, "is_safe", candidate.score.load < 0.8),
    )
    improver = SimpleNamespace(
        candidates=candidates,
        best=lambda: boldest,
        prices=SimpleNamespace(allow=print),
        run_round=lambda *_: candidates.append(gone_wrong) or gone_wrong,
    )
    finish(search, improver)
    assert search.yardstick.choose(candidates) is earlier
