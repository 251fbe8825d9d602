"""Multigrid's V-cycle, which takes all columns of a block through each pass over a matrix."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._kernels.lanes import WIDTH
from ..._kernels.relaxation import CSR, split, sweep
from ..._lowrank.tall import multiply

_LARGEST_INVERSE = 1000  # unknowns; where coarsening stalls above this, the last level is smoothed


class _Smoother:
    """Gauss–Seidel sweeps for a matrix D − L − U."""

    def __init__(self, matrix: Any, sweeps: int) -> None:
        self.sweeps, n = sweeps, matrix.shape[0]
        self.diagonal = np.zeros(n, matrix.dtype)
        lower, upper = _room_for(matrix), _room_for(matrix)
        split((matrix.indptr, matrix.indices, matrix.data), self.diagonal, lower, upper)
        self.L, self.U = _trimmed(lower), _trimmed(upper)
        self.U_as_matrix = sp.csr_array(self.U[::-1], matrix.shape)
        self.ones = np.ones(n, matrix.dtype)
        nonzero = self.diagonal != 0
        self.reciprocals = np.divide(1, self.diagonal, np.zeros_like(self.ones), where=nonzero)

    def forward(self, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The iterate after forward sweeps from zero, and its defect."""
        x = None
        for _ in range(self.sweeps):
            change = np.empty_like(b)
            sweep(self.L, self.reciprocals, b, change, change, 1)
            b = multiply(self.U_as_matrix, change)
            x = change if x is None else np.add(x, change, out=x)
        assert x is not None
        return x, b

    def backward(self, b: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The iterate x after backward sweeps, in its own place."""
        source = np.empty_like(b)
        for _ in range(self.sweeps):
            sweep(self.L, self.ones, b, x, source, 1)
            sweep(self.U, self.reciprocals, source, x, x, -1)
        return x

    def both_ways(self, b: np.ndarray) -> np.ndarray:
        """(D − U)⁻¹ D (D − L)⁻¹ b: a sweep from zero, and one back."""
        x = np.empty_like(b)
        sweep(self.L, self.reciprocals, b, x, x, 1)
        x *= self.diagonal[:, None]
        sweep(self.U, self.reciprocals, x, x, x, -1)
        return x


def _room_for(matrix: Any) -> CSR:
    return np.zeros_like(matrix.indptr), np.empty_like(matrix.indices), np.empty_like(matrix.data)


def _trimmed(triangle: CSR) -> CSR:
    indptr, indices, data = triangle
    return indptr, indices[: indptr[-1]].copy(), data[: indptr[-1]].copy()


class Cycle:
    """A symmetric V-cycle: forward sweeps on the way down, and backward ones on the way up.

    `matrices` are those of the levels, the finest first, and `transfers` the pairs (P, Pᴴ) between
    them. The last level is inverted if it is the `coarsest` and small, and else only smoothed.
    """

    def __init__(
        self, matrices: list[Any], transfers: list[tuple[Any, Any]], coarsest: bool
    ) -> None:
        self.transfers = transfers[: len(matrices) - 1]
        self.dtype = np.result_type(*(matrix.dtype for matrix in matrices))
        self.inverse = None
        if coarsest and matrices[-1].shape[0] <= _LARGEST_INVERSE:
            self.inverse = np.linalg.pinv(matrices[-1].toarray())
            matrices = matrices[:-1]
        # Coarse sweeps are cheap, and a second one keeps the count of steps mesh-independent.
        self.smoothers = [
            _Smoother(matrix.astype(self.dtype, copy=False), sweeps=2 if level else 1)
            for level, matrix in enumerate(matrices)
        ]

    def __call__(self, block: np.ndarray) -> np.ndarray:
        k = block.shape[1]
        padded = np.pad(block, ((0, 0), (0, -k % WIDTH))) if k % WIDTH else block
        return self._descend(0, np.require(padded, self.dtype, ["C", "W"]))[:, :k]

    def _descend(self, level: int, b: np.ndarray) -> np.ndarray:
        """The cycle's approximate solution for the right-hand side b, from this level down."""
        if level == len(self.smoothers):
            return np.asarray(self.inverse @ b)
        smoother = self.smoothers[level]
        if level == len(self.transfers):
            return smoother.both_ways(b)
        P, R = self.transfers[level]
        x, defect = smoother.forward(b)
        x += multiply(P, self._descend(level + 1, multiply(R, defect)))
        return smoother.backward(b, x)
