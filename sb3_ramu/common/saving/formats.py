"""Model and replay buffer files: SB3's own formats, written atomically, with a version and clear errors."""

import base64
import inspect
import io
import json
import os
import pickle
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, Protocol

from sb3_ramu.buffers import CostReplayBuffer
from sb3_ramu.common import migrations
from sb3_ramu.common.data.normalizer import Normalizer
from sb3_ramu.common.saving.pickling import unpickle
from sb3_ramu.common.utils.files import PathLike, atomic_write, check_format_version, existing_path
from sb3_ramu.common.utils.validation import InputError, check_names

MODEL_FORMAT = 5
FORMAT_KEY = "sb3_ramu_format"


class Part(Protocol):
    """Training state that is not a tensor. It is saved as plain containers and arrays, so files name no class of ours."""

    def get_state(self) -> dict[str, Any]: ...

    def set_state(self, state: dict[str, Any]) -> None: ...


@contextmanager
def open_for_saving(path: PathLike | io.BufferedIOBase, suffix: str) -> Iterator[Any]:
    """An open file as it is, or an atomic write to the path. As in SB3, a path with no suffix gets one."""
    if isinstance(path, str | os.PathLike):
        with atomic_write(with_default_suffix(path, suffix)) as file:
            yield file
    else:
        yield path


def with_default_suffix(path: PathLike, suffix: str) -> Path:
    if Path(path).suffix or Path(path).is_fifo() or Path(path).is_char_device():
        return Path(path)
    return Path(f"{path}{suffix}")


def _open_for_loading(path: PathLike | io.BufferedIOBase, suffix: str) -> Any:
    if isinstance(path, str | os.PathLike):
        return existing_path(path, suffix).open("rb")
    return nullcontext(path)


def pack_parts(parts: dict[str, Part], cost_names: list[str]) -> dict[str, Any]:
    """What a model file holds besides SB3's attributes and parameters."""
    states = {name: part.get_state() for name, part in parts.items()}
    return {FORMAT_KEY: MODEL_FORMAT, "_statistics": states, "_cost_names": cost_names}


def unpack_parts(
    attributes: dict[str, Any], parts: dict[str, Part], normalizer: Normalizer
) -> None:
    """The reverse of `pack_parts`, for any format. It takes its entries out of `attributes`."""
    states = migrations.upgraded_parts(
        attributes.pop("_statistics", {}), attributes.pop(FORMAT_KEY), normalizer
    )
    for name, state in states.items():
        parts[name].set_state(state)


def read_model_data(file: Any, name: object) -> dict[str, Any]:
    """An SB3 model's attributes as JSON, with nothing unpickled."""
    try:
        with zipfile.ZipFile(file) as archive:
            return json.loads(archive.read("data"))
    except (zipfile.BadZipFile, KeyError, ValueError, EOFError, OSError) as error:
        raise damaged(name, "a model") from error


def opened_attributes(data: dict[str, Any], custom_objects: dict[str, Any]) -> dict[str, Any]:
    """Add the attributes that SB3 would open wrongly: it overwrites a script's classes, and does not know where ours moved."""
    opened = {}
    for name, item in data.items():
        content = _pickle_of(item)
        if name not in custom_objects and (
            b"_make_skeleton_class" in content or b"sb3_ramu" in content
        ):
            # As for a function of another Python. SB3 then warns.
            with suppress(RuntimeError, TypeError, AttributeError):
                opened[name] = unpickle(content)
    return opened | custom_objects


def chosen_in(data: dict[str, Any]) -> dict[str, Any]:
    """The settings that the preset chose."""
    item = data.get("_chosen", {})
    return unpickle(_pickle_of(item)) if _pickle_of(item) else item


def _pickle_of(item: Any) -> bytes:
    """Empty for an attribute that is plain JSON."""
    return base64.b64decode(item.get(":serialized:", "")) if isinstance(item, dict) else b""


def damaged(name: object, kind: str) -> InputError:
    return InputError(
        f"{name} is truncated, damaged or not {kind} file. Copy it again, or use an earlier one."
    )


@contextmanager
def open_model(
    path: PathLike | io.BufferedIOBase, model_class: type, overrides: dict[str, Any]
) -> Iterator[tuple[Any, Any]]:
    """A model file whose format this release reads, and its attributes, once the settings to replace are known to exist."""
    with _open_for_loading(path, ".zip") as file:
        data = read_model_data(file, path)
        check_format_version(str(path), data.get(FORMAT_KEY), MODEL_FORMAT)
        check_names("argument", overrides, [*inspect.signature(model_class).parameters, *data])
        file.seek(0)
        try:
            yield file, data
        except ValueError as error:
            if isinstance(error.__cause__, zipfile.BadZipFile):
                raise damaged(path, "a model") from error
            raise
        except RuntimeError as error:
            if overrides and "state_dict" in str(error):
                raise InputError(
                    f"{path} was trained with another kind of target, constraint_rule, adversary or memory, and those cannot "
                    "change on loading. Keep the saved ones, or train a new model."
                ) from error
            raise


def read_buffer(path: PathLike | io.BufferedIOBase) -> CostReplayBuffer:
    with _open_for_loading(path, ".pkl") as file:
        try:
            buffer = pickle.load(file)
        except (pickle.UnpicklingError, EOFError) as error:
            raise damaged(path, "a replay buffer") from error
    if not isinstance(buffer, CostReplayBuffer):
        raise InputError(
            f"{path} holds a {type(buffer).__name__}, which has no costs. Load a buffer that RAMUSafe saved."
        )
    return buffer
