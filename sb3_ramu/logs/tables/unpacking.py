"""Reads a file that may be compressed."""

import bz2
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.logs.tables.limits import check_unpacked, most_unpacked

_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh91AY": bz2.open, b"\xfd7zXZ": lzma.open}


@contextmanager
def explaining_damage(path: Path, *others: type[Exception]) -> Iterator[None]:
    damage: tuple[type[Exception], ...] = (
        EOFError,
        OSError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
        *others,
    )
    try:
        yield
    except (InputError, PermissionError):
        raise
    except damage as error:
        raise InputError(f"{path} is damaged or cut short ({error}). Export it again.") from None


def zip_members(path: Path) -> list[str]:
    with explaining_damage(path), zipfile.ZipFile(path) as archive:
        check_unpacked(
            str(path), sum(member.file_size for member in archive.infolist()), path.stat().st_size
        )
        if any(member.flag_bits & 1 for member in archive.infolist()):
            raise InputError(f"{path} has a password. Unpack it first.")
        return [
            name
            for name in archive.namelist()
            if not name.endswith("/") and not name.startswith("__MACOSX")
        ]


def unpacked(path: Path, start: bytes) -> bytes:
    """:param start: The file's first bytes."""
    opener = next((opener for magic, opener in _OPENERS.items() if start.startswith(magic)), None)
    if opener is None:
        return path.read_bytes()
    size = path.stat().st_size
    with explaining_damage(path), opener(path) as file:
        content = file.read(most_unpacked(size) + 1)
    check_unpacked(str(path), len(content), size)
    return content
