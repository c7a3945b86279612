"""Tells what kind of source a log is. A file is known by its first bytes, whatever its name."""

import os
import zipfile
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sb3_ramu.common.utils.files import existing_path
from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.logs.headings import count_named
from sb3_ramu.logs.request import Request
from sb3_ramu.logs.tables import arrays
from sb3_ramu.logs.tables.frames import ParquetTable, read_frame
from sb3_ramu.logs.tables.table import Table
from sb3_ramu.logs.tables.text import TextTable
from sb3_ramu.logs.tables.unpacking import explaining_damage, unpacked, zip_members
from sb3_ramu.logs.tables.workbook import read_workbook

_NOT_READ = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    b"\x93NUMPY": "one NumPy array, with no names",
    b"MATLAB 5.0 MAT": "a MATLAB file",
    b"MATLAB 7.3 MAT": "a MATLAB file",
    b"\x28\xb5\x2f\xfd": "packed with Zstandard",
}


def open_table(source: Any, request: Request) -> Table:
    if isinstance(source, str) and source.startswith("minari:"):
        source = arrays.open_minari(source.removeprefix("minari:"))
    if isinstance(source, str | os.PathLike):
        return _open_file(existing_path(source, ".csv"), request)
    if isinstance(source, pd.DataFrame):
        return read_frame(source)
    if hasattr(source, "iterate_episodes"):
        return arrays.read_minari(source, request)
    if isinstance(source, np.ndarray) and source.dtype.names:
        return arrays.read_arrays("The array", {"records": source}, request)
    if isinstance(source, Mapping):
        return arrays.read_arrays("The dict", source, request)
    raise InputError(
        f"A log is a path, a DataFrame, a dict of arrays or a Minari dataset, not a {type(source).__name__}."
    )


def _open_file(path: Path, request: Request) -> Table:
    with open(path, "rb") as file:
        start = file.read(16)
    score = partial(count_named, request=request)
    for kind in (kind for magic, kind in _NOT_READ.items() if start.startswith(magic)):
        raise InputError(f"{path} is {kind}. Save it as CSV, .xlsx, .npz or Parquet.")
    if start.startswith(b"PAR1"):
        return ParquetTable(path)
    if start.startswith(b"\x89HDF"):
        return arrays.read_hdf5(path, request)
    if not start.startswith(b"PK\x03\x04"):
        return TextTable(str(path), unpacked(path, start), score, request.encoding)
    members = zip_members(path)
    if "xl/workbook.xml" in members:
        return read_workbook(path, request.sheet, score)
    if members and all(member.endswith(".npy") for member in members):
        return arrays.read_npz(path, request)
    if len(members) != 1:
        raise InputError(
            f"{path} is an archive of {len(members)} files, and no .xlsx or .npz. Save the log as one CSV file."
        )
    with explaining_damage(path, NotImplementedError), zipfile.ZipFile(path) as archive:
        return TextTable(str(path), archive.read(members[0]), score, request.encoding)
