"""Newton's method on a large Riccati equation, with a low-rank Lyapunov equation in each step."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._base.blas import serial_blas
from .._base.errors import ConvergenceError, MaxiterError, SingularEquationError, suspects_of
from .._base.line_search import step_length
from .._base.matrices import EPS, adjoint, frobenius, hermitian_part
from .._base.options import Report
from .._equations import TwoTerm
from .._equations.compression import compress
from .._equations.quadratic import Quadratic
from .._lowrank import LowRank
from .._lowrank.tall import join, mix, multiply
from .closed_loop import Loop, moved, require_movable

Lyapunov = Callable[[TwoTerm, float], LowRank]  # solves an equation to a tolerance

_STEPS, _RESTARTS = 60, 20


def residual_factors(equation: Quadratic, X: LowRank, allowed: float) -> LowRank:
    """The residual, less directions that are worth no more than `allowed`."""
    products = equation._products(X)
    T = equation._spaces[0].triangle(*products)
    values, vectors = np.linalg.eigh(hermitian_part(equation._small_residual(X, T)[0]))
    order = np.argsort(abs(values))
    order = order[np.hypot.accumulate(abs(values[order])) > allowed][::-1]
    # With Y = Q T and the residual Y M Yᴴ, an eigenvector v of T M Tᴴ gives Q v = Y M Tᴴ v / λ.
    M = equation._small_residual(X, np.eye(T.shape[1]))[0]
    weights = M @ (adjoint(T) @ vectors[:, order]) / np.sqrt(abs(values[order]))
    U = mix(join([multiply(*product) for product in products]), weights)
    return equation._factors(U, np.diag(np.sign(values[order])))


def newton_step(
    equation: Quadratic,
    X: LowRank,
    allowed: float,
    lyapunov: Lyapunov,
    search: bool = False,
    afresh: bool = False,
) -> LowRank:
    """The next X, where the step's own errors leave a residual of about `allowed`.

    If `afresh`, it is solved for as a whole, and is then semidefinite if the weights are.
    """
    if afresh:
        feedback, (R, S) = equation._feedback(X), equation._weights
        zero, eye = 0 * R, np.eye(len(R))
        extra = equation._factors(join([feedback.columns, S]), np.block([[R, -eye], [-eye, zero]]))
        rhs = equation._rhs._in_precision(float) + extra
        rhs = rhs.compress(max(0.1 * allowed / rhs._norm(), 16 * EPS))
        return lyapunov(equation._closed_loop(feedback, rhs), max(allowed / rhs._norm(), 1e-14))
    rhs = residual_factors(equation, X, 0.2 * allowed)
    if not rhs.rank:
        return X
    change = lyapunov(
        equation._closed_loop(equation._feedback(X), rhs), max(0.5 * allowed / rhs._norm(), 1e-13)
    )
    t = 1.0
    if search:
        T = equation._spaces[0].triangle(*equation._products(X + change))
        t = step_length(
            *(frobenius(equation._small_residual(X + change * s, T)[0]) for s in (0.0, 0.5, 1.0))
        )
    X = X + change * t
    terms = equation._closed_loop(equation._feedback(X), rhs)._terms
    return compress(X, terms, float(np.ldexp(0.3 * allowed, -terms.exponent)))[0]


def kleinman(equation: Quadratic, loop: Loop, lyapunov: Lyapunov, report: Report) -> LowRank:
    """X, from 0 or from the solution for the unstable modes alone."""
    options, X = loop.options, equation._zero()._in_precision(float)
    if (regular := equation._with_regular_weight()) is not equation:
        rough = Loop(replace(options, tol=max(options.tol, 1e-4)))
        X = kleinman(regular, rough, lyapunov, report)
    sizes: list[float] = []
    tol, restarts = max(options.tol, EPS), 0
    with serial_blas(), np.errstate(all="ignore"):
        while True:
            gap, source = equation._small_residual(
                X, equation._spaces[0].triangle(*equation._products(X))
            )
            residual = frobenius(gap) / source
            if sizes:
                report(residual)
            slow = len(sizes) > 2 and residual > 0.5 * sizes[-2]
            if residual <= tol or (
                sizes and residual > 0.3 * sizes[-1] and equation._at_rounding_level(X, residual)
            ):
                return X
            if len(sizes) >= (options.maxiter or _STEPS):
                error = MaxiterError if options.maxiter else ConvergenceError
                raise error(f"it stopped at maxiter = {len(sizes)}", X)
            allowed = source * max(0.8 * tol, 1e-4 * min(residual, 1.0) * min(1.0, 1e2 * residual))
            try:
                X = newton_step(equation, X, allowed, lyapunov, not slow)
                sizes.append(residual)
            except (ConvergenceError, SingularEquationError) as failure:
                modes = loop.modes_near(equation, X, suspects_of(failure))
                if not modes or (restarts := restarts + 1) > _RESTARTS:
                    raise ConvergenceError(
                        f"a step's Lyapunov equation fails: {failure}", X
                    ) from None
                require_movable(equation, modes)
                X = moved(equation, X, modes)
