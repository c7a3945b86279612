"""Integral action and the rate limit."""

import numpy as np
import pytest
import torch as th
from toys import Dial, Edit, Loop, Switch, play, tiny_auto, tiny_model

from sb3_ramu import RAMUSafe

pytestmark = pytest.mark.filterwarnings("ignore::sb3_ramu.budget.BudgetWarning")


@pytest.fixture(scope="module")
def regulator():
    return tiny_auto(Loop(), integrate=["error"], cost_budget=1, gradient_steps=2).learn(2000)


@pytest.mark.slow
@pytest.mark.parametrize("load", [-1.5, 0.0, 2.0])
@pytest.mark.parametrize("is_scrambled", [False, True])
def test_the_error_goes_to_zero_under_a_load_that_training_never_had(
    regulator, load, is_scrambled, tmp_path
):
    regulator.save(tmp_path / "model.zip")
    model = RAMUSafe.load(tmp_path / "model.zip")
    for part in model.actor.function.mlp.unpack(model.actor.weights.detach())[:-1] * is_scrambled:
        part.copy_(th.randn(part.shape, generator=th.Generator().manual_seed(0)))
    errors, _ = play(model, Loop(load=load, length=1500))
    assert np.abs(errors[-50:]).max() < 1e-3


def test_nothing_winds_up_at_a_bound(regulator):
    env = Edit(
        plant := Loop(load=-5, length=330),
        lambda _, count: setattr(plant, "load", -5 * (count < 300)),
    )
    errors, actions = play(regulator, env)
    assert (actions[100:300] == 2).all()
    # It has let go by the time that the error changes sign.
    assert actions[np.argmax(np.ravel(errors) < 0)] < 2


@pytest.mark.parametrize(
    ("build", "settings"), [(tiny_model, {}), (tiny_auto, {}), (tiny_auto, {"integrate": [0]})]
)
def test_no_move_exceeds_the_rate_in_training_or_after(build, settings):
    sent = []
    env = Edit(plant := Loop(length=20, noise=1.0), lambda *_: sent.append(plant.sent[-1]))
    model = build(env, action_rate=0.002, gradient_steps=2, **settings).learn(400)
    for episodes in (np.reshape(sent, (-1, 20)), play(model, Loop(noise=100.0))[1].T):
        assert 0.0079 < np.abs(np.diff(episodes)).max() <= 0.008


@pytest.mark.parametrize(
    ("env", "settings", "cause"),
    [
        (Loop(), {"integrate": ["eror"]}, "error"),
        (Loop(), {"integrate": [1]}, "only 1 signal"),
        (Dial(), {"integrate": [0, 1]}, "cannot drive 2 errors"),
        (Switch(), {"action_rate": 0.1}, "continuous actions"),
        (Loop(), {"action_rate": 0}, "action_rate"),
    ],
)
def test_what_cannot_work_is_refused(env, settings, cause):
    with pytest.raises(ValueError, match=cause):
        tiny_auto(env, **settings)
