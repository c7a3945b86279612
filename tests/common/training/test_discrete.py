"""Discrete actions, everywhere."""

import numpy as np
import onnxruntime
import pytest
import torch as th
from scipy.optimize import brentq
from scipy.special import softmax
from stable_baselines3.common.env_util import make_vec_env
from toys import Switch, assert_same_state, late_costs, tiny_auto, tiny_model

from sb3_ramu import RAMUSafe, evaluate_safety, sweep
from sb3_ramu.export import export_onnx
from sb3_ramu.update import tempered_weights

pytestmark = pytest.mark.filterwarnings("ignore::sb3_ramu.budget.BudgetWarning")


def test_the_e_step_is_exact():
    random = np.random.default_rng(0)
    values, prior = random.normal(size=(4, 30)), softmax(random.normal(size=(4, 30)), 0)

    def tilted(temperature):
        return softmax(np.log(prior) + values / temperature, 0)

    exact = brentq(lambda t: (tilted(t) * np.log(tilted(t) / prior)).sum(0).mean() - 0.1, 0.1, 100)
    weights, temperature = tempered_weights(
        th.tensor(values)[None], th.tensor([0.1]).double(), th.tensor(prior)
    )
    assert temperature.item() == pytest.approx(exact, rel=1e-5)
    np.testing.assert_allclose(weights[0], tilted(exact), atol=1e-5)


@pytest.mark.slow
def test_it_learns_to_spend_about_its_budget():
    model = tiny_model(
        Switch(), cost_budget=5, tau=0.5, gamma=0.5, mean_kl_bound=1e-3, initial_mean_dual=10
    ).learn(1000)
    assert late_costs(model) == pytest.approx(5, rel=0.25)  # choosing at random costs 10


def test_auto_takes_the_best_action_when_the_budget_allows():
    model = tiny_auto(Switch(), cost_budget=99, tau=0.2).learn(600)
    assert evaluate_safety(model, Switch(), deterministic=True).mean_reward == 20


@pytest.mark.parametrize(
    "changes",
    [{"target": "otp", "constraint_rule": "lagrangian"}, {"adversary_prob": 0.2, "n_steps": 2}],
)
def test_it_saves_and_resumes(changes, tmp_path):
    def model():
        return tiny_model(make_vec_env(Switch, 2), gradient_steps=3, **changes)

    model().learn(80).save_checkpoint(tmp_path / "checkpoint")
    resumed = RAMUSafe.load_checkpoint(tmp_path / "checkpoint", make_vec_env(Switch, 2))
    assert_same_state(resumed.learn(80, reset_num_timesteps=False), model().learn(160))
    assert set(resumed.replay_buffer.sample(99).actions.flatten().tolist()) == {1, 2, 3}


def test_onnx_draws_as_predict_does(tmp_path):
    model, observations = (
        tiny_model(Switch()).learn(80),
        np.random.default_rng(0).normal(size=(3000, 2)).astype(np.float32),
    )
    export_onnx(model, tmp_path / "model.onnx", stochastic=True)
    th.manual_seed(0)
    inputs = {"observation": observations, "noise": th.randn(3000, 3).numpy()}
    (actions,) = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(None, inputs)
    th.manual_seed(0)
    assert (actions == model.predict(observations)[0]).mean() > 0.999
    chances = model.actor.distribution(th.from_numpy(observations)).detach().exp().mean(0)
    np.testing.assert_allclose(np.bincount(actions, minlength=4)[1:] / 3000, chances, atol=0.03)
    assert model.policy.action_values(observations[:2], np.array([1, 3]))[1].shape == (2, 1)


def test_action_noise_is_the_chance_of_a_random_action():
    class Off:
        def predict(self, observations, **kwargs):
            return np.ones(len(observations), int), None

    found = sweep(Off(), Switch, "action_noise", [0, 0.5], n_eval_episodes=50).results
    assert (found[0].costs.mean(), found[0.5].costs.mean()) == pytest.approx((0, 5), abs=0.6)


def test_in_the_zoo(command):
    run = [
        "--env",
        "Switch-v0",
        "--gym-packages",
        "toys",
        "-conf",
        "auto",
        "-n",
        150,
        "--eval-freq",
        -1,
    ]
    command("train", *run, "-params", "batch_size:8", "gradient_steps:2")
    assert RAMUSafe.load("logs/ramu/Switch-v0_1/Switch-v0.zip").preset == "auto"
    assert "price" in command(
        "evaluate",
        "logs/ramu/Switch-v0_1",
        "--parameter",
        "price",
        "--values",
        1,
        2,
        "--episodes",
        2,
    )
