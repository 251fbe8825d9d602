"""One equation's methods, tried in turn: each is set up once, run, and checked."""

import threading
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple, cast

import numpy as np

from .._base.errors import ConvergenceError, WrongSignError, warn
from .._base.inputs import as_count, as_tolerance
from .._base.machine import blas_for
from .._base.options import Options, default_tolerance
from .._equations import Equation, LinearEquation
from .._equations.units import balanced_units
from .._lowrank import LowRank
from .._pencils.linear_solvers import LinearSolvers
from ..methods._protocol import BaseMethod, Solver
from .choice import candidates, require_equation, resolve
from .failures import Failure, attach_best, is_decisive, may_follow, most_telling
from .monitor import Monitor
from .set_up import NOTE, set_up
from .solution import Solution
from .verify import check

_Key = tuple[str, float, bool]  # a method's name, and the precision and form of a right-hand side


class _Attempt(NamedTuple):
    """A method in the user's or in balanced units, with its solver once that is set up."""

    method: BaseMethod
    balanced: bool = False
    solver: Solver | None = None

    def key(self, equation: Equation) -> _Key:
        eps = float(np.finfo(equation.dtype).eps)
        return self.method.name, eps, isinstance(equation._rhs, LowRank)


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
    ) -> None:
        require_equation(equation)
        self._linear_solvers = LinearSolvers(linear_solver)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable, not {type(callback).__name__}")
        self._equation, self._named = equation, resolve(method)
        self._tol = None if tol is None else as_tolerance(tol, "tol")
        maxiter = None if maxiter is None else as_count(maxiter, "maxiter")
        self._options = Options(0.0, maxiter, linear_solver, reuse)
        self._progress, self._callback = progress, callback
        self._kept: dict[_Key, _Attempt] = {}  # the latest to succeed comes last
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
        self._first_success(self._equation._flat, only_setup=True)
        return next((attempt.solver for attempt in reversed(self._kept.values())), None)

    def _share_with(self, adjoint: "Prepared") -> None:
        """Let the adjoint equation start from what is set up here, where that can serve it."""
        for attempt in self._kept.values():
            if attempt.solver and (solver := attempt.solver.adjoint()):
                adjoint._keep(attempt._replace(solver=solver), adjoint._equation._flat)

    def _solve(self, equation: Equation | LinearEquation, where: str = "") -> Solution:
        """The solution, with a warning that opens with `where` if it misses the tolerance."""
        try:
            solution, tol = self._solve_quietly(equation), self._tolerance(equation._flat)
        except ConvergenceError as error:
            if not equation._flat._homogeneous:
                raise
            warn(f"X = 0 is a solution, but may not be the only one: {error}")
            return cast(Solution, error.solution)
        if solution.residual > tol:
            warn(
                f"{where}the residual {solution.residual:.2e} is above tol = {tol:.2e}, "
                "although the backward error is at rounding level: the equation is too "
                "ill-conditioned for that tol"
            )
        return solution

    def _solve_quietly(self, equation: Equation | LinearEquation) -> Solution:
        """The solution in the user's shapes; its residual may be above tol, at rounding level."""
        try:
            solution = self._first_success(equation._flat)
        except ConvergenceError as error:
            error.solution = replace(error.solution, X=equation._shaped(error.solution.X))
            raise
        return replace(solution, X=equation._shaped(solution.X))

    def _tolerance(self, equation: Equation) -> float:
        return default_tolerance(equation.dtype) if self._tol is None else self._tol

    def _first_success(self, equation: Equation, only_setup: bool = False) -> Solution:
        """Make attempts until one succeeds, or the failures leave none."""
        start, tol = perf_counter(), self._tolerance(equation)
        failures: list[Failure] = []  # the first of each method
        results: list[tuple[Solution, _Attempt]] = []
        watch = partial(Monitor, tol, self._progress, self._callback, start, equation._ranks)
        with self._lock:
            attempts, again = self._attempts(equation), False
            while attempts:
                attempt, *attempts = attempts
                key, monitor = attempt.key(equation), watch(attempt.method.name)
                try:
                    results.append(self._run(attempt, equation, monitor, only_setup))
                    wanted = results[-1][0].residual > 10 * tol and key not in self._compared
                    attempts = []
                    retry = self._in_other_units(attempt, equation, wanted and not again)
                except Exception as error:
                    if monitor.interrupted:
                        raise
                    if again:
                        again = False
                        continue
                    attach_best(error, equation, monitor)
                    failures.append(Failure(error, attempt.method, self._named is not None))
                    attempts = [other for other in attempts if may_follow(other.method, failures)]
                    retry = self._in_other_units(attempt, equation, failures[-1].policy.other_units)
                    if not (attempts or retry) and is_decisive(failures):
                        raise
                attempts, again = retry + attempts, bool(retry)
            if not results:
                raise most_telling(failures)
            solution, attempt = min(results, key=lambda result: result[0].residual)
            self._keep(attempt, equation)
        notes = [failure.note for failure in failures if failure.method is not attempt.method]
        return replace(solution, notes=(*notes, *[NOTE] * attempt.balanced))

    def _attempts(self, equation: Equation) -> list[_Attempt]:
        """One for each candidate. What is set up is the cheapest, whatever it would cost afresh."""
        methods = candidates(equation, self._named, self._linear_solvers)
        fresh = {attempt.key(equation): attempt for attempt in map(_Attempt, methods)}
        kept = [self._kept[key] for key in reversed(self._kept) if key in fresh]
        return kept + [attempt for key, attempt in fresh.items() if key not in self._kept]

    def _in_other_units(self, last: _Attempt, equation: Equation, wanted: bool) -> list[_Attempt]:
        """The method's second run, if it is wanted and there are other units to run it in."""
        possible = wanted and self._linear_solvers.portable and last.method._fits_other_units()
        if not (possible and balanced_units(equation)):
            return []
        self._compared.add(last.key(equation))
        return [_Attempt(last.method, not last.balanced)]

    def _keep(self, attempt: _Attempt, equation: Equation) -> None:
        name, eps, form = attempt.key(equation)
        for low_rank in (not form, form) if attempt.solver and attempt.solver.any_form else (form,):
            self._kept.pop((name, eps, low_rank), None)
            self._kept[name, eps, low_rank] = attempt

    def _run(
        self, attempt: _Attempt, equation: Equation, monitor: Monitor, only_setup: bool
    ) -> tuple[Solution, _Attempt]:
        """The checked solution, and the attempt with its solver."""
        if 0 in equation.shape and 0 in equation._rhs_shape:
            return monitor.solution(equation._zero(), 0.0), attempt
        options, (method, balanced, solver) = replace(self._options, tol=monitor.tol), attempt
        with monitor, blas_for(max(equation.shape)):
            with monitor.phase("setup"):
                solver = solver or set_up(method, equation, options, balanced)
            attempt = attempt._replace(solver=solver)
            if options.reuse and all(key[1:] != attempt.key(equation)[1:] for key in self._kept):
                self._keep(attempt, equation)  # it outlasts a right-hand side that fails
            if only_setup or equation._homogeneous:
                return monitor.solution(None if only_setup else equation._zero(), 0.0), attempt
            with monitor.phase("solve"):
                X = solver(equation._rhs, monitor.report)
            with monitor.phase("check"):
                result = check(equation, X, options.tol, lambda R: solver(R, lambda *_: None))
                accepted = result.residual <= options.tol or equation._at_rounding_level(*result)
            solution = monitor.solution(*result)
        if not accepted:
            raise ConvergenceError("its result fails the final check", solution)
        as_it_stands = self._named is not None and not self._named._needs_separation
        if not as_it_stands and equation._has_wrong_sign(solution.X):
            raise WrongSignError(solution=solution)
        return solution, attempt
