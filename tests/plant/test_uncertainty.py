"""One stated uncertainty, for training, saving, sweeps and the command line."""

import html
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import yaml
from stable_baselines3.common.env_util import make_vec_env
from toys import Dial, Lag, Steady, idle, priced, tiny_auto, tiny_model

from sb3_ramu import RAMUSafe, sweep
from sb3_ramu.budget import BudgetWarning
from sb3_ramu.envs import AdjustableEnv
from sb3_ramu.evaluation.report import write_report
from sb3_ramu.plant.uncertainty.faults import FaultWrapper

pytestmark = pytest.mark.filterwarnings("ignore::sb3_ramu.budget.BudgetWarning")


def concave_dial(price=1.0):
    return gym.wrappers.TransformReward(Dial(price=price), np.sqrt)


@pytest.mark.slow
def test_the_budget_holds_at_the_costliest_point_and_not_only_on_average(tmp_path):
    model = tiny_auto(
        concave_dial, uncertainty={"price": (0.5, 1.5)}, gradient_steps=3, tau=0.2, gamma=0.5
    ).learn(8000)
    model.save(tmp_path / "model")
    found = sweep(RAMUSafe.load(tmp_path / "model"), n_eval_episodes=10)
    assert (min(found.results), max(found.results)) == (0.5, 1.5)
    assert 0.5 < found.results[1.5].costs.mean() / 6 <= 1
    assert "for price from 0.5 to 1.5" in found.answer()


def test_it_says_where_a_range_fails_and_what_it_held():
    def plant(leak=0.0):
        return (
            Dial(price=0.01)
            if leak < 1.2
            else gym.wrappers.TransformAction(Dial(), np.ones_like, None)
        )

    with pytest.warns(
        BudgetWarning, match=r"over budget at leak=1.5; leak=2\. It held leak from 0 to 1\."
    ):
        tiny_auto(plant, uncertainty={"leak": (0.0, 2.0)}, gradient_steps=1).learn(2000)


def test_several_envs_visit_the_corners_of_several_parameters():
    seen = set()

    class Watched(Lag):
        def step(self, action):
            seen.add((self.gain, self.delay))
            return super().step(action)

    env = make_vec_env(lambda: AdjustableEnv(Watched), 2)
    model = tiny_auto(env, uncertainty={"gain": (0.8, 1.2), "delay": [0, 2]}, gradient_steps=1)
    seen.clear()
    model.learn(1000)
    assert seen == {(1.0, 0), (0.8, 0), (0.8, 2), (1.2, 0), (1.2, 2)}


@pytest.mark.parametrize(
    ("env", "uncertainty", "message"),
    [
        (Lag, {"gian": (0.8, 1.2)}, "Did you mean 'gain'"),
        (Lag, {"gain": (1.2, 0.8)}, r"\(0.8, 1.2\)"),
        (Lag, {"gain": (0.8, float("nan"))}, "gain"),
        (Lag, {"idle": (0.0, 1.0)}, "'idle' has no effect"),
        (Lag, {"action_delay": (0, 1.5)}, "whole"),
        (Dial, {"dials": [1, 2]}, "changes the action_space"),
        (Lag(), {"gain": (0.8, 1.2)}, "function or class"),
    ],
)
def test_a_bad_uncertainty_is_refused_before_training(env, uncertainty, message):
    with pytest.raises(ValueError, match=message):
        tiny_auto(env, uncertainty=uncertainty)


def test_the_papers_presets_do_not_ignore_an_uncertainty():
    with pytest.raises(ValueError, match="auto"):
        tiny_model(Lag, uncertainty={"gain": (0.8, 1.2)})


@pytest.mark.parametrize("fault", ["action_delay", "observation_delay"])
def test_a_delay_is_in_whole_steps(fault):
    def levels(env):
        env.reset(seed=0)
        return [env.step(np.ones(1, np.float32))[0][0] > 0.25 for _ in range(4)]

    assert levels(Lag()) == [True] * 4
    assert levels(FaultWrapper(Lag(), {fault: 2})) == [False, False, True, True]
    assert list(
        sweep(Steady(), Lag, uncertainty={fault: (0, 2)}, cost_budget=1, n_eval_episodes=2).results
    ) == [0, 1, 2]


