"""The one check that every method's result goes through."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.linalg import LinAlgError

from .._base.machine import serial_blas
from .._base.matrices import EPS, dense, frobenius, hermitian_part, scaled
from .._base.refinement import refined
from .._equations import Equation, TwoTerm
from .._lowrank.factored import LowRank
from ..methods._protocol import Solver, ignore
from .accuracy import Correct, Refinement, predicted_error, projected_error, wanted_error

_REFINEMENTS = 4
_GOOD_FACTORS = 3e-11


class Checked(NamedTuple):
    """X in the form and type that the equation calls for, with its true residual."""

    X: Any
    residual: float
    error: float = 0.0  # an estimate of ‖error‖_F / ‖X‖_F, where there was reason to make one
    unique: bool = True  # False if the method could not solve for a random right-hand side


def check(equation: Equation, X: Any, tol: float, solver: Solver | None = None) -> Checked:
    """Bring a method's X into form and measure it, refining a dense one with its solver."""
    X = _validated(equation, X)
    if not isinstance(equation._rhs, LowRank):
        return _full(equation, dense(X), tol, solver)
    if not isinstance(X, LowRank):
        return _in_factors(equation, _full(equation, X, 0.3 * tol, solver), tol)
    result = _factored(equation, X, tol)
    if not (solver and solver.correct and _is_doubtful(equation, result, tol, solver)):
        return _with_estimate(equation, result, tol) if solver else result
    # A dense method's own factors are kept if they can be: they resolve small singular values.
    given = dense(result.X)
    full = _full(equation, given, 0.3 * tol, solver)
    result = result._replace(error=_distance(given, full.X) + full.error)
    if result.error <= max(_GOOD_FACTORS, 10 * full.error) and passes(equation, result, tol):
        return result
    other = _in_factors(equation, full, tol)
    definite = other.X._positive_part(tol) or not result.X._positive_part(tol)
    return other if definite and passes(equation, other, tol) else result


def passes(equation: Equation, result: Checked, tol: float) -> bool:
    """Whether X meets the tolerance, or misses it through rounding alone."""
    return result.residual <= tol or equation._at_rounding_level(result.X, result.residual)


def _in_factors(equation: Equation, full: Checked, tol: float) -> Checked:
    # The cut is gentle, since the accuracy came free, but takes off an iteration's noise.
    room = max(0.02 * tol, min(2 * full.residual, 0.9 * tol - full.residual), EPS)
    result = _factored(equation, equation._as_factors(full.X, room), tol)
    lost = _distance(dense(result.X), full.X) if full.error or result.residual > tol else 0.0
    return result._replace(error=full.error + lost, unique=full.unique)


def _distance(X: np.ndarray, Y: np.ndarray) -> float:
    return frobenius(X - Y) / (frobenius(Y) or 1.0)


def _factored(equation: Equation, X: LowRank, tol: float) -> Checked:
    with serial_blas():
        X = equation._admissible(X)
        result = Checked(X, equation._residual(X))
        # A Gramian has a factor only without its negative terms, which may be noise.
        positive = X._positive_part(tol) if equation._structure.semidefinite else None
        if positive is not None and positive is not X:
            result = _if_no_worse(equation, positive, result, tol)
        if result.X.rank <= min(X.shape):
            return result
        X = equation._admissible(result.X._narrowed())
        narrow = Checked(X, equation._residual(X))
        return narrow if passes(equation, narrow, tol) else result


def _with_estimate(equation: Equation, result: Checked, tol: float) -> Checked:
    if not (tol < result.residual < math.inf and result.X.rank and isinstance(equation, TwoTerm)):
        return result
    with serial_blas():
        return result._replace(error=projected_error(equation, result.X))


def _is_doubtful(equation: Equation, result: Checked, tol: float, solver: Solver) -> bool:
    condition = solver.condition(equation._hermitian)
    predicted = predicted_error(equation, result.X, result.residual, condition)
    return result.residual > tol or predicted > wanted_error(equation, tol, solver.exact)


def _validated(equation: Equation, X: Any) -> Any:
    if not (isinstance(X, LowRank | np.ndarray) or sp.issparse(X)) or X.dtype.kind not in "biufc":
        raise TypeError(f"the method returned a {type(X).__name__}, not an array or a LowRank")
    if X.shape != equation.shape:
        raise ValueError(f"the method returned shape {X.shape}, but X has shape {equation.shape}")
    return X if isinstance(X, LowRank) else np.asarray(dense(X))


def _full(equation: Equation, X: np.ndarray, tol: float, solver: Solver | None) -> Checked:
    X = equation._admissible(X)
    result = Checked(X, equation._residual(X))
    if solver is None or not X.size:
        return result
    if (condition := solver.condition(equation._hermitian)) == math.inf:
        return result._replace(unique=False)
    if not _is_doubtful(equation, result, tol, solver):
        return result

    def correct(R: np.ndarray) -> np.ndarray:
        change = solver.correct(R) if solver.correct else solver(R, ignore)
        change = dense(_validated(equation, change))
        return np.asarray(change.real if equation.dtype.kind == "f" else change)

    # A step leaves about `predicted` times its own size, so a small one needs no other after it.
    predicted = predicted_error(equation, X, result.residual, condition)
    contraction = min(1.0, 100 * predicted) if condition else 1.0
    enough = float(np.finfo(equation.dtype).eps) / max(contraction, 1e-8)
    enough = enough if solver.exact else min(tol, wanted_error(equation, tol, False))
    try:
        if not equation._has_entries:
            X, error = _lowered(equation, X, tol, correct)
        else:
            X, error = Refinement(equation, correct, enough)(X, predicted if condition else 0.0)
            error *= contraction if error <= enough else 1.0
        X = equation._admissible(X)
    except LinAlgError:
        return result._replace(error=predicted)
    return Checked(X, equation._residual(X), max(error, float(np.finfo(X.dtype).eps) / 2))


def _lowered(
    equation: Equation, X: np.ndarray, tol: float, correct: Correct
) -> tuple[np.ndarray, float]:
    """Refinement in working precision, for as long as the residual stands above its rounding."""

    def measure(X: np.ndarray) -> tuple[Any, float, float]:
        defect, exponent, residual = equation._defect(X)
        return (defect, exponent), residual, max(tol, 4 * EPS * equation._growth(X))

    def change(R: np.ndarray, exponent: int) -> Any:
        return scaled(correct(hermitian_part(R) if equation._hermitian else R), exponent)

    X, defect, _ = refined(X, measure, lambda X, R: X + change(*R), _REFINEMENTS)
    return X, frobenius(change(*defect)) / (frobenius(X) or 1.0)


def _if_no_worse(equation: Equation, X: LowRank, given: Checked, tol: float) -> Checked:
    """Other factors of the same X, unless they change the outcome."""
    other = Checked(X, equation._residual(X))
    fine = other.residual <= tol or (given.residual > tol and passes(equation, other, tol))
    return other if fine else given
