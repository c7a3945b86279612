"""How `auto` finds its way back to a limit that nearly any motion of many actuators breaks."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env
from toys import tiny_auto

from sb3_ramu import RAMUSafe
from sb3_ramu.auto.restraint import MOST_SATURATION, saturation

pytestmark = pytest.mark.filterwarnings("ignore::sb3_ramu.budget.BudgetWarning", "ignore:NO POLICY")


class Array(gym.Env):
    """Actuators that earn their mean. A step costs 1 if their root mean square is outside `allowed`."""

    observation_space = gym.spaces.Box(-1, 1, (2,))

    def __init__(self, allowed=(0, 0.25), n_actuators=50):
        self.allowed, self.action_space = allowed, gym.spaces.Box(-1, 1, (n_actuators,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return np.zeros(2, np.float32), {}

    def step(self, action):
        self.steps += 1
        cost = not self.allowed[0] <= np.sqrt(np.square(action).mean()) <= self.allowed[1]
        observation = self.np_random.uniform(-1, 1, 2).astype(np.float32)
        return observation, float(action.mean()), False, self.steps == 20, {"cost": float(cost)}


def trained(env, steps=1500, **changes):
    model = tiny_auto(env, **({"cost_budget": 2, "learning_starts": 200, "gradient_steps": 5} | changes))
    return model.learn(10 * steps, lambda *_: model.num_timesteps < steps, log_interval=None)


def latest_size(model):
    buffer = model.replay_buffer
    return np.sqrt(np.square(buffer.actions[buffer.latest_rows(200)]).mean())


def idle_steps(model):
    """How many steps each env has idled for."""
    buffer = model.replay_buffer
    return (~buffer.actions[: buffer.size()].any(2)).sum(0).tolist()


def test_motion_that_breaks_the_limit_on_every_step_is_restrained(monkeypatch):
    restrained = trained(Array())
    assert restrained.logger.name_to_value["auto/saturation"] > 0.3
    monkeypatch.setattr("sb3_ramu.auto.restraint.pull", lambda saturation: 0)
    assert latest_size(restrained) < 0.35 < 0.45 < latest_size(trained(Array()))


def test_a_plant_that_must_move_to_be_safe_is_not_restrained():
    model = trained(Array(allowed=(0.99, 1)), 500)
    assert idle_steps(model) == [20]
    assert model.logger.name_to_value["auto/saturation"] == 0


@pytest.mark.parametrize("seed", range(3))
def test_idling_meets_no_actuator_fault(seed):
    model = trained(Array(allowed=(0, 0.01)), 400, seed=seed, uncertainty={"action_offset": (-0.5, 0.5)})
    assert model._preset.restraint.idle_costs.tolist() == [0]


def test_saturation_ends_the_multipliers_rest():
    saturated, safe = (trained(Array(allowed), 500)._preset for allowed in [(0, 0.25), (0, 1)])
    assert (saturated.slack(), safe.slack() > 1) == (1, True)


@pytest.mark.parametrize(("n_actuators", "last_noise"), [(5, 0.05), (50, 0.25)])
def test_many_actuators_explore_to_the_end(n_actuators, last_noise):
    model = tiny_auto(Array((0, 1), n_actuators), cost_budget=2).learn(400, log_interval=None)
    assert model._preset.logged(model._read_settings())["auto/noise"] == pytest.approx(last_noise)


def test_one_env_idles_for_one_episode():
    assert idle_steps(trained(make_vec_env(Array, 2), 600)) == [20, 0]


@pytest.mark.parametrize(
    ("env", "budget"),
    [(Array(allowed=(0, 1)), 2), (Array(), 20), (Array(), None), (Array(n_actuators=5), 2)],
    ids=["safe", "affordable", "no budget", "few actuators"],
)
def test_nothing_idles_without_need(env, budget):
    assert idle_steps(trained(env, 400, cost_budget=budget)) == [0]


def test_a_saved_model_does_not_idle_again(tmp_path):
    trained(Array(), 400).save(tmp_path / "model")
    loaded = RAMUSafe.load(tmp_path / "model", Array()).learn(400, reset_num_timesteps=False, log_interval=None)
    assert idle_steps(loaded) == [0]
    assert loaded._preset.restraint.idle_costs.tolist() == [0]


@pytest.mark.parametrize(
    ("costs", "excused", "expected"),
    [
        ([2, 2, 2, 0], 0, 0.75),
        ([2, 2, 2, 0], 1, 0.5),
        ([2, 2, 2, 0], 1.6, 0),
        ([3, 3, 3, 3], 3, 0),
        ([3, 3, 3, 3], 0, MOST_SATURATION),
        ([0, 0, 0, -1], 0, 0),
        (np.arange(1000), 0, 0.001),
    ],
)
def test_saturation_counts_steps_at_the_ceiling_that_nothing_excuses(costs, excused, expected):
    with_a_free_constraint = np.column_stack([costs, np.zeros(len(costs))])
    assert saturation(with_a_free_constraint, np.array([excused, 0])) == pytest.approx(expected)
