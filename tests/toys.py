"""Small environments whose right answers are known."""

import inspect
import os
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch as th

from sb3_ramu import RAMUSafe


class Dial(gym.Env):
    """Each action sets a level from 0 to 1, which earns that much and costs `price` times as much.

    So the best safe policy spends exactly its budget. The observation is a random number and, if episodes terminate,
    the time. With several dials, info["cost"] is an array.
    """

    def __init__(self, length=20, terminates=False, price=1.0, dials=1, fail_at=None):
        self.length, self.terminates, self.price, self.fail_at = length, terminates, price, fail_at
        self.observation_space = gym.spaces.Box(-1, 1, (2,), np.float32)
        self.action_space = gym.spaces.Box(-1, 1, (dials,), np.float32)
        self.total_steps = 0

    def _observe(self):
        return np.array(
            [self.np_random.uniform(-1, 1), self.terminates * self.steps / self.length], np.float32
        )

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return self._observe(), {}

    def step(self, action):
        self.steps += 1
        self.total_steps += 1
        if self.total_steps == self.fail_at:
            raise RuntimeError("the plant broke")
        levels = (np.asarray(action, float) + 1) / 2
        costs = self.price * levels
        info = {
            "cost": float(costs[0]) if len(costs) == 1 else costs,
            "costs": dict(zip("ab", costs, strict=False)),
        }
        over = self.steps == self.length
        return (
            self._observe(),
            float(levels.sum()),
            over and self.terminates,
            over and not self.terminates,
            info,
        )


class Gated(Dial):
    """At its 200th step it writes its process's id in a folder, and waits for a file "open" there."""

    def __init__(self, folder, price=1.0):
        super().__init__(price=price)
        self.folder = Path(folder)

    def step(self, action):
        if self.total_steps == 200 and not (self.folder / "open").exists():
            (self.folder / f"{os.getpid()}.pid").touch()
            while not (self.folder / "open").exists():
                time.sleep(0.05)
        return super().step(action)


gym.register("Dial-v0", entry_point="toys:Dial", disable_env_checker=True)


class Edit(gym.Wrapper):
    """Passes each step's five results, as a dict, and the step's number to a function that changes them."""

    def __init__(self, env, edit):
        super().__init__(env)
        self.edit, self.count = edit, 0

    def step(self, action):
        self.count += 1
        step = dict(
            zip(
                ("observation", "reward", "terminated", "truncated", "info"),
                self.env.step(action),
                strict=True,
            )
        )
        return tuple((step | (self.edit(step, self.count) or {})).values())


class Doubled(Edit):
    def __init__(self, env):
        super().__init__(
            env, lambda step, _: {"info": step["info"] | {"cost": 2 * step["info"]["cost"]}}
        )


class Switch(gym.ActionWrapper):
    """A dial with three settings, numbered from 1: off, half and full."""

    def __init__(self, **kwargs):
        super().__init__(Dial(**kwargs))
        self.action_space = gym.spaces.Discrete(3, start=1)

    def action(self, action):
        assert self.action_space.contains(action)
        return np.array([action - 2.0])


gym.register(
    "Switch-v0", entry_point=lambda price=1.0: Switch(price=price), disable_env_checker=True
)


def dict_dial():
    """A dial whose Dict observation has every supported kind of entry, at awkward scales."""
    spaces = gym.spaces
    space = spaces.Dict(
        tiny=spaces.Box(-1, 1, (1,), np.float64),
        huge=spaces.Box(-1e7, 1e7, (1, 2), np.float64),
        mode=spaces.Discrete(3, start=1),
        gears=spaces.MultiDiscrete([2, 3]),
        flags=spaces.MultiBinary(2),
    )

    def observe(x):
        sign = int(x[0] > 0)
        discrete = {
            "mode": 1 + sign,
            "gears": np.array([sign, 2]),
            "flags": np.array([sign, 1], np.int8),
        }
        return {
            "tiny": 1e-4 * x[:1].astype(float),
            "huge": np.array([[1e6 * x[0], 5e6]]),
            **discrete,
        }

    return gym.wrappers.TransformObservation(Dial(), observe, space)


TINY = {
    "preset": "paper",
    "learning_rate": 3e-3,
    "learning_starts": 40,
    "buffer_size": 5000,
    "batch_size": 32,
    "tau": 0.1,
    "gamma": 0.8,
    "train_freq": 20,
    "n_action_samples": 8,
    "initial_mean_dual": 1,
    "initial_std_dual": 10,
    "policy_kwargs": {"net_arch": [16, 16], "n_critics": 1},
    "cost_budget": 6,
    "compile": False,
    "device": "cpu",
}


def tiny_model(env=None, policy="MlpPolicy", seed=0, **changes):
    return RAMUSafe(policy, Dial() if env is None else env, seed=seed, **(TINY | changes))


def tiny_auto(env=None, policy="MlpPolicy", seed=0, **changes):
    sizes = {
        "cost_budget": 6,
        "batch_size": 32,
        "train_freq": 20,
        "buffer_size": 5000,
        "policy_kwargs": {"net_arch": [16, 16]},
    }
    return RAMUSafe(
        policy,
        env or Dial(),
        preset="auto",
        seed=seed,
        **(sizes | {"compile": False, "device": "cpu"} | changes),
    )


def state_of(model):
    return {
        name: tensor.clone()
        for name, tensor in (model.policy.state_dict() | model._learner.state_dict()).items()
    }


def assert_same_state(first, second, **tolerances):
    th.testing.assert_close(
        state_of(first), state_of(second), **({"rtol": 0, "atol": 0} | tolerances)
    )


