"""Reading NumPy and MATLAB files."""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse as sp

_EMPTY = np.zeros(0)
_DAMAGE = (
    *(OSError, EOFError, IndexError, KeyError, OverflowError, TypeError, ValueError),
    *(zipfile.BadZipFile, zlib.error, scipy.io.matlab.MatReadError),
)


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    try:
        yield
    except MemoryError as error:
        raise ValueError(f"its header declares an impossible size ({error})") from None
    except _DAMAGE as error:
        if "pickle" in str(error):
            raise ValueError("it holds pickled Python objects, which are never loaded") from None
        raise ValueError(f"it is a truncated or damaged {kind} file ({error})") from None


def read_npy(stream: IO[bytes]) -> np.ndarray:
    with _reading(".npy"):
        return np.asarray(np.load(stream, allow_pickle=False))


def read_npz(stream: IO[bytes]) -> dict[str, Any]:
    """The arrays of an .npz file; SciPy's sparse format gives one matrix with no name."""
    with _reading(".npz"):
        with np.load(stream, allow_pickle=False) as archive:
            contents = {name: archive[name] for name in archive.files}
        if {"format", "shape", "data"} <= contents.keys():
            stream.seek(0)
            return {"": _checked(sp.load_npz(stream))}
    if not any(isinstance(value, np.ndarray) for value in contents.values()):
        raise ValueError("it is a zip archive with no arrays; save a spreadsheet as CSV")
    return contents


def read_mat(stream: IO[bytes]) -> dict[str, Any]:
    """The variables of a MATLAB file up to version 7.2. A struct s gives s.A, s.B and so on."""
    with _reading("MATLAB"):
        contents = scipy.io.loadmat(stream, spmatrix=False)
        named = [item for item in contents.items() if not item[0].startswith("__")]
        return dict(pair for item in named for pair in _fields(*item))


def _fields(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if sp.issparse(value):
        yield name, _checked(value)
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value.flat[0][field])
    else:
        yield name, value


def _checked(matrix: Any) -> Any:
    """Indices out of range would crash the conversions that follow."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


def read_hdf5(stream: IO[bytes]) -> dict[str, Any]:
    """The variables of a MATLAB 7.3 file, whose arrays are stored transposed."""
    try:
        import h5py
    except ImportError:
        raise ValueError(
            "it is a MATLAB 7.3 file, which needs h5py (the extra 'hdf5'); or save it with -v7"
        ) from None

    def numbers(node: Any) -> np.ndarray:
        values = np.asarray(node[()])
        return np.asarray(values["real"] + 1j * values["imag"]) if values.dtype.names else values

    def variables(group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
        for name, node in group.items():
            if name.startswith("#") or node.attrs.get("MATLAB_class") in (b"char", b"cell"):
                continue
            if "MATLAB_sparse" in node.attrs:
                starts = numbers(node["jc"]).ravel().astype(np.int64)
                parts = [numbers(node[k]).ravel() if k in node else _EMPTY for k in ("data", "ir")]
                shape = int(node.attrs["MATLAB_sparse"]), len(starts) - 1
                matrix = sp.csc_array((parts[0], parts[1].astype(np.int64), starts), shape)
                yield prefix + name, _checked(matrix)
            elif isinstance(node, h5py.Group):
                yield from variables(node, f"{prefix}{name}.")
            elif node.attrs.get("MATLAB_empty"):
                yield prefix + name, np.zeros((0, 0))
            else:
                yield prefix + name, numbers(node).T

    with _reading("MATLAB 7.3"), h5py.File(stream, "r") as file:
        return dict(variables(file, ""))
