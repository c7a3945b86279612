"""FmuEnv follows the state machines of FMI 2 and 3, and takes nothing on trust that real FMUs get wrong."""

import ctypes
import gc
import shutil
import sys

import numpy as np
import psutil
import pytest
from fmus import GAIN, LEVEL, PUSH, episode, fmu, plant
from toys import tiny_auto

from sb3_ramu import evaluate_safety, sweep
from sb3_ramu.export import export_c, export_onnx
from sb3_ramu.wrappers import CostWrapper

pytestmark = [
    pytest.mark.skipif(not shutil.which("cc"), reason="it needs a C compiler"),
    pytest.mark.filterwarnings("ignore::sb3_ramu.budget.BudgetWarning"),
]
both_versions = pytest.mark.parametrize("version", [2, 3])
on_linux = pytest.mark.skipif(
    sys.platform != "linux", reason="thread keys are watched only on Linux"
)
WITH_A_KEY = {
    "top": "#include <dlfcn.h>\n#include <pthread.h>\nstatic pthread_key_t key;",
    "begin": "x[0] = key",
}


def noting(path, word):
    return f'{{ FILE *file = fopen("{path}", "a"); fputs("{word} ", file); fclose(file); }}'


def test_each_env_hears_its_own_fmu_whichever_others_come_and_go():
    path = fmu(
        2, step='p->log2(p->context, "plant", 3, "logAll", "The gain is %g.", x[2]); return 3'
    )
    first, second, third = (plant(path, gain=gain) for gain in (1, 2, 3))
    for env in (first, second, third):
        env.reset()
    third.close()
    del third, env
    gc.collect()
    for gain, env in enumerate((first, second), 1):
        with pytest.raises(ValueError, match=rf"It said: The gain is {gain}\. Use"):
            env.step([1])


@both_versions
@pytest.mark.parametrize("reset", ["", "fresh(p)", "return 3"])
def test_each_episode_starts_as_a_new_instance_whatever_its_reset_does(version, reset):
    env = plant(fmu(version, step="x[0] += h * x[1]; if (x[0] >= 6) p->ended = 1", reset=reset))
    assert [len(episode(env, [1])) for _ in range(3)] == [6, 6, 6]


@on_linux
@both_versions
def test_the_thread_key_that_each_instance_leaves_is_taken_back(version):
    path = fmu(version, create="pthread_key_create(&key, 0)", **WITH_A_KEY)
    kept, keys = plant(path), set()
    for _ in range(20):
        passing = plant(path)
        keys |= {env.reset()[0].item() for env in (kept, passing)}
        passing.close()
    assert len(keys) <= 4


@on_linux
def test_a_library_that_stays_loaded_keeps_its_thread_key():
    pin = "char *found[4]; dladdr(&key, found); dlopen(found[0], RTLD_NOW)"
    create, step = (
        f"if (!key) {{ pthread_key_create(&key, 0); {pin}; }}",
        "x[0] = pthread_setspecific(key, p)",
    )
    path = fmu(2, create=create, step=step, **WITH_A_KEY)
    assert [episode(env, [1])[-1][0] for env in (plant(path), plant(path)) * 2] == [0, 0, 0, 0]


@on_linux
def test_a_runtime_that_another_env_uses_keeps_its_thread_key():
    runtime = """#include <pthread.h>
    static pthread_key_t key; static int has_key;
    void attach(void) { if (!has_key++) pthread_key_create(&key, 0); }
    int is_lost(void) { return pthread_setspecific(key, &key); }"""
    path = fmu(
        2,
        library=runtime,
        top="void attach(void); int is_lost(void);",
        create="attach()",
        step="x[0] = is_lost()",
    )
    first, second, third = (plant(path) for _ in range(3))
    first.reset()
    first.close()
    assert [episode(env, [1])[-1][0] for env in (second, third, second)] == [0, 0, 0]


@on_linux
def test_it_does_not_start_when_no_thread_key_is_left():
    env, libc, key, keys = plant(fmu(2)), ctypes.CDLL(None), ctypes.c_uint(), []
    env.reset()
    try:
        while not libc.pthread_key_create(ctypes.byref(key), None):
            keys.append(key.value)
        with pytest.raises(ValueError, match="too few thread keys"):
            env.reset()
    finally:
        for taken in keys:
            libc.pthread_key_delete(taken)
    assert len(episode(env, [1])) == 10


def test_a_once_per_process_fmu_gets_a_process_only_while_another_runs():
    code = {
        "top": "extern double level;",
        "begin": "level = 0",
        "step": 'puts("noise"); x[0] = level += h * x[1]',
    }
    path = fmu(
        2, abilities='canBeInstantiatedOnlyOncePerProcess="true"', library="double level;", **code
    )
    pushed, pulled, children = (
        plant(path),
        plant(path, reward=lambda v: v["gain"]),
        psutil.Process().children(),
    )
    assert [episode(env, [1])[-1][0] for env in (pushed, pulled, pushed)] == [10, 10, 10]
    assert psutil.Process().children() == children
    pushed.reset(), pulled.reset()
    assert [env.step([push])[:2] for env, push in ((pushed, 1), (pulled, -1), (pushed, 1))] == [
        (1, 0),
        (-1, 1),
        (2, -1),
    ]
    pushed.close(), pulled.close()
    assert psutil.Process().children() == children


