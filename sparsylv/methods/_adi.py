"""The `adi` method."""

from dataclasses import dataclass

from .._equations import TwoTerm
from .._inputs import as_count
from .._registry import Options, Solver
from .._structure import Structure, structure_of
from ._adi_loop import iterate
from ._low_rank_support import Problem, low_rank_estimate


@dataclass(frozen=True)
class ADI:
    """Vⱼ = (A + pⱼE)⁻¹ Wⱼ₋₁, Wⱼ = Wⱼ₋₁ − 2 Re(pⱼ) E Vⱼ: the low-rank ADI iteration.

    X is the sum of −2 Re(pⱼ) Vⱼ D Vⱼᴴ, and its residual is Wⱼ D Wⱼᴴ. The pencil must be stable.
    Poles are the optimal ones of Zolotarev for a definite pencil, and follow the residual
    otherwise. Each is factored once and used several times.

    Parameters
    ----------
    poles : int, optional
        How many distinct poles to use on a definite pencil. By default the number follows from
        the cost of a factorization against that of a step.
    """

    poles: int | None = None

    name = "adi"
    _shifted = True

    def __post_init__(self) -> None:
        if self.poles is not None:
            as_count(self.poles, "poles")

    def estimate(self, structure: Structure) -> float | str:
        """Nominal seconds, or the reason for declining."""
        return low_rank_estimate(structure, factorizations=8, steps=42, passes=8)

    def setup(self, equation: TwoTerm, options: Options) -> Solver:
        """Order the matrices, bound the spectrum, and factor the first poles."""
        problem = Problem(equation, options)
        columns = max(structure_of(equation).rhs_rank or 0, 1)
        schedule = problem.schedule(0.5 * problem.tol, columns, self.poles)
        return problem.solver(lambda rhs, watch: iterate(problem, rhs, schedule, watch))
