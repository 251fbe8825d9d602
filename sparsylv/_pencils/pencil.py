"""The seam between iterative methods and the matrices (A, E)."""

import math
from collections.abc import Iterable
from typing import Protocol

import numpy as np
from numpy.linalg import LinAlgError

from .._base.errors import SingularShiftError
from .._base.inputs import Matrix
from .._base.machine import side_by_side, workers
from .._base.matrices import combine, common_type, is_hermitian
from .._equations.structure import Side
from .._kernels.lanes import WIDTH
from .._lowrank.tall import Space, multiply
from .costs import Costs
from .sparse.factors import Factor

MASS = math.inf  # the shift that stands for E alone
_LARGE = 2**28  # bytes


def shifted(side: Side, shift: complex) -> tuple[Matrix, bool]:
    """A + shift·E, and whether it is Hermitian. A mass matrix is so even where A is not."""
    A, E = side._matrices
    if shift == MASS:
        return E, side.hermitian or is_hermitian(E)
    return combine(1, A, shift, E) if shift else A, side.hermitian and shift.imag == 0


class Backend(Protocol):
    """A way to solve with the shifted matrices of one pencil."""

    costs: Costs
    memory: float  # bytes that the factors held at one time may take
    concurrent: bool  # whether several factors may be set up and used on threads at once

    def factor(self, shift: complex) -> Factor:
        """Set up A + shift·E, or E for the shift `MASS`; LinAlgError if it is singular."""


class Pencil:
    """(A, E) as iterative methods see it: multiply, solve with a shift, reduce tall blocks.

    Reductions are `space`'s. Factors are kept for reuse up to the back end's memory bound,
    past which the one unused for longest goes. For a real pencil, σ and σ̄ share a factor.
    """

    def __init__(self, side: Side, space: Space, backend: Backend) -> None:
        self.A: Matrix = side._matrices[0]
        self.E: Matrix = side._matrices[1]
        self.hermitian, self.space, self.backend = side.hermitian, space, backend
        self.real = common_type(self.A, self.E).kind == "f"
        self.parallel = backend.concurrent and backend.costs.factor > 5e-4
        self._factors: dict[complex, Factor] = {}

    def mass(self, block: np.ndarray) -> np.ndarray:
        """E block."""
        return multiply(self.E, block)

    def solve(self, shift: complex, block: np.ndarray, tol: float = 0.0) -> np.ndarray:
        """(A + shift·E)⁻¹ block; an iterative back end stops at the relative residual `tol`."""
        if shift == MASS and self.E is None:
            return block
        if self._key(shift) != shift:
            return self.solve(self._key(shift), block.conj(), tol).conj()
        return self.factor(shift).apply_inverse(block, tol)

    def solve_each(
        self, shifts: tuple[float, ...], block: np.ndarray, tol: float
    ) -> list[np.ndarray]:
        """`solve` for several real shifts that are held, side by side."""
        factors = [self.factor(shift) for shift in shifts]
        return side_by_side(lambda factor: factor.apply_inverse(block, tol), factors)

    def has_threads_to_spare(self, columns: int) -> bool:
        """Whether a solve is long, yet too narrow to be shared between threads."""
        long = self.backend.concurrent and self.backend.costs.first_columns > 1e-3
        return long and columns <= WIDTH and workers() > 1

    def factor(self, shift: complex) -> Factor:
        """The factor that serves a shift."""
        self.hold([shift])
        return self._factors[self._key(shift)]

    def hold(self, shifts: Iterable[complex]) -> None:
        """Factor these shifts side by side, from the first on, as many as memory allows."""
        wanted: list[complex] = []
        for shift in dict.fromkeys(map(self._key, shifts)):
            if wanted and not self.fits([*wanted, shift]):
                break
            wanted.append(shift)
        missing = [shift for shift in wanted if shift not in self._factors]
        for shift in wanted:
            if shift in self._factors:
                self._factors[shift] = self._factors.pop(shift)
        for shift in list(self._factors):
            if missing and shift not in wanted and not self.fits([*self._factors, *missing]):
                del self._factors[shift]
        factors = side_by_side(self.new_factor, missing, self.parallel)
        self._factors.update(zip(missing, factors, strict=True))

    def hold_few(self) -> None:
        """From now on, hold no more large factors than threads can work on at once.

        That suits poles whose order is free. Memory that is used over and over is also quicker
        than memory that the system has yet to provide.
        """
        each = self.backend.costs.memory * (1 if self.real else 2)
        if each > _LARGE:
            self.backend.memory = min(self.backend.memory, (max(2, workers()) + 0.5) * each)

    def release(self, shifts: Iterable[complex] | None = None) -> None:
        """Free the factors of these shifts, or of all."""
        for shift in list(self._factors if shifts is None else shifts):
            self._factors.pop(self._key(shift), None)
        if tidy := getattr(self.backend, "tidy", None):
            tidy()

    def holds(self, shift: complex) -> bool:
        """Whether a solve with this shift needs no new factor."""
        return self._key(shift) in self._factors

    def held(self) -> list[complex]:
        """The finite shifts that have a factor, the most recently used last."""
        return [shift for shift in self._factors if shift != MASS]

    def fits(self, shifts: Iterable[complex]) -> bool:
        """Whether factors for all these shifts can be held at once."""
        units = sum(2 if self._complex(shift) else 1 for shift in shifts)
        return units * self.backend.costs.memory <= self.backend.memory

    def factor_cost(self, shift: complex) -> float:
        """Nominal seconds to set up a shift."""
        return self.backend.costs.factor * (Costs.COMPLEX_FACTOR if self._complex(shift) else 1)

    def solve_cost(self, shift: complex, columns: int) -> float:
        """Nominal seconds to solve for a block with a shift that is set up."""
        return self.backend.costs.solve(columns) * (
            Costs.COMPLEX_SOLVE if self._complex(shift) else 1
        )

    def _complex(self, shift: complex) -> bool:
        return not self.real or shift.imag != 0

    def _key(self, shift: complex) -> complex:
        if shift.imag == 0:
            return float(shift.real)
        return complex(shift.real, abs(shift.imag)) if self.real else complex(shift)

    def new_factor(self, shift: complex) -> Factor:
        """A factor that the pencil does not keep."""
        try:
            return self.backend.factor(shift)
        except LinAlgError:
            raise SingularShiftError(shift) from None
