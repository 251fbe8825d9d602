"""The `spectral` method."""

from dataclasses import dataclass

from .._base import costs
from .._base.options import Options
from .._dense.eigen_solver import EigenSolver
from .._dense.limits import dense_estimate, dense_terms, too_large
from .._equations import TwoTerm
from .._equations.structure import Structure
from ._protocol import BaseMethod, Solver, form_solver


@dataclass(frozen=True)
class Spectral(BaseMethod):
    """X = Σᵢⱼ (ũᵢᴴ C ṽⱼ) / (λᵢ + μⱼ) · uᵢ vⱼᴴ, over the eigenvectors of the two sides.

    The fastest dense method for Hermitian matrices and definite pencils. Elsewhere its accuracy
    depends on the condition of the eigenvectors: it refines X to rounding level, and declines
    if a matrix is too close to defective for that.

    References
    ----------
    The fast diagonalization of Lynch, Rice and Thomas, Numer. Math. 6 (1964).
    """

    name = "spectral"
    _direct = _forms_x = True
    _only_by_name = staticmethod(too_large)

    def _seconds(self, structure: Structure) -> float:
        if structure.left.definite and structure.right.definite:
            return dense_estimate(structure, lambda side: costs.EIGH[side.generalized](side.size))
        return dense_estimate(structure, lambda side: costs.EIG(side.size))

    def setup(self, equation: TwoTerm, options: Options) -> Solver:
        """Diagonalize the coefficients."""
        solver = EigenSolver(dense_terms(equation), equation.dtype)
        return form_solver(equation, solver.solve, lambda: solver)
