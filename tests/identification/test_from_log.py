import sys

import numpy as np
import pandas as pd
import pytest
from gymnasium.utils.env_checker import check_env
from toys import PI, Dial, Edit, Loop, Switch, dict_dial, log_of, tiny_auto

from sb3_ramu import design, evaluate_safety, fit_plant, sweep
from sb3_ramu.fitting import FittedPlant

pytestmark = pytest.mark.filterwarnings("ignore::sb3_ramu.budget.BudgetWarning")
SPACES = Loop.observation_space, Loop.action_space
TRUE = {"delay": 3, "noise": 0.002}
FUNCTIONS = {
    "reward_function": lambda o, a, n: -abs(n[0]),
    "cost_function": lambda o, a, n: float(n[0] < -0.1),
}


def logged(dither=0.08, n_episodes=30, **keywords):
    env, pi = Loop(**TRUE | keywords), PI(0.8, 0.06)

    def control(observation, episode, random):
        pi.integral *= env.steps > 0
        return np.float32([pi(observation) + dither * random.normal()]).clip(-2, 2)

    return log_of(env, control, n_episodes)


@pytest.fixture(scope="module")
def plant():
    return fit_plant(logged(), *SPACES, **FUNCTIONS)


def reward(controller, env):
    return evaluate_safety(controller, env, 60, seed=0, cost_budget=1).mean_reward


def test_it_predicts_a_controller_that_the_log_never_had_through_a_dead_time(plant):
    assert plant.quality.responses.summary(0, 0).dead_time == 3 and not plant.quality.doubts
    assert (plant.quality.errors[19] < 0.3 * plant.quality.errors_of_no_change[19]).all()
    # Outside the log a step earns the least, so the test reads the errors themselves.
    scored = Edit(plant, lambda step, _: {"reward": -abs(float(step["observation"][0]))})
    for controller in (PI(1.2, 0.1), PI(0.5, 0.03)):
        true_reward = reward(controller, Loop(**TRUE))
        assert reward(controller, scored) == pytest.approx(true_reward, rel=0.12)


def test_it_copies_the_logs_controller(plant):
    assert reward(plant.logged_controller(), Loop(**TRUE)) == pytest.approx(
        reward(PI(0.8, 0.06), Loop(**TRUE)), rel=0.1
    )


@pytest.mark.filterwarnings("ignore")
def test_it_is_a_gymnasium_env_that_counts_a_step_outside_the_log_as_the_worst(plant):
    check_env(plant, skip_render_check=True)
    plant.reset(seed=0)
    _, earned, _, _, info = plant.step(np.float32([-2]))
    assert info == {"cost": 1, "outside_log": True} and earned <= plant.fit.log.rewards.min()


def test_a_controller_that_leaves_the_log_is_not_safe_though_it_meets_no_limit(plant):
    found = sweep(lambda _: -2, plant, cost_budget=5, draws=0, n_workers=1)
    assert found.verdict == "unsafe" and "fit_member" not in str(found)


@pytest.mark.slow
def test_a_verdict_covers_the_ensemble_and_says_that_it_is_about_the_fit(plant):
    found = sweep(PI(0.8, 0.06), plant, cost_budget=5, draws=20, n_workers=1)
    assert (
        found.all_safe
        and list(found.results) == [0, 1, 2, 3, 4, 5]
        and "fitted to a log" in found.answer()
    )


def test_a_model_trains_on_the_ensemble_and_is_swept_on_the_true_plant(plant):
    model = tiny_auto(plant).learn(200)
    assert model.uncertainty == {"fit_member": [0, 1, 2, 3, 4, 5]}
    assert "fitted" not in sweep(model, Loop, n_eval_episodes=2).answer()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("log", "changes", "cause"),
    [
        (lambda: logged(dither=0, delay=0, noise=0.02), {}, "test signal"),
        (logged, {"cost_function": lambda o, a, n: float(n[0] < -5)}, "never nears a limit"),
        (lambda: logged(n_episodes=5), {}, "Record at least 10"),
        (lambda: (log := logged()) | {"terminations": log["truncations"]}, {}, "terminate"),
    ],
)
def test_a_log_that_cannot_support_a_controller_rules_out_safe(log, changes, cause):
    with pytest.warns(UserWarning, match=cause):
        doubted = fit_plant(log(), *SPACES, **FUNCTIONS | changes)
    found = sweep(PI(0.8, 0.06), doubted, cost_budget=5, draws=0, n_workers=1)
    assert not found.all_safe and cause in found.answer() and not found.answer().startswith("Safe")


