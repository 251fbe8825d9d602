"""The `sparse-dense` method."""

from dataclasses import dataclass

from .._base import costs
from .._base.options import Options
from .._dense.limits import LARGE, full_x_too_large, require_full_x
from .._equations import TwoTerm
from .._equations.structure import Structure
from .._iterations.sparse_dense import ColumnSubstitution, large_side
from .._pencils.build import Workload, predicted_seconds
from ._protocol import SYLVESTER, BaseMethod, Solver, direct_solver

_COPIES = 7.0  # of X in memory


@dataclass(frozen=True)
class SparseDense(BaseMethod):
    """(A + tⱼⱼE) yⱼ = cⱼ − E Σₖ tₖⱼ yₖ, where T is the Schur form of the small side.

    For Sylvester equations, continuous or discrete, with one large sparse side and one small
    one. It takes one shifted solve for each real eigenvalue or conjugate pair of the small side,
    and needs nothing of the spectra but that the solution be unique.

    References
    ----------
    Sorensen and Antoulas, Linear Algebra Appl. 351–352 (2002).
    """

    name = "sparse-dense"
    _direct = True
    _kinds = SYLVESTER
    _uses_linear_solver = True

    def _seconds(self, structure: Structure) -> float | str:
        sides = structure.left, structure.right
        large, small = sides[large_side(structure)], sides[1 - large_side(structure)]
        k = small.size
        seconds = min(predicted_seconds(large, Workload(k, 2 * k, 1, small.definite)))
        seconds *= 1 if small.definite else 2 if large.definite else 1.5
        seconds += costs.SCHUR[0](k) + costs.SPARSE_DENSE(large.size, k)
        return seconds * (costs.COMPLEX_SPARSE if structure.dtype.kind == "c" else 1)

    def _only_by_name(self, structure: Structure) -> str | None:
        small = (structure.right, structure.left)[large_side(structure)]
        if small.size > LARGE:
            return "neither side is small"
        return full_x_too_large(structure, _COPIES)

    def setup(self, equation: TwoTerm, options: Options) -> Solver:
        """Decompose the small side and order the large one."""
        structure = equation._structure
        require_full_x(structure, _COPIES + 4 * min(structure.shape) / max(*structure.shape, 1))
        return direct_solver(equation, ColumnSubstitution(equation, options).solve)
