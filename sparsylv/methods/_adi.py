"""The `adi` method."""

from dataclasses import dataclass
from typing import cast

from .._dense.limits import TWO_TERM, full_x_too_large, require_full_x, scaled_solver
from .._equations import TwoTerm
from .._equations.structure import Structure, structure_of
from .._iterations.adi import Stepper, iterate
from .._iterations.adi_sweeps import COPIES, Sweeps, sweep_estimate, sweep_workload
from .._iterations.convergence import Watch
from .._iterations.limits import Iteration, low_rank_estimate, low_rank_solver
from .._iterations.poles.planner import Poles
from .._iterations.problem import Problem
from .._lowrank import LowRank
from .._pencils.build import Workload
from ._protocol import Options, Report, Solver


@dataclass(frozen=True)
class ADI(Iteration):
    """Vⱼ = (A + pⱼE)⁻¹ Wⱼ₋₁, Wⱼ = Wⱼ₋₁ − 2 Re(pⱼ) E Vⱼ: the ADI iteration, here for Lyapunov.

    X is the sum of −2 Re(pⱼ) Vⱼ D Vⱼᴴ, and its residual is Wⱼ D Wⱼᴴ. A Sylvester equation has
    such a recurrence on each side, and a discrete one is Cayley-transformed first. With a
    right-hand side that is no `LowRank`, the same steps are sweeps over the whole X.

    The spectra of the two sides must be separated, as they are for a stable pencil. Poles are
    the optimal ones of Zolotarev for definite pencils, and follow the residual otherwise. Each
    is factored once and used several times.

    Parameters
    ----------
    poles : int, optional
        How many distinct poles to use on definite pencils. By default the number follows from
        the cost of a factorization against that of a step.
    """

    name = "adi"

    def estimate(self, structure: Structure) -> float | str:
        """Nominal seconds, or the reason for declining."""
        if structure.kind in TWO_TERM and structure.rhs_rank is None:
            return sweep_estimate(structure, sweeps=32)
        return low_rank_estimate(structure, Workload(8, 42), passes=8)

    @staticmethod
    def _only_by_name(structure: Structure) -> str | None:
        return full_x_too_large(structure, COPIES) if structure.rhs_rank is None else None

    def setup(self, equation: TwoTerm, options: Options) -> Solver:
        """Order the matrices, bound the spectra, and factor the first poles."""
        structure = structure_of(equation)
        if structure.rhs_rank is None:
            require_full_x(structure, COPIES)
            problem = Problem(equation, options, sweep_workload(structure))
            sweeps = Sweeps(problem, 0.2 * min(problem.tol, 1), self.poles, most=1000)
            return scaled_solver(equation, sweeps.solve)
        columns = max(structure.rhs_rank, 1)
        problem = Problem(equation, options, Workload(columns=columns))
        schedule = problem.schedule(0.5 * problem.tol, columns, self.poles)
        return _Factored(problem, schedule)


class _Factored:
    """The solver for `LowRank` right-hand sides."""

    def __init__(self, problem: Problem, schedule: list[Poles]) -> None:
        self.problem, self.schedule = problem, schedule
        self._complete = problem.planner.intervals is not None  # no pole is still to be found

    def __call__(self, rhs: LowRank, report: Report) -> LowRank:
        def run(rhs: LowRank, watch: Watch) -> LowRank:
            return iterate(self.problem, rhs, Stepper(self.problem, self.schedule, watch), watch)

        return cast(LowRank, low_rank_solver(self.problem, run)(rhs, report))

    def _dual(self, equation: TwoTerm) -> Solver | None:
        problem = self.problem.dual(equation)
        return None if problem is None else _Factored(problem, self.schedule)
