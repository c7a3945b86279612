"""What a verdict rests on is checked: a controller depends only on its own episode, and episodes differ by seed."""

import functools
import random
import threading
import time
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from stable_baselines3.common.env_util import make_vec_env
from toys import PI, Loop, tiny_model

from sb3_ramu import compare, evaluate_safety, margins, sweep
from sb3_ramu.plant import premises

RANGE = {"uncertainty": {"gain": [0.8, 1.2]}, "cost_budget": 5, "n_workers": 1}
SHORT = {"env_kwargs": {"length": 12, "noise": 0.05}}


class IndependentLoop(Loop):
    independent_episodes = True


class Coin(gym.Env):
    """One step, whose reward is a random number. It costs ten budgets one time in five."""

    observation_space = action_space = gym.spaces.Box(-1, 1, (1,))

    def __init__(self, gain=1.0):
        self.gain = gain

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.zeros(1, np.float32), {}

    def draw(self):
        return self.np_random.random()

    def step(self, action):
        number = self.draw()
        return (
            np.zeros(1, np.float32),
            self.gain * number,
            True,
            False,
            {"cost": 50.0 * (number < 0.2)},
        )


def behind_a_function(controller):
    def act(observation):
        return controller(observation)

    act.reset = controller.reset
    return act


def with_a_lock(controller):
    controller.solver = threading.Lock()
    return controller


def with_its_own_predict(controller):
    controller.predict = lambda action: 0.1 * action
    return controller


def as_a_partial(controller):
    return functools.partial(type(controller).__call__, controller)


WRAPPINGS = [
    behind_a_function,
    with_a_lock,
    with_its_own_predict,
    as_a_partial,
    lambda controller: controller.__call__,
]


@pytest.mark.slow
@settings(max_examples=12)
@given(
    st.sampled_from(WRAPPINGS),
    st.sampled_from([Loop, IndependentLoop]),
    st.floats(0.2, 2),
    st.integers(0, 99),
)
def test_a_controller_never_leads_itself_however_it_is_wrapped(wrap, env, gain, seed):
    pair = {"plain": PI(gain, 0.1), "wrapped": wrap(PI(gain, 0.1))}
    comparison = compare(pair, env, draws=6, n_eval_episodes=3, seed=seed, **RANGE, **SHORT)
    assert comparison.leads["wrapped"] == (0, 0, 0)
    assert comparison.sweeps["plain"].rows() == comparison.sweeps["wrapped"].rows()


@settings(max_examples=6)
@given(st.integers(2, 30), st.sampled_from(["function", "sampling model"]), st.integers(0, 99))
def test_a_verdict_does_not_depend_on_how_many_episodes_run_side_by_side(width, kind, seed):
    controller = PI() if kind == "function" else tiny_model(Loop(), seed=seed)

    def swept(width):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(premises, "WIDTH", width)
            return sweep(
                controller,
                IndependentLoop,
                draws=7,
                max_episode_cost=12,
                seed=seed,
                **RANGE,
                **SHORT,
            )

    assert str(swept(width)) == str(swept(1))


@pytest.mark.parametrize("env", [Loop, IndependentLoop])
@pytest.mark.parametrize("judge", [sweep, margins])
def test_a_state_that_is_never_reset_is_refused(env, judge):
    hidden = PI()
    with pytest.raises(ValueError, match="state that is not reset"):
        judge(lambda observation: hidden(observation), env, uncertainty={"gain": [1.0]})


def test_evaluate_safety_makes_the_same_check():
    hidden = PI()
    for env in (Loop(), make_vec_env(Loop, 2)):
        with pytest.raises(ValueError, match="state that is not reset"):
            evaluate_safety(lambda observation: hidden(observation), env, 2)
    with pytest.raises(ValueError, match="share a state"):
        evaluate_safety(behind_a_function(PI()), make_vec_env(Loop, 2), 2)


def test_a_state_that_only_a_rare_episode_sets_is_found_afterward():
    alarms = []

    def latching(observation):
        alarms.extend([True] * int(observation[0] > 0.98))
        return float(bool(alarms))

    class Rare(Coin):
        def reset(self, **options):
            super().reset(**options)
            return np.float32([self.draw()]), {}

    with pytest.raises(ValueError, match="state that is not reset"):
        sweep(latching, Rare, n_eval_episodes=300, **RANGE)


def test_a_controller_that_reads_the_clock_is_refused():
    class Timed(PI):
        def reset(self):
            super().reset()
            self.last_call = -np.inf

        def __call__(self, observation):
            if time.monotonic() - self.last_call > 0.01:
                self.last_call = time.monotonic()
                self.output = super().__call__(observation)
            return self.output

    with pytest.raises(ValueError, match="wall clock"):
        sweep(Timed(), Loop, **RANGE, **SHORT)


class DefaultSeed(Coin):
    def reset(self, *, seed=42, options=None):
        return super().reset(seed=seed)


class OwnGenerator(Coin):
    def __init__(self, gain=1.0):
        super().__init__(gain)
        self.generator = random.Random(42)

    def draw(self):
        return self.generator.random()


class GlobalGenerator(Coin):
    def draw(self):
        return np.random.random()


@pytest.mark.parametrize("env", [DefaultSeed, OwnGenerator, GlobalGenerator])
def test_every_episode_gets_its_own_seed(env):
    result = sweep(lambda _: 0, env, draws=50, max_episode_cost=50, min_episode_cost=0, **RANGE)
    assert result.verdict == "unsafe"
    assert len(set(result.draws.result.rewards)) == 50
    for made in (env(), make_vec_env(env, 2)):
        assert len(set(evaluate_safety(lambda _: 0, made, 8, seed=1).rewards)) == 8


def test_an_env_that_replays_one_episode_gets_no_safe_and_no_lead():
    class Fixed(Coin):
        def reset(self, *, seed=None, options=None):
            return super().reset(seed=42)

    comparison = compare({"old": lambda _: 0, "new": lambda _: 1}, Fixed, draws=5, **RANGE)
    assert comparison.sweeps["new"].verdict == "undecided"
    assert comparison.leads == {}
    assert "replays one episode" in str(comparison)
    for env in (Fixed(), make_vec_env(Fixed, 2)):
        result = evaluate_safety(lambda _: 0, env, 100, cost_budget=5)
        assert (replace(result, doubts=()).verdict(), result.verdict()) == ("safe", "undecided")


def test_the_draws_cover_the_scenarios_that_an_env_goes_through():
    class Scenarios(Coin):
        count = -1

        def reset(self, **options):
            self.count += 1
            return super().reset(**options)

        def step(self, action):
            observation, _, *rest = super().step(action)
            return (
                observation,
                self.gain * float(action[0]) * (1, -3, -3, -3)[self.count % 4],
                *rest,
            )

    pair = {"old": lambda _: 0, "new": lambda _: 1}
    lead = compare(pair, Scenarios, uncertainty={"gain": [1.0]}, draws=40, n_eval_episodes=2).leads[
        "new"
    ]
    assert lead.lead == -2
