"""The front door: choose a method, run it, and check what it returns."""

import threading
from collections.abc import Callable
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from ._choice import candidates, needs_separation, require_equation, resolve
from ._equations import Equation, LinearEquation
from ._errors import (
    AccuracyWarning,
    ConvergenceError,
    WrongSignError,
    warn,
)
from ._handover import FATAL_TO_ITERATIONS, attach_best, hands_over, most_telling, notes
from ._inputs import as_count, as_tolerance
from ._lowrank import LowRank
from ._machine import blas_for
from ._monitor import Monitor
from ._pencils.build import check_linear_solver
from ._registry import Method, Options, Solver
from ._solution import Solution
from ._structure import structure_of
from ._verify import Checked, check, zero

_Kind = tuple[float, bool]  # what a set-up depends on in the right-hand side: precision and form


def solve(
    equation: Equation | LinearEquation,
    *,
    method: Any = "auto",
    tol: float | None = None,
    maxiter: int | None = None,
    linear_solver: Any = "auto",
    progress: bool = False,
    callback: Callable[[int, float], object] | None = None,
) -> Solution:
    """X with ‖residual‖_F ≤ tol · ‖right-hand side‖_F.

    Parameters
    ----------
    equation : Sylvester, Lyapunov, DiscreteSylvester, DiscreteLyapunov, MultiTerm or LinearEquation
    method : str or method object, optional
        A name from `available_methods`, or an object from `sparsylv.methods` with its own
        options. "auto" takes the cheapest method that applies, and the next if that breaks down.
    tol : float, optional
        1e-10 in double precision and 1e-4 in single.
    maxiter : int, optional
        The most steps that an iterative method may take.
    linear_solver : str, object or pair of them, optional
        How systems with A + σE are solved: "direct" or "amg", or `sparsylv.methods.Direct` or
        `sparsylv.methods.AMG` with options. "auto" chooses from the predicted fill and memory.
        PETSc matrices take "petsc", or `sparsylv.methods.KSP` with an options prefix.
        Your own solver is a function ``(alpha, beta) -> solve``, where ``solve(block)`` is
        (alpha·A + beta·E)⁻¹ block. A pair gives one for each side; the right one solves with
        alpha·Bᴴ + beta·Fᴴ.
    progress : bool, optional
        Show a progress bar with the residual on standard error.
    callback : callable, optional
        Called as ``callback(iteration, residual)`` after each step. An exception from it ends
        the solve and reaches the caller.

    Returns
    -------
    Solution
        Its X is a `LowRank` if the right-hand side is one, and an ndarray otherwise.

    Raises
    ------
    SingularEquationError
        If there is no unique solution.
    ConvergenceError
        If the residual stays above `tol`; its `solution` is the best iterate.
    ValueError, TypeError
        For bad input, or a named method that does not apply.
    MemoryError
        If the job cannot fit, before the memory is allocated.

    Warns
    -----
    AccuracyWarning
        If X is as good as rounding allows, but its residual is above `tol`.

    Examples
    --------
    >>> import sparsylv as sv
    >>> A, E, B = sv.gallery.heat2d(40)
    >>> solution = sv.solve(sv.Lyapunov(A, sv.LowRank(B), E=E))
    >>> solution.residual <= 1e-10
    True
    """
    prepared = Prepared(equation, method, tol, maxiter, linear_solver, progress, callback, False)
    return prepared._solve(equation)


