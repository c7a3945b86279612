"""Any controller runs wherever a model does, side by side where that changes nothing, and can be compared."""

import threading
from pathlib import Path

import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env
from toys import Dial, Lag, Switch, idle, tiny_model

from sb3_ramu import compare, evaluate_safety, sweep
from sb3_ramu.evaluation.report import write_report

GIVEN = {"cost_budget": 30, "uncertainty": {"gain": (0.8, 1.2)}}


class Ramp:
    def __init__(self):
        self.reset()

    def reset(self):
        self.steps = 0

    def __call__(self, observation):
        self.steps += 1
        return -1 + self.steps / 10

    def act(self, observation):
        return self(observation)


class Forgetful:
    steps = 0
    __call__ = Ramp.__call__


class Locked(Ramp):
    def __init__(self):
        self.lock = threading.Lock()


def closure():
    ramp = Ramp()

    def act(observation):
        return ramp(observation)

    act.reset = ramp.reset
    return act


@pytest.mark.parametrize("controller", [Ramp(), Ramp, Ramp().act, Forgetful(), Locked(), closure()])
def test_each_episode_gets_a_controller_that_starts_afresh(controller):
    found = sweep(controller, Dial, "price", [1.0], n_eval_episodes=30)
    np.testing.assert_allclose(
        [*found.results[1].costs, *evaluate_safety(controller, Dial(), 3).costs], 10.5, rtol=1e-6
    )


def test_a_function_runs_on_a_vec_env_and_on_discrete_actions():
    np.testing.assert_allclose(
        evaluate_safety(Ramp(), make_vec_env(Dial, 3), 7).costs, 10.5, rtol=1e-6
    )
    assert (
        evaluate_safety(lambda _: 3, Switch()).costs.mean()
        == evaluate_safety(lambda _: 99, Dial()).costs.mean()
        == 20
    )


@pytest.mark.parametrize(
    ("controller", "env", "message"),
    [
        (lambda _: [1, 2], Dial(), "takes one action"),
        (lambda _: np.nan, Dial(), "finite"),
        (idle, Switch(), "no action of"),
        (3, Dial(), "A controller is"),
    ],
)
def test_a_bad_controller_is_explained(controller, env, message):
    with pytest.raises(ValueError, match=message):
        evaluate_safety(controller, env)


def batch_sizes(make, monkeypatch):
    model, sizes = tiny_model(Lag()), set()
    act = model.policy.act
    monkeypatch.setattr(
        model.policy, "act", lambda rows, *x, **more: sizes.add(len(rows)) or act(rows, *x, **more)
    )
    return sizes, sweep(model, make, "gain", [1.0], n_eval_episodes=30).results[1].rewards


def test_copies_run_side_by_side_only_where_that_changes_nothing(monkeypatch):
    class Wearing(Lag):
        """Its hundredth episode would differ."""

        episodes = 0

        def reset(self, **kwargs):
            self.episodes += 1
            return super().reset(**kwargs)

    class Connected(Lag):
        def close(self):
            pass

    (together, rewards), *others = (
        batch_sizes(make, monkeypatch) for make in (Lag, Wearing, Connected)
    )
    assert [max(together), *(max(sizes) for sizes, _ in others)] == [20, 1, 1]
    for _, same in others:
        np.testing.assert_array_equal(same, rewards)


@pytest.mark.slow
def test_compare_pairs_episodes_whatever_the_sign_of_the_reward(tmp_path):
    found = compare(
        {"low": lambda _: -0.5, "high": lambda _: -0.49, "same": lambda _: -0.5},
        Lag,
        **GIVEN,
        draws=100,
    )
    lead, low, high = found.leads["high"]
    assert found.sweeps["low"].draws.result.rewards.std() > 4 * lead
    assert 0.1 < low < lead < high < 0.3
    assert found.leads["same"] == (0, 0, 0)
    assert f"high earns {lead:.3g} more" in str(found)
    write_report(found, tmp_path)
    assert "No difference in reward between same and low" in (tmp_path / "report.html").read_text(
        "utf-8"
    )
    assert (tmp_path / "Lag-responses.png").exists()


def test_a_function_is_compared_on_the_models_own_plant_and_budget():
    found = compare(
        {"PID": idle, "learned": tiny_model(Dial, cost_budget=3)}, draws=5, n_eval_episodes=3
    )
    assert [one.draws.result.budgets for one in found.sweeps.values()] == [{"cost": 3}] * 2
    assert found.sweeps["PID"].answer().startswith("NOT safe for the nominal plant")


@pytest.mark.slow
def test_the_command_line_takes_a_module_and_a_name(command):
    Path("my_laws.py").write_text(
        "def off(x):\n    return -1\n\n\nclass Half:\n    def __call__(self, x):\n        return 0\n"
    )
    given = [
        "--env",
        "toys:Dial",
        "--cost-budget",
        12,
        "--uncertainty",
        "price:0.5:1.5",
        "length:2,20",
        "--draws",
        200,
    ]
    said = command("evaluate", "my_laws:Half", *given, "--episodes", 2)
    assert "price from 0.5 to 1.5, length at 2, 20" in said
    assert "Half earns" in command(
        "compare", "my_laws:off", "my_laws:Half", *given, "--episodes", 2
    )
    assert "Did you mean 'Half'" in command("evaluate", "my_laws:Hlaf", *given, status=2)
