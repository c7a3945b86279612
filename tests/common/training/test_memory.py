"""`memory=True`, and the advice to use it."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from toys import Lag, Switch, assert_same_state, play, tiny_auto, tiny_model

from sb3_ramu import RAMUSafe
from sb3_ramu.callbacks import SafeCheckpointCallback
from sb3_ramu.common.networks.memory import Memory

pytestmark = pytest.mark.filterwarnings("ignore::sb3_ramu.budget.BudgetWarning")


class Cue(Lag):
    """The first observation alone shows the sign of the action that pays."""

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.sign = self.np_random.choice([-1.0, 1.0])
        return np.float32([self.sign]), {}

    def step(self, action):
        self.steps += 1
        return np.zeros(1, np.float32), self.sign * action[0], False, self.steps == 5, {"cost": 0.0}


def test_it_learns_what_only_the_past_shows():
    model = tiny_auto(Cue(), memory=True, gradient_steps=5, tau=0.2, gamma=0.5).learn(1500)
    assert evaluate_policy(model, Cue(), 10, warn=False)[0] > 4  # with no memory, at most 1


def test_a_whole_episode_at_once_equals_step_by_step():
    memory, random = Memory(2, 1), np.random.default_rng(0)
    seen, actions, state, recalled = (
        random.normal(size=(9, 2)),
        random.normal(size=(9, 1)),
        np.zeros((1, 15)),
        [],
    )
    for observation, action in zip(seen, actions, strict=True):
        recalled.append(memory.recall(state, observation[None]))
        state = memory.remember(recalled[-1], action[None])
    before, after = memory.along(seen[:-1], actions[:-1], seen[1:])
    np.testing.assert_allclose(
        np.vstack([before, after[-1:]]), np.vstack(recalled)[:, 2:], atol=1e-12
    )


def test_a_loop_that_forgets_the_state_is_warned():
    model = tiny_model(Lag(), memory=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        play(model, Lag())
    with pytest.warns(UserWarning, match="state"):
        for _ in range(3):
            model.predict(np.zeros(1))
    assert tiny_model(Lag()).predict(np.zeros(1))[1] is None


def test_episode_start_clears_only_its_own_row():
    model, observations = tiny_model(Lag(), memory=True).learn(100), np.float32([[0.3], [0.3]])
    first, state = model.predict(observations, deterministic=True)
    second, _ = model.predict(observations, state, np.array([True, False]), deterministic=True)
    assert second[0] == first[0] != second[1]


@pytest.mark.parametrize(
    ("build", "make"), [(tiny_auto, Lag), (tiny_model, lambda: make_vec_env(Switch, 2))]
)
def test_a_resumed_run_equals_an_unbroken_one(build, make, tmp_path):
    class Keeper(SafeCheckpointCallback):
        def _save(self):
            if self.model.num_timesteps == 200:
                super()._save()

    unbroken = build(make(), memory=True, gradient_steps=2).learn(
        320, Keeper(tmp_path / "checkpoint", save_freq=40)
    )
    assert_same_state(
        RAMUSafe.load_checkpoint(tmp_path / "checkpoint", make()).learn(
            120, reset_num_timesteps=False
        ),
        unbroken,
    )


def test_a_log_gets_the_memory_that_running_it_would_have():
    ran = tiny_model(Lag(), memory=True, learning_starts=1000).learn(60).replay_buffer
    log = {
        "observations": ran.observations,
        "actions": ran.actions,
        "next_observations": ran.next_observations,
    }
    log |= {"rewards": ran.rewards, "costs": ran.costs, "truncations": ran.dones}
    loaded = (
        tiny_model(Lag(), memory=True)
        .load_transitions({key: rows[:60] for key, rows in log.items()})
        .replay_buffer
    )
    assert loaded.memories.shape[2] == 8
    np.testing.assert_allclose(loaded.next_memories[:60], ran.next_memories[:60], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "advises"),
    [
        (lambda: Lag(delay=9, length=100), True),
        (Lag, False),
        (lambda: gym.make("Pendulum-v1"), False),
    ],
)
def test_auto_advises_memory_only_where_the_state_is_hidden(make, advises):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        tiny_auto(make(), missing_cost=0, gradient_steps=1, train_freq=500).learn(5500)
    assert any("memory=True" in str(warning.message) for warning in said) == advises
