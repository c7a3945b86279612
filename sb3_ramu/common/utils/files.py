"""Writing files so that a crash loses nothing, and reading them however they were saved."""

import glob
import io
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import charset_normalizer
import psutil

from sb3_ramu.common.utils.validation import InputError, suggest

PathLike = str | os.PathLike[str]
# A log has too few letters to tell code pages apart: among more of them, "°C" is taken for Korean.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]


@contextmanager
def atomic_write(path: PathLike) -> Iterator[IO[bytes]]:
    """A binary file that replaces `path` only once it is whole and on disk."""
    if _is_special(path):  # a pipe or a device must be written through, not replaced
        with tempfile.TemporaryFile() as scratch:
            yield scratch
            scratch.seek(0)
            with open(path, "wb") as special:
                shutil.copyfileobj(scratch, special)
        return
    path = Path(path).resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    for leftover in path.parent.glob(f".{glob.escape(path.name)}.*.partial"):
        writer = leftover.suffixes[-2][1:]
        if writer.isdigit() and not psutil.pid_exists(int(writer)):
            leftover.unlink(missing_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with open(partial, "w+b") as file:
            if path.exists():
                shutil.copymode(path, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
    with suppress(OSError):  # not every system can sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _is_special(path: PathLike) -> bool:
    return os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))


def write_bytes(path: PathLike, content: bytes) -> None:
    with atomic_write(path) as file:
        file.write(content)


def check_writable(path: PathLike) -> None:
    """Refuse, before any long work, a file that could not be written after it."""
    if _is_special(path) and os.access(path, os.W_OK):
        return
    folder = next(parent for parent in Path(path).resolve().parents if parent.exists())
    if Path(path).is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"{path} cannot be written. Name a file in a writable folder.")


def safe_name(name: str) -> str:
    """Any text as a file name."""
    return re.sub(r"[^\w.=-]+", "_", name).strip("_.")[:100] or "_"


def existing_path(path: PathLike, suffix: str = "") -> Path:
    """`path`, or `path` plus `suffix`; if neither exists, an error that names the nearest path that does."""
    path = Path(path)
    for candidate in (path, Path(f"{path}{suffix}")):
        if candidate.is_file():
            return candidate
    if path.is_dir() and not suffix:
        return path
    if path.is_dir():
        raise InputError(
            f"{path} is a folder, not a {suffix} file. {suggest('', map(str, path.glob(f'*{suffix}')))}"
        )
    missing = next((part for part in reversed([path, *path.parents]) if not part.exists()), path)
    siblings = [entry.name for entry in missing.parent.iterdir()] if missing.parent.is_dir() else []
    raise MissingFileError(
        f"{path} does not exist: {missing.parent} has no {missing.name!r}. {suggest(missing.name, siblings)}"
    )


class MissingFileError(InputError, FileNotFoundError):
    """A path that the user typed leads nowhere."""


def as_utf8(content: bytes, name: object, encoding: str | None = None) -> bytes:
    encodings = _ENCODINGS if encoding is None else [encoding]
    decoded = charset_normalizer.from_bytes(
        content, threshold=100, cp_isolation=encodings, preemptive_behaviour=False
    ).best()
    if decoded is None:
        raise InputError(
            f"{name} is not text in {encoding or 'Unicode or Windows-1252'}. Save it as UTF-8, or for a log pass its encoding."
        )
    return decoded.output()


def read_text(path: PathLike) -> str:
    """With plain newlines."""
    path = existing_path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file.")
    return io.TextIOWrapper(io.BytesIO(as_utf8(path.read_bytes(), path)), "utf-8").read()


def check_format_version(what: str, version: Any, newest: int) -> None:
    if not isinstance(version, int | float) or not version >= 1:
        raise InputError(
            f"{what} has no sb3-ramu format version, so sb3-ramu did not write it. A version has no quotes."
        )
    if version > newest:
        raise InputError(
            f"{what} has the newer format {version:g}; this release reads up to {newest}. Upgrade sb3-ramu."
        )
