"""An export goes from the plant's own readings to its own actions, or says that it does not."""

import re
import shutil
import subprocess

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
import torch as th
from gymnasium import spaces, wrappers
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize
from toys import Dial, Keypad, Loop, tiny_auto, tiny_model

from sb3_ramu import RAMUSafe, evaluate_safety, sweep
from sb3_ramu.envs import SpacesOnly
from sb3_ramu.export import export_c, export_onnx, observation_status
from sb3_ramu.plant.exported import opened

pytestmark = [
    pytest.mark.skipif(not shutil.which("cc"), reason="it needs a C compiler"),
    pytest.mark.filterwarnings("ignore::sb3_ramu.budget.BudgetWarning"),
]


class Room(gym.Env):
    """Two temperatures in kelvin, and a heater in watts."""

    observation_space, action_space = spaces.Box(250, 350, (2,)), spaces.Box(0, 2000, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self.steps = self.np_random.uniform(288, 296, 2), 0
        return np.float32(self.state), {}

    def step(self, action):
        self.state, self.steps = (
            self.state + action[0] / 2000 - (0.05, 0.1) * (self.state - 283),
            self.steps + 1,
        )
        return (
            np.float32(self.state),
            float(action[0]),
            False,
            self.steps == 10,
            {"cost": float(self.state[0] - 280)},
        )


ONE = np.float32(1)
WRAPPED = {
    "rescaled": lambda: wrappers.RescaleAction(
        wrappers.RescaleObservation(Room(), -ONE, ONE), -ONE, ONE
    ),
    "stacked": lambda: wrappers.NormalizeObservation(
        wrappers.FlattenObservation(wrappers.FrameStackObservation(Room(), 3))
    ),
    "padded": lambda: wrappers.FrameStackObservation(
        wrappers.RescaleObservation(Room(), -ONE, ONE), 2, padding_type="zero"
    ),
    "vec": lambda: VecFrameStack(DummyVecEnv([Room]), 2),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", WRAPPED)
def test_gymnasiums_wrappers_go_inside_the_file(kind, tmp_path):
    env = WRAPPED[kind]()
    tiny_auto(env, memory=kind != "padded", gradient_steps=5, cost_budget=999).learn(200).save(
        tmp_path / "model"
    )
    model = RAMUSafe.load(tmp_path / "model")
    export_onnx(model, tmp_path / "pilot.onnx", opset_version=17)
    expected = evaluate_safety(model, env, 3, seed=0).rewards
    assert np.ptp(expected) > 1
    for file in (
        export_c(model, tmp_path / "pilot.c", dict.fromkeys((0, 1), (0, 999)))[0],
        tmp_path / "pilot.onnx",
    ):
        np.testing.assert_allclose(
            evaluate_safety(file, env, 3, seed=0).rewards, expected, rtol=1e-4
        )
        with pytest.warns(UserWarning, match="plant's own signals"):
            unwrapped = evaluate_safety(file, Room(), 3, seed=0).rewards
        n_seeded = 1 if kind == "vec" else 3  # a VecEnv starts its later episodes by itself
        np.testing.assert_allclose(unwrapped[:n_seeded], expected[:n_seeded], rtol=1e-5)
    assert [observation_status(model, reading) for reading in ([291, 291], [9999, 291])] == [0, 2]


def test_any_other_wrapper_is_named_and_a_sweep_without_it_is_refused(tmp_path):
    model = tiny_model(wrappers.TransformObservation(Dial(), np.square, None)).learn(20)
    for export, name in ((export_c, "pilot.c"), (export_onnx, "pilot.onnx")):
        with pytest.warns(UserWarning, match="trained inside TransformObservation"):
            export(model, tmp_path / name, **{"opset_version": 17} if export is export_onnx else {})
        with pytest.raises(ValueError, match="trained inside TransformObservation"):
            sweep(tmp_path / name, Dial, "price", [1])
    header = (tmp_path / "pilot.h").read_text()
    assert "TransformObservation" in header
    assert "are raw" not in header


def test_the_source_refuses_the_header_of_another_export(tmp_path):
    header = export_c(tiny_model(), tmp_path / "pilot.c")[1].read_text()
    export_c(tiny_model(memory=True), tmp_path / "pilot.c")[1].write_text(header)
    assert (
        "from another export"
        in subprocess.run(
            ["cc", "-c", "pilot.c"], cwd=tmp_path, capture_output=True, text=True
        ).stderr
    )


def test_it_keeps_within_the_least_that_c99_promises(tmp_path):
    name, space = "a_controller_with_a_very_long_name", spaces.Box(-3e38, 3e38, (100,))
    source, _ = export_c(tiny_model(SpacesOnly(space, spaces.Discrete(2))), tmp_path / f"{name}.c")
    assert max(map(len, source.read_text().splitlines())) < 4096
    (tmp_path / "main.c").write_text(
        f'#include "{name}.h"\nint main(void) {{ {name}_state s; {name}_reset(&s); return 0; }}'
    )
    subprocess.run(["cc", "-std=c99", "main.c", source, "-lm"], cwd=tmp_path, check=True)
    defined = set(re.findall(r"(?m)^(?:int|void) (\w+)\(", source.read_text()))
    assert len({one[:31] for one in defined}) == len(defined) == 6


@pytest.mark.skipif(not shutil.which("avr-gcc"), reason="it needs avr-gcc")
@pytest.mark.parametrize("activation", [None, th.nn.GELU, th.nn.Mish, th.nn.SELU])
def test_it_links_for_an_avr(activation, tmp_path):
    networks = {"net_arch": [64, 64], "activation_fn": activation}
    export_c(
        tiny_model(Keypad(spaces.Box(0, 9, (1,), np.int64)), policy_kwargs=networks),
        tmp_path / "pilot.c",
    )
    (tmp_path / "main.c").write_text(
        '#include "pilot.h"\npilot_state s; float x[2]; int main(void) { return pilot_step(&s, x, x); }'
    )
    built = subprocess.run(
        ["avr-gcc", "-mmcu=atmega644", "-Os", "-Wall", "-Werror", "main.c", "pilot.c", "-lm"],
        cwd=tmp_path,
    )
    assert built.returncode == 0


@pytest.mark.slow
def test_an_onnx_memory_goes_on_after_a_bad_reading_as_if_the_last_had_been_repeated(tmp_path):
    export_onnx(model := tiny_model(memory=True).learn(60), tmp_path / "pilot.onnx")
    runtime = onnxruntime.InferenceSession(tmp_path / "pilot.onnx")

    def last_action(readings):
        state = np.zeros((1, model.policy.memory.state_size), np.float32)
        for reading in readings:
            action, state = runtime.run(
                None, {"observation": np.float32([[reading, 0]]), "state": state}
            )
        return action

    assert last_action([0.5, np.nan, np.inf, 0.1]) == last_action([0.5, 0.5, 0.5, 0.1])


def test_the_command_in_the_header_runs(command, tmp_path):
    header = export_c(
        tiny_auto(Dial, uncertainty={"price": [1, 2]}).learn(20), tmp_path / "pilot.c"
    )[1].read_text()
    assert "price at 1, 2" in command(
        *re.search(r"run: sb3-ramu (.*)", header)[1].split(), "--episodes", 2
    )


def test_the_files_clip_as_vec_normalize_did(tmp_path):
    env = VecNormalize(DummyVecEnv([Room]), clip_obs=1, norm_reward=False)
    model = tiny_auto(env, gradient_steps=5, cost_budget=999).learn(200)
    raw = np.float32(env.obs_rms.mean + np.sqrt(env.obs_rms.var) * np.array([[-3], [0.5], [3]]))
    expected, _ = model.predict(env.normalize_obs(raw), deterministic=True)
    model.save(tmp_path / "model")
    loaded = RAMUSafe.load(tmp_path / "model")
    export_onnx(loaded, tmp_path / "pilot.onnx", opset_version=17)
    for file in (
        export_c(loaded, tmp_path / "pilot.c", dict.fromkeys((0, 1), (0, 999)))[0],
        tmp_path / "pilot.onnx",
    ):
        actions, _ = opened(file).predict(raw, None, np.ones(3, bool))
        np.testing.assert_allclose(actions, expected, rtol=1e-4)


def test_the_plants_of_a_range_share_one_normalizer(tmp_path):
    def make(gain=1.0):
        return wrappers.NormalizeObservation(Loop(gain=gain))

    model = tiny_auto(make, uncertainty={"gain": (0.8, 1.2)}, gradient_steps=1)
    model.learn(600)
    statistics = model.env.get_attr("obs_rms")[0]
    raw = np.float32([[-0.1], [0.2]])
    expected, _ = model.predict(
        (raw - statistics.mean) / np.sqrt(statistics.var), deterministic=True
    )
    actions, _ = opened(export_c(model, tmp_path / "pilot.c")[0]).predict(
        raw, None, np.ones(2, bool)
    )
    assert statistics.count > 600
    np.testing.assert_allclose(actions, expected, atol=1e-5)
