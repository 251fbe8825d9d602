"""The one check that every method's result goes through."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._base.errors import ConvergenceError
from .._base.machine import serial_blas
from .._base.matrices import (
    EPS,
    common_type,
    dense,
    double,
    exactly_hermitian,
    hermitian_part,
    scaled,
)
from .._equations import Equation
from .._equations.compression import compress, factored
from .._equations.structure import structure_of
from .._lowrank.factored import LowRank, from_factors
from .._lowrank.tall import join

_REFINEMENTS = 4


class Checked(NamedTuple):
    """X in the form and type that the equation calls for, with its true residual."""

    X: Any
    residual: float


def zero(equation: Equation) -> Any:
    """X = 0, in the form of the right-hand side."""
    rhs = equation._rhs
    if not isinstance(rhs, LowRank):
        return np.zeros(equation.shape, equation.dtype)
    U, V = (np.zeros((space.rows, 0), equation.dtype) for space in equation._spaces)
    core = np.zeros((0, 0), equation.dtype)
    return from_factors(U, core, U if equation._hermitian else V, equation._spaces)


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
        X = _as_factors(equation, result.X, room)
    with serial_blas():
        X = _conformed(equation, X)
        result = Checked(X, equation._residual(X))
        return _without_negative_noise(equation, result, tol)


def _validated(equation: Equation, X: Any) -> Any:
    if not (isinstance(X, LowRank | np.ndarray) or sp.issparse(X)) or X.dtype.kind not in "biufc":
        raise TypeError(f"the method returned a {type(X).__name__}, not an array or a LowRank")
    if X.shape != equation.shape:
        raise ValueError(f"the method returned shape {X.shape}, but X has shape {equation.shape}")
    return X if isinstance(X, LowRank) else np.asarray(dense(X))


def _require_finite(equation: Equation, *arrays: np.ndarray) -> None:
    if equation._ranks.largest(not all(np.isfinite(array).all() for array in arrays)):
        raise ConvergenceError(
            f"its result holds NaN or infinity: it broke down, or X overflows {equation.dtype}"
        )


def _dense_form(equation: Equation, X: Any) -> np.ndarray:
    X = X.toarray() if isinstance(X, LowRank) else X
    X = X.real if equation.dtype.kind == "f" else X
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        X = np.ascontiguousarray(X, equation.dtype)
        if equation._hermitian and not exactly_hermitian(X):
            X = hermitian_part(X)
    _require_finite(equation, X)
    return X


def _refined(
    equation: Equation, X: Any, tol: float, correct: Callable[[np.ndarray], Any] | None
) -> Checked:
    X = _dense_form(equation, X)
    defect, exponent, residual = equation._defect(X)
    for _ in range(_REFINEMENTS):
        if residual <= tol or correct is None or not np.isfinite(residual):
            break
        try:
            change = correct(hermitian_part(defect) if equation._hermitian else defect)
            better = _dense_form(equation, X + scaled(_validated(equation, change), exponent))
        except np.linalg.LinAlgError:
            break
        defect, exponent, improved = equation._defect(better)
        slow = improved > residual / 2
        if improved < residual:
            X, residual = better, improved
        if slow:
            break
    return Checked(X, residual)


def _as_factors(equation: Equation, X: np.ndarray, room: float) -> LowRank:
    """A dense solution as factors, whose relative residual differs by at most `room`."""
    factors, exponent = factored(double(X), equation._hermitian, equation._spaces)._normalised()
    rhs, rhs_exponent = equation._rhs._normalised()
    size = scaled(np.float64(rhs._norm()), rhs_exponent - exponent - equation._terms.exponent)
    with serial_blas():
        return compress(factors, equation._terms, room * size)[0]._scaled(exponent)


def _conformed(equation: Equation, X: LowRank) -> LowRank:
    """X made Hermitian, real and of the equation's precision, where it must be and is not."""
    _require_finite(equation, X.U, X.D, *([] if X.V is X.U else [X.V]))
    if equation._hermitian and X.V is not X.U:
        both, empty = join([X.U, X.V]), np.zeros
        p, q = X.D.shape
        X = X._like(both, np.block([[empty((p, p)), X.D], [empty((q, p + q))]]), both)
        X = X._like(both, hermitian_part(X.D), both).compress(EPS)
    if equation.dtype.kind == "f" and X.dtype.kind == "c":
        U = join([X.U.real, X.U.imag])
        V = U if X.V is X.U else join([X.V.real, X.V.imag])
        X = X._like(U, np.block([[X.D.real, X.D.imag], [-X.D.imag, X.D.real]]), V).compress(EPS)
    if equation._hermitian:
        X = X._like(X.U, hermitian_part(X.D), X.U)
    with np.errstate(over="ignore", under="ignore"):
        if X.dtype != equation.dtype:
            U = X.U.astype(equation.dtype)
            V = U if X.V is X.U else X.V.astype(equation.dtype)
            X = X._like(U, X.D.astype(common_type(X.D, U)), V)._in_precision(equation.dtype)
            _require_finite(equation, X.U, X.D, X.V)
    return X


def _without_negative_noise(equation: Equation, result: Checked, tol: float) -> Checked:
    """Drop negative terms from a Gramian, so that it has a factor, if they are only noise."""
    X = result.X
    kept = X.D.diagonal().real > 0
    if kept.all() or np.count_nonzero(X.D) > X.rank or not structure_of(equation).semidefinite:
        return result
    U = np.ascontiguousarray(X.U[:, kept])
    positive = X._like(U, X.D[np.ix_(kept, kept)], U)
    residual = equation._residual(positive)
    if residual <= tol or (result.residual > tol and residual <= 10 * result.residual):
        return Checked(positive, residual)
    return result
