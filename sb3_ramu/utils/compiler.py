"""Builds C into a library, and loads it."""

import ctypes
import os
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path


def c_compiler() -> list[str]:
    """Its command, which may not exist."""
    return shlex.split(os.environ.get("CC") or next(filter(shutil.which, ("cc", "gcc", "clang")), "cc"))


def load_c(source: str, *options: str) -> ctypes.CDLL:
    """Raises `CalledProcessError` if the source does not compile, and `OSError` if there is no compiler."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        path, library = Path(folder, "sb3-ramu~.c"), Path(folder, "built.so")  # no file that it includes has this name
        path.write_text(source)
        command = [*c_compiler(), *options, "-shared", "-fPIC", str(path), "-o", str(library), "-lm"]
        subprocess.run(command, capture_output=True, text=True, errors="replace", check=True)
        return ctypes.CDLL(str(library))
