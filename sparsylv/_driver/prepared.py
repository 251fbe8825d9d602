"""One equation's methods, tried in turn: each is set up once, run, and checked."""

import threading
import traceback
from collections.abc import Callable
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

import numpy as np

from .._base.errors import AccuracyWarning, ConvergenceError, WrongSignError, warn
from .._base.inputs import as_count, as_tolerance
from .._base.machine import blas_for
from .._equations import Equation, LinearEquation
from .._equations.structure import structure_of
from .._lowrank import LowRank
from .._pencils.build import check_linear_solver
from ..methods._protocol import Method, Options, Solver
from .balanced import Balanced, BalancedSolver, may_blame_units
from .choice import candidates, needs_separation, require_equation, resolve
from .handover import FATAL_TO_ITERATIONS, attach_best, hands_over, most_telling, notes
from .monitor import Monitor
from .solution import Solution
from .verify import Checked, check, zero

_Kind = tuple[float, bool]  # what a set-up depends on in the right-hand side: precision and form
_Outcome = Solution | Exception | None  # None after a set-up alone


@dataclass(frozen=True)
class _Request:
    """One call's work. With `only_setup`, no solution is wanted."""

    equation: Equation
    tol: float
    only_setup: bool
    start: float

    @property
    def kind(self) -> _Kind:
        return float(np.finfo(self.equation.dtype).eps), isinstance(self.equation._rhs, LowRank)


