import os

import control
import gymnasium as gym
import numpy as np
import pytest
from toys import PI, Edit, Loop, Switch

from sb3_ramu import margins

LONG = {"length": 400}


def closed_loop(pi, gain=1.0, delay=1):
    z = control.tf([1, 0], [1], True)
    return control.feedback(gain * (pi.kp + pi.ki * z / (z - 1)) * 0.1 / (z - 0.9) / z**delay)


def is_stable(*arguments):
    return np.abs(closed_loop(*arguments).poles()).max() < 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pi", "delay", "noise"), [(PI(2, 0.2), 1, 0), (PI(1, 0.15), 4, 0), (PI(2, 0.2), 2, 0.02)]
)
def test_they_agree_with_python_control(pi, delay, noise):
    found = margins(pi, Loop, env_kwargs=LONG | {"delay": delay, "noise": noise}, n_episodes=1)
    most_gain = next(gain for gain in np.arange(1, 20, 0.02) if not is_stable(pi, gain, delay))
    most_delay = next(more for more in range(50) if not is_stable(pi, 1, delay + more + 1))
    assert found.gain == (0, pytest.approx(most_gain, rel=0.06))
    assert (found.delay, found.limit_cycle) == (most_delay, None)


@pytest.mark.parametrize("pi", [PI(1, 0.3), PI(0.5, 0.05), PI(2, 0)])
def test_the_step_response_is_that_of_python_control_whatever_the_noise_and_load(pi):
    settings = {"length": 200, "noise": 0.02, "load": 0.5}
    found = margins(pi, Loop, errors=["error"], env_kwargs=settings)
    loop = control.minreal(closed_loop(pi), verbose=False)
    expected = control.step_info(loop, np.arange(400), SettlingTimeThreshold=0.05)
    offset, overshoot, settling = found.errors["error (m)"]
    assert offset == pytest.approx(1 - expected["SteadyStateValue"], abs=1e-3)
    assert overshoot == pytest.approx(
        expected["Overshoot"] / 100 * expected["SteadyStateValue"], abs=0.01
    )
    assert settling == pytest.approx(expected["SettlingTime"], abs=2)
    assert f"{settling / 2:g} s" in str(found)


def test_a_load_on_the_actuator_is_taken_back():
    (curves,) = margins(PI(1, 0.3), Loop, env_kwargs={"length": 200}).nominal.load_steps.values()
    assert curves.commands[-1] == pytest.approx(-1, abs=0.01) and curves.readings.min() < -0.2


def test_a_set_point_that_is_a_reading_steps_with_its_error():
    class WithSetPoint(Loop):
        observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float32)
        observation_names = ("error", "set point")

        def _observe(self):
            set_point = 0.2 * (self.steps // 70 % 2)
            return np.float32([set_point - self.level, set_point])

    found = margins(lambda seen: seen.sum(), WithSetPoint, errors=[0], env_kwargs={"length": 200})
    assert (
        next(iter(found.errors.values())).offset < 0.01
    )  # it would be a half with no feed-forward


def test_a_loop_that_runs_away_on_its_bound_has_no_margin():
    found = margins(PI(-2, -0.1), Loop, env_kwargs=LONG)
    assert found.gain == (1, 1) and found.delay == 0 and "none:" in str(found)


def test_a_search_that_finds_no_limit_says_over():
    assert "over 8.33 min" in str(margins(PI(0.5, 0), Loop, env_kwargs=LONG))


def test_the_worst_plant_sets_the_margin():
    found = margins(
        PI(2, 0.2), Loop, uncertainty={"gain": (0.5, 2.0)}, env_kwargs=LONG, n_episodes=1
    )
    assert found.worst.plant == {"gain": 2.0}
    assert found.gain[1] == pytest.approx(found.nominal.gain[1] / 2, rel=0.06)


def test_a_relay_has_a_limit_cycle():
    found = margins(lambda error: 2 * np.sign(error), Loop, env_kwargs=LONG)
    assert found.gain == (1, 1) and found.limit_cycle.amplitude > 0.5 and found.total_variation > 50


def test_discrete_actions_have_no_gain():
    found = margins(lambda _: 2, lambda: Switch(length=50))
    assert np.isnan(found.gain).all() and found.delay is None and found.total_variation == 0


def test_what_cannot_be_measured_is_refused():
    with pytest.raises(ValueError, match="too short"):
        margins(PI(), Loop, env_kwargs={"length": 5})
    with pytest.raises(ValueError, match="same seed"):
        margins(
            PI(),
            lambda: Edit(Loop(), lambda *_: {"observation": np.float32([os.urandom(1)[0] / 255])}),
        )
