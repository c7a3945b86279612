"""Takes back the POSIX thread keys that an FMU's code leaves behind.

A process has about a thousand. OpenModelica's FMUs take one for each instance, and once none is left they write over Python's.
"""

import ctypes
import os
import sys
from pathlib import Path
from typing import Any

PROBED = 8
_LIBC: Any = ctypes.CDLL(None) if sys.platform == "linux" else None


def next_free() -> list[int]:
    """The keys that would be given out next, which are the lowest."""
    keys: list[int] = []
    key = ctypes.c_uint()
    while _LIBC and len(keys) < PROBED and not _LIBC.pthread_key_create(ctypes.byref(key), None):
        keys.append(key.value)
    _delete(keys)
    return keys


def are_scarce() -> bool:
    return _LIBC is not None and len(next_free()) < PROBED


def taken_of(keys: list[int]) -> list[int]:
    free = next_free()
    return [key for key in keys if key not in free and (len(free) < PROBED or key < max(free))]


def unloaded(folder: str) -> list[Path]:
    """The libraries in an FMU's folder that this process has not loaded."""
    return [
        path
        for path in Path(folder, "binaries").glob("*linux*/*.so*")
        if _LIBC and not _is_loaded(path)
    ]


def reclaim(keys: list[int], libraries: list[Path]) -> None:
    """Only if all the libraries that may have taken them are gone. Another FMU may use one, and some cannot be unloaded."""
    if not any(map(_is_loaded, libraries)):
        _delete(keys)


def _is_loaded(library: Path) -> bool:
    try:
        handle = ctypes.CDLL(str(library), os.RTLD_NOLOAD)._handle
    except OSError:
        return False
    _LIBC.dlclose(ctypes.c_void_p(handle))  # or else the look itself would keep it loaded
    return True


def _delete(keys: list[int]) -> None:
    for key in keys:
        _LIBC.pthread_key_delete(key)
