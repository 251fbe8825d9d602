"""LAPACK's QZ drivers without the GIL, which SciPy's wrappers hold.

T and S are overwritten by their forms, and all matrices are in column-major order. `values` has
3n entries, `work` at least 8n + 16, and `info` two `INTEGER`s.
"""

from . import lapack
from .jit import Array, at, kernel
from .lapack import PLAIN, VECTORS


@kernel
def real(T: Array, S: Array, Q: Array, Z: Array, values: Array, work: Array, info: Array) -> None:
    """`values` receives the real parts of alpha, the imaginary parts, and beta."""
    n, unused = len(T), at(info, 1)
    pencil = VECTORS, VECTORS, PLAIN, unused, n, T, n, S, n, unused
    spectrum = values, at(values, n), at(values, 2 * n)
    lapack.gges(*pencil, *spectrum, Q, n, Z, n, work, len(work), unused, info)


@kernel
def complex_(
    T: Array, S: Array, Q: Array, Z: Array, values: Array, work: Array, info: Array
) -> None:
    """`values` receives alpha, and beta in its last third. The start of `work` serves as reals."""
    n, unused = len(T), at(info, 1)
    pencil = VECTORS, VECTORS, PLAIN, unused, n, T, n, S, n, unused
    room = at(work, 4 * n), len(work) - 4 * n, work
    lapack.gges(*pencil, values, at(values, 2 * n), Q, n, Z, n, *room, unused, info)
