"""The exported C, compiled and run."""

import ctypes
import shutil
import subprocess

import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from toys import Dial, Keypad, Lag, Switch, dict_dial, play, tiny_auto, tiny_model

from sb3_ramu import sweep
from sb3_ramu.export import export_c, observation_status

pytestmark = [
    pytest.mark.skipif(
        not (shutil.which("cc") and shutil.which("c++")), reason="it needs a C and a C++ compiler"
    ),
    pytest.mark.filterwarnings("ignore::sb3_ramu.budget.BudgetWarning"),
]
STRICT = ["-Wall", "-Wextra", "-pedantic", "-Werror", "-O2"]


def compiled(model, folder):
    """A function from an episode's observations to its statuses and actions."""
    source, _ = export_c(model, folder / "pilot.c")
    subprocess.run(
        ["cc", "-std=c99", *STRICT, "-shared", "-fPIC", source, "-o", folder / "pilot.so", "-lm"],
        check=True,
    )
    library = ctypes.CDLL(str(folder / "pilot.so"))

    def run(observations):
        state, statuses = (ctypes.c_float * 1000)(*[np.nan] * 1000), []
        actions = np.zeros((len(observations), int(np.prod(model.action_space.shape))), np.float32)
        library.pilot_reset(state)
        for row, observation in enumerate(observations):
            parts = (
                [observation[key] for key in model.observation_space]
                if isinstance(observation, dict)
                else [observation]
            )
            numbers = np.concatenate([np.ravel(part) for part in parts], dtype=np.float32)
            statuses.append(library.pilot_step(state, numbers.ctypes, actions[row].ctypes))
        return statuses, actions

    return run


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "env", "settings"),
    [
        (tiny_model, Dial(dials=3), {"cost_budget": [6] * 3}),
        (tiny_auto, Lag(length=200), {"memory": True}),
        (tiny_model, dict_dial(), {"policy": "MultiInputPolicy", "memory": True}),
        (tiny_auto, Switch(), {"memory": True}),
        (tiny_model, Keypad(spaces.MultiDiscrete([9, 9, 2], start=[1, 0, 0]), 9), {}),
        (
            tiny_model,
            Keypad(spaces.Box(0, 50, (), np.int64), 50),
            {"policy_kwargs": {"net_arch": [9], "activation_fn": th.nn.GELU}},
        ),
    ],
)
def test_it_matches_predict_over_a_whole_episode(build, env, settings, tmp_path):
    model = build(env, gradient_steps=5, **settings).learn(200)
    observations, expected = play(model, env)
    statuses, actions = compiled(model, tmp_path)(observations)
    np.testing.assert_allclose(actions, expected.reshape(actions.shape), atol=2e-5, rtol=0)
    assert set(statuses) == {0}


def test_a_bad_observation_is_reported_and_the_action_stays_in_bounds(tmp_path):
    model = tiny_model(Lag(), memory=True).learn(200)
    observations = np.float32([[0.1], [np.nan], [0.1], [np.inf], [50], [-3e38], [0.1]])
    statuses, actions = compiled(model, tmp_path)(observations)
    assert (
        statuses
        == [observation_status(model, observation) for observation in observations]
        == [0, 1, 0, 1, 2, 2, 0]
    )
    assert (np.abs(actions) <= 1).all()


def test_two_controllers_link_into_one_cpp_program_whatever_their_names_hold(tmp_path):
    env = Dial()
    env.observation_names = ["*/ int oops; /*", "ends in ??/\n#error °C \\"]
    for name in ("2nd pilot", "copilot"):
        export_c(tiny_model(env, cost_budget={"a */": 6}, uncertainty=None), tmp_path / f"{name}.c")
    assert '"a * /" is 6 per episode' in (tmp_path / "copilot.h").read_text("utf-8")
    (tmp_path / "main.cpp").write_text(
        '#include "2nd pilot.h"\n#include "copilot.c"\nint main() { float x[2] = {0, 0}, u[1]; copilot_state a;\n'
        "policy_2nd_pilot_state b; copilot_reset(&a); policy_2nd_pilot_reset(&b);\n"
        "return copilot_step(&a, x, u) + policy_2nd_pilot_step(&b, x, u); }\n"
    )
    for command in (
        ["cc", "-std=c99", *STRICT, "-c", "2nd pilot.c"],
        ["c++", *STRICT, "main.cpp", "2nd pilot.o"],
        ["./a.out"],
    ):
        assert subprocess.run(command, cwd=tmp_path).returncode == 0


def test_the_verdict_can_be_on_the_file_that_ships(command):
    model = tiny_auto(
        "Dial-v0", uncertainty={"price": (0.5, 1.5)}, memory=True, gradient_steps=2
    ).learn(300)
    model.save("model")
    command("export", "model.zip", "--format", "c")
    ours, shipped = (sweep(one, n_eval_episodes=3) for one in (model, "model.c"))
    np.testing.assert_allclose(shipped.results[1.5].costs, ours.results[1.5].costs, rtol=1e-5)
    assert "price from 0.5 to 1.5" in command("evaluate", "model.c", "--episodes", 2)
