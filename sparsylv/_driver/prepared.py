"""One equation's methods, tried in turn: each is set up once, run, and checked."""

import math
import threading
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from .._base.blas import blas_for
from .._base.errors import (
    ConvergenceError,
    OverBudgetError,
    SingularEquationError,
    WrongSignError,
    warn,
)
from .._base.inputs import as_count, as_tolerance
from .._base.options import Options, default_tolerance
from .._equations import Equation, LinearEquation, Quadratic
from .._equations.units import balanced_units
from .._lowrank import LowRank
from .._pencils.linear_solvers import LinearSolvers
from ..methods._protocol import BaseMethod, Solver
from .accuracy import allowed_error
from .choice import candidates, require_equation, resolve
from .failures import Failure, attach_best, explain_memory, is_decisive, may_follow, most_telling
from .monitor import Monitor
from .outcome import Attempt, Outcome
from .set_up import NOTE, set_up
from .solution import Solution
from .verify import check, passes

_Key = tuple[str, float, bool]  # a method's name, and the precision and form of a right-hand side


_SECOND_OPINION = 10.0, 0.5  # a method may bid so many times the last one, or so many seconds
_FAILED = "its result fails the final check"
_INDEFINITE = (
    "X is indefinite, and so no Gramian: either the pencil (A, E) is unstable, or this method is "
    "too inaccurate for it"
)


class ForFactor(NamedTuple):
    """Asks for a Gramian whose factor matters; see `Options` for the depth."""

    depth: float
    checked_later: bool  # the caller measures its error, and asks again if that is too large


def _key(attempt: Attempt, equation: Equation) -> _Key:
    eps = float(np.finfo(equation.dtype).eps)
    return attempt.method.name, eps, isinstance(equation._rhs, LowRank)


