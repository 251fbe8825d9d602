"""The `spectral` method."""

from dataclasses import dataclass

from .._dense.eigen_solver import EigenSolver
from .._dense.limits import cubic, dense_estimate, dense_terms, direct_solver, too_large
from .._equations import TwoTerm
from .._equations.structure import Side, Structure, structure_of
from ._protocol import Options, Solver


@dataclass(frozen=True)
class Spectral:
    """X = Σᵢⱼ (ũᵢᴴ C ṽⱼ) / (λᵢ + μⱼ) · uᵢ vⱼᴴ, over the eigenvectors of the two sides.

    The fastest dense method for Hermitian matrices and definite pencils. Elsewhere its accuracy
    depends on the condition of the eigenvectors: it refines X to rounding level, and declines
    if a matrix is too close to defective for that.
    """

    name = "spectral"
    _only_by_name = staticmethod(too_large)

    def estimate(self, structure: Structure) -> float | str:
        """Nominal seconds, or the reason for declining."""
        definite = structure.left.definite and structure.right.definite

        def decomposition(side: Side) -> float:
            if definite:
                return cubic(side, 7e9 if side.generalized else 1.2e10)
            return cubic(side, 1.2e9)

        return dense_estimate(structure, decomposition)

    def setup(self, equation: TwoTerm, options: Options) -> Solver:
        """Diagonalize the coefficients."""
        terms = dense_terms(equation, structure_of(equation))
        return direct_solver(equation, EigenSolver(terms, equation._discrete, equation.dtype).solve)
