import inspect
import shutil

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from toys import PI, Dial, Edit, Loop, Switch, dict_dial, play

from sb3_ramu import RAMUSafe, design, evaluate_safety

GIVEN = {"rounds": 4, "compile": False, "batch_size": 32, "verbose": 0, "n_workers": 1}
REGULATED = GIVEN | {
    "cost_budget": 1,
    "uncertainty": {"gain": [0.8, 1.2]},
    "env_kwargs": {"length": 30},
    "structure": "network",
}

pytestmark = pytest.mark.usefixtures("small_design")


@pytest.mark.slow
def test_it_beats_a_sluggish_pid_and_writes_what_it_verified(tmp_path, capsys):
    result = design(
        Loop,
        baseline=PI(),
        integrate=["error"],
        **REGULATED | {"verbose": 1, "seconds": 1, "structure": None, "rounds": 3},
    )
    assert result.is_safe and result.beats_baseline and "ahead of yours" in str(result)
    assert result.ran_as_c == bool(shutil.which("cc")) and set(result.margins) == {
        "baseline",
        "new",
    }
    said = capsys.readouterr().err
    assert "tuning a linear law" in said and ("linear law" in result.origin) == bool(result.gains)
    assert "this will take about" in said and "lead so far +" in said and "left" in said

    result.save(tmp_path)
    assert {"model.zip", "pilot.c", "pilot.h", "episodes.csv", "report.html"} <= {
        path.name for path in tmp_path.iterdir()
    }
    model = RAMUSafe.load(tmp_path / "model.zip")
    ours, theirs = (
        evaluate_safety(one, Loop(length=30), cost_budget=1, seed=0) for one in (model, PI())
    )
    assert ours.mean_reward > 0.8 * theirs.mean_reward
    # A load that it never met leaves no offset.
    assert abs(play(model, Loop(load=-0.8, length=1000))[0][-1][0]) < 1e-3


@pytest.mark.slow
def test_a_run_repeats_with_any_number_of_workers(small_design):
    small_design(n_fits=3, n_descents=3, finishing_time=0)
    first = design(Loop, baseline=PI(), integrate=[0], **REGULATED | {"rounds": None})
    second = design(
        Loop, baseline=PI(), integrate=[0], **REGULATED | first.repeat | {"n_workers": 2}
    )
    th.testing.assert_close(first.model.actor.weights, second.model.actor.weights, rtol=0, atol=0)
    assert str(first) == str(second)


@pytest.mark.slow
def test_an_env_that_ignores_its_seed_is_improved_on():
    class Unseeded(Loop):
        def __init__(self, gain=1.0, length=30):
            super().__init__(gain, length=length)
            self.random = np.random.default_rng()

        def reset(self, *, seed=None, options=None):
            super().reset()
            self.level = self.random.uniform(-0.2, 0.1)
            return self._observe(), {}

    assert design(Unseeded, baseline=PI(), integrate=[0], **REGULATED).beats_baseline


@pytest.mark.slow
def test_it_spends_each_of_several_budgets_within_a_rate_limit(small_design):
    small_design(n_descents=120)
    given = {"cost_budget": {"a": 2, "b": 4}, "cost_key": "costs", "action_rate": 0.05}
    result = design(lambda: Dial(5, dials=2), baseline=lambda _: [-0.15, 0.1], **given, **GIVEN)
    assert result.is_safe and "Your controller: " in str(result)
    spent = result.comparison.sweeps["new"].draws.result.costs.mean(0) / (2, 4)
    assert (spent > 0.6).all() and (spent < 0.95).all()
    assert np.abs(np.diff(play(result.model, Dial(5, dials=2))[1], axis=0)).max() <= 0.1


@pytest.mark.slow
def test_a_copy_of_a_pid_is_nearly_exact(no_descent, small_design):
    small_design(n_imitations=500)
    pi = PI(2, 0.2)
    result = design(Loop, baseline=pi, integrate=[0], **REGULATED)
    observations, actions = play(result.model, Loop(length=30))
    pi.reset()
    np.testing.assert_allclose(actions.ravel(), [pi(x) for x in observations], atol=0.02)


class Limited:
    """A PI in velocity form, which a selector holds back while the second reading is over 0.7."""

    def reset(self):
        self.action = self.error = 0.0

    def __call__(self, observation):
        error, pressure = observation.tolist()
        self.action += min(2 * (error - self.error) + 0.3 * error, 2 * (0.7 - pressure))
        self.error = error
        return self.action


