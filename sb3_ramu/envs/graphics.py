"""Chooses an OpenGL backend before dm_control does, so that a machine with no display trains in silence."""

import ctypes.util
import importlib
import os
import subprocess
import sys
from contextlib import suppress

HEADLESS_ADVICE = (
    "Rendering needs OpenGL. With no display, install OSMesa (Debian and Ubuntu: apt install libosmesa6) or an EGL "
    "driver, and leave MUJOCO_GL unset or set it to osmesa or egl."
)


def has_display() -> bool:
    return sys.platform != "linux" or bool(
        os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    )


def choose_backend() -> None:
    """Set MUJOCO_GL on a headless machine, unless the user has."""
    # dm_control's render thread is gone by the time that it frees its contexts, which prints errors at exit.
    os.environ.setdefault("DISABLE_RENDER_THREAD_OFFLOADING", "1")
    if "MUJOCO_GL" not in os.environ and not has_display():
        os.environ["MUJOCO_GL"] = _headless_backend()
    if os.environ.get("MUJOCO_GL") == "osmesa" and "OpenGL" not in sys.modules:
        # torch's CUDA builds import Triton late. If OSMesa's LLVM is loaded by then, Triton's own crashes the process.
        with suppress(ImportError):
            importlib.import_module("triton")


def _headless_backend() -> str:
    if ctypes.util.find_library("OSMesa"):
        return "osmesa"
    return "egl" if ctypes.util.find_library("EGL") and _egl_works() else "off"


def _egl_works() -> bool:
    # The library is often there without a driver, and then dm_control cannot even be imported.
    probe = [sys.executable, "-c", "import dm_control._render"]
    return (
        subprocess.run(probe, env=os.environ | {"MUJOCO_GL": "egl"}, capture_output=True).returncode
        == 0
    )
