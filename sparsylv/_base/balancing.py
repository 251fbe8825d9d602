"""Powers of two that even out the rows and columns of a matrix. Multiplying by them is exact."""

from typing import Any

import numpy as np

_BITS = 150  # the most that a scale may differ from 1


def row_scales(matrix: Any) -> np.ndarray:
    """Powers of two that bring each row's sum to about 1, so that pivoting ignores units."""
    return np.ldexp(1.0, -np.frexp(abs(matrix).sum(axis=1))[1].clip(-1000, 1000))


def powers_of_two(scales: np.ndarray) -> np.ndarray:
    """The nearest ones, about 1 in the middle."""
    bits = np.log2(scales)
    return np.asarray(np.exp2(np.rint(bits - np.median(bits)).clip(-_BITS, _BITS)))


def spread(scales: np.ndarray) -> float:
    return float(scales.max() / scales.min())


def sinkhorn(sizes: list[Any], sweeps: int) -> tuple[np.ndarray, np.ndarray]:
    """Factors for the rows and columns that give Σ τᵢ sizesᵢ equal sums (Sinkhorn and Knopp).

    The τᵢ keep the parts equal in sum, so the limit does not depend on their units either.
    """
    rows, columns = map(np.ones, sizes[0].shape)

    def reciprocal(sums: np.ndarray) -> np.ndarray:
        return np.asarray(1 / np.where(sums > 0, sums, 1.0).clip(1e-100, 1e100))

    for _ in range(sweeps):
        parts = np.array([M @ columns for M in sizes])
        totals = reciprocal(parts @ rows)
        tau = (totals / totals[0]).clip(1e-100, 1e100)
        before, rows = rows, reciprocal(tau @ parts)
        columns = reciprocal(tau @ np.array([rows @ M for M in sizes]))
        if spread(rows / before) < 1.01:
            break
    return rows, columns
