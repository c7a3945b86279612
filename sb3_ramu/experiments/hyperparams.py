"""Reads YAML that people type, safely, and resolves a preset and a named method into one set of settings."""

import re
from collections.abc import Mapping, Sequence
from copy import deepcopy
from pathlib import Path
from typing import Any

import yaml

from sb3_ramu.common.utils.files import PathLike, existing_path, read_text
from sb3_ramu.common.utils.validation import InputError, check_names
from sb3_ramu.envs.tasks import find_task

_PACKAGE = Path(__file__).parents[1]
# Inside the package when installed from a wheel; beside it in a checkout.
if (_PACKAGE / "hyperparams").is_dir():
    HYPERPARAMS = _PACKAGE / "hyperparams"
else:
    HYPERPARAMS = _PACKAGE.parent / "hyperparams"
PRESETS = {
    "cpu": HYPERPARAMS / "cpu.yml",
    "paper": HYPERPARAMS / "ramu.yml",
    "small": HYPERPARAMS / "small.yml",
    "auto": HYPERPARAMS / "auto.yml",
}
MAX_YAML_VALUES = 200_000
_MERGED_KEYS = ("policy_kwargs", "env_kwargs")

Changes = Sequence[Mapping[str, Any]]


class _Loader(yaml.SafeLoader):
    """The safe loader, which also reads 1e-4 as a number and refuses a key given twice."""

    def compose_mapping_node(self, anchor: Any) -> Any:
        node = super().compose_mapping_node(anchor)
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        problem=f"the key {key.value!r} is given twice", problem_mark=key.start_mark
                    )
                seen.add(key.value)
        return node

    def flatten_mapping(self, node: Any) -> None:
        super().flatten_mapping(node)
        if len(node.value) > MAX_YAML_VALUES:
            raise yaml.MarkedYAMLError(
                problem=f"over {MAX_YAML_VALUES:,} values", problem_mark=node.start_mark
            )


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float",
    re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"),
    list("-+0123456789."),
)


def parse_yaml(text: str, source: object) -> Any:
    text = re.sub(r"(?m)^[ \t\xa0]+$|[ \t\xa0]+$", "", text).replace("\xa0", " ")
    try:
        content = yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        if "\\t" in str(error.problem):
            advice = "Indent with spaces, not tabs."
        else:
            advice = "It must be plain YAML."
        raise InputError(f"{source}{line}: {error.problem}. {advice}") from None
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        raise InputError(f"{source} is not plain YAML: {' '.join(str(error).split())}") from None
    pending = [content]
    count = 0
    while pending:  # aliases can make a short file stand for a vast one
        item = pending.pop()
        count = count + 1
        if isinstance(item, dict):
            pending.extend(item.values())
        elif isinstance(item, list):
            pending.extend(item)
        if count > MAX_YAML_VALUES:
            raise InputError(
                f"{source} expands to more than the limit of {MAX_YAML_VALUES:,} values. Use fewer aliases."
            )
    return content


def read_yaml(path: PathLike) -> dict[str, Any]:
    return check_mapping(str(path), parse_yaml(read_text(path), path))


def check_mapping(name: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must hold `key: value` pairs, not {str(value)[:60]!r}.")
    return dict(value)


def merge(base: Mapping[str, Any], *changes: Mapping[str, Any]) -> dict[str, Any]:
    """Later settings win. `policy_kwargs` and `env_kwargs` merge key by key; `env_kwargs.x` sets one key of them."""
    merged = deepcopy(dict(base))
    for change in changes:
        for key, value in change.items():
            outer, _, inner = str(key).partition(".")
            if inner:
                check_names("group of settings", [outer], _MERGED_KEYS)
                name, _, innermost = inner.partition(".")
                group = merged.setdefault(outer, {})
                group[name] = (group.get(name) or {}) | {innermost: value} if innermost else value
            elif (
                key in _MERGED_KEYS
                and isinstance(value, Mapping)
                and isinstance(merged.get(key), dict)
            ):
                merged[key] |= deepcopy(dict(value))
            else:
                merged[key] = deepcopy(value)
    return merged


def named_methods() -> dict[str, dict[str, Any]]:
    return read_yaml(HYPERPARAMS / "methods.yml")


def preset_path(preset: str, folder: Path = Path()) -> Path:
    """The file of a shipped preset, or the user's own YAML file, relative to `folder`."""
    if str(preset).lower().endswith((".yml", ".yaml")):
        return existing_path(folder / preset)
    name = str(preset).strip().lower()
    check_names("preset", [name], PRESETS)
    return PRESETS[name]


class _Shipped(dict[str, Any]):
    """The settings of a shipped preset. Its learner's make way if a change names another preset."""


def preset_settings(path: Path, env_id: str) -> dict[str, Any]:
    entries = read_yaml(path)
    if "default" not in entries:
        check_names(f"environment in {path}:", [env_id], entries)
    settings = merge(
        check_mapping(f"The entry of {path}", entries.get(env_id, entries.get("default")))
    )
    return _Shipped(settings) if path in PRESETS.values() else settings


def apply_method(
    method: str,
    env_id: str,
    preset: Mapping[str, Any],
    common: Changes = (),
    specific: Changes = (),
) -> dict[str, Any]:
    """The preset, then changes common to all methods, then what defines the named method, then changes to that."""
    methods = named_methods()
    check_names("method", [method], methods)
    definition = methods[method]
    ranges = definition.pop("randomize", None)
    if isinstance(preset, _Shipped) and any(
        "preset" in change for change in (*common, definition, *specific)
    ):
        preset = {
            name: value
            for name, value in preset.items()
            if name in ("policy", "n_timesteps", "env_kwargs")
        }
    settings = merge(preset, *common, definition, *specific)
    if ranges is not None:
        perturb = settings.setdefault("env_kwargs", {}).get("perturb") or {}
        if not any(isinstance(value, list | tuple) for value in perturb.values()):
            task = find_task(env_id)
            if task is None or task.protocol is None:
                raise InputError(
                    f"{method} needs a range to randomise, and the paper gives none for {env_id}. Give env_kwargs a "
                    "perturb with a [low, high] pair, or use safe-rl on an environment that randomises itself."
                )
            span = getattr(task.protocol, ranges)
            settings["env_kwargs"]["perturb"] = perturb | {span.parameter: [span.low, span.high]}
    return settings