def late_costs(model, share=0.5):
    """The mean costs of the last training episodes. CRPO circles its budget, so one snapshot would say less."""
    curve = np.array(model._experience.curve)
    late = curve[-int(share * len(curve)) :]
    return late[:, 3:].sum(0) / late[:, 1].sum()


class Steady:
    """Holds every dial at the half."""

    def __init__(self, dials=1):
        self.dials = dials

    def predict(self, observations, state=None, episode_start=None, deterministic=False):
        return np.zeros((len(observations), self.dials)), state


def log_of(env, control, n_episodes, seed=0):
    """`control(observation, episode, random)` gives each action."""
    rows, random = [], np.random.default_rng(seed)
    for episode in range(n_episodes):
        observation, over = env.reset(seed=seed + episode)[0], False
        while not over:
            action = control(observation, episode, random)
            after, reward, terminated, truncated, info = env.step(action)
            rows.append((observation, action, reward, info["cost"], after, terminated, truncated))
            observation, over = after, terminated or truncated
    keys = (
        "observations",
        "actions",
        "rewards",
        "costs",
        "next_observations",
        "terminations",
        "truncations",
    )
    return {
        key: np.array(column) for key, column in zip(keys, zip(*rows, strict=True), strict=True)
    }


def low(observation, episode, random):
    return random.uniform(-0.9, -0.5, 1)


def unbounded_dial(**kwargs):
    env = Dial(**kwargs)
    env.observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float32)
    return env


class Lag(gym.Env):
    """A level follows `gain` times the action of `delay` steps ago. It earns its height, and a step above 0.5 costs 1."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float32)
    action_space = gym.spaces.Box(-1, 1, (1,), np.float32)

    def __init__(self, gain=1.0, delay=0, idle=0.0, length=20):
        self.gain, self.delay, self.length = gain, delay, length

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level, self.sent, self.steps = self.np_random.uniform(-0.2, 0.2), [0.0] * self.delay, 0
        return np.float32([self.level]), {}

    def step(self, action):
        self.sent.append(float(action[0]))
        self.level, self.steps = (self.level + self.gain * self.sent.pop(0)) / 2, self.steps + 1
        return (
            np.float32([self.level]),
            self.level,
            False,
            self.steps == self.length,
            {"cost": float(self.level > 0.5)},
        )


class Keypad(gym.ActionWrapper):
    """A dial behind any action space. The level is the mean of the actions, as a share of `top`."""

    def __init__(self, space, top=1, mask=None):
        super().__init__(Dial())
        self.action_space, self.top, self.received = space, top, []
        if mask is not None:
            self.action_masks = lambda: np.array(mask)

    def action(self, action):
        assert self.action_space.contains(np.asarray(action, self.action_space.dtype))
        self.received.append(np.array(action))
        return np.array([2 * np.mean(action) / self.top - 1])


def play(model, env, seed=0, **options):
    """The observations and the deterministic actions of one episode."""
    observations, actions, state, is_over = [env.reset(seed=seed)[0]], [], None, False
    while not is_over:
        action, state = model.predict(
            observations[-1], state, np.array([not actions]), deterministic=True, **options
        )
        observation, _, terminated, truncated, _ = env.step(action)
        observations, actions, is_over = (
            [*observations, observation],
            [*actions, action],
            terminated or truncated,
        )
    return observations[:-1], np.array(actions)


class Priced(gym.Env):
    """One step, whose cost is a function of the keywords that the env was made with, and of "random"."""

    observation_space = action_space = gym.spaces.Box(-1, 1, (1,), np.float32)

    def __init__(self, cost_of, point):
        self.cost_of, self.point = cost_of, point

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        reward = float(action[0]) + 1e-3 * sum(
            len(x) if isinstance(x, str) else x for x in self.point.values()
        )
        cost = self.cost_of(self.point | {"random": self.np_random})
        return (
            np.zeros(1, np.float32),
            reward,
            False,
            True,
            {"cost": cost if isinstance(cost, dict) else float(cost)},
        )


def priced(cost_of, **defaults):
    """A function that makes a `Priced` from these keywords."""

    def make(**given):
        return Priced(cost_of, defaults | given)

    kind = inspect.Parameter.KEYWORD_ONLY
    make.__signature__ = inspect.Signature(
        [inspect.Parameter(name, kind, default=x) for name, x in defaults.items()]
    )
    return make


def idle(observation):
    return 0


class Loop(gym.Env):
    """A lag of ten steps behind a dead time, under a constant load. It observes its error from a set point of 0.3.

    A step more than 0.3 above the set point costs 1.
    """

    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float32)
    action_space = gym.spaces.Box(-2, 2, (1,), np.float32)
    observation_names, dt = ("error (m)",), 0.5

    def __init__(self, gain=1.0, delay=1, load=0.0, length=60, noise=0.0):
        self.gain, self.delay, self.load, self.length, self.noise = gain, delay, load, length, noise

    def _observe(self):
        return np.float32([0.3 - self.level + self.np_random.normal(0, self.noise)])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level, self.sent, self.steps = self.np_random.uniform(-0.2, 0.1), [0.0] * self.delay, 0
        return self._observe(), {}

    def step(self, action):
        self.sent.append(float(action[0]))
        self.level += (self.gain * self.sent.pop(0) + self.load - self.level) / 10
        self.steps += 1
        return (
            self._observe(),
            -abs(self.level - 0.3),
            False,
            self.steps == self.length,
            {"cost": float(self.level > 0.6)},
        )


class PI:
    def __init__(self, kp=0.4, ki=0.04):
        self.kp, self.ki, self.integral = kp, ki, 0.0

    def reset(self):
        self.integral = 0.0

    def __call__(self, observation):
        self.integral += self.ki * float(observation[0])
        return np.clip(self.kp * float(observation[0]) + self.integral, -2, 2)
