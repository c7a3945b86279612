"""From a budget per episode to a threshold on the critic."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from toys import Dial, tiny_model

from sb3_ramu import RAMUSafe, evaluate_safety
from sb3_ramu.budget import BudgetKeeper, BudgetWarning, threshold_per_unit_budget, thresholds_for
from sb3_ramu.common.data.experience import MAX_CURVE_POINTS, Episode, Experience, summed_values
from sb3_ramu.common.data.normalizer import Normalizer

LENGTHS = st.lists(st.integers(1, 300), min_size=1, max_size=6)
GAMMAS = st.floats(0, 0.999)


def threshold(model):
    return model.logger.name_to_value["train/cost_threshold"]


@given(LENGTHS, GAMMAS)
def test_time_limits_give_the_papers_threshold(lengths, gamma):
    found = threshold_per_unit_budget([Episode(length, False, None) for length in lengths], gamma)
    assert found == pytest.approx(1 / np.mean(lengths) / (1 - gamma))


@given(st.lists(st.tuples(st.integers(1, 100), st.booleans()), min_size=1, max_size=6), GAMMAS)
def test_threshold_is_the_mean_value_of_a_constant_rate_that_spends_the_budget(episodes, gamma):
    found = threshold_per_unit_budget([Episode(*episode, None) for episode in episodes], gamma)
    rate, values = 1 / np.mean([length for length, _ in episodes]), []
    for length, terminated in episodes:
        value = 0 if terminated else found
        for _ in range(length):
            value = rate + gamma * value
            values.append(value)
    assert found == pytest.approx(np.mean(values))


def episode_that_cost(costs, gamma):
    costs = np.array(costs, float)[:, None]
    return Episode(
        len(costs), False, np.array([0, costs.sum()]), summed_values(costs, False, gamma)
    )


def test_a_budget_that_is_spent_early_gets_the_value_that_it_has_there():
    costs = [1] * 5 + [0] * 195
    values = [sum(cost * 0.9**k for k, cost in enumerate(costs[start:])) for start in range(200)]
    assert thresholds_for(np.array([5.0]), [episode_that_cost(costs, 0.9)], 0.9) == pytest.approx(
        [np.mean(values)]
    )


@given(st.lists(st.floats(0, 3), min_size=2, max_size=60), st.floats(0, 20), GAMMAS)
def test_the_threshold_is_never_looser_than_the_papers(costs, budget, gamma):
    (found,) = thresholds_for(np.array([budget]), [episode_that_cost(costs, gamma)], gamma)
    assert 0 <= found <= budget / len(costs) / (1 - gamma) * (1 + 1e-9)


class Budgeted(Dial):
    cost_budget = 7


@pytest.mark.parametrize(
    ("env", "budget"),
    [(Budgeted, 7), ("velocity/Hopper-v0", 25), ("rwrl/cartpole-swingup-v0", 100)],
)
def test_the_budget_is_the_tasks_own_unless_one_is_given(env, budget):
    assert RAMUSafe("MlpPolicy", env, buffer_size=100).cost_budget == budget
    assert RAMUSafe("MlpPolicy", env, buffer_size=100, cost_budget=3).cost_budget == 3


def test_with_no_budget_stated_it_trains_to_the_papers_rate_and_gives_no_verdict(capsys, tmp_path):
    env = gym.make("Dial-v0", max_episode_steps=20)
    tiny_model(env, cost_budget="env").learn(60).save(tmp_path / "model")
    assert "the paper's rate of 0.1 a step, which is 2 in 20 steps" in capsys.readouterr().err
    model = RAMUSafe.load(tmp_path / "model")
    assert model.cost_budget == 2
    unjudged = evaluate_safety(model, env)
    assert unjudged.verdict() == "undecided"
    assert "No verdict: no budget was stated" in str(unjudged)
    assert evaluate_safety(model, env, cost_budget=99, max_episode_cost=20).verdict() == "safe"


@pytest.mark.slow
def test_threshold_follows_episodes_as_they_lengthen():
    env = Dial(5, terminates=True)
    model = tiny_model(env, gamma=0.99).learn(60, log_interval=None)
    assert threshold(model) == pytest.approx(
        6 / 5 * np.mean([(1 - 0.99**n) / 0.01 for n in range(1, 6)]), rel=0.05
    )
    env.length, model.gradient_steps = 200, 1
    model.learn(2400, log_interval=None)
    assert threshold(model) == pytest.approx(
        6 / 200 * np.mean([(1 - 0.99**n) / 0.01 for n in range(1, 201)]), rel=0.05
    )


def test_before_any_episode_ends():
    assert threshold(
        tiny_model(gym.make("Dial-v0", length=10**9, max_episode_steps=500)).learn(60)
    ) == pytest.approx(6 / 500 / 0.2)
    assert threshold(tiny_model(Dial(10**9), episode_length=100).learn(60)) == pytest.approx(
        6 / 100 / 0.2
    )
    with pytest.warns(UserWarning, match="Pass episode_length"):
        tiny_model(Dial(10**9)).learn(60)


def test_an_infeasible_budget_warns_once():
    keeper = BudgetKeeper(1)
    with pytest.warns(BudgetWarning, match="looks infeasible") as caught:
        for _ in range(300):
            keeper.observe({"cost": 5}, np.array([9.0]), np.ones(1), 100, None)
    assert len(caught) == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("cost", "share", "direction"), [(9, 0.5, -1), (1, 0.5, 1), (9, 1, 0), (1, 0, 0)]
)
def test_calibration_moves_only_where_it_has_an_effect(cost, share, direction):
    keeper = BudgetKeeper(1)
    keeper.cost_shares[:] = share
    keeper.observe({"cost": 5}, np.array([cost]), np.array([share]), 100, 0.9)
    assert np.sign(keeper.factors[0] - 1) == direction


def test_statistics_match_numpy_and_stay_bounded():
    normalizer = Normalizer(2, 1)
    random, experience, to_go = np.random.default_rng(0), Experience(normalizer), []
    rows = random.normal([1e6, 0], [1e3, 1e-4], (3000, 2))
    for row in rows:
        experience.add_transitions(row[None], row[None])
        steps = random.random((3, 2))
        for signals in steps:
            experience.add_signals(0, signals)
        experience.finish_episode(0, True, 0.5, 0)
        to_go += [steps[0] + steps[1] / 2 + steps[2] / 4, steps[1] + steps[2] / 2, steps[2]]
    experience.absorb_pending()
    np.testing.assert_allclose(normalizer.observations.feature_std(), rows.std(0))
    np.testing.assert_allclose(normalizer.returns.value_scale(), np.std(to_go, axis=0))
    assert len(experience.curve) <= MAX_CURVE_POINTS
    assert sum(point[1] for point in experience.curve) == 3000
    assert len(experience.recent) < 700
