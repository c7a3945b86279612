"""Gives each episode a seed that decides it, whatever the env or the controller does with the seed of `reset`."""

import copy
import inspect
import pickle
import random
from contextlib import suppress
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.utils.seeding import np_random

from sb3_ramu.common.utils.randomness import seeded
from sb3_ramu.plant.describing.inspection import (
    GENERATORS,
    attributes,
    layers,
    own_generators,
    seed_generators,
)
from sb3_ramu.plant.uncertainty.faults import FaultWrapper

# A sweep's episode seeds count up from the start of one of these blocks. They stay below 2**31, for envs written in C.
_FIRST_SEED = 2**29
_BLOCK = 2**14
_N_BLOCKS = 32_749


def first_seed(seed: int, stream: int = 0) -> int:
    """Where the episodes of a sweep with this seed begin. Near seeds, and other streams, begin far apart."""
    return _FIRST_SEED + (seed * 7919 + stream * 16_001) % _N_BLOCKS * _BLOCK


def start_of_run(episode_seed: int) -> int | None:
    """The seed of the first episode of the sweep that had this one, if a sweep could have."""
    in_a_block = _FIRST_SEED <= episode_seed < _FIRST_SEED + _N_BLOCKS * _BLOCK
    return episode_seed - episode_seed % _BLOCK if in_a_block else None


class SeededEnv:
    """An env, with every generator that it holds.

    :param passes_every_seed: Otherwise only the first reset gets its seed as an argument, since an env that goes through
        its data in turn may start again at one. The generators are seeded in either case.
    """

    def __init__(self, env: gym.Env, passes_every_seed: bool) -> None:
        self.env = env
        self._passes_every_seed = passes_every_seed
        self._generators = own_generators(env)
        self._faults = [layer for layer in layers(env) if isinstance(layer, FaultWrapper)]
        self._has_begun = False

    def reset(self, seed: int) -> Any:
        """It returns the observation."""
        self.seed(seed)
        argument = seed if self._passes_every_seed or not self._has_begun else None
        self._has_begun = True
        # A None is passed too, in case the default is a number.
        return self.env.reset(seed=argument)[0]

    def wrapped(self, wrapper: gym.Env) -> "SeededEnv":
        """The same, inside a wrapper that holds no generator."""
        outer = copy.copy(self)
        outer.env = wrapper
        return outer

    def seed(self, seed: int) -> None:
        self.env.unwrapped.np_random = np_random(seed)[0]
        seed_generators(self._generators, seed)
        for layer in self._faults:
            layer.reseed(seed)


class SeedUse(NamedTuple):
    """
    :param needs_every_seed: Given none, it picks a seed by itself.
    :param has_fixed_seed: Some generator starts every episode alike, whatever seed the env is given.
    """

    needs_every_seed: bool
    has_fixed_seed: bool

    @classmethod
    def of(cls, env: gym.Env) -> "SeedUse":
        """From a few resets."""
        SeededEnv(env, passes_every_seed=True).reset(0)
        replaces_generator = False
        states = []
        for seed, argument in ((1, None), (2, None), (3, 3), (4, 4)):
            with seeded(seed):
                SeededEnv(env, passes_every_seed=False).seed(seed)
                before = _generators_in(env)
                env.reset(seed=argument)
                after = _generators_in(env)
                own_states = [pickle.dumps(_state_of(generator)) for generator in after]
                states.append([*own_states, pickle.dumps(np.random.get_state()), random.getstate()])
            replaces_generator |= argument is None and list(map(id, before)) != list(map(id, after))
        repeats_unseeded, repeats_seeded = (
            any(one == other for one, other in zip(*pair, strict=False))
            for pair in (states[:2], states[2:])
        )
        return cls(replaces_generator or repeats_unseeded, repeats_seeded)


def generators_of_controller(function: Any) -> list[Any]:
    """Those that it holds, and for a function those of the variables that it names."""
    owners = [getattr(function, "__self__", function)]
    with suppress(TypeError, ValueError):
        variables = inspect.getclosurevars(function)
        owners += [*variables.nonlocals.values(), *variables.globals.values()]
    values = list(owners)
    for owner in owners:
        if isinstance(owner, gym.Env):
            values.append(owner.action_space)
        elif not isinstance(owner, (type, gym.Space, *GENERATORS)):
            values += [value for _, value in attributes(owner)]
    values = [value.np_random if issubclass(type(value), gym.Space) else value for value in values]
    return [value for value in values if issubclass(type(value), GENERATORS)]


def _generators_in(env: gym.Env) -> list[Any]:
    return [env.unwrapped.np_random, *own_generators(env)]


def _state_of(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    if isinstance(generator, random.SystemRandom):
        return generator.random()
    if isinstance(generator, np.random.RandomState):
        return generator.get_state()
    return generator.getstate()
