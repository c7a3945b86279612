"""One verdict, with its budget, its assumptions and its doubts, wherever it is shown."""

import html
import shutil

import numpy as np
import pytest
from toys import Dial, idle, priced

from sb3_ramu import compare, evaluate_safety, sweep
from sb3_ramu.evaluation.report import write_report
from sb3_ramu.evaluation.verdicts.draws import Draws
from sb3_ramu.evaluation.verdicts.safety_result import SafetyResult

ONE_PLANT = {"uncertainty": {"a": [1.0]}, "n_workers": 1}


def page_of(source, folder):
    write_report(source, folder)
    return html.unescape((folder / "report.html").read_text("utf-8"))


def test_the_first_line_names_the_range_the_budget_and_the_confidence():
    result = sweep(
        idle,
        priced(lambda x: 0, a=1.0),
        uncertainty={"a": (0.8, 1.2)},
        cost_budget=3,
        max_episode_cost=4,
        draws=5,
    )
    assert result.statement.headline == (
        "Safe for a from 0.8 to 1.2: the mean cost of an episode is within the budget of 3, at 95% confidence."
    )


def test_there_is_no_verdict_against_a_budget_that_nobody_stated(tmp_path):
    result = sweep(idle, priced(lambda x: 50, a=1.0), draws=5, **ONE_PLANT)
    assert (result.verdict, result.statement.budgets) == ("undecided", {})
    assert "no budget was stated" in str(result)
    assert "no budget was stated" in page_of(result, tmp_path)
    assert evaluate_safety(idle, Dial(2, price=0), 100).verdict() == "undecided"


def test_an_env_can_state_its_budget():
    env = Dial(2, price=0)
    env.cost_budget = 7
    result = evaluate_safety(idle, env, 100)
    assert (result.verdict(), result.budgets) == ("safe", {"cost": 7})
    assert evaluate_safety(idle, env, cost_budget=2).budgets == {"cost": 2}


@pytest.mark.parametrize("bound", [None, 1])
def test_a_budget_of_zero_is_never_shown_to_be_kept(bound):
    result = sweep(
        idle,
        priced(lambda x: 0, a=1.0),
        cost_budget=0,
        max_episode_cost=bound,
        draws=0,
        **ONE_PLANT,
    )
    assert result.verdict == "undecided"
    assert "may miss a cost that comes less than once in 167" in result.answer()


def test_a_draw_that_breaks_the_assumed_bound_rules_out_safe():
    clean = sweep(idle, priced(lambda x: 0, a=1.0), cost_budget=1, draws=0, **ONE_PLANT)
    costs = np.where(np.arange(300) == 7, 250.0, 0)
    result = clean.with_draws(
        Draws([(1.0,)] * 300, SafetyResult(costs, {"cost": costs}, costs, {"cost": 1}))
    )
    assert (clean.verdict, result.verdict, result.verdicts) == (
        "safe",
        "undecided",
        {1.0: "undecided"},
    )
    assert "cost of 250, and the test assumed that none has over 10" in result.answer()


@pytest.mark.slow
def test_doubts_and_assumptions_go_wherever_the_verdict_does(tmp_path):
    def make(a=1.0):
        env = priced(lambda x: 0, a=1.0)(a=a)
        env.verdict_assumptions = ("The valve is new.",)
        env.verdict_doubts = ("The model is poor.",)
        return env

    comparison = compare({"old": idle, "new": idle}, make, cost_budget=1, draws=5, **ONE_PLANT)
    result = comparison.sweeps["new"]
    result.to_csv(tmp_path / "made" / "episodes.csv")
    table_alone = shutil.copy(tmp_path / "made" / "episodes.csv", tmp_path)
    for text in (
        str(result),
        str(comparison),
        page_of(comparison, tmp_path / "a"),
        page_of(table_alone, tmp_path / "b"),
    ):
        assert "Not shown to be safe for a at 1" in text
        assert all(
            words in text
            for words in ("The valve is new.", "The model is poor.", "Give max_episode_cost")
        )


@pytest.mark.slow
def test_a_lead_says_what_it_assumes_and_a_range_of_rewards_makes_it_a_guarantee():
    pair = {"low": lambda _: -0.5, "high": lambda _: -0.49}
    options = {"cost_budget": 30, "draws": 100, "n_eval_episodes": 1}
    assumed = compare(pair, Dial, **options)
    bounded = compare(pair, Dial, episode_reward_range=(-1000, 1000), **options)
    assert "cannot rule out episodes in which the two differ by over" in str(assumed)
    assert bounded.leads["high"].low < 0 < assumed.leads["high"].low
    with pytest.raises(ValueError, match="Give a true range"):
        compare(pair, Dial, episode_reward_range=(999, 1000), **options)


def test_ctrl_c_keeps_the_sweeps_that_have_finished():
    def interrupted(observation):
        raise KeyboardInterrupt

    with pytest.warns(UserWarning, match="interrupted"):
        comparison = compare(
            {"first": idle, "second": interrupted}, Dial, cost_budget=30, draws=2, n_eval_episodes=2
        )
    assert (list(comparison.sweeps), comparison.is_interrupted) == (["first"], True)


@pytest.mark.slow
def test_compare_and_the_report_take_the_same_names(tmp_path):
    options = {"cost_budget": 30, "draws": 2, "n_eval_episodes": 2}
    page = page_of(compare({"PID": idle, "pid": idle, "None": idle}, Dial, **options), tmp_path)
    assert all(f"<td>{name}</td>" in page for name in ("PID", "pid", "None"))
    with pytest.raises(ValueError, match="name of its own"):
        compare({"PID": idle, "PID ": idle}, Dial, **options)


def test_each_constraint_has_its_own_worst_episode():
    make = priced(lambda x: {"heat": 100 * x["a"], "wear": 2 - x["a"]}, a=1.0)
    result = sweep(
        idle, make, "a", [0.5, 1.5], cost_budget={"heat": 1, "wear": 1}, n_eval_episodes=1
    )
    assert list(result.traces)[1:] == [
        "The worst episode for heat: a=1.5",
        "The worst episode for wear: a=0.5",
    ]
    assert "worst heat (seed)" in str(result)
