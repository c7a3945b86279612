"""The stock RL Zoo, through `sb3-ramu` and through a user's own script."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import optuna
import pytest
import yaml
from matplotlib import pyplot
from rl_zoo3 import ALGOS
from stable_baselines3.common.monitor import load_results
from toys import TINY, assert_same_state, tiny_model

from sb3_ramu import RAMUSafe
from sb3_ramu.evaluation.presenting.tables import read_episodes

DIAL = [
    "--env",
    "Dial-v0",
    "--gym-packages",
    "toys",
    "-conf",
    "tiny.yml",
    "--seed",
    0,
    "--verbose",
    0,
]


@pytest.fixture(autouse=True)
def tiny_config(command):
    settings = {name: value for name, value in TINY.items() if name != "device"} | {
        "n_timesteps": 80
    }
    Path("tiny.yml").write_bytes(
        yaml.safe_dump({"default": settings}).replace("0.003", "3e-3").encode("utf-8-sig")
    )


@pytest.mark.slow
def test_train_continue_enjoy_evaluate_and_plot(command, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    task, run = ["--env", "rwrl/cartpole-swingup-v0"], Path("logs/ramu/rwrl-cartpole-swingup-v0_1")
    small = [
        "-conf",
        "small",
        "-params",
        "learning_starts:100",
        "cost_budget:1000",
        "risk_measure:'cvar:0.4'",
    ]
    evaluation = ["--eval-freq", 100, "--eval-episodes", 2]
    command(
        "train",
        "--algo",
        "ramu",
        *task,
        "-n",
        200,
        *small,
        "--env-kwargs",
        "safety_coeff:0.2",
        *evaluation,
    )
    # The preset's action_repeat, too.
    assert np.load(run / "evaluations.npz")["ep_lengths"].tolist() == [[100, 100]] * 2

    command(
        "train", *task, "-n", 150, "-i", run / "rwrl-cartpole-swingup-v0.zip", "--eval-freq", -1
    )
    continued = RAMUSafe.load("logs/ramu/rwrl-cartpole-swingup-v0_2/rwrl-cartpole-swingup-v0.zip")
    assert (
        continued._n_updates,
        continued.gamma,
        continued.cost_budget,
        continued.risk_measure,
    ) == (
        150,
        0.98,
        1000,
        "cvar:0.4",
    )
    assert continued.trained_on["kwargs"] == {
        "task": "cartpole-swingup",
        "action_repeat": 10,
        "safety_coeff": 0.2,
    }

    enjoyed = command("enjoy", *task, "--exp-id", 1, "--load-best", "-n", 100, "--no-render")
    assert all(part in enjoyed for part in ("Episode Length 100", "Episode cost: ", "Mean cost: "))
    assert "within budget" in command("enjoy", *task, "--load-best", status=2)
    command("evaluate", run, "--values", 1, "--episodes", 2)
    assert "ramu" in command("report", "logs")
    command("plot_train", "-a", "ramu", "-e", "cartpole", "-f", "logs", "-w", 1)
    curves = pyplot.figure("Training Episodic Cost").gca().lines
    assert load_results(run).cost.tolist() in [curve.get_ydata().tolist() for curve in curves]
    command(
        "all_plots",
        "-a",
        "ramu",
        "-e",
        "cartpole",
        "-f",
        "logs",
        "--no-display",
        "-o",
        "zoo-results",
    )
    assert Path("zoo-results.pkl").exists()


def test_the_default_is_the_papers_and_a_method_is_an_algo(command):
    command("train", "--algo", "domain-rand", "--env", "walker-walk", "-n", 10)
    model = RAMUSafe.load("logs/domain-rand/rwrl-walker-walk-v0_1/rwrl-walker-walk-v0.zip")
    assert (model.perturbation_scale, model.policy.net_arch) == (0, [256] * 3)
    assert model.trained_on["kwargs"]["perturb"] == {"torso_length": [0.2, 0.4]}


def test_an_unsafe_policy_is_never_the_best_model(command):
    command("train", *DIAL, "--eval-freq", 40, "--env-kwargs", "price:100")
    assert Path("logs/ramu/Dial-v0_1/evaluations.npz").exists()
    assert not Path("logs/ramu/Dial-v0_1/best_model.zip").exists()


class Weighted(RAMUSafe):
    def __init__(self, *args, weight=1, **kwargs):
        self.weight = weight
        super().__init__(*args, **kwargs)


def test_a_subclass_is_treated_as_ramusafe_is_and_takes_its_own_arguments(command, monkeypatch):
    monkeypatch.setitem(ALGOS, "mine", Weighted)
    command(
        "train",
        "--algo",
        "mine",
        *DIAL,
        "--eval-freq",
        40,
        "--env-kwargs",
        "price:100",
        "-params",
        "weight:3",
    )
    assert Weighted.load("logs/mine/Dial-v0_1/Dial-v0.zip").weight == 3
    assert any("cost" in key for key in np.load("logs/mine/Dial-v0_1/evaluations.npz"))
    assert not Path("logs/mine/Dial-v0_1/best_model.zip").exists()


def test_monitor_files_have_each_episodes_cost_even_if_a_wrapper_reports_it(command):
    command("train", *DIAL, "--eval-freq", -1, "-params", "n_envs:2", "env_wrapper:'toys.Doubled'")
    episodes = load_results("logs/ramu/Dial-v0_1")
    assert len(episodes) == 4
    np.testing.assert_allclose(episodes.cost, 2 * episodes.r, rtol=1e-5)


@pytest.mark.slow
def test_other_algorithms_keep_the_zoos_behaviour_and_can_be_evaluated(command):
    sac = {
        "policy": "MlpPolicy",
        "n_timesteps": 40,
        "normalize": True,
        "policy_kwargs": {"net_arch": [8]},
    }
    Path("tiny.yml").write_text(
        yaml.safe_dump({"default": sac | {"env_wrapper": "rl_zoo3.wrappers.HistoryWrapper"}})
    )
    command("train", "--algo", "sac", *DIAL, "--eval-freq", 40, "--env-kwargs", "price:100")
    assert Path("logs/sac/Dial-v0_1/best_model.zip").exists()
    command(
        "evaluate", "logs/sac/Dial-v0_1", "--parameter", "length", "--values", 5, "--out", "sac.csv"
    )
    assert all(
        row["cost"] == pytest.approx(100 * row["reward"], rel=1e-5)
        for row in read_episodes("sac.csv")
    )


@pytest.mark.slow
@pytest.mark.parametrize(("price", "safe"), [(0.01, True), (100, False)])
def test_tuning_ranks_any_safe_trial_above_any_unsafe_one(command, price, safe):
    study = ["--storage", "sqlite:///study.db", "--study-name", "s"]
    command(
        "train",
        *DIAL,
        "--optimize",
        "--n-trials",
        2,
        "--no-optim-plots",
        *study,
        "--env-kwargs",
        f"price:{price}",
    )
    trials = optuna.load_study(study_name="s", storage="sqlite:///study.db").trials
    assert [(trial.value > 0, trial.user_attrs["within_budget"]) for trial in trials] == [
        (safe, safe)
    ] * 2
    command("train", *DIAL, *study, "--trial-id", 0, "--eval-freq", -1)
    assert RAMUSafe.load(max(Path("logs").rglob("Dial-v0.zip"))).tau == trials[0].params["tau"]


@pytest.mark.slow
def test_own_script_saves_on_sigterm_and_resumes(command):
    script = (
        "import sb3_ramu; from rl_zoo3.train import train; sb3_ramu.register_with_zoo(); train()"
    )
    arguments = [*map(str, DIAL), "--algo", "ramu", "-n", "1000000", "--save-freq", "20"]
    process = subprocess.Popen(
        [sys.executable, "-c", script, *arguments], stdout=subprocess.DEVNULL
    )
    checkpoint = Path("logs/ramu/Dial-v0_1/checkpoint.zip")
    while not checkpoint.exists():
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(0.1)
    os.kill(process.pid, signal.SIGTERM)
    assert process.wait(60) == 128 + signal.SIGTERM
    total = RAMUSafe.load(checkpoint).num_timesteps + 60
    command("train", *DIAL, "-i", checkpoint, "-n", total)
    final = RAMUSafe.load("logs/ramu/Dial-v0_2/Dial-v0.zip")
    assert_same_state(final, tiny_model().learn(total))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["train", "--env", "rwrl/walker-wlak-v0"], "Did you mean 'rwrl/walker-walk-v0'"),
        (["train", *DIAL, "--algo", "rammu"], "Did you mean 'ramu'"),
        (["train", *DIAL, "-params", "cost_budgit:5"], "Did you mean 'cost_budget'"),
        (["train", *DIAL, "-params", "risk_measure:cvar:0.4"], "Quote text twice"),
        (["train", *DIAL, "--env-kwargs", "prize:5"], "Did you mean 'price'"),
        (["train", *DIAL, "-conf", "tinny.yml"], "Did you mean 'tiny.yml'"),
        (["train", *DIAL, "-conf", "smal"], "Did you mean 'small'"),
        (["train", *DIAL, "-i", "nothing.zip"], "does not exist"),
        (["enjoy", "--env", "walker-walk"], "does not exist"),
    ],
)
def test_mistakes_get_one_line(command, arguments, message):
    assert message in command(*arguments, status=2)
    assert not Path("logs").exists()


def test_an_abbreviated_flag_trains_the_method_asked_for(command):
    command("train", *DIAL, "--alg", "safe-rl", "--eval-freq", -1)
    assert RAMUSafe.load("logs/safe-rl/Dial-v0_1/Dial-v0.zip").perturbation_scale == 0


def test_tuning_shows_bad_input_at_once(command):
    assert "has no 'Cost'" in command(
        "train", *DIAL, "--optimize", "--n-trials", 9, "-params", "cost_key:'Cost'", status=2
    )


@pytest.mark.parametrize("wrapper", ["toys.Doubled", "Local"])
def test_objects_in_a_python_config_are_kept_or_refused(command, wrapper):
    Path("conf.py").write_text(
        "import toys\nfrom sb3_ramu.risk import CVaR\nclass Local(toys.Doubled): pass\n"
        f"hyperparams = dict(default=dict(toys.TINY, n_timesteps=20, risk_measure=CVaR(0.2), env_wrapper={wrapper}))\n"
        "del hyperparams['default']['device']"
    )
    command("train", *DIAL, "-conf", "conf.py", "--eval-freq", -1)
    evaluate = [
        "evaluate",
        "logs/ramu/Dial-v0_1",
        "--parameter",
        "price",
        "--values",
        1,
        "--episodes",
        1,
        "--out",
        "e.csv",
    ]
    resume = [
        "train",
        *DIAL[:4],
        "-i",
        "logs/ramu/Dial-v0_1/checkpoint.zip",
        "-n",
        40,
        "--eval-freq",
        -1,
    ]
    if wrapper == "Local":
        assert all(
            "env_wrapper holds a Python object" in command(*arguments, status=2)
            for arguments in (evaluate, resume)
        )
    else:
        command(*evaluate)
        command(*resume)
        assert all(
            row["cost"] == pytest.approx(2 * row["reward"], rel=1e-5)
            for row in read_episodes("e.csv")
        )
        resumed = RAMUSafe.load("logs/ramu/Dial-v0_2/Dial-v0.zip")
        assert (resumed.risk_measure.alpha, resumed._env_record.wrappers) == (0.2, ["Doubled"])
