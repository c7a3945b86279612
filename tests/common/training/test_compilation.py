"""Speed must not change the answer."""

import copy
import os
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch as th
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize
from toys import Dial, assert_same_state, tiny_auto, tiny_model

from sb3_ramu import RAMUSafe, update
from sb3_ramu.common.networks.optimization import Step
from sb3_ramu.common.training.compilation import Stepper
from sb3_ramu.targets import Batch, RAMUTarget

needs_compiler = pytest.mark.skipif(shutil.which("g++") is None, reason="needs a C++ compiler")


@pytest.fixture
def compilations(monkeypatch):
    """Counts the attempts to compile, and lets each succeed at once with the eager step."""
    calls = []

    def build(stepper, state, batch):
        calls.append(stepper)
        return stepper._flat_step(state, batch)

    monkeypatch.setattr(Stepper, "_build", build)
    return calls


@pytest.mark.slow
@needs_compiler
@pytest.mark.parametrize(
    ("changes", "is_only_traced"),
    [
        ({"policy_kwargs": {"net_arch": [16, 16], "n_critics": 2}}, False),
        ({"target": "otp", "constraint_rule": "lagrangian"}, True),
    ],
)
def test_compiled_matches_eager_through_changes_of_rate_budget_and_branch(
    changes, is_only_traced, capsys, tmp_path, monkeypatch
):
    if is_only_traced:  # tracing is what bakes in a value or a branch, and the C++ takes the time
        monkeypatch.setattr("torch._inductor.standalone_compile", lambda graph, *_, **__: graph)
    models, shares = [], []
    for compile in (False, True):
        model = tiny_model(
            Dial(dials=2), cost_budget=[99, 99], gradient_steps=3, compile=compile, **changes
        )
        model.lr_schedule = lambda left: 1e-3 * (1 + left)
        for budgets in ([99, 99], [0, 99], [99, 0]):
            model.cost_budget = budgets
            model.learn(60, reset_num_timesteps=False, log_interval=None)
            shares.append(model.logger.name_to_value["train/cost_update_share/1"] > 0)
        models.append(model)
    assert models[1]._learner.is_compiled
    assert capsys.readouterr().err.count("compiling the update") == 1
    assert shares == [False, False, True] * 2
    assert_same_state(*models, rtol=1e-3, atol=1e-4)
    models[1].save(tmp_path / "model")
    assert_same_state(RAMUSafe.load(tmp_path / "model"), models[1])


@needs_compiler
def test_auto_compiles_with_n_step_returns_and_vec_normalize():
    def train(compile):
        env = VecNormalize(make_vec_env(Dial, env_kwargs={"dials": 2}))
        return tiny_auto(
            env, cost_budget=[99, 9], n_steps=3, gradient_steps=3, compile=compile
        ).learn(180)

    eager, compiled = train(False), train(True)
    # An older one may fail its check.
    assert compiled._learner.is_compiled or th.__version__ < "2.13"
    assert_same_state(eager, compiled, rtol=1e-2, atol=1e-3)


@pytest.mark.parametrize("make", [tiny_model, tiny_auto])
def test_a_wrongly_compiled_update_is_not_used(make, monkeypatch):
    def build(stepper, state, batch):
        wrong = batch._replace(rewards=1.1 * batch.rewards)
        return lambda *tensors: [stepper._step(dict(zip(state, tensors, strict=False)), wrong)]

    monkeypatch.setattr(Stepper, "_build", build)
    with pytest.warns(UserWarning, match="other numbers"):
        model = make(compile=True, gradient_steps=2).learn(200)
    assert_same_state(model, make(gradient_steps=2).learn(200))


def test_a_users_hook_runs_at_every_update_of_a_compiled_run(compilations):
    calls = []

    def branching(batch, value):
        calls.append(1)
        return (batch.rewards if batch.rewards.mean() > 0.5 else -batch.rewards), batch.costs

    model = tiny_model(target=branching, compile=True).learn(80)
    assert model._learner.is_compiled
    assert len(calls) == model._n_updates
    assert_same_state(model, tiny_model(target=branching).learn(80))


