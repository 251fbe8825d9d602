"""The `bartels-stewart` method."""

from dataclasses import dataclass, replace

from .._base import costs
from .._base.options import Options
from .._dense.limits import dense_estimate, dense_terms, too_large
from .._dense.schur_solver import SchurSolver
from .._equations import TwoTerm
from .._equations.structure import Side, Structure
from ._protocol import BaseMethod, Solver, form_solver


@dataclass(frozen=True)
class BartelsStewart(BaseMethod):
    """A = Z T Zᴴ on each side, then back-substitution in the triangular equation.

    Dense, direct and backward stable. It serves every equation with a unique solution, stable or
    not, in O(m³ + n³) time and O(m² + n²) memory.

    References
    ----------
    Bartels and Stewart, Comm. ACM 15 (1972), with the recursive blocking of Jonsson and Kågström,
    ACM Trans. Math. Softw. 28 (2002).
    """

    name = "bartels-stewart"
    _direct = _forms_x = True
    _only_by_name = staticmethod(too_large)

    def _seconds(self, structure: Structure) -> float:
        def decomposition(side: Side) -> float:
            return (costs.SCAN if side._triangular else costs.SCHUR[side.generalized])(side.size)

        return dense_estimate(structure, decomposition)

    def setup(self, equation: TwoTerm, options: Options) -> Solver:
        """Decompose the coefficients."""
        return _solver(equation, SchurSolver(dense_terms(equation), equation.dtype))


def _solver(equation: TwoTerm, schur: SchurSolver) -> Solver:
    solver = form_solver(equation, schur.solve, lambda: schur.solver)
    return replace(solver, adjoint=lambda: _solver(equation, schur.adjoint()))
