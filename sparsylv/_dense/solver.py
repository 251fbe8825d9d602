"""A dense two-term equation in triangular form: solves, refinement and the test for singularity."""

import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from .._base.errors import ConvergenceError, SingularEquationError, number, singular
from .._base.machine import side_by_side
from .._base.matrices import (
    adjoint,
    common_type,
    frobenius,
    hermitian_part,
    in_precision,
    is_graded,
    noise,
    normalised,
    scaled,
)
from .._equations.terms import Term, Terms
from .._equations.two_term import pencils_of
from .._kernels.schur import closest_pair
from .forms import Form, between, relation
from .substitution import back_substitute

DECISIVE = 1e3  # up to this amplification, a form's verdict on singularity is the true one

Decompose = Callable[[np.ndarray, np.ndarray | None], Form]


class InaccurateFormError(np.linalg.LinAlgError):
    """A form with non-unitary bases was too inaccurate for refinement to repair."""


class DenseSolver:
    """Solves Σ terms(X) = C through a form of each pencil.

    Parameters
    ----------
    terms : Terms
        The two dense terms of a `TwoTerm`. Their exponent is the caller's to apply.
    precision : numpy.dtype
        Of the decompositions and the back-substitution.
    decompose : callable
        Gives the `Form` of a pencil.
    """

    def __init__(self, terms: Terms, discrete: bool, precision: Any, decompose: Decompose) -> None:
        self.terms, self.discrete = terms, discrete
        pencils = pencils_of(terms.terms, discrete)
        self.one_pencil = all(M is N for M, N in zip(*pencils, strict=True))
        kind = common_type(*pencils[0], *pencils[1])
        self.dtype = in_precision(np.empty(0, kind), precision).dtype
        self.eps = float(np.finfo(self.dtype).eps)
        self.shape = len(pencils[0][0]), len(pencils[1][0])

        def form(pencil: tuple[Any, ...]) -> Form:
            A, E = (None if M is None else np.ascontiguousarray(M, self.dtype) for M in pencil)
            return decompose(A, E)  # type: ignore[arg-type]

        if change := relation(*pencils):
            self.left = form(pencils[0])
            self.right = change(self.left)
        else:
            balanced = min(self.shape) > max(60, 0.6 * max(self.shape))
            self.left, self.right = side_by_side(form, pencils, balanced)
        self.amplification = max(self.left.amplification, self.right.amplification)
        self.u, self.v = (term.weight for term in terms.terms)
        self.triangles = self.triangles_of(self.left, self.right)

    def triangles_of(self, left: Form, right: Form) -> Terms:
        """The operator in the bases of two forms."""
        P, R = (right.T, right.S) if self.discrete else (right.S, right.T)
        return Terms((Term(self.u, left.T, P), Term(self.v, left.S, R)))

    def adjoint(self) -> "DenseSolver":
        """The solver for the adjoint operator, from the same decompositions."""
        other = copy.copy(self)
        other.__dict__.pop("diagonals", None)
        other.terms = self.terms.mapped(adjoint)
        other.left, other.right = self.left.adjoint(), self.right.adjoint()
        other.triangles = self.triangles_of(other.left, other.right)
        return other

    @cached_property
    def diagonals(self) -> tuple[np.ndarray, ...]:
        """(a, p, e, r), such that the triangular operator's eigenvalues are aᵢ p̄ⱼ + eᵢ r̄ⱼ."""
        left, right = self.left, self.right
        p, r = (right.alpha, right.beta) if self.discrete else (right.beta, right.alpha)
        return self.u * left.alpha, p, self.v * left.beta, r

    def require_regular(self) -> None:
        """Raise if the eigenvalues show that there is no unique solution."""
        gap, i, j = closest_pair(*self.diagonals, 8 * self.eps)
        if gap == 0 or (self._suspicious(gap, i, j) and self._unresolved):
            raise self.singular()

    def _suspicious(self, gap: float, i: int, j: int) -> bool:
        """Whether rounding may have parted this pair.

        It moves a simple eigenvalue a little. It spreads a defective one into a small cluster.
        """
        size, (a, p, e, r) = self.triangles.norm, self.diagonals
        if gap <= self.eps ** (2 / 3) * size:
            return True
        row, column = a[i] * p.conj() + e[i] * r.conj(), a * p[j].conj() + e * r[j].conj()
        cancels = abs(row[j]) < 1.5 * abs(a[i] * p[j])
        reach = min(10 * max(gap, self.eps**0.5 * size), self.eps**0.25 * size)
        return cancels and max(np.sum(abs(line) <= reach) for line in (row, column)) > 1

    @cached_property
    def _unresolved(self) -> bool:
        """Whether rounding errors decide the solution for a random right-hand side.

        Refinement shows it: along a null vector each correction is as large as the solution. A
        test on norms would also condemn graded matrices, whose small eigenvalues are genuine.
        """
        if self.left.exact and self.right.exact:
            return False
        C = noise(*self.shape)
        with np.errstate(all="ignore"):
            X = self.substitute(C, False)
            size = frobenius(X)
            for _ in range(2):
                correction = self.substitute(C - self.terms(X), False)
                if not frobenius(correction) <= 0.05 * size < math.inf:
                    return True
                X = X + correction
        return False

    def singular(self) -> SingularEquationError | ConvergenceError:
        """The error that names the closest pair, unless the eigenvalues cannot be trusted."""
        pencils = zip(
            (self.left, self.right), pencils_of(self.terms.terms, self.discrete), strict=True
        )
        if any(not form.exact and is_graded(A, E, 1e-2 / self.eps) for form, (A, E) in pencils):
            return ConvergenceError(
                "the rows of a coefficient differ too much in size, as penalty rows do, for a "
                "dense method to resolve the small eigenvalues; use 'adi', or eliminate those rows"
            )
        return singular(*describe_clash(self.closest(), self.discrete, self.one_pencil))

    def closest(self) -> tuple[complex, complex]:
        """The left and right eigenvalue that come closest to clashing, in the chordal metric."""
        left, right = (self._lengths(form) for form in (self.left, self.right))
        a, p, e, r = self.diagonals
        _, i, j = closest_pair(a * left, p * right, e * left, r * right, 8 * self.eps)
        return self.eigenvalue(0, i), self.eigenvalue(1, j)

    def _lengths(self, form: Form) -> np.ndarray:
        """What normalises each (alpha, beta); 0 where both vanish, as for a singular pencil."""
        if form.S is None:
            return np.ones(len(form.alpha))
        sizes = (frobenius(M) or 1.0 for M in (form.T, form.S))
        lengths = np.hypot(abs(form.alpha) / next(sizes), abs(form.beta) / next(sizes))
        return np.divide(1, lengths, np.zeros_like(lengths), where=lengths > 10 * self.eps)

    def eigenvalue(self, side: int, index: int) -> complex:
        """An eigenvalue of the user's (A, E) or (B, F); NaN if that pencil is singular."""
        form = (self.left, self.right)[side]
        alpha, beta = complex(form.alpha[index]), complex(form.beta[index])
        if form.S is not None and abs(beta) <= 10 * self.eps * frobenius(form.S):
            vanishes = abs(alpha) <= 10 * self.eps * frobenius(form.T)
            return complex(math.nan if vanishes else math.inf)
        exponents = pencils_of(self.terms.scales, self.discrete)[side]
        value = complex(scaled(np.complex128(alpha / beta), exponents[0] - exponents[1]))
        return value.conjugate() if side else value

    def solve(self, C: np.ndarray, hermitian: bool) -> np.ndarray:
        """X in double precision, refined if a form was not unitary. C is of moderate size."""
        with np.errstate(all="ignore"):
            X = self.substitute(C, hermitian)
            growth = self.eps * self.terms.norm * frobenius(X)
            if not growth <= 1e-4 * frobenius(C) and self._unresolved:
                raise self.singular()
            return self._refined(X, C, hermitian) if self.amplification > 1 else X

    def _refined(self, X: np.ndarray, C: np.ndarray, hermitian: bool) -> np.ndarray:
        best, least = X, math.inf
        for _ in range(8):
            defect = C - self.terms(X)
            error = frobenius(defect)
            if not error < least / 2:
                break
            best, least = X, error
            if error <= self.eps * (self.terms.norm * frobenius(X) + frobenius(C)):
                break
            X = X + self.substitute(defect, hermitian)
        if not least <= 20 * self.eps * (self.terms.norm * frobenius(best) + frobenius(C)):
            raise InaccurateFormError("refinement did not reach rounding level")
        return best

    def substitute(self, C: np.ndarray, hermitian: bool) -> np.ndarray:
        """One pass: into the triangular bases, back-substitution, and out again."""
        if C.dtype.kind == "c" and self.dtype.kind == "f":
            X = self.substitute(C.real, hermitian) + 1j * self.substitute(C.imag, False)
            return hermitian_part(X) if hermitian else X
        C, exponent = normalised(C, self.dtype)
        Y = between(
            self.left.W,
            C.astype(self.dtype, copy=not isinstance(self.left.W, np.ndarray)),
            self.right.W,
            hermitian,
        )
        Y = self.back_substitute(Y, hermitian)
        X = between(self.left.Z, Y, self.right.Z, hermitian)
        return scaled(X.astype(np.promote_types(X.dtype, np.float64), copy=False), exponent)

    def back_substitute(self, Y: np.ndarray, hermitian: bool) -> np.ndarray:
        """Overwrite Y, a right-hand side of the triangular equation, with its solution."""
        return back_substitute(self.triangles, Y, hermitian)


def describe_clash(
    pair: tuple[complex, complex], discrete: bool, shared: bool
) -> tuple[str, tuple[complex, complex]]:
    """Why this eigenvalue of the left pencil and this of the right make the equation singular."""
    first, second = pair
    if np.isnan(first) or np.isnan(second):
        names = "A and E" if np.isnan(first) else "B and F"
        return f"{names} share a null vector, so their pencil is singular", pair
    if not discrete and np.isinf(first) and np.isinf(second):
        names = "E is" if shared else "E and F are both"
        return f"{names} singular, which pairs two infinite eigenvalues", pair
    relation = "multiply to 1" if discrete else "add up to 0"
    return (
        f"the eigenvalue {number(first)} of A and the eigenvalue {number(second)} of "
        f"{'Aᴴ' if shared else 'B'} {relation}, to working precision"
    ), pair