@needs_compiler
def test_the_cache_tells_apart_graphs_that_differ_only_in_constants():
    def shift(recipe, state, batch):
        return Step({}, {"total": (state["x"] * state["x"].new_tensor([recipe] * 50)).sum()})

    state, batch = {"x": th.ones(50)}, Batch(*(th.ones(1) for _ in range(7)))
    for constant in (1.0, 2.0):
        stepper = Stepper(shift, constant)
        assert stepper.compile(state, batch)
        assert stepper(state, batch) == 50 * constant


def test_collection_acts_as_predict_does():
    model = tiny_model(Dial(dials=2), cost_budget=[3, 9], policy_kwargs={"net_arch": [16, 8, 8]})
    observations = np.random.default_rng(0).normal(0, 3, (200, 2)).astype(np.float32)
    # Again after more training, with a copy, which must not share or keep stale weights.
    for _ in range(2):
        policy = copy.deepcopy(model.learn(80).policy)
        policy.actor.weights.data *= 1.5
        th.manual_seed(0)
        collected = policy.sample_actions(policy.actor, observations)
        th.manual_seed(0)
        np.testing.assert_allclose(collected, policy.predict(observations)[0], atol=1e-5)


def test_only_a_long_run_compiles(compilations):
    tiny_model(compile="auto").learn(100)
    tiny_model(compile=False).learn(10**6, lambda local, _: local["self"].num_timesteps < 100)
    assert not compilations
    tiny_model(compile="auto").learn(10**6, lambda local, _: local["self"].num_timesteps < 100)
    assert len(compilations) == 1


def test_a_changed_setting_is_not_left_baked_into_the_graph(compilations):
    model = tiny_model(compile=True, target=RAMUTarget()).learn(80)
    model.target = RAMUTarget(perturbation_scale=0.2)
    model.learn(40, reset_num_timesteps=False)
    model.n_action_samples = 4
    model.learn(40, reset_num_timesteps=False)
    assert len(compilations) == 3


@pytest.mark.slow
def test_without_a_compiler_it_warns_once_and_runs_eagerly(tmp_path):
    script = "from toys import *; assert_same_state(tiny_model(compile=True).learn(100), tiny_model().learn(100))"
    environment = os.environ | {
        "CXX": str(tmp_path / "none"),
        "TORCHINDUCTOR_CACHE_DIR": str(tmp_path),
        "PYTHONWARNINGS": "always",
    }
    result = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    assert result.stderr.count("could not be compiled") == 1


@pytest.mark.slow
def test_bfloat16_keeps_the_small_differences_between_actions():
    model = tiny_model(
        policy_kwargs={"net_arch": [64, 64], "initial_std": 0.02}, gamma=0.95, cost_budget=None
    ).learn(300)
    state, batch = (
        model._learner.state(),
        model.replay_buffer.sample_batch(128, 0.9, model._perturbable),
    )
    weights = []
    for bfloat16 in (False, True):
        th.manual_seed(0)
        recipe = model._learner.recipe
        agent = replace(recipe.agent, bfloat16=bfloat16).at(state, batch)
        values = update.proposal_values(
            agent, update.propose(recipe, agent, batch, "actor"), th.tensor([0])
        )
        weights.append(update.tempered_weights(values, th.tensor([0.1]))[0])
    assert 0 < (weights[0] - weights[1]).abs().sum(1).mean() / 2 < 0.01


def test_quick_cost_estimate_agrees_with_the_exact_one():
    model = tiny_model().learn(200)
    state, batch = (
        model._learner.state(),
        model.replay_buffer.sample_batch(1024, 0.9, model._perturbable),
    )
    estimates = []
    for n_cost_samples in (2, None):
        recipe = replace(model._learner.recipe, n_cost_samples=n_cost_samples)
        estimates.append(update.update(recipe, state, batch).metrics["cost_estimate"].item())
    assert estimates[0] != estimates[1]
    assert estimates[0] == pytest.approx(estimates[1], rel=0.01)


def test_a_million_quadruped_steps_take_little_more_than_their_raw_size():
    buffer = RAMUSafe("MlpPolicy", "rwrl/quadruped-walk-v0").replay_buffer
    used = sum(array.nbytes for array in vars(buffer).values() if isinstance(array, np.ndarray))
    assert used <= 1.2 * 10**6 * 4 * (2 * 78 + 12 + 3)
