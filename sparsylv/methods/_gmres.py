"""The `gmres` method."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.errors import ConvergenceError, MaxiterError
from .._base.inputs import as_count
from .._base.matrices import EPS, common_type
from .._dense.limits import TWO_TERM, full_x_bytes, full_x_too_large, require_full_x, scaled_solver
from .._equations import Equation
from .._equations.structure import Structure, structure_of
from .._iterations import preconditioners as _preconditioners
from .._iterations.adi_sweeps import sweep_estimate
from .._pencils.backends.krylov import block_gmres
from ._protocol import Options, Report, Solver

_MAXITER = 3000
_COPIES = 14.0  # of X in memory, beside the Krylov basis
_SHORTEST = 4  # restart length
_BASIS = 2.0**26  # bytes up to which a basis is cheap, and may be long


@dataclass(frozen=True, eq=False)
class GMRES:
    """min ‖L(X) − C‖_F over a Krylov space of the operator L: restarted GMRES.

    For every equation, on the whole X. The Kronecker matrix is never formed.

    Parameters
    ----------
    preconditioner : optional
        "auto" takes a few ADI sweeps for a sparse equation of two terms, and otherwise a
        prepared solve of the two terms that dominate. None takes none. Your own is a linear
        function from matrices to matrices, a matrix or `LinearOperator` that acts on vec X, or
        the result of `sparsylv.prepare` for a similar equation.
    restart : int, optional
        The length of a cycle. By default it is at least 40, if a third of the memory holds that.
    """

    preconditioner: Any = "auto"
    restart: int | None = None

    name = "gmres"
    _uses_linear_solver = True

    def __post_init__(self) -> None:
        if self.restart is not None:
            as_count(self.restart, "restart")
        given = self.preconditioner
        if isinstance(given, str) and given != "auto":
            raise ValueError(f'the only name for a preconditioner is "auto", not {given!r}')
        usable = callable(given) or hasattr(given, "solve") or hasattr(given, "shape")
        if not (usable or given is None or isinstance(given, str)):
            raise TypeError(f"preconditioner must be a function or an operator, not {given!r}")

    def estimate(self, structure: Structure) -> float | str:
        """Nominal seconds, or the reason for declining."""
        if structure.kind in TWO_TERM:
            return sweep_estimate(structure, sweeps=75)
        if not (structure.left.square and structure.right.square):
            return "it needs as many equations as unknowns, and square coefficients"
        m, n = structure.shape
        if structure.kind == "linear":  # with no preconditioner, a last resort
            return 1 + 1e-3 * m
        return 0.01 + m * n * (2e-6 + min(m + n, 4000) / 4e8)

    @staticmethod
    def _only_by_name(structure: Structure) -> str | None:
        return full_x_too_large(structure, _COPIES + _SHORTEST)

    def setup(self, equation: Equation, options: Options) -> Solver:
        """Choose the restart length, and build the preconditioner."""
        structure = structure_of(equation)
        require_full_x(structure, _COPIES + (self.restart or _SHORTEST))
        each = full_x_bytes(structure)
        room = max(_SHORTEST, structure.memory / 3 / each)
        restart = self.restart or int(min(room, np.clip(_BASIS / each, 40, 500)))
        if isinstance(self.preconditioner, str):
            precondition = _preconditioners.automatic(equation, options)
        elif self.preconditioner is None:
            precondition = None
        else:
            precondition = _preconditioners.supplied(self.preconditioner, equation.shape)
        terms, maxiter = equation._terms, options.maxiter or _MAXITER
        tol = max(options.tol * (0.9 if structure.rhs_rank is None else 0.25), EPS)

        def solve(C: np.ndarray, hermitian: bool, report: Report) -> np.ndarray:
            C = np.ascontiguousarray(C, common_type(C, *equation._coefficients.values()))
            X, steps, converged = block_gmres(terms, precondition, C, tol, restart, maxiter, report)
            if converged:
                return X
            if steps >= maxiter:
                kind = MaxiterError if options.maxiter else ConvergenceError
                raise kind(f"it stopped at maxiter = {maxiter}", X)
            raise ConvergenceError(
                f"stagnation after {steps} steps: the equation is singular, or needs a better "
                "preconditioner or a longer restart",
                X,
            )

        return scaled_solver(equation, solve)
