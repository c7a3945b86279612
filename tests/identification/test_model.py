import jax
import numpy as np
import pytest

from sb3_ramu.common.networks.memory import Memory
from sb3_ramu.identification.fitting import Identification
from sb3_ramu.identification.history import History
from sb3_ramu.identification.records import Steps, joined
from sb3_ramu.identification.simulation import residuals, simulate
from sb3_ramu.identification.soap import Soap

HISTORY = History(Memory(n_observed=2, n_actions=1, marks_start=True))
N_EPISODES, N_STEPS, DEAD_TIME = 24, 40, 3


def episodes(dither=0.0, gain=0.3, bias=0.0):
    """A noisy lag behind a dead time, under proportional control. The readings are its level and its set point."""
    random = np.random.default_rng(0)
    readings = np.zeros((N_EPISODES, N_STEPS + 1, 2), np.float32)
    readings[..., 1] = random.uniform(-0.5, 0.5, (N_EPISODES, 1))
    noise, test_signal = random.standard_normal((2, N_EPISODES, N_STEPS))
    actions = np.zeros((N_EPISODES, N_STEPS, 1), np.float32)
    for step in range(N_STEPS):
        level, set_point = readings[:, step].T
        actions[:, step, 0] = gain * (set_point - level) + bias + dither * test_signal[:, step]
        arrived = actions[:, max(step - DEAD_TIME, 0), 0]
        readings[:, step + 1, 0] = 0.8 * level + 0.2 * arrived + 0.05 * noise[:, step]
    zeros = np.zeros_like(actions)
    states = HISTORY.along(readings, actions)
    return Steps(
        states,
        actions,
        zeros,
        np.diff(readings, axis=1),
        readings[:, 1:, :1],
        zeros,
        zeros,
        zeros + 1,
    )


def control(states, gain=0.3, bias=0.0):
    return gain * (states[:, 1:2] - states[:, :1]) + bias


@pytest.mark.slow
def test_replayed_residuals_predict_what_another_controller_does_with_the_same_noise():
    calm, dithered = episodes(), episodes(dither=0.1)
    identification = Identification(
        HISTORY, joined([calm, dithered]), np.ones(1), np.random.default_rng(0)
    )
    identification.add_twins(calm, dithered, np.tile(np.arange(N_EPISODES), (2, 1)))
    model = identification.fit(jax.tree_util.Partial(control), n_updates=400)
    assert model.units.is_driven.tolist() == [1, 0]

    def act(states, _):
        return (control(states, gain=0.6, bias=0.1),) * 2

    by_time = Steps(*(field.swapaxes(0, 1) for field in calm))
    imagined = simulate(
        model, act, calm.states[:, 0], by_time.context, residuals(model, by_time), None, 1.0
    )
    truth = episodes(gain=0.6, bias=0.1).states[..., 0]
    error = np.abs(imagined.states[..., 0].T - truth).mean()
    assert error < 0.2 * np.abs(calm.states[..., 0] - truth).mean()


def test_soap_fits_inputs_that_are_nearly_collinear():
    random = np.random.default_rng(0)
    inputs = np.float32(random.standard_normal((200, 1)) + 0.1 * random.standard_normal((200, 3)))
    truth = np.float32([[1], [-1], [0.5]])
    weights = [np.zeros((3, 1), np.float32)]
    optimizer = Soap(weights, period=10)
    for rate in np.linspace(0.05, 0, 600):
        weights = optimizer.step(weights, [inputs.T @ inputs @ (weights[0] - truth)], rate)
    assert weights[0] == pytest.approx(truth, abs=0.02)
