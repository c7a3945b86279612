"""Updates in a thread, while the env steps."""

import threading

import pytest
import torch as th
from toys import Dial, tiny_auto, tiny_model

from sb3_ramu import RAMUSafe, evaluate_safety
from sb3_ramu.targets import NominalTarget


def test_the_env_steps_while_an_update_runs_and_none_is_lost():
    began, stepped, met = threading.Event(), threading.Event(), []

    def waiting(batch, value):
        began.set()
        met.append(stepped.wait(20))
        return NominalTarget()(batch, value)

    def after_step(*_):
        if began.wait(0.01):
            stepped.set()
        return True

    threads = th.get_num_threads()
    model = tiny_model(target=waiting, overlap_updates=True).learn(120, after_step)
    assert all(met)
    assert (
        model._n_updates
        == model._learner.critics_steps
        == len(met)
        == tiny_model().learn(120)._n_updates
    )
    assert th.get_num_threads() == threads


@pytest.mark.slow
def test_auto_learns_and_saves_on_the_way(tmp_path):
    def save(local, _):
        if local["self"].num_timesteps == 1010:
            local["self"].save_checkpoint(tmp_path / "checkpoint.zip")
        return True

    # The threads draw in no fixed order, so every run differs. With a budget that cannot bind, all reach the same end.
    model = tiny_auto(cost_budget=100, overlap_updates=True, gradient_steps=10).learn(2000, save)
    assert evaluate_safety(model, Dial()).mean_reward > 15  # of 20; an untrained policy earns 10
    resumed = RAMUSafe.load_checkpoint(tmp_path / "checkpoint.zip", Dial())
    assert resumed._n_updates == resumed._learner.critics_steps > 0


def test_parameters_that_a_callback_sets_are_kept():
    other = tiny_model(seed=1)

    def reset_and_stop(local, _):
        if is_last := local["self"].num_timesteps == 90:
            local["self"].set_parameters(other.get_parameters())
        return not is_last

    model = tiny_model(overlap_updates=True).learn(200, reset_and_stop)
    assert th.equal(model.critic.weights, other.critic.weights)


def test_an_error_in_the_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        tiny_model(target=lambda *_: 1 / 0, overlap_updates=True).learn(200)
