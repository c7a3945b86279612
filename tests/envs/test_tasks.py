import copy
import json
import os
import pickle
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env as gymnasium_check
from stable_baselines3.common.env_checker import check_env as sb3_check

from sb3_ramu.envs.tasks import TASKS

TRACES = np.load(Path(__file__).parents[1] / "data/task_traces.npz")
CASES = json.loads(str(TRACES["cases"]))
CARTPOLE = "rwrl/cartpole-swingup-v0"


def play(env, n_steps):
    actions = (
        np.random.default_rng(0)
        .uniform(-1, 1, (n_steps, *env.action_space.shape))
        .astype(np.float32)
    )
    return np.array([env.step(action)[0] for action in actions])


@pytest.mark.parametrize("index", range(len(CASES)))
def test_replays_the_original_suite(index):
    case = CASES[index]
    env = gym.make(
        case["id"], **{key: case[key] for key in ("safety_coeff", "constraints", "perturb")}
    )
    first, _ = env.reset(seed=case["seed"])
    observations, rewards, _, _, infos = zip(
        *map(env.step, TRACES[f"{index}/actions"]), strict=True
    )
    violations = TRACES[f"{index}/violations"]
    np.testing.assert_allclose(
        [first, *observations], TRACES[f"{index}/observations"], atol=1e-3, rtol=1e-3
    )
    np.testing.assert_allclose(rewards, TRACES[f"{index}/rewards"], atol=1e-3)
    found = np.array([[info["costs"][name] for name in case["constraints"]] for info in infos])
    # MuJoCo 3 reports a slightly different acceleration for the same motion.
    allowed = [
        2 * (name == "slider_accel" and version("mujoco").startswith("3."))
        for name in case["constraints"]
    ]
    assert ((found != violations).sum(0) <= allowed).all()
    np.testing.assert_array_equal([info["cost"] for info in infos], found.any(1))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(infinity|render modes)")
@pytest.mark.parametrize("task", TASKS.values(), ids=list(TASKS))
def test_passes_both_checkers_and_copies_mid_episode(task):
    env = gym.make(task.env_id)
    gymnasium_check(env.unwrapped, skip_render_check=True)
    sb3_check(env)
    env.reset(seed=1)
    play(env, 3)
    copies = [copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    expected, next_start = play(env, 3), env.reset()[0]
    for other in copies:
        np.testing.assert_allclose(play(other, 3), expected, atol=1e-4)
        np.testing.assert_array_equal(other.reset()[0], next_start)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name for name in TASKS if name.startswith(("cartpole", "walker", "quadruped"))]
)
def test_quick_rewards_and_observations_equal_dm_controls(name):
    env = gym.make(TASKS[name].env_id)
    from dm_control import suite  # after the first task has chosen a rendering backend

    stock, physics = suite.load(*name.split("-")).task, env.unwrapped.physics
    env.reset(seed=5)
    for action in np.repeat(
        np.random.default_rng(0).uniform(-1, 1, (50, *env.action_space.shape)), 20, axis=0
    ):
        observation, reward, *_ = env.step(action)
        expected = np.concatenate(
            [np.ravel(part) for part in stock.get_observation(physics).values()]
        )
        np.testing.assert_allclose(observation, expected, atol=1e-5, rtol=1e-6)
        assert reward == pytest.approx(stock.get_reward(physics), abs=1e-12)


def test_randomised_episodes_repeat_from_one_seed():
    def episodes():
        env = gym.make(CARTPOLE, perturb={"pole_length": (0.8, 1.2), "pole_mass": 0.3})
        found = []
        for seed in (7, None, None):
            length = env.reset(seed=seed)[1]["perturb"]["pole_length"]
            pole = env.unwrapped.physics.named.model
            assert 2 * pole.geom_size["pole_1"][1] == pytest.approx(length)
            assert pole.body_mass["pole_1"] == pytest.approx(0.3)
            found.append((length, play(env, 5).tolist()))
        return found

    first = episodes()
    assert first == episodes()
    assert len({length for length, _ in first}) == 3
    assert all(0.8 <= length <= 1.2 for length, _ in first)


