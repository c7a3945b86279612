"""Gives a grid's settings the meaning that they have in RL Zoo's files, without running any text as code."""

import ast
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.noise import NormalActionNoise, OrnsteinUhlenbeckActionNoise
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecEnv, VecFrameStack, VecNormalize

from sb3_ramu.common.utils.validation import InputError, check_integer, check_names, check_number
from sb3_ramu.logs.request import OPTIONS
from sb3_ramu.plant.describing.making import import_user_module
from sb3_ramu.plant.describing.system import System
from sb3_ramu.plant.uncertainty.adjustable import AdjustableEnv
from sb3_ramu.plant.uncertainty.ranges import as_text
from sb3_ramu.ramu import RAMUSafe

ZOO_KEYS = (
    "n_timesteps",
    "env_kwargs",
    "n_envs",
    "normalize",
    "frame_stack",
    "env_wrapper",
    "callback",
    "monitor_kwargs",
    "noise_type",
    "noise_std",
    "transitions",
)
# A file's settings are changes to the paper's, unless it names another preset.
FILE_PRESET = "paper"
_DICT_KEYS = ("policy_kwargs", "replay_buffer_kwargs", "monitor_kwargs", "normalize", "uncertainty")
_NOISES = {"normal": NormalActionNoise, "ornstein-uhlenbeck": OrnsteinUhlenbeckActionNoise}


def with_dicts(settings: Mapping[str, Any]) -> dict[str, Any]:
    """With each "dict(...)" string as a dict. A class in one, such as nn.ReLU, stays as its name."""
    parsed = {
        name: _parse(name, value) if name in _DICT_KEYS and isinstance(value, str) else value
        for name, value in settings.items()
    }
    return parsed | (
        {"uncertainty": as_text(parsed["uncertainty"])} if parsed.get("uncertainty") else {}
    )


def _parse(name: str, text: str) -> Any:
    def plain(node: Any) -> Any:
        if (
            isinstance(node, ast.Call)
            and getattr(node.func, "id", None) == "dict"
            and not node.args
        ):
            return {keyword.arg: plain(keyword.value) for keyword in node.keywords}
        if isinstance(node, ast.Dict):
            return dict(zip(map(plain, node.keys), map(plain, node.values), strict=True))
        if (
            isinstance(node, ast.BinOp)
            and isinstance(node.op, ast.Mult)
            and isinstance(node.left, ast.List)
        ):
            return plain(node.left) * check_integer("A number of layers", plain(node.right), 0, 100)
        return ast.unparse(node) if isinstance(node, ast.Attribute) else ast.literal_eval(node)

    try:
        return plain(ast.parse(text.strip(), mode="eval").body)
    except (SyntaxError, ValueError):
        raise InputError(
            f"{name} is {text!r}. Write plain values, as in dict(net_arch=[64, 64], activation_fn=nn.ReLU)."
        ) from None


def _import_named(entries: Any) -> Any:
    """Import the modules of a list of classes in the Zoo's form, from the working folder too."""
    for entry in entries if isinstance(entries, list) else [entries]:
        name = next(iter(entry), "") if isinstance(entry, dict) else entry
        module, _, attribute = str(name).rpartition(".")
        if not module:
            raise InputError(
                f"Name a wrapper or callback with its module, as in gymnasium.wrappers.ClipAction, not {name!r}."
            )
        check_names(f"name in {module}:", [attribute], dir(import_user_module(module)))
    return entries


def system_of(env: str, settings: Mapping[str, Any]) -> System:
    wrapper = None
    if settings.get("env_wrapper"):
        from rl_zoo3.utils import get_wrapper_class

        wrapper = get_wrapper_class({"env_wrapper": _import_named(settings["env_wrapper"])})
    return System(env, settings.get("env_kwargs") or {}, wrapper)


def training_env(system: System, settings: Mapping[str, Any]) -> VecEnv:
    n_envs = check_integer("n_envs", settings.get("n_envs", 1), 1, 1024)
    make: Any = partial(AdjustableEnv, system) if settings.get("uncertainty") else system
    env = make_vec_env(make, n_envs, monitor_kwargs=settings.get("monitor_kwargs"), env_kwargs={})
    if settings.get("frame_stack"):
        env = VecFrameStack(env, check_integer("frame_stack", settings["frame_stack"]))
    normalize = settings.get("normalize")
    if normalize:
        env = VecNormalize(env, **(normalize if isinstance(normalize, dict) else {}))
    return env


def load_named_log(model: RAMUSafe, transitions: Any) -> None:
    """`transitions` is a file or "minari:ID", or a mapping with that as its `source`, and the reader's options."""
    if transitions is not None:
        options = dict(transitions) if isinstance(transitions, Mapping) else {"source": transitions}
        check_names("key under transitions:", options, ["source", *OPTIONS])
        model.load_transitions(options.pop("source", None), **options)


def callbacks_of(settings: Mapping[str, Any]) -> list[Any]:
    if not settings.get("callback"):
        return []
    from rl_zoo3.utils import get_callback_list

    return get_callback_list({"callback": _import_named(settings["callback"])})


def model_arguments(settings: Mapping[str, Any], env: VecEnv) -> dict[str, Any]:
    arguments: dict[str, Any] = {"policy": "MlpPolicy", "preset": FILE_PRESET}
    arguments |= {name: value for name, value in settings.items() if name not in ZOO_KEYS}
    rate = arguments.get("learning_rate")
    if isinstance(rate, str) and rate.startswith("lin_"):
        try:
            arguments["learning_rate"] = LinearSchedule(float(rate.removeprefix("lin_")), 0.0, 1.0)
        except ValueError:
            raise InputError(
                f"A falling learning_rate is written as in lin_1e-3, not {rate!r}."
            ) from None
    kind = settings.get("noise_type")
    if kind:
        check_names("noise_type", [kind], _NOISES)
        zeros = np.zeros(env.action_space.shape or ())
        std = check_number("noise_std", settings.get("noise_std"), "[0, inf)")
        arguments["action_noise"] = _NOISES[kind](zeros, zeros + std)
    return arguments
