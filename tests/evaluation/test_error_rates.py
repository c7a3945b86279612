"""A statement is wrong no more often than it says, in either direction."""

import numpy as np
import pandas as pd
import pytest
from toys import Dial, Steady

from benchmarks.simulation import (
    WRONG_CORNERS,
    WRONG_LIMITS,
    WRONG_STATEMENTS,
    WRONG_SWEEPS,
    exact_chance_of_safe,
)
from sb3_ramu import sweep
from sb3_ramu.evaluation.report import write_report
from sb3_ramu.evaluation.verdicts.ranges import levels_for
from sb3_ramu.evaluation.verdicts.safety_result import SafetyResult


@pytest.mark.slow
@pytest.mark.parametrize("statement", WRONG_STATEMENTS | WRONG_LIMITS)
def test_a_wrong_statement_is_rare(statement):
    is_wrong = (WRONG_STATEMENTS | WRONG_LIMITS)[statement]
    assert sum(is_wrong(np.random.default_rng(seed)) for seed in range(30)) <= 5


@pytest.mark.slow
@pytest.mark.parametrize("statement", WRONG_CORNERS | WRONG_SWEEPS)
def test_a_whole_sweep_does_not_make_it(statement):
    assert not (WRONG_CORNERS | WRONG_SWEEPS)[statement](np.random.default_rng(0))


def test_the_exact_chance_of_a_false_safe_is_under_its_level():
    assert 0.03 < exact_chance_of_safe(1.001) < 0.05


def test_constraints_and_points_share_the_chance_of_a_false_alarm():
    def result(n_constraints):
        costs = {str(number): np.array([50.0 * (number == 0)]) for number in range(n_constraints)}
        return SafetyResult(np.ones(1), costs, np.ones(1), dict.fromkeys(costs, 1.0))

    assert [
        result(1).verdict(),
        result(4).verdict(),
        result(1).verdict_at(levels_for(0.95, 9)),
    ] == [
        "unsafe",
        *["undecided"] * 2,
    ]


@pytest.mark.parametrize("bound", ["max_cost", "min_cost"])
def test_the_report_refuses_a_table_that_breaks_its_own_bound(bound, tmp_path):
    sweep(Steady(), Dial, "price", [0.5, 1.5], cost_budget=6, n_eval_episodes=3).to_csv(
        tmp_path / "episodes.csv"
    )
    pd.read_csv(tmp_path / "episodes.csv").assign(**{bound: 10}).to_csv(
        tmp_path / "episodes.csv", index=False
    )
    with pytest.raises(ValueError, match="Give a true bound"):
        write_report([tmp_path / "episodes.csv"], tmp_path)


def test_names_that_differ_in_case_or_spaces_are_one_group(tmp_path):
    sweep(Steady(), Dial, "price", [0.5, 1.5], cost_budget=6, n_eval_episodes=2).to_csv(
        tmp_path / "episodes.csv", "pid"
    )
    table = pd.read_csv(tmp_path / "episodes.csv")
    pd.concat([table, table.assign(method="PID ", task="dial", seed=1)]).to_csv(
        tmp_path / "episodes.csv", index=False
    )
    write_report([tmp_path / "episodes.csv"], tmp_path)
    assert pd.read_csv(tmp_path / "summary.csv").policies.tolist() == [2, 2]


@pytest.mark.parametrize(
    "options", [{"values": range(10**9)}, {"values": [1, 2], "n_eval_episodes": 10**9}]
)
def test_an_absurd_sweep_is_refused(options):
    with pytest.raises(ValueError, match=r"values|episodes"):
        sweep(Steady(), Dial, "price", cost_budget=6, **options)
