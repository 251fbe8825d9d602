"""Products in twice the working precision: Dot2 of Ogita, Rump and Oishi.

Each entry's error is about ε² Σ |m| |x|, so graded matrices keep their small entries, as they
would not if whole rows were split for BLAS. It also serves sparse matrices.
"""

from functools import partial
from typing import Any

from numba import types
from numba.extending import intrinsic

from .jit import Array, at, kernel

_PANEL = 128  # columns


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fma(*values)

    return types.float64(types.float64, types.float64, types.float64), generate


@partial(kernel, fastmath=False)  # a fused sum would lose the error that is being caught
def add_product(
    M: tuple[Array, Array, Array], X: tuple[Array, Array], begin: int, out: tuple[Array, Array]
) -> None:
    """out ← out + (M @ X)[begin : begin + len(out)], for a CSR matrix and two sums high + low."""
    (indptr, indices, data), k = M, X[0].shape[1]
    for start in range(0, k, _PANEL):
        width = min(_PANEL, k - start)
        for i in range(len(out[0])):
            high, low = at(out[0], i * k + start), at(out[1], i * k + start)
            for entry in range(indptr[begin + i], indptr[begin + i + 1]):
                m, row = data[entry], indices[entry] * k + start
                x, rest = at(X[0], row), at(X[1], row)
                for j in range(width):
                    value, before = x[j], high[j]
                    product = m * value
                    total = before + product
                    part = total - before
                    lost = (before - (total - part)) + (product - part)
                    low[j] += lost + fma(m, rest[j], fma(m, value, -product))
                    high[j] = total
