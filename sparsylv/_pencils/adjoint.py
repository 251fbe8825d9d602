"""The pencil (Aᴴ, Eᴴ), served by the factors of (A, E)."""

import copy

import numpy as np

from .._base.matrices import adjoint
from .backends.direct import DirectBackend
from .pencil import Pencil
from .sparse.factors import Factor


class _AdjointFactor(Factor):
    def __init__(self, factor: Factor) -> None:
        self.factor, self.dtype, self.definite = factor, factor.dtype, factor.definite

    def solve(self, block: np.ndarray, tol: float = 0.0) -> np.ndarray:
        return self.factor.solve_transposed(block.conj()).conj()


class _TransposedFactor(_AdjointFactor):
    """For a real pencil, Aᴴ + σEᴴ is the transpose of A + σE."""

    def solve(self, block: np.ndarray, tol: float = 0.0) -> np.ndarray:
        return self.factor.solve_transposed(block)


class _AdjointBackend:
    def __init__(self, pencil: Pencil) -> None:
        self.original, self.real = pencil.backend, pencil.real
        self.costs, self.memory = self.original.costs, self.original.memory
        self.concurrent = self.original.concurrent

    def partner(self, shift: complex) -> complex:
        """The shift of (A, E) whose factor serves this one, and the reverse."""
        return shift if self.real else shift.conjugate()

    def view(self, factor: Factor) -> Factor:
        return _TransposedFactor(factor) if self.real else _AdjointFactor(factor)

    def factor(self, shift: complex) -> Factor:
        return self.view(self.original.factor(self.partner(shift)))


def adjoint_pencil(pencil: Pencil) -> Pencil | None:
    """A pencil that starts out with the other's factors; None if its back end has no adjoint."""
    other = copy.copy(pencil)
    if pencil.hermitian:
        other._factors = dict(pencil._factors)
        return other
    if not isinstance(pencil.backend, DirectBackend):
        return None
    other.A, other.E = adjoint(pencil.A), adjoint(pencil.E)
    other.backend = backend = _AdjointBackend(pencil)
    other._factors = {backend.partner(s): backend.view(f) for s, f in pencil._factors.items()}
    return other
