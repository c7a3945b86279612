import gc
import os
from dataclasses import replace
from pathlib import Path

import pytest
import torch as th
from hypothesis import Phase, settings

from sb3_ramu.cli import main

th.set_num_threads(1)
gc.set_threshold(50_000)  # torch and JAX leave millions of objects for each collection to visit
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"  # on toys, compiling takes longer than running
os.environ["PYTHONPATH"] = os.pathsep.join(
    filter(None, [str(Path(__file__).parent), os.environ.get("PYTHONPATH")])
)
settings.register_profile(
    "quick",
    derandomize=True,
    max_examples=40,
    deadline=None,
    database=None,
    phases=[Phase.generate],
)
settings.load_profile("quick")


@pytest.fixture
def small_design(monkeypatch):
    """Gives `design` a small plan, whatever its `seconds`. Call it to change the plan."""
    from sb3_ramu.synthesis.plan import Plan, Verification

    plan_of = Plan.of

    def use(**changes):
        def plan(problem, *_):
            sizes = {
                "n_imitations": 200,
                "n_fits": 100,
                "n_descents": 30,
                "n_episodes": 4 * problem.n_groups,
            }
            return replace(
                plan_of(problem, 1, 0),
                verification=Verification((2, 2), 40, 4, 1),
                **sizes | changes,
            )

        monkeypatch.setattr(Plan, "of", plan)

    use()
    return use


@pytest.fixture
def no_descent(monkeypatch, small_design):
    """`design` verifies the policy that it starts from, which spares it compiling the model."""
    monkeypatch.setattr("sb3_ramu.synthesis.pipeline._improve", lambda *_: {})


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs `sb3-ramu` in a scratch folder, checks its exit status, and returns what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        capsys.readouterr()
        found = main([str(argument) for argument in arguments])
        output = capsys.readouterr()
        assert found == status, output.out + output.err
        if status == 2:
            assert output.err.count("\n") == 1
            return output.err
        return output.out

    return run