def prepare(
    equation: Equation | LinearEquation,
    *,
    method: Any = "auto",
    tol: float | None = None,
    maxiter: int | None = None,
    linear_solver: Any = "auto",
    progress: bool = False,
    callback: Callable[[int, float], object] | None = None,
) -> "Prepared":
    """rhs ↦ X for one set of coefficients, with their decompositions computed once.

    The options are those of `solve`. The equation's own right-hand side stands for the ones to
    come: its form and rank decide the method.

    Returns
    -------
    Prepared
        Its ``solve(rhs)`` gives a `Solution`.

    Examples
    --------
    >>> import sparsylv as sv
    >>> A, E, B = sv.gallery.heat2d(40)
    >>> prepared = sv.prepare(sv.Lyapunov(A, sv.LowRank(B), E=E))
    >>> [prepared.solve(sv.LowRank(b)).residual <= 1e-10 for b in B.T]
    [True, True, True, True]
    """
    prepared = Prepared(equation, method, tol, maxiter, linear_solver, progress, callback, True)
    prepared._set_up()
    return prepared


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
        self._first_success(self._equation._flat, self._tolerance(self._equation), only_setup=True)

    def _solve(self, equation: Equation | LinearEquation, where: str = "") -> Solution:
        """The solution, with a warning that opens with `where` if it misses the tolerance."""
        solution, tol = self._solve_quietly(equation), self._tolerance(equation)
        if solution.residual > tol:
            warn(_accuracy_warning(solution, tol, where))
        return solution

    def _solve_quietly(self, equation: Equation | LinearEquation) -> Solution:
        """The solution in the user's shapes; its residual may be above tol, at rounding level."""
        try:
            solution = self._first_success(equation._flat, self._tolerance(equation), False)
        except ConvergenceError as error:
            if isinstance(error.solution, Solution) and equation is not equation._flat:
                error.solution = replace(error.solution, X=equation._shaped(error.solution.X))
            raise
        assert solution is not None
        return replace(solution, X=equation._shaped(solution.X))

    def _tolerance(self, equation: Equation | LinearEquation) -> float:
        default = 1e-10 if np.finfo(equation.dtype).bits == 64 else 1e-4
        return default if self._tol is None else self._tol

    def _first_success(self, equation: Equation, tol: float, only_setup: bool) -> Solution | None:
        """Try the candidates in turn, until one succeeds or fails in a way that is final."""
        start = perf_counter()
        eps = float(np.finfo(equation.dtype).eps)
        kind = eps, isinstance(equation._rhs, LowRank)
        methods = candidates(equation, self._named, self._options.linear_solver)
        # What is already set up is the cheapest, whatever it would cost afresh.
        methods.sort(key=lambda method: (method.name, kind) not in self._solvers)
        if (0 in equation.shape and 0 in equation._rhs_shape) or (
            not only_setup and _is_zero(equation._rhs)
        ):
            timings = dict.fromkeys(("setup", "solve", "check", "total"), 0.0)
            return Solution(zero(equation), 0.0, methods[0].name, timings=timings)
        failures: dict[str, Exception] = {}
        hopeless, iterations_failed = False, 0
        for method in methods:
            if needs_separation(method) and hopeless:
                continue
            monitor = Monitor(
                method.name, tol, self._progress, self._callback, start, equation._ranks
            )
            try:
                with self._lock, monitor, blas_for(max(equation.shape)):
                    solver = self._solver(equation, method, tol, kind, monitor)
                    if only_setup:
                        return None
                    solution = self._run(equation, solver, tol, monitor)
            except Exception as error:
                self._solvers.pop((method.name, kind), None)
                if isinstance(error, ConvergenceError) and not monitor.interrupted:
                    attach_best(error, equation, tol, monitor)
                if self._named or monitor.interrupted or not hands_over(error, method):
                    raise
                failures[method.name] = error.with_traceback(None)
                iterations_failed += needs_separation(method)
                hopeless |= iterations_failed > 1 or isinstance(error, FATAL_TO_ITERATIONS)
            else:
                return replace(solution, notes=notes(failures))
        raise most_telling(failures)

    def _solver(
        self, equation: Equation, method: Method, tol: float, kind: _Kind, monitor: Monitor
    ) -> Solver:
        with monitor.phase("setup"):
            if (method.name, kind) not in self._solvers:
                solver = method.setup(equation, replace(self._options, tol=tol))
                self._solvers[method.name, kind] = solver
                if getattr(solver, "_any_form", False):
                    self._solvers[method.name, (kind[0], not kind[1])] = solver
        return self._solvers[method.name, kind]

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
