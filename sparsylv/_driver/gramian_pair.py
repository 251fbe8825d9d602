"""One run for a Lyapunov equation and one for its dual, from one set-up."""

import math
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from .._base.matrices import EPS
from .._base.options import Request, default_tolerance
from .._base.threads import side_by_side
from .._forms import TwoTermForm
from .._lowrank import LowRank
from .._lowrank.conforming import positive_part
from .._lowrank.factored import with_factors
from .._pencils.build import Workload, predicted_seconds
from .._pencils.linear_solvers import LinearSolvers
from ..methods import ADI
from ..methods._solver import Solver
from .choice import candidates, resolve
from .cross_check import cross_error
from .driver import Driver
from .settings import Settings

# The cross error that counts as resolved: so many times the tolerance, or times the default one if
# that is more, but never above the last number.
_RESOLVED_PER_TOL = 1e4
_RESOLVED_PER_DEFAULT = 10
UNRESOLVED = 0.1
# Gramians to some depth leave errors of at least so many times that in the Hankel singular values.
_ERROR_PER_DEPTH = 100
FINEST = EPS / 4  # of the response: an error that no longer changes any of those values
_SAME_PORT = 8 * EPS  # the relative difference that scaling a port leaves in each of its entries


class Gramian(NamedTuple):
    """A positive semidefinite solution, with the warning that `solve` would have given."""

    X: LowRank
    warning: str | None
    iterated: bool  # whether it came from an iteration, which can go deeper
    solver: Solver | None


class GramianPair(NamedTuple):
    """The one result of a request for P and Q."""

    P: LowRank
    Q: LowRank
    error: float  # the larger of their residuals, each measured by the other; NaN if Q is only P
    allowed: float  # the error up to which they resolve the response
    warnings: tuple[str, ...]  # those that `solve` would have given
    iterated: bool

    @property
    def resolved(self) -> bool:
        return self.error <= self.allowed


def gramian_by(driver: Driver) -> Gramian:
    """The driver's solution, whose request must be `for_factor`."""
    outcome = driver.solve()
    positive = positive_part(outcome.solution.X, outcome.tol)
    assert positive is not None  # the driver has seen to that
    return Gramian(positive, outcome.warning(), outcome.iterated, outcome.attempt.solver)


def both(
    primal: TwoTermForm, dual: TwoTermForm, settings: Settings, dual_needed: bool = True
) -> GramianPair:
    """P and Q, each measured by the other.

    If the dual is not needed, its failure only adds a warning, and P stands in for Q.
    """
    P, Q = each_of(primal, dual, settings, dual_needed)
    if isinstance(Q, str):
        Q, error = P._replace(warning=Q), math.nan
    else:
        error = cross_error(primal, dual, P.X, Q.X)
    warnings = tuple(filter(None, (P.warning, Q.warning)))
    allowed = allowed_cross_error(primal, settings)
    return GramianPair(P.X, Q.X, error, allowed, warnings, P.iterated or Q.iterated)


def allowed_cross_error(form: TwoTermForm, settings: Settings) -> float:
    """The error up to which two Gramians resolve the response."""
    tol, default = settings.request.for_type(form.dtype).tol, default_tolerance(form.dtype)
    return min(max(_RESOLVED_PER_TOL * tol, _RESOLVED_PER_DEFAULT * default), UNRESOLVED)


def response_accuracy(request: Request) -> float:
    """The relative error in the response that is as good as Gramians to the request's depth."""
    return max(min(_ERROR_PER_DEPTH * (request.depth or request.tol), request.tol), FINEST)


def each_of(
    primal: TwoTermForm, dual: TwoTermForm, settings: Settings, dual_needed: bool = True
) -> tuple[Gramian, Gramian | str]:
    """P, and Q or else the reason why a Q that is not needed has failed.

    If all poles are known beforehand, the two run side by side. Otherwise the second starts out
    with every pole that the first has found. Where Q is a multiple of P, there is one run.
    """
    if (scale := _common_scale(primal, dual)) is not None:
        P = gramian_by(Driver(primal, settings))
        factor = scale * P.X.U
        return P, P._replace(X=with_factors(P.X, factor, P.X.D, factor))
    first = Driver(primal, settings.asking(reuse=True))
    solver = first.set_up()
    second = Driver(dual, _for_dual(dual, settings if dual_needed else settings.silent()))

    def solve(driver: Driver) -> Gramian | str:
        try:
            return gramian_by(driver)
        except (LinAlgError, MemoryError) as error:  # as for an unstable mode that B misses
            if dual_needed or driver is first:
                raise
            return f"no second Gramian confirms the result: {error}"

    if solver and solver.concurrent and not _runs_users_code(primal, settings):
        first.share_with(second)
        of_primal, of_dual = side_by_side(solve, [first, second])
    else:
        of_primal = solve(first)
        first.share_with(second)
        of_dual = solve(second)
    assert isinstance(of_primal, Gramian)
    return of_primal, of_dual


def starts_with_adi(form: TwoTermForm, settings: Settings) -> bool:
    """Whether that is the first method to be tried, as it is for a large model."""
    solvers = LinearSolvers(settings.request.linear_solver)
    bids = candidates(form, named=resolve(settings.method), solvers=solvers, for_factor=True)
    return bool(bids[0][0].name == ADI.name)


def is_factored(form: TwoTermForm, settings: Settings) -> bool:
    """Whether the shifted solves should be direct, and not iterative."""
    solvers = LinearSolvers(settings.request.linear_solver)
    if not (solvers.may_factor and solvers.automatic):
        return solvers.may_factor
    work = Workload(columns=max(form.rhs.rank, 1), inexact=True)
    direct, iterative = predicted_seconds(form.sides[0], work)
    return direct <= iterative


def port_scales(primal: TwoTermForm, dual: TwoTermForm) -> np.ndarray | None:
    """The t with Cᴴ = B diag(t), if the pencil is Hermitian and there is such a t."""
    B, Ch, space = primal.rhs.U, dual.rhs.U, primal.spaces[0]
    if B.shape != Ch.shape or not B.size or B.dtype != Ch.dtype or space.distributed:
        return None
    largest = abs(B).argmax(axis=0), np.arange(B.shape[1])
    with np.errstate(all="ignore"):
        scales = np.where(B[largest] != 0, Ch[largest] / B[largest], 1)
        are_multiples = (abs(Ch - B * scales) <= _SAME_PORT * abs(Ch)).all()
    return scales if are_multiples and scales.all() and primal.sides[0].hermitian else None


def _common_scale(primal: TwoTermForm, dual: TwoTermForm) -> float | None:
    """The t with Q = t² P, if the two equations differ by no more."""
    if (scales := port_scales(primal, dual)) is None:
        return None
    sizes = abs(scales)
    return float(sizes[0]) if np.ptp(sizes) <= _SAME_PORT * sizes[0] else None


def _for_dual(dual: TwoTermForm, settings: Settings) -> Settings:
    solvers = LinearSolvers(settings.request.linear_solver)
    return settings.asking(linear_solver=solvers.for_adjoint(dual.sides[0].hermitian))


def _runs_users_code(form: TwoTermForm, settings: Settings) -> bool:
    """Nothing says that the user's operators, solvers and callbacks may run on two threads."""
    supplied = LinearSolvers(settings.request.linear_solver).supplied
    watched = bool(settings.progress or settings.callback)
    return form.sides[0].base.storage == "operator" or supplied or watched
