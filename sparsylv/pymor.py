"""sparsylv as the Lyapunov solver of pyMOR's models. Needs the extra ``sparsylv[pymor]``."""

from functools import reduce
from operator import add
from typing import Any

import numpy as np
import scipy.sparse as sp

try:
    from pymor.algorithms.to_matrix import to_matrix
    from pymor.operators.constructions import IdentityOperator, LincombOperator, LowRankOperator
    from pymor.solvers.matrix_equations.default import MatrixEquationSolvers
    from pymor.solvers.matrix_equations.interface import LyapunovSolver, LyapunovSolverLR
except ImportError as error:
    raise ImportError("sparsylv.pymor needs pyMOR 2026.1 or later: the extra 'pymor'") from error

from ._base.matrices import adjoint
from ._driver.solve import solve
from ._equations import DiscreteLyapunov, Lyapunov, TwoTerm
from ._lowrank import LowRank
from .control._gramians import Solves, finite_part
from .control._system import UNCHECKED

__all__ = ["solvers"]


def _matrix(operator: Any) -> Any:
    """The operator's matrix, with any terms of low rank kept apart."""
    if isinstance(operator, LowRankOperator):
        core = np.linalg.inv(operator.core) if operator.inverted else operator.core
        return LowRank(operator.left.to_numpy(), operator.right.to_numpy(), core)
    if not isinstance(operator, LincombOperator):
        return to_matrix(operator)
    weighted = zip(operator.evaluate_coefficients(None), operator.operators, strict=True)
    return reduce(add, (_matrix(term) * weight for weight, term in weighted))


def _coefficient(operator: Any) -> Any:
    matrix = _matrix(operator)
    return matrix + sp.csr_array(matrix.shape) if isinstance(matrix, LowRank) else matrix


def _translated(equation: Any, low_rank: bool) -> TwoTerm:
    A, E = equation.A, equation.E
    A, E = (
        _coefficient(A),
        None if E is None or isinstance(E, IdentityOperator) else _coefficient(E),
    )
    if equation.trans:
        A, E = adjoint(A), adjoint(E)
    Q = LowRank(equation.B.to_numpy())
    kind = Lyapunov if equation.cont_time else DiscreteLyapunov
    return kind(A, Q if low_rank else Q.toarray(), E=E, projected=True)


class _LowRankSolver(LyapunovSolverLR):
    def __init__(self, options: dict[str, Any]) -> None:
        self.options = options

    def _solve(self, equation: Any) -> Any:
        translated = _translated(equation, True)
        solves = Solves(translated, self.options)
        # pyMOR may want the small difference of two models, which one Gramian cannot tell.
        solves.depth = solves.tol ** (1 if self.options.get("maxiter") else UNCHECKED)
        Z = solves.one(finite_part(translated, solves)).factor()
        solves.warn()
        return equation.A.source.from_numpy(Z)


class _DenseSolver(LyapunovSolver):
    def __init__(self, options: dict[str, Any]) -> None:
        self.options = options

    def _solve(self, equation: Any) -> np.ndarray:
        return np.asarray(solve(_translated(equation, False), **self.options).X)


def solvers(**options: Any) -> Any:
    """A X Eᴴ + E X Aᴴ + B Bᴴ = 0, and its dual and discrete forms, solved by sparsylv for pyMOR.

    Pass the result as ``LTIModel.from_matrices(..., matrix_equation_solvers=solvers())``. The
    model's operators must be NumPy or SciPy matrices. Riccati equations stay with pyMOR.

    Parameters
    ----------
    **options
        For `sparsylv.solve`.

    Returns
    -------
    pymor.solvers.matrix_equations.default.MatrixEquationSolvers
    """
    dense, low_rank = _DenseSolver(options), _LowRankSolver(options)
    return MatrixEquationSolvers(lyapunov=dense, lyapunov_lr=low_rank)
