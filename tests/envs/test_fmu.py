"""FmuEnv, on a small FMU in C, and on one that OpenModelica builds."""

import gc
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import zipfile
from operator import itemgetter
from pathlib import Path

import fmpy
import numpy as np
import psutil
import pytest
from fmus import stubs
from gymnasium.utils.env_checker import check_env
from toys import tiny_auto

from sb3_ramu import design, sweep
from sb3_ramu.envs import FmuEnv

pytestmark = [
    pytest.mark.skipif(not shutil.which("cc"), reason="it needs a C compiler"),
    pytest.mark.filterwarnings("ignore"),
]
ROOT = Path(__file__).parents[2]
VARIABLES = [
    ("level", 'causality="output" initial="exact"', 'start="0" unit="m"'),
    ("push", 'causality="input"', 'start="0"'),
    ("motor.gain", 'causality="parameter" variability="fixed"', 'start="2" min="0"'),
    ("square", "", ""),
    ("is_on", 'causality="input" variability="discrete"', 'start="true"'),
]


def description(version):
    entries = []
    for number, (name, role, value) in enumerate(VARIABLES):
        kind, common = (
            "Boolean" if name == "is_on" else "Real",
            f'name="{name}" valueReference="{number}" {role}',
        )
        old, new = (
            f"<ScalarVariable {common}><{kind} {value}/></ScalarVariable>",
            f"<{kind} {common} {value}/>",
        )
        entries.append(old if version == 2 else new.replace("<Real", "<Float64"))
    return (
        f'<fmiModelDescription fmiVersion="{version}.0" modelName="plant" guid="1" instantiationToken="1">'
        f'<CoSimulation modelIdentifier="plant"/><ModelVariables>{"".join(entries)}</ModelVariables></fmiModelDescription>'
    )


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    folder, source = tmp_path_factory.mktemp("fmu"), ROOT / "tests/data/integrator.c"
    subprocess.run(
        ["cc", "-shared", "-fPIC", source, stubs(), "-o", "plant.so"], cwd=folder, check=True
    )
    return (folder / "plant.so").read_bytes()


@pytest.fixture(params=[2, 3])
def make(request, library, tmp_path):
    def build(platform=None, binary=library, **changes):
        platform = platform or (fmpy.platform if request.param == 2 else fmpy.platform_tuple)
        with zipfile.ZipFile(tmp_path / "plant.fmu", "w") as archive:
            archive.writestr("modelDescription.xml", description(request.param))
            archive.writestr(
                f"binaries/{platform}/plant{'.dll' if platform == 'win64' else fmpy.sharedLibraryExtension}",
                binary,
            )
        settings = {
            "observations": ["level"],
            "actions": {"push": (-1, 1)},
            "step_size": 0.5,
            "episode_length": 10,
        }
        return FmuEnv(
            tmp_path / "plant.fmu",
            **settings | {"reward": itemgetter("square"), "cost": itemgetter("time")} | changes,
        )

    return build


def test_a_step_sets_inputs_and_reads_any_variable(make):
    env = make(episode_length=2, **{"motor.gain": 3})
    check_env(env, skip_render_check=True)
    for copy in (env, pickle.loads(pickle.dumps(env))):
        copy.reset()
        steps = [copy.step(np.float32([push])) for push in (1, 7)]  # the second is clipped
        assert [(x[0], *rest) for x, *rest in steps] == [
            (1.5, 2.25, False, False, {"cost": 0.5}),
            (3, 9, False, True, {"cost": 1}),
        ]
    assert env.observation_names == ["level (m)"]


def test_start_values_switches_and_termination(make):
    env = make(
        actions={"push": (0, 1), "is_on": (0, 1)},
        initial=lambda random: {"level": 4},
        terminated=lambda v: v["level"] > 4,
    )
    assert env.reset()[0] == 4
    assert [env.step([1, switch])[2] for switch in (0.2, 0.8)] == [False, True]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"observations": ["levle"]}, "no variable 'levle'. The nearest are 'level'"),
        ({"actions": {"level": (0, 1)}}, "no input 'level'.*It has 'push', 'is_on'"),
        ({"gain": 1}, "no parameter 'gain'. The nearest are 'motor.gain'"),
        ({"motor.gain": -1}, r"\[0, inf\]"),
        ({"actions": {"push": (1, 0)}}, "bounds of 'push'"),
        ({"reward": itemgetter("sqare")}, "The nearest are 'square'"),
        ({"platform": "win64"}, "no binary for this platform.*win64"),
        ({"binary": b"not a library"}, "could not be initialised"),
    ],
)
def test_bad_input_is_explained(make, changes, message):
    folder = os.getcwd()
    with pytest.raises(ValueError, match=message):
        env = make(**changes)
        env.reset()
        env.step([0])
    assert os.getcwd() == folder


def test_a_solver_that_fails_is_quoted_and_the_env_goes_on(make):
    env = make(**{"motor.gain": 300})
    env.reset()
    with pytest.raises(
        RuntimeError,
        match=r"step from time 0, with the inputs \{'push': 1\}. It said: The level has overflowed",
    ):
        env.step([1])
    env.reset()
    assert env.step([0.5])[0] == 75


def test_nothing_leaks(make, tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    closed, dropped, n_handles = make(), make(), psutil.Process().num_fds()
    for env in (closed, dropped) * 50:
        env.reset()
    assert (len(list(scratch.iterdir())), psutil.Process().num_fds()) == (2, n_handles)
    closed.close()
    del env, dropped
    gc.collect()
    assert not list(scratch.iterdir())


def test_uncertainty_and_sweeps_reach_its_parameters(make):
    model = tiny_auto(make(), uncertainty={"motor.gain": (1.0, 3.0)}, gradient_steps=1).learn(200)
    found = sweep(model, n_eval_episodes=2)
    assert (found.nominal, min(found.results), max(found.results)) == (2, 1, 3)
    assert list(
        sweep(tiny_auto(make()), parameter="motor.gain", values=[1, 2], n_eval_episodes=2).results
    ) == [1, 2]


@pytest.mark.slow
@pytest.mark.parametrize("make", [3], indirect=True)
def test_design_takes_it(make, no_descent):
    given = {
        "cost_budget": 100,
        "uncertainty": {"motor.gain": [1.0, 3.0]},
        "baseline": lambda _: 0.5,
    }
    result = design(make(), **given, compile=False, n_workers=1, verbose=0)
    assert result.is_safe and result.stopped_by is None


@pytest.mark.skipif(not shutil.which("omc"), reason="it needs OpenModelica's omc")
def test_the_example_goes_from_modelica_to_c(tmp_path):
    run = subprocess.run(
        [sys.executable, ROOT / "examples/fmu/tank_to_c.py", "2000"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    assert "area from 1.6 to 2.4" in run.stdout
    assert "int pilot_step(" in (tmp_path / "pilot.h").read_text()
