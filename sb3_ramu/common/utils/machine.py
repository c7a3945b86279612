"""The memory and cores that this process may use. In a container they are fewer than the machine's."""

import ctypes
import math
import os
import platform
from pathlib import Path

import psutil

CGROUP = Path("/sys/fs/cgroup")


def _numbers(*names: str) -> list[int]:
    """The numbers in these cgroup files, or none if a file is missing or says "max" or -1, for no limit."""
    try:
        numbers = [int(word) for name in names for word in (CGROUP / name).read_text().split()]
    except (OSError, ValueError):
        return []
    return numbers if min(numbers, default=0) > 0 else []


def memory_limit() -> int:
    return min(
        [
            psutil.virtual_memory().total,
            *_numbers("memory.max"),
            *_numbers("memory/memory.limit_in_bytes"),
        ]
    )


def release_freed_memory() -> None:
    """glibc keeps what has been freed, which after XLA has compiled is hundreds of megabytes."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    quota = _numbers("cpu.max") or _numbers("cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us")
    return min(cores, math.ceil(quota[0] / quota[1])) if len(quota) == 2 else cores
