"""Gauss–Seidel smoothing of a block whose width is a multiple of the lane's."""

from .jit import Array, at, kernel
from .lanes import WIDTH, load, minus, plus, store


@kernel
def gauss_seidel(
    indptr: Array, indices: Array, data: Array, reciprocal: Array, b: Array, x: Array, step: int
) -> None:
    """One sweep over M x = b, forwards for `step` = 1 and backwards for −1.

    M is in CSR form, and `reciprocal` is one over its diagonal.
    """
    n, k = x.shape
    unknowns, sources = at(x, 0), at(b, 0)
    for count in range(n):
        i = count if step > 0 else n - 1 - count
        columns, values = at(indices, indptr[i]), at(data, indptr[i])
        for j in range(0, k, WIDTH):
            defect = load(sources, i * k + j)
            for entry in range(indptr[i + 1] - indptr[i]):
                defect = minus(defect, values[entry], load(unknowns, columns[entry] * k + j))
            store(unknowns, i * k + j, plus(load(unknowns, i * k + j), reciprocal[i], defect))
