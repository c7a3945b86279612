import numpy as np
import pytest
import torch as th
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

from sb3_ramu.common.networks.optimization import adam, initial_adam_state
from sb3_ramu.update import tempered_weights


@given(st.integers(0, 1000), st.floats(-4, 4), st.floats(0, 3), st.sampled_from([1e-3, 0.1, 0.5]))
def test_temperature_minimises_the_dual(seed, log_scale, unevenness, bound):
    random = np.random.default_rng(seed)
    values = (
        10**log_scale * random.normal(size=(20, 64)) * np.exp(unevenness * random.normal(size=64))
    )
    weights, temperature = tempered_weights(
        th.tensor(values, dtype=th.float32)[None], th.tensor([bound])
    )

    def dual(log_temperature):
        scale = np.exp(log_temperature)
        return scale * (
            bound + (logsumexp((values - values.max(0)) / scale, axis=0) - np.log(20)).mean()
        )

    best = minimize_scalar(dual, bounds=(-30, 30), method="bounded", options={"xatol": 1e-8}).x
    assert temperature.item() == pytest.approx(np.exp(best), rel=5e-3)
    assert th.xlogy(weights, 20 * weights).sum(1).mean() == pytest.approx(bound, rel=5e-3)


def test_ties_give_uniform_weights_over_the_best_actions():
    values = th.zeros(2, 10, 64)
    values[1, 0, 0] = -1  # too few differences to reach the bound at any temperature
    weights, _ = tempered_weights(values, th.tensor([0.1, 0.1]))
    th.testing.assert_close(weights[0], th.full((10, 64), 0.1))
    th.testing.assert_close(weights[1, :, 0], th.tensor([0.0] + [1 / 9] * 9))


def test_adam_matches_torch():
    generator = th.Generator().manual_seed(0)
    parameter = th.nn.Parameter(th.zeros(5))
    optimizer = th.optim.Adam([parameter], lr=0.01)
    state = {"x": th.zeros(5)} | initial_adam_state("x", th.zeros(5))
    for _ in range(30):
        parameter.grad = th.randn(5, generator=generator) * th.logspace(-9, 3, 5)
        optimizer.step()
        state |= adam(state, "x", parameter.grad, 0.01)
    th.testing.assert_close(state["x"], parameter.detach())
