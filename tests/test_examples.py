"""The examples and the demo, at a small size."""

import re
import runpy
import sys
from functools import partial
from pathlib import Path

import pandas as pd
import pytest
from PIL import Image

from sb3_ramu import RAMUSafe, sweep
from sb3_ramu.experiments.saved_runs import PRETRAINED

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "printed"),
    [
        ("quick_start", r"cost [\d.]+, (?s:.*)budget of 100"),
        ("own_environment", "for g from 9 to 11"),
        ("discrete", "for force from 8 to 12"),
        ("from_logs", r"Scale: \[0\.[01](?s:.*)Then on the plant"),
        ("own_method", r"cost [\d.]+, (?s:.*)budget of 100"),
        ("own_target", r"episodes(?s:.*)episodes"),
    ],
)
def test_example(name, printed, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name, "100"])
    monkeypatch.setattr("sb3_ramu.sweep", partial(sweep, n_eval_episodes=2))
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert re.search(printed, capsys.readouterr().out)


def test_the_velocity_grid(command, monkeypatch):
    monkeypatch.chdir(ROOT)
    assert "Hopper" in command("grid", "benchmarks/grids/velocity.yml", "--dry-run")


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(PRETRAINED.glob("*.zip")), ids=lambda path: path.stem)
def test_a_shipped_policy_does_its_task_within_budget(path, command):
    command(
        "evaluate",
        f"pretrained:{path.stem}",
        "--parameter",
        "action_noise",
        "--values",
        0,
        "--episodes",
        4,
        "--out",
        "e.csv",
    )
    episodes = pd.read_csv("e.csv")
    assert episodes.reward.mean() > 300
    assert episodes.cost.mean() < 100
    assert set(episodes.method) == {"ramu"}


@pytest.mark.slow
def test_demo(command):
    output = command("demo", "--steps", 100, "--points", 3, "--episodes", 2)
    assert re.findall(r"(?m)^(\d\.\d\d) ", output) == ["0.75", "1.00", "1.25"]
    assert [
        RAMUSafe.load(f"demo/{name}.zip").perturbation_scale for name in ("ramu", "safe-rl")
    ] == [0.1, 0]
    assert Image.open("demo/cartpole-swingup-pole_length.png").width > 800


@pytest.mark.slow
def test_demo_of_auto(command):
    output = command("demo", "--plant", "oven", "--steps", 200, "--points", 3, "--episodes", 2)
    assert "budget of 5" in output
    assert RAMUSafe.load("demo/ramu.zip").preset == "auto"
    assert Image.open("demo/oven-heater_gain.png").width > 800
