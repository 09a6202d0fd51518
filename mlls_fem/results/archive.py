"""The container of a result file: NumPy's .npz with a JSON header. See docs/formats.md."""

import io
import json
import math
import zipfile
from collections.abc import Mapping
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from mlls_fem.support.files import PathLike, write_atomically

FORMAT = "mlls-fem result"
VERSION = 2
# What a file may unpack to, unless it is that large itself, as one with a field may be.
MAX_BYTES = 1 << 30
MAX_HEADER_BYTES = 1 << 28

type Arrays = Mapping[str, NDArray[Any]]


class RefusedFile(ValueError):
    """A file that may be intact, but is not one that this version reads."""


def write_archive(path: PathLike, header: Mapping[str, Any], arrays: Arrays) -> None:
    text = json.dumps({"format": FORMAT, "version": VERSION, **header}, allow_nan=False)
    members: dict[str, Any] = {"header": np.frombuffer(text.encode(), np.uint8), **arrays}
    buffer = io.BytesIO()
    np.savez(buffer, **members)
    with zipfile.ZipFile(buffer) as archive:
        _check_sizes(archive, buffer.seek(0, io.SEEK_END))
    write_atomically(path, buffer.getvalue())


def read_archive(stream: IO[bytes]) -> tuple[dict[str, Any], Arrays]:
    with zipfile.ZipFile(stream) as archive:
        if "header.npy" not in archive.namelist():
            raise RefusedFile("it has no header, so it is damaged or is no mlls-fem result")
        limit = _check_sizes(archive, stream.seek(0, io.SEEK_END))
        header = json.loads(_read_array(archive, "header.npy", limit).tobytes())
        _check_version(header)
        names = [name for name in archive.namelist() if name != "header.npy"]
        return header, {
            name.removesuffix(".npy"): _read_array(archive, name, limit) for name in names
        }


def _check_sizes(archive: zipfile.ZipFile, file_size: int) -> int:
    """Returns the limit on the arrays."""
    limit = max(MAX_BYTES, file_size)
    _check_size("arrays", sum(member.file_size for member in archive.infolist()), limit)
    _check_size("a header", archive.getinfo("header.npy").file_size, MAX_HEADER_BYTES)
    return limit


def _check_size(what: str, size: int, limit: int) -> None:
    if size > limit:
        raise RefusedFile(
            f"it declares {what} of {size:,} bytes, beyond a result file's limit of {limit:,}"
        )


def _check_version(header: Mapping[str, Any]) -> None:
    if header["format"] != FORMAT:
        raise RefusedFile("it is no mlls-fem result")
    if header["version"] > VERSION:
        raise RefusedFile(
            f"it has format version {header['version']}, from a newer mlls-fem, and this one "
            f"reads up to version {VERSION}. Upgrade mlls-fem to open it"
        )
    if header["version"] < 1:
        raise ValueError(f"there is no format version {header['version']}")


def _read_array(archive: zipfile.ZipFile, name: str, limit: int) -> NDArray[Any]:
    """Unlike `numpy.load`, check the declared shape before any memory is set aside for it."""
    with archive.open(name) as member:
        if np.lib.format.read_magic(member) != (1, 0):
            raise ValueError(f"{name} is not in version 1.0 of the .npy format")
        shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(member)
        if dtype.kind not in "fiu":
            raise ValueError(f"{name} holds {dtype} values, not numbers")
        size = math.prod(shape) * dtype.itemsize
        _check_size("an array", size, limit)
        if size != archive.getinfo(name).file_size - member.tell():
            raise ValueError(f"{name} does not hold the shape {shape} that it declares")
        # Reading to the member's end verifies its checksum.
        data = member.read(size)
    return np.frombuffer(data, dtype).reshape(shape, order="F" if fortran_order else "C")
