"""The final check of a Riccati equation's X: its residual, its error, and its closed loop."""

import math
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from .._base.blas import serial_blas
from .._base.errors import ConvergenceError
from .._base.matrices import frobenius
from .._dense.riccati.newton import on_the_edge, refined, unstable
from .._dense.riccati.obstacles import require_solvable
from .._dense.unstable import excess
from .._equations import Quadratic
from .._iterations.closed_loop import moved, require_movable
from .._iterations.modes import Modes
from .._lowrank import LowRank
from ..methods._protocol import Solver
from .accuracy import wanted_error

_SEARCHES, _REFINEMENTS = 20, 3
_SLIGHT = 1e-7  # a margin that may be due to the rounding errors in Q or B alone


def checked(
    equation: Quadratic, X: Any, tol: float, solver: Solver | None
) -> tuple[Any, float, float]:
    """X, its residual and the estimate of its error. With a solver, X is made sure to stabilise."""
    if solver is None:
        X = equation._admissible(X)
        X = equation._in_factors(X) if isinstance(equation._rhs, LowRank) else X
        return X, equation._residual(X), 0.0
    if isinstance(X, LowRank):
        with serial_blas(), np.errstate(all="ignore"):
            return _in_factors(equation, X, tol, solver)
    X, error = _full(equation, X, tol)
    if not isinstance(equation._rhs, LowRank):
        return X, equation._residual(X), error
    factors, residual = _measured(equation, equation._in_factors(X), tol)
    return factors, residual, error + frobenius(factors.toarray() - X) / (frobenius(X) or 1.0)


def _full(equation: Quadratic, X: np.ndarray, tol: float) -> tuple[np.ndarray, float]:
    arrays = equation._arrays
    with np.errstate(all="ignore"):
        try:
            found = refined(arrays, equation._to_arrays(X), wanted_error(equation, tol, True))
        except ConvergenceError:
            require_solvable(arrays)
            raise
        if found.creeping or not (found.loop.stable and found.error < 1e-3):
            require_solvable(arrays)
        elif found.loop.margin < _SLIGHT * found.loop.size:
            require_solvable(arrays, inertia=False)
        X = equation._admissible(equation._from_arrays(found.X))
    if found.creeping:
        residual = equation._residual(X)
        if residual <= tol or equation._at_rounding_level(X, residual):
            raise on_the_edge(found.loop, X)
    if found.creeping or not found.loop.stable:
        raise unstable(found.loop, X)
    return X, max(found.error, float(np.finfo(X.dtype).eps) / 2)


def _measured(equation: Quadratic, X: LowRank, tol: float) -> tuple[LowRank, float]:
    """Without negative terms that are mere noise, which would keep X from having a factor."""
    X = equation._admissible(X)
    residual, positive = equation._residual(X), X._positive_part(tol)
    if positive is not None and positive is not X:
        other = equation._residual(positive)
        if other <= tol or (residual > tol and other < 3 * residual):
            return positive, other
    return X, residual


def _in_factors(
    equation: Quadratic, X: LowRank, tol: float, solver: Solver
) -> tuple[LowRank, float, float]:
    X, residual = first = _stabilised(equation, X, tol, solver)

    def step(allowed: float, afresh: bool = False) -> tuple[LowRank, float]:
        wide = X._in_precision(float)
        allowed *= equation._source(wide)
        return _measured(equation, solver.newton(equation, wide, allowed, afresh=afresh), tol)

    error, before = math.inf, math.inf
    with suppress(LinAlgError):
        for _ in range(_REFINEMENTS):
            if not tol < residual < before / 3:
                break
            better, after = step(max(0.5 * tol, 0.02 * min(residual, 50 * residual**2)))
            error, before = (better - X).norm() / (X.norm() or 1.0), residual
            X, residual = (better, after) if after < residual else (X, residual)
    with suppress(LinAlgError):
        if equation._structure.semidefinite and (X.D.diagonal().real < 0).any():
            whole, after = step(0.5 * tol, afresh=True)
            if after <= (tol if residual <= tol else 3 * residual):
                X, residual = whole, after
    if X is not first[0] and _unstable_modes(equation, X, residual, solver):
        X, residual = first  # a step's truncation can drop a small part of X that holds a mode
    return X, residual, error if residual > tol else 0.0


def _unstable_modes(
    equation: Quadratic, X: LowRank, residual: float, solver: Solver
) -> Modes | None:
    """Those of the closed loop; not if they are stable, though within the reach of rounding."""
    modes: Modes | None = solver.loop.unstable_modes(equation, X._in_precision(float), residual)
    if modes is None:
        return None
    require_movable(equation, modes)
    return (
        modes if (excess(np.linalg.eigvals(modes.matrix), equation._discrete) >= 0).any() else None
    )


def _stabilised(
    equation: Quadratic, X: LowRank, tol: float, solver: Solver
) -> tuple[LowRank, float]:
    """X with the modes mirrored that Q does not see, and its residual."""
    for _ in range(_SEARCHES):
        X, residual = _measured(equation, X, tol)
        if not (modes := _unstable_modes(equation, X, residual, solver)):
            return X, residual
        X = moved(equation, X._in_precision(float), modes)
    raise ConvergenceError("its closed loop keeps modes that are not stable", X)