class Prepared:
    """An equation whose set-up is kept for new right-hand sides; see `prepare`."""

    def __init__(
        self,
        equation: Equation | LinearEquation,
        method: Any = "auto",
        tol: float | None = None,
        maxiter: int | None = None,
        linear_solver: Any = "auto",
        progress: bool = False,
        callback: Callable[[int, float], object] | None = None,
        reuse: bool = False,
        factor: ForFactor | None = None,
    ) -> None:
        require_equation(equation)
        self._linear_solvers = LinearSolvers(linear_solver)
        if isinstance(equation, Quadratic):
            linear_solver = self._linear_solvers.of_adjoint(equation._structure.left._base)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable, not {type(callback).__name__}")
        self._equation, self._named = equation, resolve(method, isinstance(equation, Quadratic))
        self._tol = None if tol is None else as_tolerance(tol, "tol")
        maxiter = None if maxiter is None else as_count(maxiter, "maxiter")
        self._options = Options(0.0, maxiter, linear_solver, reuse, factor.depth if factor else 0.0)
        self._for_factor, self._judged = factor is not None, not (factor and factor.checked_later)
        self._progress, self._callback = progress, callback
        self._kept: dict[_Key, Attempt] = {}  # the latest to succeed comes last
        self._compared: set[_Key] = set()  # those that have run in both kinds of units
        self._lock = threading.RLock()

    def solve(self, rhs: Any = None) -> Solution:
        """X for another right-hand side, checked like the result of `sparsylv.solve`.

        Parameters
        ----------
        rhs : array_like, sparse or LowRank, optional
            Takes the place of Q or C; the equation's own by default.
        """
        return self._solve(self._equation if rhs is None else self._equation._with_rhs(rhs))

    def __repr__(self) -> str:
        return f"Prepared({self._equation})"

    def _set_up(self) -> Solver | None:
        """Set up the first method that can be, for right-hand sides like the equation's own."""
        self._first_success(self._flat(self._equation), only_setup=True)
        return next((attempt.solver for attempt in reversed(self._kept.values())), None)

    def _share_with(self, adjoint: "Prepared") -> None:
        """Let the adjoint equation start from what is set up here, where that can serve it."""
        for attempt in self._kept.values():
            if attempt.solver and (solver := attempt.solver.adjoint()):
                adjoint._keep(attempt._replace(solver=solver), adjoint._equation._flat)

    def _solve(self, equation: Equation | LinearEquation) -> Solution:
        """The solution, with the warning that is due."""
        flat = self._flat(equation)
        try:
            outcome = self._outcome(equation, flat)
        except LinAlgError as error:
            if not flat._homogeneous or isinstance(error, SingularEquationError):
                raise
            warn(f"X = 0 is a solution, but may not be the only one: {error}")
            return Solution(flat._zero(), 0.0, self._attempts(flat)[0].method.name)
        if message := outcome.warning(flat, self._tolerance(flat)):
            warn(message)
        return outcome.solution

    def _flat(self, equation: Equation | LinearEquation) -> Equation:
        return equation._flat_for(self._options.linear_solver)

    def _outcome(
        self, equation: Equation | LinearEquation, flat: Equation | None = None
    ) -> Outcome:
        """With X in the user's shapes; its residual may be above tol, at rounding level."""
        flat = flat or self._flat(equation)
        try:
            outcome = self._first_success(flat)
        except ConvergenceError as error:
            error.args = (f"{error}{flat._advice()}",)
            error.solution = replace(error.solution, X=equation._shaped(error.solution.X))
            raise
        solution = outcome.solution
        return outcome._replace(solution=replace(solution, X=equation._shaped(solution.X)))

    def _tolerance(self, equation: Equation) -> float:
        return default_tolerance(equation.dtype) if self._tol is None else self._tol

    def _first_success(self, equation: Equation, only_setup: bool = False) -> Outcome:
        """Make attempts until one succeeds, or the failures leave none."""
        start, tol = perf_counter(), self._tolerance(equation)
        failures: list[Failure] = []  # the first of each method
        outcomes: list[Outcome] = []
        gave_way: list[Failure] = []
        watch = partial(Monitor, tol, self._progress, self._callback, start, equation._ranks)
        with self._lock:
            if self._named is None or self._named._direct or self._named._needs_separation:
                equation._require_plausible()
            attempts, again = self._attempts(equation), False
            while attempts:
                attempt, *attempts = attempts
                monitor, rival = watch(attempt.method.name), self._rival(attempt, attempts)
                monitor.budget = rival.bid if rival else math.inf
                try:
                    outcomes.append(last := self._run(attempt, equation, monitor, only_setup))
                    attempts = _second_opinions(last, attempts)
                    missed = last.solution.residual > 10 * tol and not last.accurate
                    poor = self._judged and (missed or last.inaccurate)
                    fresh = not again and _key(attempt, equation) not in self._compared
                    retry = self._in_other_units(attempt, equation, poor and fresh)
                except OverBudgetError as error:
                    assert rival is not None
                    gave_way.append(Failure(error, attempt.method, False))
                    attempts.remove(rival)
                    attempts, retry = [rival, attempt._replace(resumed=True), *attempts], []
                except Exception as error:
                    if monitor.interrupted:
                        raise
                    if again:
                        again = False
                        continue
                    explain_memory(error, monitor)
                    attach_best(error, equation, monitor)
                    failures.append(Failure(error, attempt.method, self._named is not None))
                    attempts = [other for other in attempts if may_follow(other.method, failures)]
                    retry = self._in_other_units(attempt, equation, failures[-1].policy.other_units)
                    if not (attempts or retry or outcomes) and is_decisive(failures):
                        raise
                attempts, again = retry + attempts, bool(retry)
            best = min(outcomes, key=lambda outcome: outcome.rank, default=None)
            if best is None or (best.inaccurate and any(f.is_verdict for f in failures)):
                raise most_telling(failures)
            self._keep(best.attempt, equation)
        latest = {failure.method.name: failure.note for failure in gave_way + failures}
        notes = [note for name, note in latest.items() if name != best.attempt.method.name]
        notes += [NOTE] * best.attempt.balanced
        notes += [] if only_setup else equation._remarks(best.solution.X)
        return best._replace(solution=replace(best.solution, notes=tuple(notes)))

    def _attempts(self, equation: Equation) -> list[Attempt]:
        """One for each candidate. What is set up is the cheapest, whatever it would cost afresh."""
        bids = candidates(equation, self._named, self._linear_solvers, self._for_factor)
        first = (Attempt(*bid, self._starts_balanced(bid[0], equation)) for bid in bids)
        fresh = {_key(attempt, equation): attempt for attempt in first}
        kept = [self._kept[key] for key in reversed(self._kept) if key in fresh]
        return kept + [attempt for key, attempt in fresh.items() if key not in self._kept]

    def _starts_balanced(self, method: BaseMethod, equation: Equation) -> bool:
        """With no second run to come, a decomposition gets the units that mostly suit it better."""
        return not self._judged and method._direct and balanced_units(equation) is not None

    def _rival(self, attempt: Attempt, others: list[Attempt]) -> Attempt | None:
        """The direct method that an iteration gives way to, unless the user asked for steps."""
        if attempt.resumed or self._options.maxiter or not self._linear_solvers.automatic:
            return None
        return next((other for other in others if other.method._direct), None)

    def _in_other_units(self, last: Attempt, equation: Equation, wanted: bool) -> list[Attempt]:
        """The method's second run, if it is wanted and there are other units to run it in."""
        possible = wanted and self._linear_solvers.portable and last.method._fits_other_units()
        if not (possible and balanced_units(equation)):
            return []
        self._compared.add(_key(last, equation))
        return [last._replace(balanced=not last.balanced, solver=None)]

    def _keep(self, attempt: Attempt, equation: Equation) -> None:
        name, eps, form = _key(attempt, equation)
        for low_rank in (not form, form) if attempt.solver and attempt.solver.any_form else (form,):
            self._kept.pop((name, eps, low_rank), None)
            self._kept[name, eps, low_rank] = attempt

    def _run(
        self, attempt: Attempt, equation: Equation, monitor: Monitor, only_setup: bool
    ) -> Outcome:
        if equation._is_empty:
            return Outcome(monitor.solution(equation._zero(), 0.0), attempt)
        options, key = replace(self._options, tol=monitor.tol), _key(attempt, equation)
        with monitor, blas_for(max(equation.shape)):
            with monitor.phase("setup"):
                solver = attempt.solver or set_up(
                    attempt.method, equation, options, attempt.balanced
                )
            attempt = attempt._replace(solver=solver)
            if options.reuse and all(other[1:] != key[1:] for other in self._kept):
                self._keep(attempt, equation)  # it outlasts a right-hand side that fails
            if only_setup:
                return Outcome(monitor.solution(None, 0.0), attempt)
            if equation._homogeneous:
                unique = solver.exact or solver.condition(equation._hermitian) < math.inf
                return Outcome(monitor.solution(equation._zero(), 0.0), attempt, unique=unique)
            with monitor.phase("solve"):
                X = solver(equation._rhs, monitor.report)
            with monitor.phase("check"):
                hasty = not self._judged and isinstance(X, LowRank)
                result = check(equation, X, options.tol, None if hasty else solver)
                if not (accepted := passes(equation, result, options.tol)) and hasty:
                    result = check(equation, X, options.tol, solver)
                    accepted = passes(equation, result, options.tol)
                X, residual, error, unique = result
                allowed = allowed_error(equation, options.tol, solver.exact)
            solution = monitor.solution(X, residual)
        if not accepted:
            raise ConvergenceError(": ".join([_FAILED, *solver.faults()[:1]]), solution)
        if self._for_factor and X._positive_part(options.tol) is None:
            raise ConvergenceError(_INDEFINITE, solution)
        as_it_stands = self._named is not None and not self._named._needs_separation
        if not as_it_stands and (slip := equation._wrong_sign(X)):
            raise WrongSignError(slip, solution)
        return Outcome(solution, attempt, error, allowed, unique)


def _second_opinions(outcome: Outcome, attempts: list[Attempt]) -> list[Attempt]:
    """The attempts that are worth making after this one has given an X."""
    times, seconds = _SECOND_OPINION
    most = max(times * outcome.attempt.bid, seconds) if outcome.inaccurate else -1.0
    return [a for a in attempts if a.bid <= most and (a.method._direct or a.resumed)]
