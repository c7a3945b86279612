"""Sweeps that run until they are decided, over one parameter or several."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import SAC
from toys import Dial, Edit, Steady, tiny_model

from sb3_ramu import evaluate_safety, sweep
from sb3_ramu.evaluation.report import write_report
from sb3_ramu.evaluation.video import record_episode


def test_each_value_runs_until_it_is_decided():
    found = sweep(
        Steady(),
        Dial,
        "price",
        [0, 1, 2, 9],
        cost_budget=20,
        max_episode_cost=100,
        min_episode_cost=0,
        max_episodes=60,
    )
    assert list(found.verdicts.values()) == ["safe", "safe", "undecided", "unsafe"]
    counts = [len(result.costs) for result in found.results.values()]
    assert counts[3] < counts[0] < counts[1] < counts[2] == 60
    assert "called safe at most 5.00%" in str(found)
    with pytest.raises(ValueError, match="Give a true bound"):
        sweep(Steady(), Dial, "price", [1], max_episode_cost=5)


def test_ten_clean_episodes_prove_nothing_and_a_hundred_say_what_they_leave_open():
    few, many = (
        evaluate_safety(Steady(), Dial(2, price=0), count, cost_budget=100) for count in (10, 100)
    )
    assert (few.within_budget, few.verdict(), many.verdict()) == (True, "undecided", "safe")
    assert "takes about 100 episodes" in str(few)
    assert "cannot rule out episodes that cost over 1e+03 and come less than once in 33" in str(
        many
    )


def test_the_share_over_budget_and_the_worst_episode():
    costs = iter([1, 9, 3, 7])
    result = evaluate_safety(
        Steady(), Edit(Dial(1), lambda *_: {"info": {"cost": next(costs)}}), 4, cost_budget=5
    )
    assert (result.share_over_budget, result.worst_episode[:3]) == (0.5, (1, "cost", 9))


class Drawn(Dial):
    """Its price drifts from episode to episode, by a generator of its own."""

    render_mode = "rgb_array"

    def __init__(self, price=1.0):
        super().__init__(5, price=price)
        self.own = np.random.default_rng()

    def reset(self, **kwargs):
        self.price += self.own.random()
        return super().reset(**kwargs)

    def render(self):
        return np.zeros((40, 40, 3), np.uint8)


def test_record_replays_the_worst_episode_of_a_users_env(tmp_path):
    model = tiny_model()
    result = sweep(model, lambda price=1.0: Drawn(price), "price", [1], n_eval_episodes=9).results[
        1
    ]
    worst = result.worst_episode
    assert worst.episode > 0
    assert record_episode(model, Drawn(), tmp_path / "worst.gif", seed=worst.seed).costs == [
        worst.cost
    ]


@pytest.mark.slow
def test_record_replays_an_episode_of_a_batch(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "sb3_ramu.envs.rwrl.RWRLEnv.render", lambda env: np.zeros((40, 40, 3), np.uint8)
    )
    env = gym.make("rwrl/cartpole-swingup-v0", action_repeat=100, render_mode="rgb_array")
    model = SAC("MlpPolicy", env, buffer_size=9, policy_kwargs={"net_arch": [8]}, seed=0)
    result = sweep(
        model, "cartpole-swingup", values=[1], env_kwargs={"action_repeat": 100}, n_eval_episodes=19
    ).results[1]
    assert result.max_costs == {"cost": 1000}
    for episode in (5, 18):
        replayed = record_episode(
            model, env, tmp_path / "episode.gif", seed=int(result.seeds[episode])
        )
        assert replayed.rewards[0] == result.rewards[episode]


def test_two_parameters_make_a_grid_and_a_heat_map(tmp_path):
    found = sweep(
        Steady(),
        Dial,
        {"price": [1, 3], "length": [2, 4]},
        cost_budget=4,
        max_episode_cost=8,
        confidence=0.8,
    )
    assert found.verdicts == {(1, 2): "safe", (1, 4): "safe", (3, 2): "safe", (3, 4): "unsafe"}
    assert (found.worst, found.all_safe) == ((3, 4), False)
    found.to_csv(tmp_path / "episodes.csv")
    write_report([tmp_path], tmp_path / "out")
    page = (tmp_path / "out/report.html").read_text()
    assert "<td>3</td><td>0</td><td>1</td><td>price=3 length=4</td>" in page
    assert "80% confidence" in page
    assert {path.stem for path in (tmp_path / "out").glob("*.png")} == {
        "Dial-policy-price-length",
        "Dial-policy-response",
    }


@pytest.mark.slow
def test_a_search_finds_a_worst_case_inside_the_box_and_confirms_it_afresh():
    def plant(a=0.0, b=0.0, c=0.0):
        return Dial(1, price=20 * np.exp(-4 * (a - 0.3) ** 2) * (1 + b) * (2 - c))

    found = sweep(Steady(), plant, {"a": [0, 1.0], "b": [0, 1.0], "c": [0, 1.0]}, cost_budget=30)
    assert found.worst == pytest.approx((0.3, 1, 0), abs=0.13)
    assert found.verdicts[found.worst] == "unsafe"
    assert "on fresh episodes" in str(found)


def test_require_safe_sets_the_exit_status(command):
    tiny_model(gym.make("Dial-v0", length=2)).learn(20).save("model")
    sweep_of = ["evaluate", "model", "--max-episode-cost", 100, "--require-safe"]
    assert "Safe range" in command(*sweep_of, "--parameter", "price", "--values", 0.5, 1)
    assert "Not every point" in command(
        *sweep_of, "--parameter", "price", "--values", 1, "--episodes", 3, status=3
    )
    assert "price=40" in command(
        *sweep_of, "--box", "price:1:40", "action_noise:0:0.1", "--points", 2, status=3
    )