def test_the_zoo_trains_for_a_range_and_evaluate_sweeps_it(command):
    settings = {
        "preset": "auto",
        "policy": "MlpPolicy",
        "n_timesteps": 300,
        "gradient_steps": 1,
        "compile": False,
    }
    Path("conf.yml").write_text(
        yaml.safe_dump({"default": settings | {"uncertainty": "dict(price=(0.5, 1.5))"}})
    )
    command(
        "train",
        "--env",
        "Dial-v0",
        "--gym-packages",
        "toys",
        "-conf",
        "conf.yml",
        "--eval-freq",
        -1,
    )
    said = command("evaluate", "logs/ramu/Dial-v0_1", "--episodes", 2, "--out", "episodes.csv")
    assert "price from 0.5 to 1.5" in said
    command("report", "episodes.csv")
    assert "price from 0.5 to 1.5" in Path("report/report.html").read_text("utf-8")
    assert len(list(Path("report").glob("*response.png"))) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "uncertainty", "values"),
    [
        (Lag, {"action_delay": (0.0, 2.0)}, [0, 1, 2]),
        (Lag, {"delay": (0.0, 2.0)}, [0, 1, 2]),
        (Lag, {"length": (19, 21)}, [19, 20, 21]),
        (lambda gain=1: Lag(gain), {"gain": (1, 2)}, np.linspace(1, 2, 9).tolist()),
        (Lag, {"gain": (1e-8, 1.0)}, [10.0**power for power in range(-8, 1)]),
        (lambda heated=True: Lag(1 + heated), {"heated": [True, False]}, [False, True]),
        (
            lambda fluid="water": Lag(len(fluid)),
            {"fluid": ["water", "hot oil"]},
            ["water", "hot oil"],
        ),
    ],
)
def test_one_description_serves_training_saving_sweeps_and_reports(
    make, uncertainty, values, tmp_path
):
    tiny_auto(make, uncertainty=uncertainty, gradient_steps=1).learn(300).save(tmp_path / "model")
    found = sweep(RAMUSafe.load(tmp_path / "model"), n_eval_episodes=2)
    assert list(found.results) == pytest.approx(values)
    write_report(found, tmp_path)
    page = html.unescape((tmp_path / "report.html").read_text("utf-8"))
    assert all(line in page for line in found.answer().splitlines())


def test_a_wider_uncertainty_keeps_the_meaning_of_what_was_stored():
    model = tiny_auto(Lag, uncertainty={"gain": (0.8, 1.2)}, gradient_steps=1).learn(400)
    buffer = model.replay_buffer
    gains = buffer.contexts[:400, 0, 0].copy()
    prices = buffer.prices[:400].copy()
    model.uncertainty = {"delay": [0, 2], "gain": (0.6, 1.4)}
    contexts = model.learn(600).replay_buffer.contexts[:1000, 0]
    np.testing.assert_array_equal(contexts[:400, 0], gains)
    np.testing.assert_array_equal(buffer.prices[:400], prices)
    assert (np.abs(gains).max(), np.abs(contexts[:, 0]).max(), set(contexts[:, 1])) == (
        1,
        2,
        {0, 1},
    )


@pytest.mark.parametrize("failure", [lambda: np.nan, lambda: 1 / 0])
@pytest.mark.parametrize(
    "run",
    [
        lambda make, span: tiny_auto(make, uncertainty=span).learn(99),
        lambda make, span: sweep(idle, make, uncertainty=span),
    ],
)
def test_an_error_names_its_plant(failure, run):
    make = priced(
        lambda x: failure() if x["mass"] > 1.2 and x["drag"] < 0.8 else 0, mass=1.0, drag=1.0
    )
    with pytest.raises((ValueError, ZeroDivisionError)) as caught:
        run(make, dict.fromkeys(("mass", "drag"), (0.75, 1.25)))
    assert "mass=1.25, drag=0.75" in f"{caught.value} {getattr(caught.value, '__notes__', '')}"


@pytest.mark.parametrize(
    "change", [("set_length", 5), ("shorten",), ("set_wrapper_attr", "length", 5)]
)
def test_a_change_from_outside_reaches_every_plant_once(change):
    class Curriculum(Lag):
        def set_length(self, length):
            self.length = length

        def shorten(self):
            self.length -= 15
            return self.length

    model = tiny_auto(Curriculum, uncertainty={"gain": (0.8, 1.2)}, gradient_steps=1).learn(60)
    model.env.env_method(*change)
    assert {episode["l"] for episode in model.learn(300).ep_info_buffer} == {5}