@both_versions
def test_it_is_told_its_tolerance_and_when_the_episode_ends(version):
    env = plant(
        fmu(
            version,
            begin="x[0] = p->has_stop * p->stop + p->tolerance",
            experiment='tolerance="0.25"',
        )
    )
    assert env.reset()[0] == 10.25


def test_a_step_that_is_no_multiple_of_its_own_gets_a_warning():
    with pytest.warns(UserWarning, match="multiple"):
        plant(fmu(3, abilities='fixedInternalStepSize="1"'), step_size=0.25)


@both_versions
def test_time_is_what_it_reached_when_it_ends_within_a_step(version):
    env = plant(
        fmu(version, step="if (p->time >= 2) { p->ended = 1; h /= 4; }"), reward=lambda v: v["time"]
    )
    assert episode(env, [0])[-1][1:3] == (2.25, True)


@both_versions
@pytest.mark.parametrize(
    ("code", "calls"),
    [
        ({}, "end free " * 2),
        ({"step": "return 3"}, "free " * 2),
        ({"step": "return 4"}, ""),
        ({"begin": "return 4"}, ""),
    ],
)
def test_it_is_ended_as_its_state_allows(version, code, calls, tmp_path):
    (log := tmp_path / "calls").touch()
    env, n_failures = (
        plant(fmu(version, end=noting(log, "end"), free=noting(log, "free"), **code)),
        0,
    )
    for _ in range(2):
        try:
            episode(env, [1])
        except RuntimeError:
            n_failures += 1
    env.close()
    assert (log.read_text(), n_failures) == (calls, 2 * bool(code))


@pytest.mark.parametrize("cost", [50, {"spill": 50}])
def test_with_a_failure_cost_a_failed_step_ends_only_its_episode(cost):
    env = plant(
        fmu(2, step='x[0] += x[1]; if (x[0] > 2) { say(p, 3, "Overflow."); return 3; }'),
        failure_cost=cost,
    )
    *_, terminated, _, info = (steps := episode(env.as_factory()(), [1]))[-1]
    assert (len(steps), terminated, info["cost"], "Overflow" in info["failure"]) == (
        3,
        True,
        cost,
        True,
    )
    assert len(episode(env, [0])) == 10


@pytest.mark.parametrize(
    ("push", "changes", "message"),
    [
        (("push", "input", "Real", 0, 'min="0" max="1"'), {}, r"bound of 'push' is -1.*\[0, 1\]"),
        (("push", "input", "UInt8", 0, ""), {"actions": {"push": (-3, 3)}}, r"\[0, 255\]"),
        (PUSH, {"initial": lambda random: {"gain": -3.0}}, "`initial` gave is -3"),
    ],
)
def test_a_value_outside_a_variables_range_is_refused(push, changes, message):
    with pytest.raises(ValueError, match=message):
        plant(
            fmu(3, (LEVEL, push, ("gain", "parameter", "Real", 1, 'min="0.5"'))), **changes
        ).reset()


def test_a_whole_input_is_rounded_for_the_cost_and_in_exports(tmp_path):
    variables = (
        LEVEL,
        ("stage", "input", "Integer", 0, ""),
        GAIN,
        ("is_open", "parameter", "Boolean", 0, ""),
    )
    options = {
        "cost": lambda v: v["stage"],
        "initial": lambda random: {"is_open": random.choice([True])},
    }
    env = plant(fmu(2, variables), actions={"stage": (0, 3.2)}, **options)
    assert episode(env, [1.6])[0][4]["cost"] == 2
    model, received, step = tiny_auto(env), [], env.step
    env.step = lambda action: received.append(action[0]) or step(action)
    export_onnx(model, tmp_path / "pilot.onnx", opset_version=17)
    for file in (export_c(model, tmp_path / "pilot.c")[0], tmp_path / "pilot.onnx"):
        evaluate_safety(file, env, 1)
    assert set(received) == {2}


def test_a_keyword_wins_over_initial_even_at_its_default():
    env = plant(fmu(2), initial=lambda random: {"gain": 0.1}, cost=lambda v: v["gain"])
    found = sweep(tiny_auto(env), parameter="gain", values=[0.9, 1.0], n_eval_episodes=2).results
    np.testing.assert_allclose([result.costs.mean() for result in found.values()], [9, 10])
    assert sweep(tiny_auto(env), parameter="action_noise", values=[0], n_eval_episodes=1).results[
        0
    ].costs == pytest.approx(1)


def test_a_sweep_does_not_drop_the_wrappers_around_it():
    with pytest.raises(ValueError, match="trained inside CostWrapper"):
        sweep(
            tiny_auto(CostWrapper(plant(fmu(2)), lambda *_: 1.0)),
            parameter="gain",
            values=[0.9, 1.1],
        )
