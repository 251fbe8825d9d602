"""Work on a range of rows of a tall block."""

from . import lapack
from .jit import Array, at, kernel
from .lanes import WIDTH, load, plus, store, zero


@kernel
def sparse_rows(
    indptr: Array, indices: Array, data: Array, block: Array, begin: int, out: Array
) -> None:
    """out ← (M @ block)[begin : begin + len(out)] for a CSR matrix M, in double precision."""
    k = block.shape[1]
    whole, wide = k - k % WIDTH, k - k % (4 * WIDTH)
    source = at(block, 0)
    for i in range(out.shape[0]):
        target = at(out, i * k)
        start = indptr[begin + i]
        count = indptr[begin + i + 1] - start
        columns, values = at(indices, start), at(data, start)
        for j in range(0, wide, 4 * WIDTH):
            a = b = c = d = zero(source)
            for entry in range(count):
                value, row = values[entry], at(source, columns[entry] * k + j)
                a, b = plus(a, value, load(row, 0)), plus(b, value, load(row, WIDTH))
                c, d = plus(c, value, load(row, 2 * WIDTH)), plus(d, value, load(row, 3 * WIDTH))
            store(target, j, a)
            store(target, j + WIDTH, b)
            store(target, j + 2 * WIDTH, c)
            store(target, j + 3 * WIDTH, d)
        for j in range(wide, whole, WIDTH):
            lane = zero(source)
            for entry in range(count):
                lane = plus(lane, values[entry], load(source, columns[entry] * k + j))
            store(target, j, lane)
        for j in range(whole, k):
            total = 0.0
            for entry in range(count):
                total += values[entry] * source[columns[entry] * k + j]
            target[j] = total


@kernel
def householder(columns: Array, height: int, reflectors: Array, work: Array, info: Array) -> None:
    """QR-factor the first `height` entries of `columns`, whose rows are the matrix's columns."""
    n, stride = columns.shape
    panel = min(reflectors.shape[1], n, height)
    lapack.geqrt(height, n, panel, columns, stride, reflectors, reflectors.shape[1], work, info)
