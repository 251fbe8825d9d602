"""The `radi` method."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from .._base.errors import ConvergenceError, MaxiterError, OverBudgetError, WrongSignError
from .._base.matrices import EPS
from .._base.options import Options, Report
from .._equations.quadratic import Quadratic
from .._equations.structure import Structure
from .._iterations.closed_loop import Loop, require_movable
from .._iterations.limits import low_rank_estimate
from .._iterations.regulator import open_problem, radi
from .._lowrank import LowRank
from .._pencils.build import Workload
from ._protocol import Iteration, Solver
from ._quadratic import low_rank_solver

_MOST_MODES = 25  # for each input and output: more unstable ones cannot be held in double precision


@dataclass(frozen=True)
class RADI(Iteration):
    """Vⱼ = (A − B Kⱼ₋₁ + pⱼE)⁻ᴴ Wⱼ₋₁: the ADI iteration for a continuous Riccati equation.

    Each step adds a block to X, and updates the gain K and the factor W of the residual. The
    feedback enters by the Woodbury formula, so each pole is factored once. Poles start out as those
    of `ADI`, and then follow the projected Hamiltonian matrix. A may be unstable.

    Parameters
    ----------
    poles : int, optional
        How many distinct poles to start with on a Hermitian pencil.

    References
    ----------
    Benner, Bujanović, Kürschner and Saak, Numer. Math. 138 (2018).
    """

    name = "radi"
    _kinds = ("riccati", "riccati-projected")

    def _seconds(self, structure: Structure) -> float | str:
        if structure.rhs_rank is not None and not structure.semidefinite:
            return "it needs a positive semidefinite Q"
        solves = 42 * (1 + structure._inputs / max(structure.rhs_rank or 0, 4))
        return low_rank_estimate(structure, Workload(8, solves), passes=5)

    def setup(self, equation: Quadratic, options: Options) -> Solver:
        """Order the matrices, bound the spectrum, and factor the first poles."""
        structure = equation._structure
        columns = max((structure.rhs_rank or 0) + structure._inputs, 1)
        problem = open_problem(equation._open_loop, options, columns)
        if problem.spectrum.bounds[0].sign > 0 and structure.shape[0] > _MOST_MODES * columns:
            raise WrongSignError(
                "all modes of (A, E) are unstable, so X is not of low rank. If A is a stiffness "
                "matrix K, pass -K; otherwise name a dense method"
            )
        problem = problem.scheduled(0.5 * max(options.tol, EPS / 8), columns, self.poles)
        loop = Loop(options, problem)

        def solve(rhs: Any, report: Report) -> LowRank:
            given, loop.steps = equation._for(rhs), 0

            def counted(*state: Any) -> None:
                loop.steps += 1
                report(*state)

            try:
                return radi(problem, given, counted)
            except ConvergenceError as error:
                if type(error) not in (MaxiterError, OverBudgetError):
                    with suppress(ConvergenceError):  # a verdict is all that is wanted
                        if modes := loop.modes_near(given, given._zero(), error._suspects):
                            require_movable(given, modes)
                raise

        return low_rank_solver(solve, loop, faults=problem.stability.faults)
