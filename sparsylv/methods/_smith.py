"""The `smith` method."""

from dataclasses import dataclass
from typing import Any

from .._adi.budget import ITERATION_SHARE
from .._adi.loop import iterate
from .._adi.step import Iterate
from .._adi.stepper import Stepper
from .._base import costs
from .._base.lazy import cached_property, once_each
from .._base.options import FINEST_TOL, Report, Request
from .._dense.doubling import Doubling
from .._dense.limits import dense_estimate, dense_terms, too_large
from .._forms import TwoTermForm
from .._forms.structure import Profile
from .._iterations.convergence import Convergence
from .._iterations.limits import low_rank_estimate
from .._iterations.poles.spectrum import spectral_radius
from .._iterations.problem import Aim, Problem
from .._iterations.stability import Stability
from .._iterations.transform import Transform
from .._lowrank import LowRank
from .._pencils.build import Workload
from ._iteration import Iteration, LowRankSolver
from ._solver import NormalFormSolver, Solver

_FAST = 0.75  # the most that a plain step may leave of the residual, for plain steps to be used
_ADAPTED = 14  # poles in the cycle, where they have to be found by watching the residual
_COMPRESS_AT = 240  # columns; the series has more to drop than ADI has
# A fixed cycle takes a little more than ADI does.
_WORK = Workload(factorizations=9, solves=48, inexact=True)
_PASSES = 10  # over the tall factor, in units of one Gram matrix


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

    References
    ----------
    Smith, SIAM J. Appl. Math. 16 (1968); Penzl, SIAM J. Sci. Comput. 21 (2000).
    """

    name = "smith"

    def _seconds(self, profile: Profile) -> float | str:
        if _doubles(profile):
            return dense_estimate(profile, lambda side: costs.DOUBLING(side.size))
        return low_rank_estimate(profile, _WORK, _PASSES)

    def _only_by_name(self, profile: Profile) -> str | None:
        return too_large(profile) if _doubles(profile) else None

    def _projects(self, profile: Profile) -> bool:
        return not _doubles(profile)

    def _solver(self, form: TwoTermForm, request: Request) -> Solver:
        """Form or factor the iteration's operator."""
        if _doubles(form.profile):
            return _DoublingState(self, form, request)
        work = Workload(columns=max(form.profile.rhs_rank or 0, 1), inexact=True)
        if form.discrete and self.poles is None:
            series = _Series(Transform(form, request.linear_solver, work, None), False)
            if series.radius < _FAST:
                return LowRankSolver(self, form, request, Problem(series, request), _sum)
        reduction = ITERATION_SHARE * max(request.tol, FINEST_TOL)
        problem = Problem.planned(form, request, work, Aim(reduction, work.columns, self.poles))
        return LowRankSolver(self, form, request, problem, self._cycle)

    def _cycle(self, problem: Problem, rhs: LowRank, status: Convergence) -> LowRank:
        transform, known = problem.transform, problem.planner.intervals
        cycle = self.poles or (1 if known else _ADAPTED)
        stepper = Stepper(problem.planner, problem.schedule[: None if known else cycle], cycle)
        return iterate(transform.pencils, transform.terms, rhs, stepper, status, _COMPRESS_AT)


class _DoublingState(NormalFormSolver):
    """The dense matrices of the series."""

    def __init__(self, method: Smith, form: TwoTermForm, request: Request) -> None:
        super().__init__(method, form, request)
        self.doubling = Doubling(dense_terms(form))

    def solve_normal(self, C: Any, hermitian: bool, request: Request, report: Report) -> Any:
        return self.doubling.solve(C, hermitian, report, maxiter=request.maxiter)


def _doubles(profile: Profile) -> bool:
    dense = profile.left.storage == profile.right.storage == "dense"
    return dense or profile.rhs_rank is None


def _sum(problem: Problem, rhs: LowRank, status: Convergence) -> LowRank:
    def step(state: Iterate, status: Convergence, residual: float, tol: float) -> None:
        state.smith_step((terms.weights[0], -terms.weights[1]), tol)

    terms = problem.transform.terms
    return iterate(problem.transform.pencils, terms, rhs, step, status, _COMPRESS_AT)


class _Series(Stability):
    """The policy for a discrete equation as it stands."""

    @cached_property
    def radius(self) -> float:
        """The factor by which a term shrinks."""
        with self.guard():
            left, right = map(once_each(spectral_radius), self.transform.pencils)
        u, v = self.transform.given.weights
        return float(left * right * abs(u / v)) if v else 1.0
