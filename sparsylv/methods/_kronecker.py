"""The `kronecker` method."""

import math
from dataclasses import dataclass

import numpy as np

from .._base import costs
from .._base.errors import SingularEquationError, singular
from .._base.matrices import dense, frobenius, noise
from .._base.memory import lack_of_memory, require_memory
from .._base.options import Options
from .._dense.forms import Inverse
from .._dense.kronecker import PseudoInverse, default_rtol
from .._dense.schur_solver import SchurSolver
from .._equations import TermSum, TwoTerm
from .._equations.structure import Structure
from ._protocol import LINEAR, BaseMethod, Solver, direct_solver

_MOST = 6000  # unknowns, for `auto`


@dataclass(frozen=True)
class Kronecker(BaseMethod):
    """(Σ Bᵢᵀ ⊗ Aᵢ) vec X = vec C, solved as one dense system.

    For every equation with few unknowns: O(m³n³) time and O(m²n²) memory. There may be more
    equations than unknowns, if they are consistent.

    References
    ----------
    Horn and Johnson, Topics in Matrix Analysis (1991), chapter 4.
    """

    name = "kronecker"
    _direct = _forms_x = True
    _kinds = LINEAR

    def _seconds(self, structure: Structure) -> float | str:
        rows, columns = structure.equations, math.prod(structure.shape)
        cost = costs.KRONECKER_LU if rows == columns else costs.KRONECKER_SVD
        work = cost(rows, columns) - cost(0, 0)
        return cost(0, 0) + work * (costs.COMPLEX_DENSE if structure.dtype.kind == "c" else 1)

    def _only_by_name(self, structure: Structure) -> str | None:
        if lack := lack_of_memory(_bytes(structure), structure.memory):
            return lack
        if structure.equations * math.prod(structure.shape) > _MOST**2:
            return "its matrix would be large; ask for it by name"
        return None

    def setup(self, equation: TermSum, options: Options) -> Solver:
        """Form and factor the matrix."""
        structure = equation._structure
        require_memory(
            _bytes(structure),
            f"the Kronecker matrix for {math.prod(structure.shape):,} unknowns",
            "use method='auto' or 'gmres', or solve_general, none of which has to form it",
        )
        inverse = _regular_inverse(equation)
        pseudo = None if inverse else _of_full_rank(equation)

        def solve(C: np.ndarray, hermitian: bool) -> np.ndarray:
            c = C.ravel(order="F")
            if pseudo is None:
                assert inverse is not None
                parts = inverse.times(np.column_stack([c.real, c.imag]))
                x = parts @ [1, 1j] if np.iscomplexobj(c) else parts[:, 0]
            else:
                x = pseudo.solve(c)
                left_over = frobenius(pseudo.adjoint_null.project(c)) / (frobenius(c) or 1.0)
                blur = pseudo.rtol * (1 + pseudo.size * frobenius(x) / (frobenius(c) or 1.0))
                if left_over > max(options.tol, blur):
                    raise SingularEquationError(
                        f"the equation has no solution: the least residual is {left_over:.2e}. "
                        "sparsylv.solve_general gives the least-squares X"
                    )
            return np.asarray(x).reshape(equation.shape, order="F")

        return direct_solver(equation, solve)


def _bytes(structure: Structure) -> float:
    entries = float(structure.equations) * math.prod(structure.shape)
    return (16 if structure.dtype.kind == "c" else 8) * 5 * entries


def _regular_inverse(equation: TermSum) -> Inverse | None:
    """The LU factors, if the matrix is square and regular."""
    if math.prod(equation.shape) != math.prod(equation._rhs_shape):
        return None
    inverse, (size, error) = Inverse(equation._normal_matrix()), equation._uncertainty()
    # The balanced condition number does not see a row that is small because its terms cancel.
    blur = (default_rtol(equation) * size + error) * inverse.scales.max()
    if inverse.condition * max(default_rtol(equation), blur) < 0.01:
        return inverse
    if isinstance(equation, TwoTerm):  # its eigenvalues decide, and a clash is raised
        schur = SchurSolver(equation._terms.mapped(dense), equation.dtype)
        schur.solve(noise(*equation.shape), False)
        return inverse
    return None


def _of_full_rank(equation: TermSum) -> PseudoInverse:
    pseudo = PseudoInverse(equation, None, default_rtol(equation))
    if pseudo.null.dimension:
        raise singular(
            f"its operator has rank {pseudo.rank} for {math.prod(equation.shape)} unknowns, to "
            "working precision"
        )
    return pseudo
