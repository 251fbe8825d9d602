"""Gauss–Seidel smoothing of a block whose width is a multiple of the lane's.

A matrix is held as D − L − U, with the strict triangles L and U in CSR forms of their own. Half of
the products in a cycle then need one triangle only.
"""

from .jit import Array, at, lean_kernel
from .lanes import WIDTH, load, plus, store, zero

CSR = tuple[Array, Array, Array]  # indptr, indices and data


@lean_kernel
def split(matrix: CSR, diagonal: Array, lower: CSR, upper: CSR) -> None:
    """Write a CSR matrix as D − L − U. The `diagonal` and both first pointers start as zeros."""
    indptr, indices, data = matrix
    below = above = 0
    for i in range(len(diagonal)):
        for entry in range(indptr[i], indptr[i + 1]):
            j = indices[entry]
            if j < i:
                lower[1][below], lower[2][below] = j, -data[entry]
                below += 1
            elif j > i:
                upper[1][above], upper[2][above] = j, -data[entry]
                above += 1
            else:
                diagonal[i] += data[entry]
        lower[0][i + 1], upper[0][i + 1] = below, above


@lean_kernel
def sweep(matrix: CSR, scales: Array, b: Array, y: Array, x: Array, step: int) -> None:
    """x ← diag(scales) (b + matrix y), row by row: forwards for `step` = 1, backwards for −1.

    x may be b. If it is y, and the matrix a strict triangle, this is a triangular solve.
    """
    indptr, indices, data = matrix
    n, k = x.shape
    for count in range(n):
        i = count if step > 0 else n - 1 - count
        entries = indptr[i + 1] - indptr[i]
        # The entries nearest to the diagonal come last, since they wait for the rows just done.
        first = indptr[i] if step > 0 else indptr[i + 1] - 1
        columns, values = at(indices, first), at(data, first)
        for j in range(0, k, WIDTH):
            known = at(y, j)
            total = load(at(b, j), i * k)
            entry = 0
            for _ in range(entries):
                total = plus(total, values[entry], load(known, columns[entry] * k))
                entry += step
            store(at(x, j), i * k, plus(zero(known), scales[i], total))
