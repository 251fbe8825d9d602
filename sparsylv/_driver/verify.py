"""The one check that every method's result goes through."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._base.machine import serial_blas
from .._base.matrices import EPS, dense, hermitian_part, scaled
from .._base.refinement import refined
from .._equations import Equation
from .._lowrank.factored import LowRank

_REFINEMENTS = 4


class Checked(NamedTuple):
    """X in the form and type that the equation calls for, with its true residual."""

    X: Any
    residual: float


def check(
    equation: Equation, X: Any, tol: float, correct: Callable[[np.ndarray], Any] | None = None
) -> Checked:
    """Bring a method's X into form and measure it.

    A dense X that misses `tol` is refined with `correct`, which solves for another right-hand
    side, for as long as that helps.
    """
    X = _validated(equation, X)
    wants_factors = isinstance(equation._rhs, LowRank)
    if not (wants_factors and isinstance(X, LowRank)):
        result = _refined(equation, X, 0.3 * tol if wants_factors else tol, correct)
        if not wants_factors:
            return result
        # The cut is gentle, since the accuracy came free, but takes off an iteration's noise.
        room = max(0.02 * tol, min(2 * result.residual, 0.9 * tol - result.residual), EPS)
        X = equation._as_factors(result.X, room)
    with serial_blas():
        X = equation._admissible(X)
        result = Checked(X, equation._residual(X))
        return _without_negative_noise(equation, result, tol)


def _validated(equation: Equation, X: Any) -> Any:
    if not (isinstance(X, LowRank | np.ndarray) or sp.issparse(X)) or X.dtype.kind not in "biufc":
        raise TypeError(f"the method returned a {type(X).__name__}, not an array or a LowRank")
    if X.shape != equation.shape:
        raise ValueError(f"the method returned shape {X.shape}, but X has shape {equation.shape}")
    return X if isinstance(X, LowRank) else np.asarray(dense(X))


def _refined(
    equation: Equation, X: Any, tol: float, correct: Callable[[np.ndarray], Any] | None
) -> Checked:
    def measure(X: np.ndarray) -> tuple[Any, float, float]:
        defect, exponent, residual = equation._defect(X)
        return (defect, exponent), residual, tol

    def improve(X: np.ndarray, defect: tuple[np.ndarray, int]) -> Any:
        assert correct is not None
        change = correct(hermitian_part(defect[0]) if equation._hermitian else defect[0])
        return equation._admissible(X + scaled(dense(_validated(equation, change)), defect[1]))

    X = equation._admissible(dense(X))
    return Checked(*refined(X, measure, improve, _REFINEMENTS if correct else 0))


def _without_negative_noise(equation: Equation, result: Checked, tol: float) -> Checked:
    """Drop negative terms from a Gramian, so that it has a factor, if they are only noise."""
    X = result.X
    kept = X.D.diagonal().real > 0
    if kept.all() or np.count_nonzero(X.D) > X.rank or not equation._structure.semidefinite:
        return result
    U = np.ascontiguousarray(X.U[:, kept])
    positive = X._like(U, X.D[np.ix_(kept, kept)], U)
    residual = equation._residual(positive)
    if residual <= tol or (result.residual > tol and residual <= 10 * result.residual):
        return Checked(positive, residual)
    return result
