"""The `smith` method."""

from dataclasses import dataclass
from functools import partial

from .._base.errors import UnstableError
from .._dense.doubling import Doubling
from .._dense.limits import cubic, dense_estimate, dense_terms, scaled_solver, too_large
from .._equations import TwoTerm
from .._equations.structure import Structure, structure_of
from .._iterations.adi import Stepper, iterate
from .._iterations.convergence import Watch
from .._iterations.limits import Iteration, low_rank_estimate, low_rank_solver
from .._iterations.poles.survey import spectral_radius
from .._iterations.problem import Problem
from .._lowrank import LowRank
from .._pencils.build import Workload, both_pencils
from ._protocol import Options, Solver

_FAST = 0.75  # the most that a plain step may leave of the residual, for plain steps to be used
_ADAPTED = 14  # poles in the cycle, where they have to be found by watching the residual
_COMPRESS_AT = 240  # columns


@dataclass(frozen=True)
class Smith(Iteration):
    """X = Σₖ Mᵏ C (Nᴴ)ᵏ, the series of the discrete equation X = M X Nᴴ + C.

    With sparse coefficients and a `LowRank` right-hand side the series is summed in factors,
    which are compressed on the way. A discrete equation with a small spectral radius is summed
    as it stands, and needs no solve but with E. Any other becomes such an equation through a
    product of l Cayley transforms: cyclic Smith(l).

    With dense coefficients or a full right-hand side, each step doubles the number of terms.

    Parameters
    ----------
    poles : int, optional
        l. By default it follows from the cost of a factorization against that of a step.
    """

    name = "smith"

    def estimate(self, structure: Structure) -> float | str:
        """Nominal seconds, or the reason for declining."""
        if _doubles(structure):
            return dense_estimate(structure, lambda side: 2e-3 + cubic(side, 1e9))
        return low_rank_estimate(structure, Workload(9, 48), passes=10)

    @staticmethod
    def _only_by_name(structure: Structure) -> str | None:
        return too_large(structure) if _doubles(structure) else None

    def setup(self, equation: TwoTerm, options: Options) -> Solver:
        """Form or factor the iteration's operator."""
        structure = structure_of(equation)
        if _doubles(structure):
            doubling = Doubling(dense_terms(equation, structure), equation._discrete)
            return scaled_solver(equation, partial(doubling.solve, maxiter=options.maxiter))
        work = Workload(columns=max(structure.rhs_rank or 0, 1))
        if equation._discrete and self.poles is None:
            series = _Series(equation, options, work)
            if series.radius < _FAST:
                return low_rank_solver(series, series.sum)
        problem = Problem(equation, options, work)
        schedule = problem.schedule(0.5 * problem.tol, work.columns, self.poles)
        cycle = self.poles or (1 if problem.planner.intervals else _ADAPTED)

        def run(rhs: LowRank, watch: Watch) -> LowRank:
            stepper = Stepper(
                problem, schedule[: None if problem.planner.intervals else cycle], watch, cycle
            )
            return iterate(problem, rhs, stepper, watch, _COMPRESS_AT)

        return low_rank_solver(problem, run)


def _doubles(structure: Structure) -> bool:
    dense = structure.left.storage == structure.right.storage == "dense"
    return dense or structure.rhs_rank is None


class _Series(Problem):
    """A discrete equation as it stands, with the factor by which a term shrinks."""

    def _set_up(self, work: Workload) -> None:
        self.terms = self.equation._terms
        self.weights = abs(self.terms.terms[0].weight), abs(self.terms.terms[1].weight)
        self.pencils = both_pencils(self.equation, self.options.linear_solver, work)
        radii = {pencil: spectral_radius(pencil) for pencil in self.pencils}
        left, right = (radii[pencil] for pencil in self.pencils)
        self.radius = left * right * self.weights[0] / self.weights[1] if self.weights[1] else 1.0
        if self.radius > 1.1:
            raise self.unstable()

    def unstable(self, eigenvalue: complex | None = None) -> UnstableError:
        found = f"about {self.radius:.3g}, " if self.radius > 1 else ""
        return UnstableError(
            f"the series diverges: its operator's spectral radius is {found}not below 1"
        )

    def sum(self, rhs: LowRank, watch: Watch) -> LowRank:
        """The low-rank Smith iteration."""
        return iterate(
            self,
            rhs,
            lambda state, _, tol: state.smith_step(self.weights, tol),
            watch,
            _COMPRESS_AT,
        )