@pytest.mark.slow
def test_a_copy_of_a_selector_gets_overrides(no_descent, small_design):
    def make():
        loop = Loop(noise=0.01)
        space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float32)
        return gym.wrappers.TransformObservation(
            loop, lambda error: np.float32([*error, np.sin(loop.steps / 3) * 0.75]), space
        )

    small_design(n_imitations=500, n_episodes=16)
    result = design(make, cost_budget=1, baseline=Limited(), integrate=[0], **GIVEN)
    assert result.model.policy.overrides and abs(result.lead.lead) < 0.2 * abs(
        result.comparison.sweeps["baseline"].draws.result.mean_reward
    )


@pytest.mark.slow
def test_it_says_to_keep_a_controller_that_it_cannot_beat(no_descent, command, tmp_path):
    (tmp_path / "best.py").write_text("def full(observation):\n    return 1.0\n")
    said = command(
        "design",
        "toys:Dial",
        "--budget",
        30,
        "--baseline",
        "best:full",
        "--workers",
        1,
        "--out",
        "out",
        status=4,
    )
    assert "keep your controller" in said and (tmp_path / "out/pilot.c").exists()


@pytest.mark.slow
def test_a_policy_that_does_no_better_than_idling_is_not_recommended(no_descent):
    def make():
        return Edit(Dial(length=4), lambda *_: {"reward": 1.0})

    result = design(make, cost_budget=10, **GIVEN)
    assert result.is_safe and result.has_abandoned_task and "do not deploy it" in str(result)


@pytest.mark.slow
def test_with_no_baseline_descent_starts_from_a_copy_of_what_auto_learned(monkeypatch):
    candidates = []

    def keep(search, *_):
        candidates.extend(search.candidates)
        return {}

    monkeypatch.setattr("sb3_ramu.synthesis.pipeline._improve", keep)
    assert design(Loop, **REGULATED).stopped_by is None
    learned, copy = candidates
    assert copy.score.reward == pytest.approx(learned.score.reward, rel=0.1)
    assert not np.allclose(copy.law.scale.std, learned.law.scale.std, rtol=0.1)


@pytest.mark.slow
def test_it_names_a_range_that_can_be_held(no_descent):
    def make(toll=0.0):
        return Edit(
            Dial(length=4), lambda *_: {"reward": toll, "info": {"cost": float(toll > 0.7)}}
        )

    result = design(
        make,
        cost_budget=1,
        uncertainty={"toll": (0.0, 1.0), "action_gain": [1.0]},
        baseline=lambda _: 1,
        **GIVEN,
    )
    assert not result.is_safe and not result.beats_baseline
    assert "NOT safe" in str(result) and result.narrower_range["toll"] == (0, 0.5)


@pytest.mark.slow
def test_discrete_actions_get_the_better_of_a_copy_and_auto():
    result = design(lambda: Switch(length=5), cost_budget=3, baseline=lambda _: 2, **GIVEN)
    assert result.is_safe and result.lead.lead > -0.05


@pytest.mark.slow
@pytest.mark.parametrize("error", [RuntimeError("the plant broke"), KeyboardInterrupt()])
def test_an_interruption_leaves_the_best_so_far_and_claims_nothing(
    error, monkeypatch, no_descent, tmp_path
):
    def fail(*_):
        raise error

    design(Loop, baseline=PI(), integrate=[0], **REGULATED | {"cost_budget": 30}).save(tmp_path)
    verified = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    assert b"Safe for gain at 0.8, 1.2: the mean cost" in verified["pilot.h"]
    monkeypatch.setattr("sb3_ramu.synthesis.pipeline._improve", fail)
    with pytest.warns(UserWarning, match="cut short"):
        result = design(Loop, baseline=PI(), integrate=[0], **REGULATED)
    assert result.origin == "a copy of your controller"
    assert not result.is_safe and "NOT verified" in str(result)

    result.save(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {
        "answer.txt",
        "model.zip",
        "pilot.c",
        "pilot.h",
        "earlier-1",
    }
    assert "NOT verified" in (tmp_path / "pilot.h").read_text()
    assert {path.name: path.read_bytes() for path in (tmp_path / "earlier-1").iterdir()} == verified


@pytest.mark.parametrize(
    ("changes", "cause"),
    [({"cost_budget": None}, "cost_budget"), ({"n_envs": 2}, "chooses n_envs")],
)
def test_bad_arguments_are_refused_before_any_work(changes, cause):
    with pytest.raises(ValueError, match=cause):
        design(Loop, **REGULATED | changes)


@pytest.mark.slow
def test_an_env_object_with_a_dict_that_never_ends(small_design):
    small_design(n_fits=2, n_descents=2, finishing_time=0)
    env = dict_dial()
    env.unwrapped.length = 10**9
    result = design(env, cost_budget=3, episode_length=4, baseline=lambda _: -0.5, **GIVEN)
    assert result.is_safe and result.stopped_by is None


def test_help_shows_its_arguments():
    assert "baseline" in inspect.signature(design).parameters
