"""Reading Matrix Market text.

The entries go through NumPy's `loadtxt`. SciPy's `mmread` stops at the first character that it
does not know and carries on, so that 1.5D+03 or 1,5 would become other numbers without a word.
"""

import io
import re
import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._base.memory import memory
from ._text import plain_exponents, require_whole_last_number

BANNER = re.compile(r"\s*%{1,2} ?MatrixMarket[ \t]*(.*)", re.IGNORECASE)
_SIZES = re.compile(r"^[ \t]*([^%\s].*)$", re.MULTILINE)
_NUMBERS = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
_MIRRORS = {"symmetric": np.positive, "skew-symmetric": np.negative, "hermitian": np.conj}


def read(text: str) -> Any:
    """A CSR array for the coordinate form, and an ndarray for the array form."""
    banner = BANNER.match(text)
    words = banner[1].lower().split() if banner else []
    known = len(words) == 4 and words[0] == "matrix" and words[1] in ("coordinate", "array")
    if not (banner and known and words[2] in _NUMBERS and words[3] in ("general", *_MIRRORS)):
        raise ValueError(f"its Matrix Market banner, {' '.join(words)!r}, is incomplete or unknown")
    sparse, per_value, symmetry = words[1] == "coordinate", _NUMBERS[words[2]], words[3]
    line = _SIZES.search(text, banner.end())
    sizes = line[1].split("%")[0].split() if line else []
    if line is None or len(sizes) != 2 + sparse or not all(map(str.isdecimal, sizes)):
        raise ValueError(
            f"it needs {2 + sparse} sizes after the banner, and has {' '.join(sizes)!r}"
        )
    m, n, *declared = map(int, sizes)
    if symmetry != "general" and m != n:
        raise ValueError(f"it declares a {symmetry} matrix of size {m} × {n}")
    skew = symmetry == "skew-symmetric"
    stored = m * n if symmetry == "general" else n * (n + 1) // 2 - skew * n
    count = declared[0] if sparse else stored
    width, body = per_value + 2 * sparse, text[line.end() :]
    if 2 * count * width > len(body) + 1 or 16 * max(m, n) > memory():
        raise ValueError(
            f"it is truncated, or its header declares an impossible size: {m:,} × {n:,} with "
            f"{count:,} entries, in {len(body):,} characters"
        )
    table = _table(body, width, text.count("\n", 0, line.end()) + 1, ragged=not sparse)
    if len(table) != count:
        fault = "is truncated" if len(table) < count else "has too many entries"
        raise ValueError(f"it {fault}: the header declares {count:,}, and there are {len(table):,}")
    require_whole_last_number(body)
    values = np.ones(count) if not per_value else table[:, -per_value]
    values = values + 1j * table[:, -1] if per_value == 2 else values
    if sparse:
        return _coordinates(table[:, :2], values, (m, n), symmetry)
    if symmetry == "general":
        return values.reshape((m, n), order="F")
    matrix, (columns, rows) = np.zeros((n, n), values.dtype), np.triu_indices(n, int(skew))
    matrix[columns, rows] = _MIRRORS[symmetry](values)
    matrix[rows, columns] = values
    return matrix


def _table(body: str, width: int, first_line: int, ragged: bool) -> np.ndarray:
    """Rows of `width` numbers. Where `ragged`, as Fortran writes arrays, lines do not matter."""
    for spelling in (str, _plain):
        try:
            plain = re.sub(r"%.*", "", spelling(body)) if ragged else spelling(body)
            if ragged:
                return np.array(plain.split(), float).reshape(-1, width)
            with warnings.catch_warnings(action="ignore"):  # about an empty table
                table = np.loadtxt(io.StringIO(plain), comments="%", ndmin=2)
            if table.shape[1] == width or not table.size:
                return table.reshape(-1, width)
        except ValueError:
            continue
    lines = _plain(body).split("\n")
    for number, line in enumerate(lines, first_line):
        cells = line.split("%")[0].split()
        try:
            fine = len(np.array(cells, float)) in (0, width) or ragged
        except ValueError:
            fine = False
        if not fine:
            last = not "".join(lines[number - first_line + 1 :]).strip()
            start = "it is truncated: " if last and len(cells) <= width else ""
            raise ValueError(
                f"{start}line {number} should hold {width} numbers: {line.strip()[:60]!r}"
            )
    raise ValueError("it is truncated in the middle of an entry")


def _plain(body: str) -> str:
    """Blanks separate the numbers here, so a comma can only be a decimal one."""
    return plain_exponents(body if "." in body else re.sub(r"(?<=\d),(?=\d)", ".", body))


def _coordinates(
    places: np.ndarray, values: np.ndarray, shape: tuple[int, int], symmetry: str
) -> Any:
    outside = ((places < 1) | (places > shape) | (places != np.floor(places))).any(axis=1)
    if outside.any():
        k = int(np.argmax(outside))
        raise ValueError(
            f"entry {k + 1} is at ({places[k, 0]:g}, {places[k, 1]:g}), outside a {shape[0]} × "
            f"{shape[1]} matrix whose indices start at 1"
        )
    rows, columns = places.T.astype(np.int64) - 1
    matrix = sp.csr_array((values, (rows, columns)), shape)
    if symmetry == "general":
        return matrix
    mirror = (sp.tril(matrix, -1) + sp.triu(matrix, 1)).T.tocsr()
    if mirror.astype(bool).multiply(matrix.astype(bool)).count_nonzero():
        raise ValueError(f"it is declared {symmetry}, but holds both triangles; declare it general")
    mirror.data = _MIRRORS[symmetry](mirror.data)
    return sp.csr_array(matrix + mirror)
