"""One stated uncertainty, for training, saving, sweeps and the command line."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import yaml
from stable_baselines3.common.env_util import make_vec_env
from toys import Dial, Lag, Steady, tiny_auto, tiny_model

from sb3_ramu import RAMUSafe, sweep
from sb3_ramu.budget import BudgetWarning
from sb3_ramu.envs import AdjustableEnv
from sb3_ramu.uncertainty.faults import FaultWrapper

pytestmark = pytest.mark.filterwarnings("ignore::sb3_ramu.budget.BudgetWarning")


def concave_dial(price=1.0):
    return gym.wrappers.TransformReward(Dial(price=price), np.sqrt)


def test_the_budget_holds_at_the_costliest_point_and_not_only_on_average(tmp_path):
    model = tiny_auto(concave_dial, uncertainty={"price": (0.5, 1.5)}, gradient_steps=3, tau=0.2, gamma=0.5).learn(8000)
    model.save(tmp_path / "model")
    found = sweep(RAMUSafe.load(tmp_path / "model"), n_eval_episodes=10)
    assert (min(found.results), max(found.results)) == (0.5, 1.5)
    assert 0.5 < found.results[1.5].costs.mean() / 6 <= 1
    assert "price" in str(found).splitlines()[-1]


def test_it_says_where_a_range_fails_and_what_it_held():
    def plant(leak=0.0):
        return Dial(price=0.01) if leak < 1.2 else gym.wrappers.TransformAction(Dial(), np.ones_like, None)

    with pytest.warns(BudgetWarning, match=r"over budget at leak=1.5; leak=2\. It held leak from 0 to 1\."):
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
    assert list(sweep(Steady(), Lag, uncertainty={fault: (0, 2)}, cost_budget=1, n_eval_episodes=2).results) == [0, 1, 2]


def test_the_zoo_trains_for_a_range_and_evaluate_sweeps_it(command):
    settings = {"preset": "auto", "policy": "MlpPolicy", "n_timesteps": 300, "gradient_steps": 1, "compile": False}
    Path("conf.yml").write_text(yaml.safe_dump({"default": settings | {"uncertainty": "dict(price=(0.5, 1.5))"}}))
    command("train", "--env", "Dial-v0", "--gym-packages", "toys", "-conf", "conf.yml", "--eval-freq", -1)
    said = command("evaluate", "logs/ramu/Dial-v0_1", "--episodes", 2, "--out", "episodes.csv")
    assert "price from 0.5 to 1.5" in said
    command("report", "episodes.csv")
    assert "price from 0.5 to 1.5" in Path("report/report.html").read_text("utf-8")
    assert len(list(Path("report").glob("*response.png"))) == 1
