"""What the dense methods share: when they apply, and the scaling around their solves."""

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from .._base.errors import ConvergenceError
from .._base.machine import require_memory, size_text
from .._base.matrices import dense, scaled
from .._equations import Equation, TwoTerm
from .._equations.base import dense_parts
from .._equations.structure import Side, Structure
from .._equations.terms import Terms
from ..methods._protocol import Report, Solver, TooLarge

TWO_TERM = ("lyapunov", "sylvester", "discrete-lyapunov", "discrete-sylvester")
LARGE = 4000  # `auto` makes no larger sparse matrix dense, unless X itself is as large


def dense_estimate(structure: Structure, decomposition: Callable[[Side], float]) -> float | str:
    """Seconds for a dense method whose decomposition of a side takes that long, or a refusal."""
    if structure.kind not in TWO_TERM:
        return f"it does not solve {structure.kind} equations"
    m, n = structure.shape
    sides = {id(side): side for side in (structure.left, structure.right)}.values()
    times = sorted(map(decomposition, sides))
    seconds = times[-1] + 0.25 * sum(times[:-1])  # two decompositions run side by side
    seconds += m * n * (m + n) / 1.1e10 + m * n / 2e7
    if structure.rhs_rank is not None:
        seconds += 3e-3 + m * n * (min(m, n) + 900) / (7e9 if structure.hermitian else 2.5e9)
    small_and_sparse = (side for side in sides if side.storage == "sparse" and side.size <= LARGE)
    if any(side._graded for side in small_and_sparse):
        seconds += 10  # it is unlikely to reach the tolerance, so the iterations go first
    return 3e-4 + seconds * (3 if structure.dtype.kind == "c" else 1)


def dense_bytes(structure: Structure) -> float:
    """The peak memory of a dense solve."""
    m, n = structure.shape
    entries = 6 * m * n + sum(
        (6 if side.generalized else 4) * side.size**2
        for side in {id(side): side for side in (structure.left, structure.right)}.values()
    )
    return (16.0 if structure.dtype.kind == "c" else 8.0) * entries


def too_large(structure: Structure) -> str | None:
    """Why `auto` may not use a dense method here, although the user may ask for one."""
    if dense_bytes(structure) > structure.memory:
        return TooLarge(f"it needs {size_text(dense_bytes(structure))} of memory")
    limit = max(LARGE, 0 if structure.rhs_rank is not None else 2 * min(structure.shape))
    for side in (structure.left, structure.right):
        if side.storage != "dense" and side.size > limit:
            return f"it would make a matrix of size {side.size:,} dense; ask for it by name"
    return None


def dense_terms(equation: TwoTerm, structure: Structure) -> Terms:
    """The equation's terms as arrays."""
    require_memory(
        dense_bytes(structure),
        f"a dense solve for a {' × '.join(f'{size:,}' for size in structure.shape)} unknown",
        "pass sparse coefficients and the right-hand side as LowRank(B), with method='auto'",
    )
    return equation._terms.mapped(dense)


def scaled_solver(
    equation: Equation, solve: Callable[[np.ndarray, bool, Report], np.ndarray]
) -> Solver:
    """The solver of the user's equation, given that of Σ terms(X) = C for a moderate C.

    `solve` is also told whether X is Hermitian, and where to report its steps.
    """

    def solver(rhs: Any, report: Report) -> np.ndarray:
        C, exponent = dense_parts(rhs)
        exponent -= equation._terms.exponent
        try:
            X = solve(C if equation._sign > 0 else -C, equation._is_hermitian(rhs), report)
        except ConvergenceError as error:
            if isinstance(error.solution, np.ndarray):
                error.solution = scaled(error.solution, exponent)
            raise
        return scaled(X, exponent)

    return solver


def direct_solver(equation: Equation, solve: Callable[[np.ndarray, bool], np.ndarray]) -> Solver:
    """`scaled_solver` for a method that takes no steps. It serves either form of rhs."""
    solver: Any = scaled_solver(equation, lambda C, hermitian, _: solve(C, hermitian))
    solver._any_form = True
    return cast(Solver, solver)


def full_x_too_large(structure: Structure, copies: float) -> str | None:
    """Why `auto` may not use a method that holds so many copies of the whole X."""
    size = copies * full_x_bytes(structure)
    if size > structure.memory:
        return TooLarge(f"it needs {size_text(size)} of memory")
    if structure.rhs_rank is not None and min(structure.shape) > LARGE:
        return "it would hold X in full; ask for it by name"
    return None


def require_full_x(structure: Structure, copies: float) -> None:
    """Raise MemoryError unless so many copies of the whole X fit."""
    require_memory(
        copies * full_x_bytes(structure),
        f"working on the whole of a {' × '.join(f'{size:,}' for size in structure.shape)} X",
        "for an equation of two terms, pass the right-hand side as LowRank with method='auto'",
    )


def full_x_bytes(structure: Structure) -> float:
    """The size of X as an array."""
    return (16.0 if structure.dtype.kind == "c" else 8.0) * math.prod(structure.shape)


def cubic(side: Side, per_second: float) -> float:
    """Seconds for a decomposition that gets through `per_second` of n³, once n is large."""
    return math.pow(side.size, 2) * (side.size + 500) / per_second
