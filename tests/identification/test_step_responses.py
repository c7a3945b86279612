"""What a fit finds of plants whose responses are known."""

import numpy as np
import pandas as pd
import pytest
from gymnasium.spaces import Box
from scipy.signal import lfilter

from sb3_ramu import fit_plant
from sb3_ramu.fitting import FittedPlant

pytestmark = pytest.mark.filterwarnings("ignore:No verdict")
N_ROWS = 4000


def lag(actions, time_constant, dead_time=0):
    pole = np.exp(-1 / time_constant)
    return lfilter([0] * (1 + dead_time) + [1 - pole], [1, -pole], actions)


def held(random, steps):
    return random.uniform(-1, 1, N_ROWS // steps + 1).repeat(steps)[:N_ROWS]


def fitted(readings, actions, space=None, length=200):
    return fit_plant(
        pd.DataFrame(readings | actions),
        space or Box(-np.inf, np.inf, (len(readings),)),
        Box(-5, 5, (len(actions),)),
        columns={"observations": list(readings), "actions": list(actions)},
        reward_function=lambda before, action, after: after[0],
        cost_function=lambda before, action, after: after[0] > 0,
        episode_length=length,
    )


def check(plant, truth, actuator=0, reading=0, steps=40):
    """The response after so many steps is near the truth, and its band holds that."""
    quality = plant.quality
    unit = quality.units[actuator, reading]
    responses = quality.responses
    best, low, high = (
        unit * curves[actuator, steps - 1, reading]
        for curves in (responses.best, responses.low, responses.high)
    )
    assert best == pytest.approx(truth, rel=0.15)
    assert low - 0.02 * abs(truth) <= truth <= high + 0.02 * abs(truth)
    assert not quality.doubts


def closed_loop(pole, set_points, random, kp=3.0, ki=0.1):
    """A PI on a plant with a step of dead time, under a load that drifts."""
    level = load = integral = last = 0.0
    errors, actions = [], []
    for set_point in set_points:
        errors.append(set_point - level - random.normal(0, 0.003))
        integral += ki * errors[-1]
        actions.append(kp * errors[-1] + integral)
        load += random.normal(0, 0.003) - 0.01 * load
        level = pole * level + 0.1 * (last + load)
        last = actions[-1]
    return np.array(errors), np.array(actions)


@pytest.mark.parametrize("kind", ["held steps", "on and off", "multisine"])
def test_any_usual_test_signal_fixes_a_response(kind):
    random = np.random.default_rng(0)
    times = np.arange(N_ROWS)
    actions = {
        "held steps": held(random, 30),
        "on and off": 5 * np.sign(held(random, 10)),
        "multisine": sum(np.sin(times / period + period) for period in (2, 5, 11, 23, 47)) / 2,
    }[kind]
    plant = fitted({"T": 2 * lag(actions, 20) + random.normal(0, 0.03, N_ROWS)}, {"Q": actions})
    check(plant, 2 * (1 - np.exp(-2)))


def test_a_long_dead_time_is_found_and_printed(tmp_path):
    random = np.random.default_rng(0)
    actions = held(random, 40)
    readings = lag(actions, 30, dead_time=45) + random.normal(0, 0.005, N_ROWS)
    plant = fitted({"level (m)": readings}, {"valve (%)": actions})
    check(plant, 1 - np.exp(-2), steps=105)
    assert "valve (%)     level (m)" in str(plant) and "45 step(s)" in str(plant)
    plant.quality.plot(tmp_path / "fit.png")
    assert (tmp_path / "fit.png").stat().st_size > 10_000


def test_a_coarse_sensor_is_no_set_point_and_keeps_its_gain():
    actions = held(np.random.default_rng(0), 25)
    plant = fitted({"T": np.round(8 * lag(actions, 60))}, {"Q": actions})
    check(plant, 8 * (1 - np.exp(-1)), steps=60)
    assert plant.quality.errors[-1] <= plant.quality.errors_of_least_squares[-1]


def test_each_of_two_actuators_gets_its_own_response_unless_they_move_as_one():
    random = np.random.default_rng(0)
    first, second = held(random, 20), held(random, 27)

    def log(first, second):
        noise = random.normal(0, 0.01, N_ROWS)
        return {"y": lag(first, 10, 2) - 0.5 * lag(second, 5, 20) + noise}, {
            "a": first,
            "b": second,
        }

    plant = fitted(*log(first, second))
    check(plant, 1 - np.exp(-3.8))
    check(plant, -0.5 * (1 - np.exp(-4)), actuator=1)
    doubts = fitted(*log(first, 0 * second)).quality.doubts
    assert len(doubts) == 1 and "how b moves" in doubts[0] and "add 0.2 (2% of" in doubts[0]
    assert len(fitted(*log(first, first)).quality.doubts) == 2


@pytest.mark.parametrize("pole", [0.9, 1.04])
def test_changes_of_set_point_fix_a_closed_loop_even_if_the_plant_is_unstable(pole):
    random = np.random.default_rng(0)
    set_points = 0.5 * held(random, 70)
    errors, actions = closed_loop(pole, set_points, random)
    plant = fitted({"error": errors, "set point": set_points}, {"valve": actions})
    check(plant, -0.1 * (pole**9 - 1) / (pole - 1), steps=10)
    assert plant.quality.other_readings == {"set point": "repeats the log"}


def test_a_loop_that_only_meets_noise_names_the_test_to_run():
    errors, actions = closed_loop(0.9, np.zeros(N_ROWS), np.random.default_rng(0))
    (doubt,) = fitted({"error": errors}, {"valve": actions}).quality.doubts
    assert "how valve moves error" in doubt and "hold each for" in doubt


def test_two_actuators_that_part_as_they_never_did_are_outside_the_log():
    random = np.random.default_rng(0)
    common = held(random, 50)
    actions = {name: common + 0.05 * held(random, 3) for name in "ab"}
    plant = fitted({"y": lag(actions["a"] - actions["b"], 200) + lag(common, 5)}, actions)

    def leaves(action):
        plant.reset(seed=0)
        return [plant.step(np.float32(action))[4]["outside_log"] for _ in range(40)][-1]

    assert leaves([0.4, -0.4]) and not leaves([0.1, 0.1])


def test_readings_stay_in_their_space():
    actions = held(np.random.default_rng(0), 20)
    space = Box(-1, 1, (1,))
    plant = fitted({"y": lag(actions, 10)}, {"u": actions}, space)
    plant.reset(seed=0)
    assert all(plant.step(np.float32([-5]))[0] in space for _ in range(30))


def test_a_curved_fit_counts_a_straight_plant_among_the_plausible_ones():
    random = np.random.default_rng(0)
    valve = held(random, 5)
    level = lag(valve + valve**2, 5) + random.normal(0, 0.01, N_ROWS)
    fit = fitted({"level": level}, {"valve": valve}).fit

    def bend(member):
        env = FittedPlant(fit, member)
        ends = []
        for action in (-0.5, 0.0, 0.5):
            env.reset(seed=0)
            ends.append([env.step(np.float32([action]))[0][0] for _ in range(30)][-1])
        return ends[0] - 2 * ends[1] + ends[2]

    assert 0.25 < bend(0) < 0.75  # it is truly 0.5
    assert bend(len(fit.members.taps) - 1) == pytest.approx(0, abs=1e-3)
