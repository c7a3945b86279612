import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch as th
from toys import PI, Dial, Edit, Loop, Switch, dict_dial, play

from sb3_ramu import RAMUSafe, design, evaluate_safety
from sb3_ramu.design.plan import Plan
from sb3_ramu.design.scenarios import Scenarios

PLAN = Plan(
    steps=1200, n_envs=2, n_updates=50, copied_episodes=16, copy_updates=400, refined_episodes=(0, 0), chosen_episodes=40
)
GIVEN = {"compile": False, "batch_size": 32, "policy_kwargs": {"net_arch": [16, 16]}, "verbose": 0, "n_workers": 1}
REGULATED = GIVEN | {"cost_budget": 1, "uncertainty": {"gain": [0.8, 1.2]}, "env_kwargs": {"length": 30}}


@pytest.fixture
def plan(monkeypatch):
    """Sets a small plan, with these changes."""

    def use(**changes):
        monkeypatch.setattr(Plan, "of", lambda *_: replace(PLAN, **changes))

    monkeypatch.setattr("sb3_ramu.design.verifying.DEFAULT_DRAWS", 50)
    use()
    return use


def test_it_beats_a_sluggish_pid_and_writes_what_it_verified(plan, tmp_path):
    plan(refined_episodes=(0, 700))
    result = design(Loop, baseline=PI(), integrate=["error"], **REGULATED)
    assert result.is_safe and result.beats_baseline and "ahead of yours" in str(result)
    assert result.ran_as_c == bool(shutil.which("cc")) and set(result.margins) == {"baseline", "new"}
    result.save(tmp_path)
    assert {"model.zip", "pilot.c", "pilot.h", "episodes.csv", "report.html"} <= {path.name for path in tmp_path.iterdir()}
    ours, theirs = (evaluate_safety(one, Loop(), cost_budget=1) for one in (RAMUSafe.load(tmp_path / "model.zip"), PI()))
    assert ours.mean_reward > 0.8 * theirs.mean_reward


def test_a_copy_of_a_pid_is_nearly_exact(plan, monkeypatch):
    monkeypatch.setattr("sb3_ramu.design.pipeline.choose", lambda candidates, _: candidates[1])
    result = design(Loop, baseline=(pi := PI(2, 0.2)), integrate=[0], **REGULATED)
    observations, actions = play(result.model, Loop(load=-0.8))
    pi.reset()
    np.testing.assert_allclose(actions.ravel(), [pi(x) for x in observations], atol=0.01)


def test_it_says_to_keep_a_controller_that_it_cannot_beat(plan, command, tmp_path):
    (tmp_path / "best.py").write_text("def full(observation):\n    return 1.0\n")
    said = command("design", "toys:Dial", "--budget", 30, "--baseline", "best:full", "--workers", 1, "--out", "out", status=4)
    assert "keep your controller" in said and (tmp_path / "out/pilot.c").exists()


def test_it_names_a_range_that_can_be_held(plan):
    def make(toll=0.0):
        return Edit(Dial(length=4), lambda *_: {"info": {"cost": float(toll > 0.7)}})

    result = design(make, cost_budget=1, uncertainty={"toll": (0.0, 1.0)}, **GIVEN)
    assert not result.is_safe and not result.beats_baseline
    assert "NOT safe" in str(result) and "toll from 0 to 0.625" in str(result)


@pytest.mark.parametrize(
    ("make", "budget", "baseline"),
    [(lambda: Switch(length=5), 3, lambda _: 2), (lambda: Dial(5, dials=2), {"a": 2, "b": 4}, lambda _: [-0.5, 0])],
)
def test_discrete_actions_and_several_constraints(plan, make, budget, baseline):
    plan(refined_episodes=(0, 400))
    result = design(
        make, cost_budget=budget, cost_key="costs" if isinstance(budget, dict) else "cost", baseline=baseline, **GIVEN
    )
    assert result.is_safe and result.lead.lead > -0.05


def test_the_result_does_not_depend_on_the_workers(plan):
    first, second = (design(Loop, baseline=PI(), integrate=[0], **REGULATED | {"n_workers": n}) for n in (1, 2))
    th.testing.assert_close(first.model.actor.weights, second.model.actor.weights, rtol=0, atol=0)
    assert str(first) == str(second)


@pytest.mark.parametrize("error", [KeyboardInterrupt(), RuntimeError("the plant broke")])
def test_an_interruption_leaves_the_best_so_far_and_claims_nothing(plan, error, monkeypatch):
    def fail(*_):
        raise error

    def learn_and_break(*arguments, learn=RAMUSafe.learn):
        monkeypatch.setattr(Loop, "step", fail)
        return learn(*arguments)

    monkeypatch.setattr(RAMUSafe, "learn", learn_and_break)
    with pytest.warns(UserWarning, match="cut short"):
        result = design(Loop, baseline=PI(), integrate=[0], **REGULATED)
    assert result.origin == "the copy" and not result.is_safe and "NOT been verified" in str(result)


@pytest.mark.parametrize(("changes", "cause"), [({"cost_budget": None}, "cost_budget"), ({"n_envs": 2}, "chooses n_envs")])
def test_bad_arguments_are_refused_before_any_work(changes, cause):
    with pytest.raises(ValueError, match=cause):
        design(Loop, **REGULATED | changes)


def test_a_rare_cost_is_run_again_and_counts_by_its_rate():
    scenarios = Scenarios(np.random.default_rng(0))
    scenarios.add([0] * 100, range(100), np.arange(100) == 7)
    plants, seeds, n_new = scenarios.draw(2, 4)
    assert (plants[n_new:].tolist(), seeds[n_new:].tolist()) == ([0, 0], [7, 7])
    assert scenarios.bounds(plants[n_new:], np.full((2, 1, 1), 20.0)).item() == pytest.approx(0.2 + 3 * (3.96 / 500) ** 0.5)


def test_an_env_object_with_a_dict_that_never_ends(plan):
    plan(n_envs=1)
    env = dict_dial()
    env.unwrapped.length = 10**9
    result = design(env, cost_budget=3, episode_length=4, baseline=lambda _: -0.5, **GIVEN)
    assert result.is_safe and result.stopped_by is None
