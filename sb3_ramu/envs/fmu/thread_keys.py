"""Takes back the POSIX thread keys that an FMU's code leaves behind.

A process has about a thousand. OpenModelica's FMUs take one for each instance, and once none is left they write over Python's.
"""

import ctypes
import os
import sys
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


def reclaim(keys: list[int], library: str) -> None:
    """Only if the library that took them is really gone. Some, in C++, cannot be unloaded."""
    try:
        ctypes.CDLL(library, os.RTLD_NOLOAD)
    except OSError:
        _delete(keys)


def _delete(keys: list[int]) -> None:
    for key in keys:
        _LIBC.pthread_key_delete(key)