def test_one_long_record_with_a_set_point():
    def move(step, count):
        set_point = 0.2 * (count // 50 % 2)
        return {"observation": np.float32([step["observation"][0] + set_point, set_point])}

    env, pi = Edit(Loop(length=3000, **TRUE), move), PI(0.8, 0.06)
    observation, rows, random = np.zeros(2), [], np.random.default_rng(0)
    env.reset(seed=0)
    for _ in range(3000):
        rows.append([*observation, action := pi(observation) + 0.08 * random.normal()])
        observation = env.step([action])[0]
    space = type(SPACES[0])(-np.inf, np.inf, (2,))
    found = fit_plant(
        pd.DataFrame(rows, columns=["obs_0", "obs_1", "action"]),
        space,
        SPACES[1],
        **FUNCTIONS,
        episode_length=100,
    )
    found.reset(seed=0)
    steps = [found.step(np.float32([0.4])) for _ in range(100)]
    assert {round(float(step[0][1]), 4) for step in steps} == {0, 0.2}
    assert [step[3] for step in steps] == [False] * 99 + [True]


@pytest.mark.filterwarnings("ignore:No verdict")
@pytest.mark.parametrize("env", [Switch(), dict_dial()])
def test_other_spaces_and_a_reward_and_cost_that_are_learned(env):
    env.action_space.seed(0)
    log = log_of(env, lambda *_: env.action_space.sample(), 40)
    for key in ("observations", "next_observations") * isinstance(log["observations"][0], dict):
        log[key] = {
            name: np.array([row[name] for row in log[key]]) for name in env.observation_space
        }
    with pytest.warns(UserWarning, match="learned from the log"):
        found = fit_plant(log, env.observation_space, env.action_space)
    found.reset(seed=0), env.reset(seed=0)
    ours, theirs = (one.step(log["actions"][3]) for one in (found, env))
    assert ours[4]["cost"] == pytest.approx(theirs[4]["cost"], abs=0.05) and type(ours[0]) is type(
        theirs[0]
    )


@pytest.mark.slow
def test_design_starts_from_the_logs_own_controller(plant, monkeypatch, no_descent):
    monkeypatch.setattr("sb3_ramu.evaluation.loops.margins.LEAST_STEPS", 1000)  # no margins
    result = design(plant, cost_budget=5, integrate=[0], compile=False, n_workers=1, verbose=0)
    assert result.has_baseline and result.needed_lead > 0 and "fitted to a log" in str(result)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:No verdict")
def test_design_spends_no_descent_on_a_doubted_fit(monkeypatch, small_design):
    monkeypatch.delattr("sb3_ramu.synthesis.pipeline._improve")
    doubted = fit_plant(logged(n_episodes=5), *SPACES, **FUNCTIONS)
    result = design(doubted, cost_budget=5, verbose=0)
    assert not (result.is_safe or result.stopped_by) and "Record at least 10" in str(result)


def test_the_quiet_plant_has_less_of_the_logs_noise():
    fit = fit_plant(logged(noise=0.02), *SPACES, **FUNCTIONS).fit

    def roughness(member):
        env = FittedPlant(fit, member)
        env.reset(seed=0)
        return np.diff([env.step(np.float32([0.3]))[0][0] for _ in range(60)][30:]).std()

    assert roughness(5) < 0.5 * roughness(0)


def test_a_budget_keeps_its_span():
    log = logged(n_episodes=1, length=600)
    with pytest.raises(ValueError, match="Pass episode_length"):
        fit_plant(log, *SPACES, **FUNCTIONS)
    with pytest.raises(ValueError, match="Pass episode_length"):
        fit_plant(logged(), *SPACES, **FUNCTIONS, gaps="split")
    assert fit_plant(log, *SPACES, **FUNCTIONS, episode_length=50).max_episode_steps == 50


@pytest.mark.filterwarnings("ignore:With no")
def test_a_learned_cost_finds_its_limit_or_is_doubted():
    log = logged()
    errors = log["next_observations"][:, 0]
    found = fit_plant(log | {"costs": np.float32(errors < -0.02)}, *SPACES)
    costs = [found.fit.costs[0](*np.float32([[x], [0.3], [x]])) for x in (-0.025, -0.015)]
    assert costs == [1, 0] and not found.quality.doubts
    by_chance = np.float32(np.random.default_rng(0).random(len(errors)) < 0.05)
    with pytest.warns(UserWarning, match="Pass a cost_function"):
        fit_plant(log | {"costs": by_chance}, *SPACES)


def test_it_is_saved_whole(plant, tmp_path):
    plant.save(tmp_path / "plant.fit")
    assert reward(PI(), FittedPlant.load(tmp_path / "plant.fit")) == reward(PI(), plant)
    (tmp_path / "short.fit").write_bytes((tmp_path / "plant.fit").read_bytes()[:500])
    with pytest.raises(ValueError, match="cut short"):
        FittedPlant.load(tmp_path / "short.fit")


@pytest.mark.filterwarnings("ignore")
def test_the_command(command, tmp_path):
    np.savez(tmp_path / "log.npz", **logged(load=0.3))
    (tmp_path / "limits.py").write_text(
        "def over(before, action, after):\n    return float(after[0] < -0.1)\n"
    )
    assert "no change" in command(
        "fit", "log.npz", "--actions", "-2:2", "--cost-function", "limits:over"
    )
    assert (
        FittedPlant.load(tmp_path / "plant.fit").action_space == SPACES[1]
        and (tmp_path / "plant.fit.png").exists()
    )
    assert "LOW:HIGH" in command("fit", "log.npz", "--actions", "2", status=2)
    sys.path.remove(str(tmp_path))  # as in the next command's new process
    del sys.modules["limits"]
    assert "budget" in command("design", "plant.fit", "--budget=-1", status=2)


def test_too_short_a_log_is_refused():
    with pytest.raises(ValueError, match="Record for longer"):
        fit_plant(
            log_of(Dial(), lambda *_: [0.0], 3),
            Dial().observation_space,
            Dial().action_space,
            episode_length=20,
        )
