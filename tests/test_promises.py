"""What was released keeps working: public names, arguments and their defaults, flags, and import paths."""

import dataclasses
import importlib
import inspect
import json
from importlib.metadata import entry_points
from pathlib import Path

import gymnasium as gym
import pytest

import sb3_ramu
from sb3_ramu.cli import build_parser

RELEASED = json.loads((Path(__file__).parent / "data/released_api.json").read_text())
# The changelog gives the upgrade step for each. `test_the_papers_settings` pins what preset="paper" makes of the first.
CHANGED_DEFAULTS = {
    "sb3_ramu:RAMUSafe": {"preset", *RELEASED["attributes"], "shared_action_noise"},
    "sb3_ramu:RAMUSafe.learn": {"progress_bar"},
}


def resolve(path):
    module, _, names = path.partition(":")
    found = importlib.import_module(module)
    for name in names.split("."):
        fields = (
            {field.name: field for field in dataclasses.fields(found)}
            if dataclasses.is_dataclass(found)
            else {}
        )
        found = fields[name] if name in fields else getattr(found, name)
    return found


def parameters(function):
    """Each parameter's name, whether a position can fill it, and its default."""
    return [
        [
            p.name,
            p.kind is p.POSITIONAL_OR_KEYWORD,
            "required" if p.default is p.empty else repr(p.default),
        ]
        for p in inspect.signature(function).parameters.values()
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]


def flags(parser):
    return {
        (action.option_strings or [action.dest])[-1]: [action.nargs, str(action.default)]
        for action in parser._actions
        if action.dest != "help"
    }


@pytest.mark.parametrize("path", RELEASED["names"])
def test_a_public_name_takes_the_arguments_that_it_took(path):
    found, released = resolve(path), RELEASED["names"][path]
    module, _, name = path.partition(":")
    assert name.split(".")[0] in importlib.import_module(module).__all__
    if released is not None:
        now = parameters(found)
        positional = [name for name, by_position, _ in released if by_position]
        assert [name for name, by_position, _ in now if by_position][
            : len(positional)
        ] == positional
        defaults, old_defaults = (
            {name: default for name, _, default in listed} for listed in (now, released)
        )
        assert all(
            name in old_defaults for name, default in defaults.items() if default == "required"
        )
        changed = {
            name
            for name, default in old_defaults.items()
            if default not in ("required", defaults[name])
        }
        assert changed <= CHANGED_DEFAULTS.get(path, set())


def test_the_papers_settings():
    model = sb3_ramu.RAMUSafe("MlpPolicy", "rwrl/cartpole-swingup-v0", preset="paper")
    assert {name: repr(getattr(model, name)) for name in RELEASED["attributes"]} == RELEASED[
        "attributes"
    ]


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_a_command_takes_the_flags_that_it_took(command):
    now = flags(build_parser()[1][command])
    assert {name: now.get(name) for name in RELEASED["flags"][command]} == RELEASED["flags"][
        command
    ]


def test_the_paths_that_gymnasium_and_the_entry_point_name():
    assert {name: gym.spec(name).entry_point for name in RELEASED["envs"]} == RELEASED["envs"]
    assert all(callable(resolve(path)) for path in RELEASED["envs"].values())
    assert entry_points(group="console_scripts")["sb3-ramu"].load() is resolve("sb3_ramu.cli:main")
