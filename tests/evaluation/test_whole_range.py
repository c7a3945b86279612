"""A sweep of an uncertainty judges every corner, draws plants from within, and claims only what it has shown."""

import html

import numpy as np
import pandas as pd
import pytest
from toys import idle, priced

from sb3_ramu import sweep
from sb3_ramu.evaluation.report import write_report

WIDE = (0.8, 1.2)


def swept(make, uncertainty, **options):
    return sweep(
        idle,
        make,
        uncertainty=uncertainty,
        **{"cost_budget": 1, "max_episode_cost": 2, "n_workers": 1} | options,
    )


def page_of(found, folder):
    write_report(found, folder)
    return html.unescape((folder / "report.html").read_text("utf-8"))


def shows(page, result):
    return all(line in page for line in result.statement.lines())


def test_every_corner_is_judged_and_a_list_is_its_values_alone():
    seen = set()
    make = priced(
        lambda x: seen.add(x["load"]) or 2 * (x["load"] == 7 and x["a"] == 0.8),
        a=1.0,
        b=1.0,
        load=0,
    )
    found = swept(make, {"a": WIDE, "b": WIDE, "load": [0, 7, 1000]})
    assert {(a, b, load) for a in WIDE for b in WIDE for load in (0, 7, 1000)} | {(1, 1, 0)} <= set(
        found.results
    )
    assert (found.verdict, seen) == ("unsafe", {0, 7, 1000})
    assert "over the budget of 1 at a=0.8 with b=0.8 with load=7" in found.answer()


@pytest.mark.slow
def test_it_says_when_there_were_too_many_corners(tmp_path):
    names = "abcdefgh"
    found = swept(
        priced(lambda x: 0, **dict.fromkeys(names, 1.0)), dict.fromkeys(names, WIDE), draws=0
    )
    assert "of its 256 corners" in found.answer()
    assert "Plants between them were not tested" in found.answer()
    assert shows(page_of(found, tmp_path), found)


def test_draws_bound_the_chance_of_each_cost():
    make = priced(lambda x: {"never": 0.0, "often": 0.1 * (x["a"] > 1.1)}, a=1.0)
    found = swept(make, {"a": WIDE}, cost_budget={"never": 1, "often": 1})
    assert found.violation_probability["never"] == (0, pytest.approx(1 - 0.05 ** (1 / 300)))
    assert (
        0.2
        < found.violation_probability["often"].estimate
        < 0.25 + 0.05
        > found.violation_probability["often"].upper - 0.05
    )
    assert found.all_safe
    assert "0 had any never cost, so that chance is at most 1%" in found.answer()


def test_a_peak_between_the_points_is_followed_up_and_named():
    """A spring with 2% of damping, which is shaken at 1.17 rad/s."""
    make = priced(
        lambda x: 2 * (1 / np.hypot(1 - 1.17**2 / x["k"], 0.04 * 1.17 / x["k"] ** 0.5) > 20), k=1.0
    )
    assert swept(make, {"k": (0.5, 2.0)}, draws=0).all_safe
    found = swept(make, {"k": (0.5, 2.0)})
    assert found.worst == pytest.approx(1.37, abs=0.05)
    assert (
        f"budget of 1 at k={min(k for k, verdict in found.verdicts.items() if verdict == 'unsafe'):.12g}"
        in found.answer()
    )


def test_the_flank_of_a_peak_leads_to_its_top():
    make = priced(lambda x: 1.5 * np.exp(-abs(x["k"] - 0.33) / 0.01), k=1.0)
    found = swept(make, {"k": (0.0, 1.0)}, draws=40, seed=1)
    assert found.draws.result.costs.max() < 1
    assert (found.verdict, found.worst) == ("unsafe", pytest.approx(0.33, abs=0.005))


def test_ctrl_c_keeps_the_finished_points_and_claims_nothing():
    def cost(point):
        if point["a"] == 1.0:
            raise KeyboardInterrupt
        return 0

    with pytest.warns(UserWarning, match="interrupted"):
        found = swept(priced(cost, a=1.0), {"a": WIDE})
    assert (list(found.results), found.all_safe, found.safe_range) == (
        [0.8, 0.85, 0.9, 0.95],
        False,
        None,
    )
    assert found.answer().startswith("Not shown to be safe")


@pytest.mark.slow
def test_workers_do_not_change_the_result(monkeypatch):
    monkeypatch.setattr("sb3_ramu.evaluation.jobs.WORKER_START_SECONDS", 0)
    make = priced(
        lambda x: __import__("time").sleep(0.002) or x["random"].random() * x["a"] / 2, a=1.0
    )
    alone, shared = (
        swept(make, {"a": WIDE}, n_eval_episodes=n, draws=100, n_workers=k)
        for n, k in ((100, 1), (100, 2))
    )
    assert str(alone) == str(shared)
    np.testing.assert_array_equal(alone.draws.result.costs, shared.draws.result.costs)


@pytest.mark.slow
def test_the_report_has_a_verdict_for_each_constraint_and_a_nominal_episode(tmp_path):
    make = priced(
        lambda x: {"heat": 1.75 * (x["d"] == "sea water"), "wear": 0.0},
        a=1.0,
        b=1.0,
        c=1.0,
        d="oil",
    )
    found = swept(
        make,
        dict.fromkeys("abc", WIDE) | {"d": ["oil", "sea water"]},
        cost_budget={"heat": 1, "wear": 1},
    )
    page = page_of(found, tmp_path)
    assert "over the budget of 1 for heat at" in found.answer()
    assert shows(page, found)
    assert "<td>heat</td><td>1</td><td>1.75</td>" in page
    assert pd.read_csv(tmp_path / "summary.csv")["cost: wear"][0] == 0
    assert next(iter(found.traces)) == "A nominal episode: a=1, b=1, c=1, d=oil"


@pytest.mark.slow
@pytest.mark.parametrize("names", [("policy", "policy"), ("first\u2028try", "second\rtry")])
def test_tables_that_were_written_apart_make_one_report(names, tmp_path):
    found = swept(priced(lambda x: 0, a=1.0), {"a": [1, 2]}, n_eval_episodes=2)
    for file, name in zip(("first try.csv", "second try.csv"), names, strict=True):
        found.to_csv(tmp_path / file, name)
    write_report(sorted(tmp_path.glob("*.csv")), tmp_path / "out")
    assert set(pd.read_csv(tmp_path / "out/summary.csv").method) == {"first try", "second try"}
