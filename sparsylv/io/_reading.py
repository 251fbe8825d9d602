"""Telling a file's format from its content, and reading it."""

import gzip
import io
import zlib
from pathlib import Path
from typing import IO, Any

from .._base.memory import memory
from . import _binary as binary
from . import _delimited as delimited
from . import _matrix_market as matrix_market
from ._text import decode


def contents(
    path: Path, delimiter: str | None = None, decimal: str | None = None
) -> dict[str, Any]:
    """Everything in a file by name. A format with one nameless matrix gives the name ""."""
    try:
        with path.open("rb") as stream:
            source = stream if stream.seekable() else io.BytesIO(stream.read())
            return _read(source, delimiter, decimal)
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from None


def _read(stream: IO[bytes], delimiter: str | None, decimal: str | None) -> dict[str, Any]:
    start = stream.read(128)
    stream.seek(0)
    if not start:
        raise ValueError("it is empty")
    if start.startswith(b"\x1f\x8b"):
        return _read(_unzipped(stream), delimiter, decimal)
    if start.startswith(b"\x93NUMPY"):
        return {"": binary.read_npy(stream)}
    if start.startswith(b"PK\x03\x04"):
        return binary.read_npz(stream)
    if start.startswith(b"MATLAB 7.3"):
        return binary.read_hdf5(stream)
    if start.startswith(b"\x89HDF"):
        raise ValueError("it is HDF5 but not MATLAB's, so the order of its axes is unknown")
    version_5 = start.startswith(b"MATLAB 5.0") or start[124:] in (b"\0\1IM", b"\1\0MI")
    if version_5 or _is_version_4(start):
        return binary.read_mat(stream)
    text = decode(stream.read())
    if matrix_market.BANNER.match(text):
        return {"": matrix_market.read(text)}
    if "%matrixmarket" in text[:2000].lower():
        raise ValueError("its %%MatrixMarket banner must be the first line")
    if text.startswith("# Created by Octave"):
        raise ValueError("it is in Octave's text format; save it with -v7")
    if str(getattr(stream, "name", "")).lower().endswith((".mtx", ".mm")):
        raise ValueError("it has no %%MatrixMarket banner")
    return {"": delimited.read(text, delimiter, decimal)}


def _is_version_4(start: bytes) -> bool:
    """It has no signature, but opens with five small integers, of which the fourth is 0 or 1."""
    return len(start) > 20 and start[2:4] == b"\0\0" and start[13:16] == start[17:20] == b"\0\0\0"


def _unzipped(stream: IO[bytes]) -> IO[bytes]:
    whole = io.BytesIO()
    try:
        with gzip.GzipFile(fileobj=stream) as source:
            while chunk := source.read(2**24):
                if whole.write(chunk) and whole.tell() > memory() / 8:
                    raise ValueError("it unpacks to more than an eighth of the memory")
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"it is a truncated or damaged gzip file ({error})") from None
    whole.seek(0)
    return whole
