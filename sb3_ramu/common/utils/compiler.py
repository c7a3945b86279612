"""Builds C into a library, and loads it."""

import ctypes
import functools
import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

USUAL_COMPILERS = ("cc", "gcc", "clang")


def native_compiler() -> list[str] | None:
    """The command of a compiler whose libraries this machine can load. `CC` comes first, but may be a cross-compiler."""
    commands = [
        shlex.split(command) for command in (os.environ.get("CC"), *USUAL_COMPILERS) if command
    ]
    return next(
        (
            command
            for command in commands
            if shutil.which(command[0]) and _is_native(tuple(command))
        ),
        None,
    )


@functools.cache
def _is_native(compiler: tuple[str, ...]) -> bool:
    try:
        _build(compiler, "int nothing;")
    except (subprocess.CalledProcessError, OSError):
        return False
    return True


def load_c(source: str, *options: str) -> ctypes.CDLL:
    """Raises `CalledProcessError` if the source does not compile, and `OSError` if there is no compiler."""
    compiler = native_compiler()
    if compiler is None:
        raise OSError("There is no C compiler for this machine.")
    return _build([*compiler, *options], source)


def _build(compiler: Sequence[str], source: str) -> ctypes.CDLL:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        path = Path(folder, "sb3-ramu~.c")  # no file that it includes has this name
        library = Path(folder, "built.so")
        path.write_text(source)
        command = [*compiler, "-shared", "-fPIC", str(path), "-o", str(library), "-lm"]
        subprocess.run(command, capture_output=True, text=True, errors="replace", check=True)
        return ctypes.CDLL(str(library))
