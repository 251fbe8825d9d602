"""The `adi` method."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._adi.budget import ITERATION_SHARE
from .._adi.loop import iterate
from .._adi.stepper import Stepper
from .._adi.sweeps import COPIES, Sweeps
from .._base.options import FINEST_TOL, Report, Request
from .._dense.limits import full_x_too_large, require_full_x
from .._forms import ImplicitForm, TwoTermForm
from .._forms.structure import Profile
from .._forms.units import Units
from .._iterations.convergence import Convergence
from .._iterations.limits import low_rank_estimate, sweep_estimate, sweep_workload
from .._iterations.problem import Aim, Problem
from .._lowrank import LowRank
from .._lowrank.probes import Probes
from .._pencils.build import Workload
from ._implicit import ImplicitSolver, implicit_estimate
from ._iteration import ITERATION, USUAL_WORK, Iteration, LowRankSolver
from ._protocol import IMPLICIT_LYAPUNOV, PROJECTED
from ._solver import NormalFormSolver, Solver

_PASSES = 8  # over the tall factor, in units of one Gram matrix, for its compression and check
_USUAL_SWEEPS = 34  # over a full X, on the way to the default tolerance
_MOST_SWEEPS = 1000
_SWEEP_SHARE = 0.2  # of the tolerance, that one cycle of sweeps is planned to reach


@dataclass(frozen=True)
class ADI(Iteration):
    """Vⱼ = (A + pⱼE)⁻¹ Wⱼ₋₁, Wⱼ = Wⱼ₋₁ − 2 Re(pⱼ) E Vⱼ: the ADI iteration, here for Lyapunov.

    X is the sum of −2 Re(pⱼ) Vⱼ D Vⱼᴴ, and its residual is Wⱼ D Wⱼᴴ. A Sylvester equation has
    such a recurrence on each side, and a discrete one is Cayley-transformed first. With a
    right-hand side that is no `LowRank`, the same steps are sweeps over the whole X. With an
    `Implicit` one, they are taken forth and back for each product with X.

    The spectra of the two sides must be separated, as they are for a stable pencil. Poles are
    the optimal ones of Zolotarev for definite pencils, and follow the residual otherwise. Each
    is factored once and used several times.

    Parameters
    ----------
    poles : int, optional
        How many distinct poles to use on definite pencils. By default the number follows from
        the cost of a factorization against that of a step.

    References
    ----------
    Li and White, SIAM J. Matrix Anal. Appl. 24 (2002); Benner, Li and Truhar, J. Comput. Appl.
    Math. 233 (2009); Benner, Kürschner and Saak, Numer. Algorithms 62 (2013).
    """

    name = "adi"
    _traits = replace(
        ITERATION, kinds=(*ITERATION.kinds, *IMPLICIT_LYAPUNOV), resolves_penalties=True
    )

    def _seconds(self, profile: Profile) -> float | str:
        if profile.kind in IMPLICIT_LYAPUNOV:
            return implicit_estimate(profile)
        if profile.rhs_rank is None and profile.kind not in PROJECTED:
            return sweep_estimate(profile, _USUAL_SWEEPS)
        return low_rank_estimate(profile, USUAL_WORK, _PASSES)

    def _only_by_name(self, profile: Profile) -> str | None:
        forms_x = profile.rhs_rank is None and profile.kind not in IMPLICIT_LYAPUNOV
        return full_x_too_large(profile, COPIES) if forms_x else None

    def _projects(self, profile: Profile) -> bool:
        return True

    def _solver(self, form: TwoTermForm | ImplicitForm, request: Request) -> Solver:
        """Order the matrices, bound the spectra, and factor the first poles."""
        if isinstance(form, ImplicitForm):
            return ImplicitSolver(self, form, request)
        if not isinstance(form.rhs, LowRank):
            return _SweepSolver(self, form, request)
        work = Workload(columns=max(form.rhs.rank, 1), inexact=True)
        tol = max(request.tol, FINEST_TOL)
        reduction = ITERATION_SHARE * min(tol, request.depth or tol)
        problem = Problem.planned(form, request, work, Aim(reduction, work.columns, self.poles))
        return LowRankSolver(self, form, request, problem, _run)


def _run(problem: Problem, rhs: LowRank, status: Convergence) -> LowRank:
    stepper = Stepper(problem.planner, problem.schedule)
    transform, planned = problem.transform, len(problem.schedule)
    return iterate(transform.pencils, transform.terms, rhs, stepper, status, planned_steps=planned)


class _SweepSolver(NormalFormSolver):
    """ADI on the whole X."""

    def __init__(self, method: ADI, form: TwoTermForm, request: Request) -> None:
        super().__init__(method, form, request)
        require_full_x(form.profile, COPIES)
        problem = Problem.of(form, request, sweep_workload(form.profile))
        reduction = _SWEEP_SHARE * min(max(request.tol, FINEST_TOL), 1)
        self.sweeps = Sweeps(problem, reduction, method.poles, _MOST_SWEEPS)

    def solve_normal(self, C: Any, hermitian: bool, request: Request, report: Report) -> Any:
        return self.sweeps.solve(C, request, report)

    def in_units(self, units: Units) -> Solver | None:
        problem = self.sweeps.problem.in_units(units.form, units.left, units.right)
        if problem is None:
            return super().in_units(units)
        return self.with_units(units, sweeps=self.sweeps.on(problem))

    def error_samples(self, form: Any, X: Any, probes: Probes) -> np.ndarray | None:
        return self.sweeps.problem.error_samples(probes, partial(form.residual_sample, X))
