"""The six axioms of a distortion risk measure, and the paper's Theorem 1 on a tabular problem."""

import numpy as np
import pytest
import torch as th
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.optimize import linprog

from sb3_ramu.risk import CVaR, DualPower, Expectation, Power, Wang, make_risk_measure
from sb3_ramu.targets import Batch, RAMUTarget

MEASURES = st.one_of(
    st.just(Expectation()),
    st.builds(Wang, st.floats(0, 3)),
    st.builds(CVaR, st.floats(0.01, 1)),
    st.builds(Power, st.floats(0.05, 1)),
    st.builds(DualPower, st.floats(1, 10)),
    st.just(make_risk_measure(lambda u: np.sin(np.pi * u / 2))),
)
PAIRS = st.integers(1, 8).flatmap(lambda n: arrays(float, (2, n), elements=st.floats(-100, 100)))
SLACK = 1e-8


def risk(measure, costs):
    return measure.of_costs(th.tensor(np.array(costs))).item()


@given(MEASURES, PAIRS)
def test_monotonicity(measure, pair):
    assert risk(measure, pair.min(0)) <= risk(measure, pair.max(0)) + SLACK


@given(MEASURES, PAIRS, st.floats(-100, 100))
def test_translation_invariance(measure, pair, shift):
    assert risk(measure, pair[0] + shift) == pytest.approx(
        risk(measure, pair[0]) + shift, abs=SLACK
    )


@given(MEASURES, PAIRS, st.floats(0, 100))
def test_positive_homogeneity(measure, pair, factor):
    assert risk(measure, factor * pair[0]) == pytest.approx(
        factor * risk(measure, pair[0]), abs=SLACK
    )


@given(MEASURES, PAIRS)
def test_subadditivity(measure, pair):
    assert risk(measure, pair.sum(0)) <= risk(measure, pair[0]) + risk(measure, pair[1]) + SLACK


@given(MEASURES, PAIRS)
def test_comonotonic_additivity(measure, pair):
    first, second = np.sort(pair, axis=1)
    assert risk(measure, first + second) == pytest.approx(
        risk(measure, first) + risk(measure, second), abs=SLACK
    )


@given(MEASURES, PAIRS, st.randoms(use_true_random=False))
def test_law_invariance(measure, pair, random):
    same_law = [*pair[0], *pair[0]]
    random.shuffle(same_law)
    assert risk(measure, same_law) == pytest.approx(risk(measure, pair[0]), abs=SLACK)


@pytest.mark.parametrize(
    ("spec", "weights"),
    [
        ("expectation", [0.25] * 4),
        ("CVaR:0.4", [0.625, 0.375, 0, 0]),
        ("power:0.5", np.diff(np.sqrt([0, 0.25, 0.5, 0.75, 1]))),
        ("dual_power:2", np.array([7, 5, 3, 1]) / 16),
    ],
)
def test_named_weights(spec, weights):
    np.testing.assert_allclose(make_risk_measure(spec).weights(4), weights)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("wnag:1", "Did you mean 'wang'"),
        ("cvar", "cvar:ALPHA"),
        ("cvar:1.5", r"\(0, 1\]"),
        ("wang:-1", r"\[0, inf\)"),
        ("wang:high", "numeric"),
        (lambda u: u**2, "concave"),
        (lambda u: u / 2, r"g\(1\) = 1"),
        (0.75, "string"),
    ],
)
def test_incoherent_measures_are_refused(spec, message):
    with pytest.raises(ValueError, match=message):
        make_risk_measure(spec)


N_MODELS, N_STATES, GAMMA = 4, 5, 0.9
RANDOM = np.random.default_rng(0)
MODELS = th.tensor(RANDOM.dirichlet(np.ones(N_STATES), (N_MODELS, N_STATES)))
REWARDS, COSTS = th.tensor(RANDOM.random((2, N_STATES)))


def ramu_operator(reward_measure, cost_measure, values):
    """The library's target, where a model's "next observation" is its distribution over next states."""

    class Tabular(RAMUTarget):
        def sample_next_observations(self, batch):
            return MODELS

    batch = Batch(
        None,
        None,
        None,
        REWARDS,
        COSTS[:, None],
        th.full((N_STATES,), GAMMA, dtype=th.float64),
        None,
    )
    # Any CVaR passes with so many.
    target = Tabular(n_models=1000, risk_measure=reward_measure, cost_risk_measure=cost_measure)
    rewards, costs = target(batch, lambda rows: (rows @ values, (rows @ values)[..., None]))
    return rewards, costs[:, 0]


def worst_reweighting(measure, outcomes):
    """The greatest mean over weightings that give no set of models more than g(its probability)."""
    subsets = np.array(list(np.ndindex(*[2] * N_MODELS)))
    limits = [measure.distortion(subset.mean()) for subset in subsets]
    return -linprog(-outcomes, A_ub=subsets, b_ub=limits, A_eq=np.ones((1, N_MODELS)), b_eq=[1]).fun


VALUES = arrays(float, (2, N_STATES), elements=st.floats(-10, 10)).map(th.tensor)


@given(MEASURES, VALUES)
def test_operator_contracts(measure, values):
    for first, second in zip(
        *(ramu_operator(measure, measure, row) for row in values), strict=True
    ):
        assert (first - second).abs().max() <= GAMMA * (values[0] - values[1]).abs().max() + SLACK


@given(MEASURES, MEASURES, VALUES)
def test_operator_equals_the_worst_reweighting(reward_measure, cost_measure, values):
    rewards, costs = (
        found.tolist() for found in ramu_operator(reward_measure, cost_measure, values[0])
    )
    for state, outcomes in enumerate((MODELS @ values[0]).T.numpy()):
        assert rewards[state] == pytest.approx(
            REWARDS[state].item() - GAMMA * worst_reweighting(reward_measure, -outcomes), abs=1e-5
        )
        assert costs[state] == pytest.approx(
            COSTS[state].item() + GAMMA * worst_reweighting(cost_measure, outcomes), abs=1e-5
        )


def test_a_cvar_that_the_models_cannot_tell_from_others_is_refused():
    with pytest.raises(ValueError, match="n_models=20 or more"):
        RAMUTarget(risk_measure="cvar:0.05")
    assert RAMUTarget(risk_measure="cvar:0.05", n_models=20).reward_risk.weights(
        20
    ).max() == pytest.approx(1)
