"""Remembers what a model trained on, so that a sweep can tell whether the env that it makes is the same system."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import cloudpickle
import gymnasium as gym
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecEnvWrapper

from sb3_ramu.common.saving.pickling import unpickle
from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.plant.describing.inspection import TRANSPARENT, layers, settings_of, signal_names
from sb3_ramu.plant.describing.making import factory_of
from sb3_ramu.plant.describing.signals import HARMLESS, SignalPath
from sb3_ramu.plant.describing.system import System

# VecEnv wrappers that change nothing, or that a sweep puts back.
_HANDLED = {
    "VecMonitor",
    "VecCheckNan",
    "VecVideoRecorder",
    "VecTransposeImage",
    "VecNormalize",
    "VecFrameStack",
}
PROBE_STEPS = 3


class EnvRecord:
    """The training env's class, wrappers and settings. What changes while it runs is its state, and is left out."""

    def __init__(self) -> None:
        self.kind: str | None = None
        self.wrappers: list[str] = []
        self.settings: dict[str, str] | None = None  # None: it ran in another process, out of sight
        self.state_paths: set[str] = set()
        # Pickled apart, so that a model opens where its env's module is missing.
        self.factory: bytes | None = None
        self.signal_names: list[list[str]] | None = None
        self.signals: dict[str, Any] | None = None  # a SignalPath
        self._system: System | None = None

    def observe(self, env: VecEnv | None) -> None:
        if env is None:
            return
        outer: list[str] = []
        self.observe_signals(env)
        self._keep_factory(env.unwrapped)
        while isinstance(env, VecEnvWrapper):
            outer.append(type(env).__name__)
            env = env.venv
        if isinstance(env, DummyVecEnv):
            names = [type(layer).__name__ for layer in layers(env.envs[0])]
            settings = settings_of(env.envs[0])
            self.signal_names = signal_names(env.envs[0])
        else:
            names = _names_in_another_process(env)
            settings = None
        self.kind = names[-1]
        self.settings = settings
        self.wrappers = [
            name for name in (*outer, *names[:-1]) if name not in TRANSPARENT | _HANDLED
        ]

    def observe_signals(self, env: VecEnv | None) -> None:
        if env is not None:
            path = SignalPath.of(env)
            if not isinstance(env.unwrapped, DummyVecEnv):
                path.others += [
                    name
                    for name in _names_in_another_process(env.unwrapped)[:-1]
                    if name not in HARMLESS
                ]
            self.signals = path.as_plain_data()

    def signal_path(self) -> SignalPath:
        """A model of format 3 or earlier knows only the names of its wrappers."""
        return SignalPath(
            **self.signals or {"others": [name for name in self.wrappers if name not in HARMLESS]}
        )

    def source_name(self) -> str | None:
        """What names the training env on the command line, if anything does."""
        with suppress(Exception):
            system = self.system()
            assert system is not None
            module = system.source.__module__
            name = system.source.__qualname__
            if module != "__main__" and name.isidentifier() and system.wrapper is None:
                return f"{module}:{name}"
        return None

    def _keep_factory(self, env: VecEnv) -> None:
        chain = layers(env.envs[0]) if isinstance(env, DummyVecEnv) else []
        system = next(
            (vars(layer)["system"] for layer in chain if "nominal_env" in vars(layer)), None
        )
        if system is None and chain:
            factory = factory_of(chain[-1])
            system = None if factory is chain[-1] else System(factory)
        if system is not self._system or system is None:
            self._system = system
            self.factory = None
            with suppress(Exception):  # a function may hold anything
                self.factory = system and cloudpickle.dumps(
                    (system.source, dict(system.kwargs), system.wrapper)
                )

    def system(self) -> System | None:
        """How the training env was made, if that was by a function, a class or an id."""
        if self._system is None and self.factory is not None:
            try:
                source, *rest = unpickle(self.factory)
                upgrade = getattr(getattr(source, "func", None), "upgraded_factory", None)
                self._system = System(upgrade(source) if upgrade else source, *rest)
            except Exception as error:
                raise InputError(
                    f"The function that made this model's env cannot be loaded here ({error}). Name it (env=..., or --env)."
                ) from error
        return self._system

    def observe_run(self, env: VecEnv | None) -> None:
        """Whatever has changed since `observe`, while the env ran, is its state."""
        if env is not None and self.settings is not None and isinstance(env.unwrapped, DummyVecEnv):
            self.observe_signals(env)
            self.state_paths |= changed(self.settings, settings_of(env.unwrapped.envs[0]))

    def missing_wrappers(self, env: gym.Env) -> list[str]:
        present = [type(layer).__name__ for layer in layers(env)]
        return [name for name in self.wrappers if self.wrappers.count(name) > present.count(name)]

    def other_settings(self, make: Callable[[], gym.Env]) -> set[str]:
        """The settings in which what `make` returns differs from the training env."""
        views = [*_probe(make, 0), *_probe(make, 1)]
        unsteady = changed(*views) | self.state_paths
        # Where state is an object or a list, all that lies inside it is state too.
        roots = tuple(f"{path.removesuffix('.length')}." for path in unsteady)
        differing = (
            path for path, digest in (self.settings or {}).items() if views[0].get(path) != digest
        )
        return {path for path in differing if path not in unsteady and not path.startswith(roots)}

    def get_state(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def set_state(self, state: dict[str, Any]) -> None:
        vars(self).update(state)


def changed(*views: dict[str, str]) -> set[str]:
    paths: Iterable[str] = {path for view in views for path in view}
    return {path for path in paths if len({view.get(path) for view in views}) > 1}


def _probe(make: Callable[[], gym.Env], seed: int) -> list[dict[str, str]]:
    with make() as env:
        views = [settings_of(env)]
        env.reset(seed=seed)
        views.append(settings_of(env))
        for _ in range(PROBE_STEPS):
            if any(env.step(env.action_space.sample())[2:4]):
                break
        views.append(settings_of(env))
    return views


def _names_in_another_process(env: VecEnv) -> list[str]:
    """From the env's own text, such as "<Monitor<TimeLimit<Pump<Pump-v0>>>>"."""
    try:
        text = env.env_method("__str__", indices=0)[0]
    # A VecEnv with no Gymnasium envs inside.
    except (AttributeError, NotImplementedError, TypeError):
        return [type(env).__name__]
    names = re.findall(r"<([^<>, ]+)", text) or [text]
    return names[:-1] if len(names) > 1 and not text.rstrip(">").endswith(" instance") else names
