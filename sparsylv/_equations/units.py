"""An equation in other units: each row and column of its pencils times a power of two.

Models that mix displacements with rotations, or are stated in SI units at the scale of microns,
can be far from normal, or singular to working precision, through their units alone.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._base.inputs import Matrix
from .._base.matrices import dense, in_precision, storage
from .._lowrank import LowRank
from . import DiscreteLyapunov, DiscreteSylvester, Equation, Lyapunov, Sylvester, TwoTerm
from .structure import structure_of
from .two_term import pencils_of

_SWEEPS = 100
_UNEVEN = 2.0**8  # scales that differ by less change too little to be worth a second solve
_BITS = 150  # the most that a scale may differ from 1


class Scales(NamedTuple):
    """The factors for the rows and for the columns of one pencil."""

    rows: np.ndarray
    columns: np.ndarray


class Units:
    """The equation with the pencils (A, E) and (Bᴴ, Fᴴ) scaled, and the ways there and back."""

    def __init__(self, equation: TwoTerm, left: Scales, right: Scales) -> None:
        self.left, self.right = left, right
        given, discrete = equation._coefficients, equation._discrete
        A, E = _scaled_pencil(given["A"], given["E"], left)
        rhs = self.rhs(equation._rhs)
        if equation._keeps_hermitian:
            self.equation: TwoTerm = (DiscreteLyapunov if discrete else Lyapunov)(A, rhs, E=E)
        else:
            B, F = _scaled_pencil(given["B"], given["F"], Scales(right.columns, right.rows))
            self.equation = (DiscreteSylvester if discrete else Sylvester)(A, B, rhs, E=E, F=F)

    @property
    def distortion(self) -> float:
        """The most by which a relative residual can differ between the two equations."""
        return _spread(self.left.rows) * _spread(self.right.rows)

    def rhs(self, rhs: Any) -> Any:
        """A right-hand side in the new units."""
        return _scaled(rhs, self.left.rows, self.right.rows)

    def restored(self, X: Any) -> Any:
        """A solution in the original units."""
        return _scaled(X, self.left.columns, self.right.columns)


def can_change_units(equation: Equation) -> bool:
    """Whether it is an equation of two pencils whose entries are at hand."""
    return isinstance(equation, TwoTerm) and storage(*equation._coefficients.values()) != "operator"


def balanced_units(equation: Any) -> Units | None:
    """Units in which all rows and columns are of one size; None if they nearly are already."""
    if not can_change_units(equation) or 0 in equation.shape:
        return None
    pencils = pencils_of(equation._terms.terms, equation._discrete)
    structure = structure_of(equation)
    left = right = _balance(*pencils[0], structure.left.hermitian)
    if not equation._keeps_hermitian:
        right = _balance(*pencils[1], structure.right.hermitian)
    if max(map(_spread, (*left, *right))) < _UNEVEN:
        return None
    try:
        with np.errstate(over="raise", under="raise"):
            return Units(equation, left, right)
    except FloatingPointError:
        return None


def powers_of_two(scales: np.ndarray) -> np.ndarray:
    """The nearest ones, about 1 in the middle. Multiplying by them is exact."""
    bits = np.log2(scales)
    return np.asarray(np.exp2(np.rint(bits - np.median(bits)).clip(-_BITS, _BITS)))


def _balance(A: Matrix, E: Matrix, hermitian: bool) -> Scales:
    """Sinkhorn's iteration for |A| + τ|E|, where τ keeps the two parts equal in sum.

    Its limit does not depend on the units that it starts from, that of time included.
    """
    n = A.shape[0]
    a, e = abs(A), sp.eye_array(n, format="csr") if E is None else abs(E)
    rows, columns = np.ones(n), np.ones(n)

    def reciprocal(sums: np.ndarray) -> np.ndarray:
        return np.asarray(1 / np.where(sums > 0, sums, 1.0).clip(1e-100, 1e100))

    for _ in range(_SWEEPS):
        parts = a @ columns, e @ columns
        tau = float(np.clip((rows @ parts[0] or 1.0) / (rows @ parts[1] or 1.0), 1e-100, 1e100))
        before, rows = rows, reciprocal(parts[0] + tau * parts[1])
        columns = reciprocal(rows @ a + tau * (rows @ e))
        if _spread(rows / before) < 1.01:
            break
    if E is None:  # a similarity, which leaves the identity as it is
        rows = powers_of_two(np.sqrt(rows / columns))
        return Scales(rows, 1 / rows)
    if hermitian:
        rows = columns = np.sqrt(rows * columns)
    return Scales(powers_of_two(rows), powers_of_two(columns))


def _spread(scales: np.ndarray) -> float:
    return float(scales.max() / scales.min())


def _scaled_pencil(A: Matrix, E: Matrix, scales: Scales) -> tuple[Matrix, Matrix]:
    if E is None and (scales.rows * scales.columns != 1).any():
        E = sp.eye_array(A.shape[0], dtype=A.dtype, format="csr")
        E = E if sp.issparse(A) else dense(E)
    return _scaled(A, *scales), None if E is None else _scaled(E, *scales)


def _scaled(M: Any, rows: np.ndarray, columns: np.ndarray) -> Any:
    """diag(rows) M diag(columns), in the form and the precision of M."""
    if isinstance(M, LowRank):
        U = in_precision(M.U * rows[:, None], M.dtype)
        same = M.V is M.U and np.array_equal(rows, columns)
        return M._like(U, M.D, U if same else in_precision(M.V * columns[:, None], M.dtype))
    if sp.issparse(M):
        return in_precision(sp.diags_array(rows) @ M @ sp.diags_array(columns), M.dtype)
    return in_precision(M * rows[:, None] * columns, M.dtype)
