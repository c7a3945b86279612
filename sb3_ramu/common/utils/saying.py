"""The lines that the library prints while it works."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm import tqdm

_is_silenced = ContextVar("is_silenced", default=False)


def say(text: str, always: bool = False) -> None:
    if always or not is_silenced():
        tqdm.write(f"sb3-ramu: {text}", file=sys.stderr)  # above any progress bar


def is_silenced() -> bool:
    return _is_silenced.get()


@contextmanager
def silenced() -> Iterator[None]:
    """For a caller that trains as one of its stages, and says the rest itself."""
    token = _is_silenced.set(True)
    try:
        yield
    finally:
        _is_silenced.reset(token)
