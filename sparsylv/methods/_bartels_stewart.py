"""The `bartels-stewart` method."""

from dataclasses import dataclass

from .._dense.limits import cubic, dense_estimate, dense_terms, direct_solver, too_large
from .._dense.schur_solver import SchurSolver
from .._equations import TwoTerm
from .._equations.structure import Structure, structure_of
from ._protocol import Options, Solver


@dataclass(frozen=True)
class BartelsStewart:
    """A = Z T Zᴴ on each side, then back-substitution in the triangular equation.

    Dense, direct and backward stable. It serves every equation with a unique solution, stable or
    not, in O(m³ + n³) time and O(m² + n²) memory.
    """

    name = "bartels-stewart"
    _only_by_name = staticmethod(too_large)

    def estimate(self, structure: Structure) -> float | str:
        """Nominal seconds, or the reason for declining."""
        return dense_estimate(
            structure, lambda side: cubic(side, 1.8e9 if side.generalized else 2e9)
        )

    def setup(self, equation: TwoTerm, options: Options) -> Solver:
        """Decompose the coefficients."""
        terms = dense_terms(equation, structure_of(equation))
        return direct_solver(equation, SchurSolver(terms, equation._discrete, equation.dtype).solve)
