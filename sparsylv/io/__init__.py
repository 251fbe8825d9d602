"""Matrices from users' files, and solutions to and from files.

Formats are recognised by content: Matrix Market, MATLAB (version 7.3 through h5py), NumPy's .npy
and .npz, SciPy's sparse .npz, and delimited text; any of them may be gzipped. A file that cannot
be read for certain raises a ValueError that names it and the cause.
"""

import os
import re
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from .._base.inputs import as_array, as_matrix
from .._driver.solution import Solution
from . import _solutions as solutions
from ._reading import contents

__all__ = ["load", "read_matrix", "read_model", "save"]

_Path: TypeAlias = str | os.PathLike[str]
_MEMBER = re.compile(
    r"(?:^|[._-])([A-FQUV])(?:\.(?:mtx|mm|npy|npz|mat|csv|tsv|txt|dat))?(?:\.gz)?$"
)


def _matrices(path: Path, delimiter: str | None, decimal: str | None) -> dict[str, Any]:
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    if delimiter is not None and (len(delimiter) != 1 or delimiter == decimal):
        raise ValueError(
            f"delimiter must be one character, and not the decimal mark: {delimiter!r}"
        )
    found = contents(path, delimiter, decimal).items()
    arrays = {name: M for name, M in found if sp.issparse(M) or isinstance(M, np.ndarray)}
    return {name: M for name, M in arrays.items() if M.dtype.kind in "biufc" and M.ndim <= 2}


def _as_float(value: Any, name: str) -> Any:
    """Integers would wrap around in the user's first sum. NaN is for the equation to refuse."""
    return as_matrix(value, name) if sp.issparse(value) else as_array(value, name, False, False)


def read_matrix(
    path: _Path,
    name: str | None = None,
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> Any:
    """M from a file: a CSR array if it is stored sparse, else an ndarray; floating point.

    Parameters
    ----------
    path : path-like
    name : str, optional
        The variable to take from a file that holds several; "s.A" for a field of a struct.
    delimiter : str, optional
        For delimited text, where " " stands for any blanks. Detected by default.
    decimal : {".", ","}, optional
        For delimited text. Detected by default, and needed only where the text is ambiguous.
    """
    found = _matrices(Path(path), delimiter, decimal)
    if name is None and len(found) == 1:
        name = next(iter(found))
    if name not in found:
        held = ", ".join(key or "one matrix with no name" for key in found) or "no matrix"
        advice = f"there is no {name!r}" if name else "name one"
        raise ValueError(f"{path} holds {held}; {advice}")
    return _as_float(found[name], f"{name or 'the matrix'} in {path}")


def read_model(
    path: _Path, *, delimiter: str | None = None, decimal: str | None = None
) -> dict[str, Any]:
    """{"A": A, "B": B, …}: every matrix in a .mat or .npz file, or in a folder, by name.

    In a folder, a file such as A.mtx, rail.A or rail_A.csv gives the matrix A; the letters are
    A to F, Q, U and V. The other parameters are those of `read_matrix`.
    """
    path = Path(path)
    if not path.is_dir():
        found = _matrices(path, delimiter, decimal)
        if "" in found:
            raise ValueError(f"{path} holds one matrix with no name, not a model")
        return {name: _as_float(value, f"{name} in {path}") for name, value in found.items()}
    files: dict[str, Path] = {}
    for file in sorted(path.iterdir()):
        match = None if file.name.startswith(".") else _MEMBER.search(file.name)
        if match and files.setdefault(match[1], file) != file:
            raise ValueError(f"both {files[match[1]]} and {file} could be {match[1]}")
    return {name: read_matrix(f, delimiter=delimiter, decimal=decimal) for name, f in files.items()}


def save(path: _Path, solution: Solution) -> list[Path]:
    """X, or U, D and V, with the rest of a `Solution`, written atomically and with no pickles.

    Parameters
    ----------
    path : path-like
        Ends in .npz, .mat or .mtx. Matrix Market holds one matrix a file, so a `LowRank` goes to
        name.U.mtx, name.D.mtx and, if V is not U, name.V.mtx.

    Returns
    -------
    list of pathlib.Path
        The files written.
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a Solution, not {type(solution).__name__}")
    return solutions.save(Path(path), solution)


def load(path: _Path) -> Solution:
    """The `Solution` that `save` wrote to `path`, bit for bit."""
    return solutions.load(Path(path))
