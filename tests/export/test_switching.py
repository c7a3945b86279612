"""Integral action, the rate limit and tracking in exported files, and the switched system."""

import shutil
import warnings
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from toys import PI, Edit, Loop, play, tiny_auto

from sb3_ramu import sweep
from sb3_ramu.export import export_c, export_onnx, observation_status, with_fallback
from sb3_ramu.plant.exported import opened

pytestmark = [
    pytest.mark.skipif(not shutil.which("cc"), reason="it needs a C compiler"),
    pytest.mark.filterwarnings("ignore::sb3_ramu.budget.BudgetWarning"),
]
ANY = {0: (-10, 10)}


def trained(**settings):
    return tiny_auto(Loop, gradient_steps=2, **settings).learn(600)


def run(controller, env):
    controller.reset()
    observation, actions, falls_back = env.reset(seed=0)[0], [], []
    for _ in range(env.unwrapped.length):
        actions.append(np.ravel(controller(observation)))
        falls_back.append(getattr(controller, "is_falling_back", None))
        observation = env.step(actions[-1])[0]
    return np.ravel(actions), falls_back


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["integrate", "overrides", "rate"])
def test_c_and_onnx_act_as_the_model_does(kind, tmp_path):
    model = trained(action_rate=0.01, integrate=[0] * (kind != "rate"))
    if kind == "overrides":
        model.policy.structure = replace(model.policy.structure, overrides=True)
        model.actor.function.mlp.transform_outputs(model.actor.weights.detach(), 1.0, -0.98)
    actions, _ = run(
        with_fallback(export_c(model, tmp_path / "pilot.c", ANY)[0], PI()), Loop(noise=0.05)
    )
    np.testing.assert_allclose(actions, play(model, Loop(noise=0.05))[1].ravel(), atol=4e-5, rtol=0)
    assert np.abs(np.diff(actions)).max() <= 0.04
    if kind == "rate":  # the other two have its limit too
        return
    export_onnx(model, tmp_path / "pilot.onnx")
    found = [
        sweep(one, Loop, "noise", [0.05], n_eval_episodes=2).results[0.05]
        for one in (model, tmp_path / "pilot.onnx")
    ]
    np.testing.assert_allclose(found[0].rewards, found[1].rewards, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"memory": True}, {"integrate": [0]}])
def test_taking_over_makes_no_bump(settings, tmp_path):
    path = export_c(trained(**settings), tmp_path / "pilot.c", ANY)[0]
    actions, falls_back = run(
        with_fallback(path, PI(2, 0.2), take_over_at=90), Loop(load=-1, length=100)
    )
    assert falls_back == [True] * 90 + [False] * 10
    assert actions[89] > 1.2 and abs(actions[90] - actions[89]) < 0.04


def test_a_dead_sensor_hands_over_to_the_fallback_and_back(tmp_path):
    model, ranges = trained(integrate=[0]), {"error": (-1, 1)}
    switched = with_fallback(export_c(model, tmp_path / "pilot.c", ranges)[0], PI(), resume_after=3)
    env = Edit(Loop(), lambda _, count: {"observation": np.float32([1.5])} if count == 20 else None)
    assert np.flatnonzero(run(switched, env)[1]).tolist() == [20, 21, 22, 23]
    assert [observation_status(model, [x], ranges) for x in (0.9, 1.5)] == [0, 2]
    assert sweep(switched, Loop, "gain", [1.0], cost_budget=30).all_safe


def test_a_sweep_gives_the_plausible_inputs():
    model = trained(integrate=[0])
    found = sweep(model, Loop, "gain", [1.0], n_eval_episodes=20)
    (low,), (high,) = found.observed
    assert [
        observation_status(model, [high + share * (high - low)], found) for share in (0.4, 0.6)
    ] == [0, 2]
    with pytest.raises(ValueError, match=r"\(low, high\)"):
        observation_status(model, [0], {0: (1, -1)})


@pytest.mark.parametrize("glitch", [-9999, np.nan])
def test_a_rejected_reading_leaves_no_trace(glitch, tmp_path):
    pilot = opened(export_c(trained(integrate=[0]), tmp_path / "pilot.c", {0: (-1, 1)})[0])

    def last_action(readings):
        state = None
        for step, reading in enumerate(readings):
            with suppress(ValueError), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                action, state = pilot.predict(np.float32([[reading]]), state, np.array([step == 0]))
        return action.item()

    assert (
        last_action([0.1, 0.2, glitch, 0.3])
        == last_action([0.1, 0.2, 0.3])
        != last_action([0.1, 0.2, 0.9, 0.3])
    )


def test_a_switch_makes_no_bump_either_way_and_the_fallback_gets_its_way(tmp_path):
    path = export_c(trained(integrate=[0]), tmp_path / "pilot.c", {0: (-1, 1)}, {0: None})[0]
    switched = with_fallback(path, lambda _: 1.5, resume_after=100)
    actions = np.ravel(
        [switched(np.float32([reading])) for reading in [0] * 10 + [-9999] + [0] * 110]
    )
    assert actions[10] == actions[9] < 1
    assert np.abs(np.diff(actions)).max() <= 0.051 * (1.5 - actions[9])
    assert actions[110] == pytest.approx(1.5, abs=0.02)
    assert actions[111] == actions[110]
    assert not switched.is_falling_back


def test_a_fallback_that_gives_no_number_holds_the_last_action(tmp_path):
    switched = with_fallback(export_c(trained(), tmp_path / "pilot.c", ANY)[0], PI())
    actions = np.ravel([switched(np.float32([reading])) for reading in (0.1, np.nan, np.nan)])
    assert actions.tolist() == [actions[0]] * 3


def test_a_frozen_reading_hands_over_to_the_fallback_until_it_moves(tmp_path):
    model = tiny_auto(partial(Loop, noise=0.01), gradient_steps=2).learn(600)
    frozen = {"observation": np.float32([0.05])}

    def falling_back(**options):
        path = export_c(model, tmp_path / "pilot.c", ANY, **options)[0]
        env = Edit(Loop(noise=0.01), lambda _, count: frozen if 10 <= count < 35 else None)
        return np.flatnonzero(run(with_fallback(path, PI(), resume_after=0), env)[1]).tolist()

    assert falling_back() == list(range(30, 35))
    assert "changing within 20 steps" in (tmp_path / "pilot.h").read_text()
    assert falling_back(frozen_after={"error": None}) == []
