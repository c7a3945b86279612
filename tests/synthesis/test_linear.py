"""The linear law, and its table of gains."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from toys import PI, Loop, play

from sb3_ramu import RAMUSafe, design

GIVEN = {"cost_budget": 3, "rounds": 2, "verbose": 0, "n_workers": 1}


class TwoLoops(gym.Env):
    """Two coupled lags under a load that is measured."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (3,), np.float32)
    action_space = gym.spaces.Box(np.float32([0, -10]), np.float32([100, 30]))
    observation_names, action_names = ("top", "bottom", "feed"), ("reflux", "steam")

    def _observe(self):
        noise = self.np_random.normal(0, 0.01, 3)
        return np.float32(np.append(-self.levels, 50 + self.load) + noise)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.levels, self.load, self.steps = np.zeros(2), 0.0, 0
        return self._observe(), {}

    def step(self, action):
        inputs = (action - [50, 10]) / [10, 4]
        self.levels += ([[1, 0.4], [0.3, 1]] @ inputs + self.load - self.levels) / 5
        self.steps += 1
        if self.steps % 12 == 1:
            self.load = self.np_random.uniform(-1, 1)
        info = {"cost": float(self.levels[0] > 1)}
        return self._observe(), -np.abs(self.levels).sum(), False, self.steps == 36, info


class TwoPIs:
    def reset(self):
        self.integral = 0

    def __call__(self, readings):
        self.integral += 0.15 * readings[:2]
        return [50, 10] + [10, 4] * (readings[:2] + self.integral)


class FromTable:
    """Written from the table's key."""

    def __init__(self, table):
        self.constants = table[table.reading == "constant"]["at the start"].to_numpy()
        rows = table[table.reading != "constant"]
        self.gains = {name: rows[name].to_numpy().reshape(2, -1) for name in table.columns[2:]}
        self.action = None

    def __call__(self, readings):
        if self.action is None:
            self.lags = dict.fromkeys([1, 4, 16], readings)
            action = self.constants + self.gains["at the start"] @ readings
        else:
            action = self.action + self.gains["integral"] @ readings
            for steps, lag in self.lags.items():
                title = "proportional" if steps == 1 else f"lag of {steps} steps"
                self.lags[steps] = lag + (readings - lag) / steps
                action += self.gains[title] @ (self.lags[steps] - lag)
        self.action = action.clip([0, -10], [100, 30])
        return self.action


@pytest.mark.slow
def test_its_table_alone_gives_its_actions(tmp_path, small_design):
    small_design(n_imitations=400, n_episodes=12, finishing_time=-1)
    result = design(TwoLoops, baseline=TwoPIs(), integrate=[0, 1], structure="linear", **GIVEN)
    assert result.is_safe and 0.5 < result.lead_share < 1
    assert "first-order filter" in str(result) and "% of what yours falls short of 0" in str(result)
    result.save(tmp_path)
    table = pd.read_csv(tmp_path / "gains.csv")
    feed_forward = table[table.reading == "feed"].proportional
    assert (feed_forward < 0).all() and (table.integral[[0, 5]] > 0).all()
    observations, actions = play(RAMUSafe.load(tmp_path / "model.zip"), TwoLoops())[:2]
    rebuilt = FromTable(table)
    np.testing.assert_allclose(
        [rebuilt(readings.astype(float)) for readings in observations[: len(actions)]],
        actions,
        atol=0.02,
    )
    assert "lag of 16 steps" in (tmp_path / "pilot.h").read_text()
    assert 'alt="load-steps"' in (tmp_path / "report.html").read_text()


def test_it_needs_the_errors():
    with pytest.raises(ValueError, match=r"integrate=\['error \(m\)'\]"):
        design(Loop, baseline=PI(), structure="linear", **GIVEN)
    with pytest.raises(ValueError, match="linear"):
        design(Loop, baseline=PI(), structure="liner", **GIVEN)


@pytest.mark.slow
def test_an_env_that_breaks_for_good_leaves_the_law_so_far(small_design, monkeypatch):
    def break_plant(search, *_):
        monkeypatch.setattr(Loop, "step", lambda *_: 1 / 0)
        search.screen(search.candidates[-1])

    monkeypatch.setattr("sb3_ramu.synthesis.pipeline._improve", break_plant)
    given = GIVEN | {"uncertainty": {"gain": [0.8, 1.2]}, "env_kwargs": {"length": 30}}
    with pytest.warns(UserWarning, match="cut short by ZeroDivisionError"):
        result = design(Loop, baseline=PI(), integrate=[0], structure="linear", **given)
    assert result.gains and not result.is_safe