def default_tolerance(dtype: Any) -> float:
    """The `tol` for an X of this type."""
    return 1e-10 if np.finfo(dtype).bits == 64 else 1e-4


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
        check_linear_solver(linear_solver)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable, not {type(callback).__name__}")
        self._equation, self._named = equation, resolve(method)
        self._tol = None if tol is None else as_tolerance(tol, "tol")
        maxiter = None if maxiter is None else as_count(maxiter, "maxiter")
        self._options = Options(0.0, maxiter, linear_solver, reuse)
        self._progress, self._callback = progress, callback
        self._solvers: dict[tuple[str, _Kind], Solver] = {}
        self._tried_balanced: set[tuple[str, _Kind]] = set()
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

    def _set_up(self) -> None:
        """Set up the first method that can be, for right-hand sides like the equation's own."""
        self._first_success(self._request(self._equation, only_setup=True))

    def _solve(self, equation: Equation | LinearEquation, where: str = "") -> Solution:
        """The solution, with a warning that opens with `where` if it misses the tolerance."""
        solution, tol = self._solve_quietly(equation), self._tolerance(equation)
        if solution.residual > tol:
            warn(_accuracy_warning(solution, tol, where))
        return solution

    def _solve_quietly(self, equation: Equation | LinearEquation) -> Solution:
        """The solution in the user's shapes; its residual may be above tol, at rounding level."""
        try:
            solution = self._first_success(self._request(equation, only_setup=False))
        except ConvergenceError as error:
            if isinstance(error.solution, Solution) and equation is not equation._flat:
                error.solution = replace(error.solution, X=equation._shaped(error.solution.X))
            raise
        assert solution is not None
        return replace(solution, X=equation._shaped(solution.X))

    def _tolerance(self, equation: Equation | LinearEquation) -> float:
        return default_tolerance(equation.dtype) if self._tol is None else self._tol

    def _request(self, equation: Equation | LinearEquation, only_setup: bool) -> _Request:
        return _Request(equation._flat, self._tolerance(equation), only_setup, perf_counter())

    def _first_success(self, request: _Request) -> Solution | None:
        """Try the candidates in turn, until one succeeds or fails in a way that is final."""
        equation = request.equation
        methods = candidates(equation, self._named, self._options.linear_solver)
        # What is already set up is the cheapest, whatever it would cost afresh.
        methods.sort(key=lambda method: (method.name, request.kind) not in self._solvers)
        if (0 in equation.shape and 0 in equation._rhs_shape) or (
            not request.only_setup and _is_zero(equation._rhs)
        ):
            timings = dict.fromkeys(("setup", "solve", "check", "total"), 0.0)
            return Solution(zero(equation), 0.0, methods[0].name, timings=timings)
        failures: dict[str, Exception] = {}
        hopeless, iterations_failed = False, 0
        for method in methods:
            if needs_separation(method) and hopeless:
                continue
            with self._lock:
                outcome = self._in_either_units(method, request)
            if isinstance(outcome, Solution):
                return replace(outcome, notes=(*notes(failures), *outcome.notes))
            if outcome is None:
                return None
            if self._named or not hands_over(outcome, method):
                try:
                    raise outcome
                finally:
                    del outcome  # or a reference cycle would keep the frames' arrays alive
            failures[method.name] = outcome.with_traceback(None)
            iterations_failed += needs_separation(method)
            hopeless |= iterations_failed > 1 or isinstance(outcome, FATAL_TO_ITERATIONS)
        raise most_telling(failures)

    def _in_either_units(self, method: Method, request: _Request) -> _Outcome:
        """A method that fails or misses the tolerance gets a second run, in balanced units."""
        key = method.name, request.kind
        kept = self._solvers.get(key)
        outcome, solver = self._attempt(method, request, kept)
        if isinstance(kept, BalancedSolver) and may_blame_units(outcome):
            outcome, solver = self._attempt(method, request, None)
        short = isinstance(outcome, Solution) and outcome.residual > 10 * request.tol
        if (short or may_blame_units(outcome)) and key not in self._tried_balanced:
            self._tried_balanced.add(key)
            if balanced := Balanced.of(method, request.equation, self._options.linear_solver):
                traceback.clear_frames(getattr(outcome, "__traceback__", None))  # frees factors
                runs = [(outcome, solver), self._attempt(balanced, request, None)]
                outcome, solver = min(runs, key=lambda run: _residual(run[0]))
                runs.clear()
        if isinstance(outcome, Solution) and isinstance(solver, BalancedSolver):
            outcome = replace(outcome, notes=(BalancedSolver.NOTE,))
        if solver is None:  # the next call starts afresh
            self._tried_balanced.discard(key)
        self._keep(key, solver)
        try:
            return outcome
        finally:
            del outcome  # an error's traceback leads back to this frame

    def _keep(self, key: tuple[str, _Kind], solver: Solver | None) -> None:
        name, (eps, low_rank) = key
        if solver is None:
            self._solvers.pop(key, None)
        else:
            self._solvers[key] = solver
            if getattr(solver, "_any_form", False):
                self._solvers[name, (eps, not low_rank)] = solver

    def _attempt(
        self, method: Method, request: _Request, solver: Solver | None
    ) -> tuple[_Outcome, Solver | None]:
        """The outcome, and the solver if it is worth keeping. Only the callback's errors escape."""
        equation, tol = request.equation, request.tol
        monitor = Monitor(
            method.name, tol, self._progress, self._callback, request.start, equation._ranks
        )
        try:
            with monitor, blas_for(max(equation.shape)):
                with monitor.phase("setup"):
                    solver = solver or method.setup(equation, replace(self._options, tol=tol))
                if not callable(solver):
                    raise TypeError(
                        f"the setup of method {method.name!r} must return a function of "
                        f"(rhs, report), not {type(solver).__name__}"
                    )
                solved = None if request.only_setup else self._run(equation, solver, tol, monitor)
                return solved, solver
        except Exception as error:
            if monitor.interrupted:
                raise
            if isinstance(error, ConvergenceError):
                attach_best(error, equation, tol, monitor)
            return error, None

    def _run(self, equation: Equation, solver: Solver, tol: float, monitor: Monitor) -> Solution:
        with monitor.phase("solve"):
            X = solver(equation._rhs, monitor.report)
        with monitor.phase("check"):
            result = check(equation, X, tol, lambda defect: solver(defect, lambda *_: None))
            acceptable = result.residual <= tol or equation._at_rounding_level(*result)
        solution = monitor.solution(*result)
        if not acceptable:
            raise ConvergenceError("its result fails the final check", solution)
        if (self._named is None or needs_separation(self._named)) and _is_negative_gramian(
            equation, result
        ):
            raise WrongSignError(solution=solution)
        return solution


def _residual(outcome: _Outcome) -> float:
    if isinstance(outcome, Exception):
        return np.inf
    return 0.0 if outcome is None else outcome.residual


def _is_zero(rhs: Any) -> bool:
    if not isinstance(rhs, LowRank):
        return False
    present = [
        space.largest(bool(M.any())) for space, M in zip(rhs._spaces, (rhs.U, rhs.V), strict=True)
    ]
    return not (all(present) and rhs.D.any())


def _is_negative_gramian(equation: Equation, result: Checked) -> bool:
    """Whether a small model shows the sign slip that an iteration would report on a large one."""
    structure = structure_of(equation)
    if structure.kind != "lyapunov" or structure.left.storage != "sparse":
        return False
    signs = result.X.D.diagonal().real if structure.semidefinite else np.zeros(0)
    return signs.size > 0 and bool((signs < 0).all())


def _accuracy_warning(solution: Solution, tol: float, where: str) -> AccuracyWarning:
    return AccuracyWarning(
        f"{where}the residual {solution.residual:.2e} is above tol = {tol:.2e}, although the "
        "backward error is at rounding level: the equation is too ill-conditioned for that tol"
    )
