"""Margins of seeded random linear loops, against python-control's model of each."""

import control
import gymnasium as gym
import numpy as np
import pytest
from scipy.optimize import minimize

from sb3_ramu import margins

KINDS = ("dead time", "resonant", "unstable", "two actuators", "three actuators", "quantised")
FREQUENCIES = np.geomspace(1e-4, np.pi, 3000)
Z = control.tf([1, 0], [1], True)


class Plant(gym.Env):
    def __init__(self, system, quantum):
        self.system, self.quantum = system, quantum
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (system.noutputs,))
        self.action_space = gym.spaces.Box(-50, 50, (system.ninputs,))

    def _observe(self):
        readings = self.system.C @ self.state + self.np_random.normal(0, 0.01)
        if self.quantum:
            readings = np.round(readings / self.quantum) * self.quantum
        return np.float32(readings)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self.steps = np.zeros(self.system.nstates), 0
        self.load = self.np_random.uniform(-3, 3, self.system.ninputs)
        return self._observe(), {}

    def step(self, action):
        self.state = self.system.A @ self.state + self.system.B @ (action + self.load)
        self.steps += 1
        return self._observe(), 0.0, False, self.steps == 300, {}


class PIs:
    def __init__(self, kp, ki):
        self.kp, self.ki = kp, ki

    def reset(self):
        self.integral = 0.0

    def __call__(self, readings):
        self.integral = self.integral - self.ki * readings
        return self.integral - self.kp * readings


def lag(random, gain, most_delay):
    pole = np.exp(-1 / random.uniform(5, 30))
    return gain * (1 - pole) / (Z - pole) / Z ** int(random.integers(most_delay + 1))


def draw(kind, random):
    """A plant, and the gains of a PI for each of its loops."""
    if kind == "resonant":
        omega, zeta = random.uniform(0.2, 0.9), random.uniform(0.03, 0.2)
        plant = control.tf([omega**2], [1, 2 * zeta * omega, omega**2]).sample(1)
        return control.ss(plant), random.uniform(0.02, 0.4, 1), random.uniform(0.002, 0.03, 1)
    if kind == "unstable":
        plant = 0.1 / (Z - random.uniform(1.01, 1.08)) / Z ** int(random.integers(4))
        return control.ss(plant), random.uniform(1, 4, 1), random.uniform(0.01, 0.1, 1)
    size = {"two actuators": 2, "three actuators": 3}.get(kind, 1)
    gains = np.eye(size) + (1 - np.eye(size)) * random.uniform(-0.8, 0.8, (size, size))
    most_delay = 40 if kind == "dead time" else 6
    paths = control.append(*(control.ss(lag(random, gain, most_delay)) for gain in gains.ravel()))
    plant = np.repeat(np.eye(size), size, 1) * paths * np.tile(np.eye(size), (size, 1))
    return plant, random.uniform(0.3, 4, size), random.uniform(0.01, 0.3, size)


def is_stable(loop, factors=1.0, delays=0):
    factors, delays, _ = np.broadcast_arrays(factors, delays, np.ones(loop.ninputs))
    pairs = zip(factors, delays, strict=True)
    change = control.append(*(control.ss(float(gain) / Z ** int(late)) for gain, late in pairs))
    return np.abs(control.feedback(loop * change, np.eye(loop.ninputs)).poles()).max() < 1


def stable_loop(kind, seed):
    """With 10% of gain to spare, so that every margin is worth measuring."""
    random = np.random.default_rng([KINDS.index(kind), seed])
    while True:
        plant, kp, ki = draw(kind, random)
        laws = (control.ss(p + i * Z / (Z - 1)) for p, i in zip(kp, ki, strict=True))
        loop = control.append(*laws) * plant
        if all(is_stable(loop, factor) for factor in (0.9, 1, 1.1)):
            return plant, PIs(kp, ki), loop


def true_gain(loop, mask, end):
    factors = np.geomspace(1, end, 40)
    failing = next((one for one in factors if not is_stable(loop, one**mask)), None)
    if failing is None:
        return end
    return next(
        one
        for one in np.geomspace(failing / factors[1], failing, 10)
        if not is_stable(loop, one**mask)
    )


def true_disk(sensitivities):
    def scaled_norm(logs, matrix):
        scales = np.exp(np.append(logs, 0))
        return np.linalg.norm(matrix * scales[:, None] / scales, 2)

    size = sensitivities.shape[1]
    matrices = sensitivities - np.eye(size) / 2
    if size == 1:
        return 1 / np.abs(matrices).max()
    start = np.zeros(size - 1)
    return 1 / max(minimize(scaled_norm, start, (matrix,)).fun for matrix in matrices[1200::15])


def check(kind, seed):
    plant, controller, loop = stable_loop(kind, seed)
    quantum = 0.3 if kind == "quantised" else 0
    found = margins(controller, lambda: Plant(plant, quantum), n_episodes=2)
    size = loop.ninputs
    masks = [np.ones(size), *np.eye(size)[: size * (size > 1)]]
    for mask, tolerance in zip(
        masks, [found.nominal.together, *found.actuators.values()], strict=False
    ):
        least, most = np.clip(tolerance.gain, 0.1, 32)
        assert least == pytest.approx(max(true_gain(loop, mask, 1 / 32), 0.1), rel=0.1)
        assert most == pytest.approx(true_gain(loop, mask, 32), rel=0.1)
        delay = min(tolerance.delay, 60)
        slack = round(0.1 * delay) + bool(quantum)
        assert all(is_stable(loop, delays=late * mask) for late in range(int(delay - slack) + 1))
        later = range(int(delay + slack) + 2)
        assert delay == 60 or not all(is_stable(loop, delays=late * mask) for late in later)
    responses = np.moveaxis(loop(np.exp(1j * FREQUENCIES), squeeze=False), 2, 0)
    sensitivities = np.linalg.inv(np.eye(size) + responses)
    peak = np.linalg.norm(sensitivities, 2, axis=(1, 2)).max()
    assert found.peak_sensitivity == pytest.approx(peak, rel=0.1)
    assert found.disk.size == pytest.approx(true_disk(sensitivities), rel=0.1)
    if size == 1:
        data = control.frd(responses[:, 0, 0], FREQUENCIES, smooth=True)
        phases = control.stability_margins(data, returnall=True)[1]
        assert found.phase == pytest.approx(np.abs(phases).min(), rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_every_margin_is_within_a_tenth(kind):
    check(kind, seed=0)
