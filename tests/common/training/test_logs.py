"""Warm starts, learning from logs alone, and the perturbation scale from data."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import yaml
from stable_baselines3.common.logger import configure
from toys import TINY, Dial, Keypad, log_of, low, tiny_auto, tiny_model

from sb3_ramu import RAMUSafe, evaluate_safety
from sb3_ramu.budget import BudgetWarning
from sb3_ramu.common.training.offline import safe_steps
from sb3_ramu.envs import SpacesOnly
from sb3_ramu.envs.oven import Oven
from sb3_ramu.experiments.grid_file import read_grid
from sb3_ramu.experiments.runs import build_model
from sb3_ramu.mismatch import estimate_perturbation_scale


def test_the_zoo_and_grids_can_name_a_log(command, monkeypatch):
    monkeypatch.setattr("sb3_ramu.common.training.offline.WARM_START_UPDATES", 2)
    Path("log.csv").write_text("episode,obs_0,obs_1,action,reward,cost\n" + "1,0.5,0,0,1,0\n" * 6)
    settings = {name: value for name, value in TINY.items() if name != "device"} | {
        "n_timesteps": 20,
        "transitions": "log.csv",
    }
    Path("conf.yml").write_text(yaml.safe_dump({"default": settings}))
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
    assert (
        RAMUSafe.load_checkpoint("logs/ramu/Dial-v0_1/checkpoint.zip", Dial()).replay_buffer.size()
        == 25
    )
    Path("grid.yml").write_text("tasks: [Dial-v0]\npreset: conf.yml")
    assert build_model(read_grid(Path("grid.yml"))[0]).replay_buffer.size() == 5


@pytest.mark.slow
@pytest.mark.parametrize("make", [tiny_model, tiny_auto])
def test_a_warm_start_acts_like_the_log_and_updates_at_once(make, monkeypatch):
    monkeypatch.setattr("sb3_ramu.common.training.offline.WARM_START_UPDATES", 300)
    model = (
        make(learning_starts=200, learning_rate=3e-3)
        .load_transitions(log_of(Dial(), low, 10))
        .learn(40)
    )
    # untrained, it would pay 10.
    assert model.replay_buffer.costs[200:220].sum() == pytest.approx(3, abs=0.7)
    assert model._n_updates > 300


@pytest.mark.slow
def test_logs_alone_keep_the_budget_and_beat_their_safe_episodes():
    def mixed(observation, episode, random):
        """The reward is for matching the observation's sign. Every other episode is far over budget."""
        return random.uniform(-1, 1, 1) if episode % 2 else np.ones(1)

    class Signed(Dial):
        def _observe(self):
            self.seen = super()._observe()
            return self.seen

        def step(self, action):
            reward = float(self.seen[0] * action[0])
            observation, _, *rest = super().step(action)
            return observation, reward, *rest

    model = tiny_auto(
        SpacesOnly(Dial().observation_space, Dial().action_space),
        cost_budget=14,
        gamma=0.5,
        tau=0.1,
    )
    model.load_transitions(log_of(Signed(), mixed, 60))
    with pytest.warns(BudgetWarning, match="has not measured"):
        model.learn_offline(600)
    result = evaluate_safety(model, Signed(), 20, seed=0)
    assert result.within_budget
    assert result.mean_reward > 1  # the safe episodes earn 0
    with pytest.raises(ValueError, match="cannot run"):
        model.learn(1)


@pytest.mark.slow
def test_the_scale_from_data_is_near_zero_for_the_same_plant_and_rises_with_the_mismatch():
    def control(observation, episode, random):
        return np.float32([1400 + 15 * (435 - observation[0]) + random.normal(0, 100)])

    found = [
        estimate_perturbation_scale(Oven(), log_of(Oven(gain), control, 10), n_steps=3000)
        for gain in (1, 1.1, 1.2)
    ]
    assert found[0].max() < 0.03
    # The heater acts on the element.
    assert [scales[1] for scales in found[1:]] == pytest.approx([0.1, 0.2], abs=0.035)
    model = tiny_model(gym.wrappers.TimeLimit(Oven(), 20), perturbation_scale=found[2]).learn(60)
    assert model._learner.recipe.target.perturbation_scale == tuple(found[2])
    with pytest.raises(ValueError, match="one for each of the 2 features"):
        tiny_model(perturbation_scale=[0.1] * 3)


def test_no_fault_reaches_the_plant_after_a_log(monkeypatch):
    monkeypatch.setattr("sb3_ramu.common.training.offline.WARM_START_UPDATES", 5)
    env = Keypad(Dial().action_space)
    model = tiny_auto(
        env, cost_budget=1000, gradient_steps=1, uncertainty={"action_offset": (-0.5, 0.5)}
    ).learn(200)
    assert not np.allclose(env.received, model.replay_buffer.actions[:200, 0], atol=1e-6)
    model.load_transitions(log_of(Dial(), low, 10))
    for is_new_run in (False, False, True):
        env.received.clear()
        buffer = model.learn(120, reset_num_timesteps=is_new_run).replay_buffer
        np.testing.assert_allclose(
            env.received, buffer.actions[buffer.latest_rows(120), 0], atol=1e-6
        )


def test_a_piece_of_an_episode_is_held_to_its_share_of_the_budget():
    def steady(observation, episode, random):
        # Five steps cost 2.5 or 0.5, and twenty may cost 6.
        return np.float32([0.0 if episode % 2 else -0.8])

    model = tiny_model(episode_length=20).load_transitions(log_of(Dial(5), steady, 20))
    assert (model.log_summary.n_within_budget, model.log_summary.n_episodes) == (10, 20)
    rows = safe_steps(model.replay_buffer, {"cost": 6}, 20).rows
    assert model.replay_buffer.actions[rows].ravel().tolist() == pytest.approx([-0.8] * 50)


def test_a_few_free_rows_do_not_hide_that_no_episode_is_safe():
    log = {
        key: values[:63]
        for key, values in log_of(
            Dial(), lambda _, n, __: np.float32([-1 if n == 3 else 1]), 4
        ).items()
    }
    with pytest.warns(BudgetWarning) as said:
        tiny_model().load_transitions(log).learn_offline(1)
    assert "No episode of the log is within budget" in str(said[0].message)


@pytest.mark.filterwarnings("ignore:.*has not measured")
def test_learning_offline_writes_to_the_loggers_outputs(tmp_path):
    model = tiny_model().load_transitions(log_of(Dial(), low, 3))
    model.set_logger(configure(str(tmp_path), ["csv"]))
    model.learn_offline(60)
    assert pd.read_csv(tmp_path / "progress.csv")["train/n_updates"].tolist() == [60]