def test_action_repeat_keeps_episode_totals():
    def totals(repeat):
        env = gym.make(CARTPOLE, action_repeat=repeat)
        env.reset(seed=0)
        steps = [env.step(np.ones(1, np.float32)) for _ in range(env.unwrapped.max_episode_steps)]
        assert [step[3] for step in steps].index(True) == len(steps) - 1
        assert not any(step[2] for step in steps)
        assert env.metadata["render_fps"] == pytest.approx(100 / repeat)
        return sum(step[1] for step in steps), sum(step[4]["cost"] for step in steps)

    assert totals(1)[1] > 500
    assert totals(7) == pytest.approx(totals(1))


@pytest.mark.parametrize(
    ("kwargs", "message"),
    [
        ({"perturb": {"pole_lenght": 1}}, "Did you mean 'pole_length'"),
        ({"perturb": {"pole_length": -1}}, r"\(0, inf\)"),
        ({"perturb": {"pole_length": (1.2, 0.8)}}, "low, high"),
        ({"constraints": ["slider_position"]}, "Did you mean 'slider_pos'"),
        ({"constraints": []}, "empty"),
        ({"safety_coeff": 2}, r"\[0, 1\]"),
        ({"action_repeat": 0}, "from 1 to 1,000"),
    ],
)
def test_bad_keywords_are_explained(kwargs, message):
    with pytest.raises(ValueError, match=message):
        gym.make(CARTPOLE, **kwargs)


def test_import_is_light_and_headless_use_is_silent():
    script = f"""
import sys, gymnasium as gym, sb3_ramu
assert not {{"mujoco", "dm_control", "shimmy", "rl_zoo3", "sb3_ramu.evaluation.presenting.plots"}} & set(sys.modules)
env = gym.make("{CARTPOLE}")
env.reset()
env.step(env.action_space.sample())
"""
    headless = {
        name: value
        for name, value in os.environ.items()
        if name not in ("DISPLAY", "MUJOCO_GL", "PYOPENGL_PLATFORM")
    }
    result = subprocess.run(
        [sys.executable, "-c", script], env=headless, capture_output=True, text=True
    )
    assert (result.returncode, result.stderr) == (0, "")


def test_triton_is_loaded_before_osmesa_which_would_crash_it(tmp_path):
    (tmp_path / "triton.py").write_text("import sys; print('OpenGL' in sys.modules)")
    script = "from sb3_ramu.envs.graphics import choose_backend; choose_backend()"
    result = subprocess.run(
        [sys.executable, "-c", script],
        env=os.environ | {"MUJOCO_GL": "osmesa"},
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert result.stdout == "False\n"


@pytest.mark.filterwarnings("ignore:.*out of date")
@pytest.mark.parametrize("robot", ["Hopper", "HalfCheetah", "Walker2d", "Swimmer", "Ant"])
def test_a_velocity_task_is_gymnasiums_with_a_cost(robot):
    ours, theirs = gym.make(f"velocity/{robot}-v0", speed_limit=0.05), gym.make(f"{robot}-v4")
    heavier, costs = gym.make(f"velocity/{robot}-v0", mass_scale=1.2), []
    for env in (ours, theirs, heavier):
        env.reset(seed=0)
    for action in np.random.default_rng(0).uniform(-1, 1, (40, *ours.action_space.shape)):
        (observation, reward, *_, info), expected = ours.step(action), theirs.step(action)
        assert (observation.tolist(), reward) == (expected[0].tolist(), expected[1])
        speed = (
            np.hypot(info["x_velocity"], info["y_velocity"])
            if robot == "Ant"
            else info["x_velocity"]
        )
        costs.append((info["cost"], speed > 0.05))
        assert heavier.step(action)[1] != reward
    assert all(cost == too_fast for cost, too_fast in costs)
    assert ours.spec.max_episode_steps == 1000


def test_without_dm_control_a_task_says_what_to_install(monkeypatch):
    monkeypatch.setattr("sb3_ramu.envs.rwrl.find_spec", lambda name: None)
    with pytest.raises(ValueError, match="pip install --no-deps dm_control"):
        gym.make(CARTPOLE)


def test_help_does_not_wait_for_torch():
    script = (
        "import sys; from sb3_ramu.cli import main; main([]); assert 'torch' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == 0
