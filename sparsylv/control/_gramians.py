"""A Lyapunov equation and its dual, solved from one set of factorizations."""

from dataclasses import dataclass
from typing import Any

from .._base.errors import ConvergenceError, UnstableError
from .._base.machine import side_by_side
from .._driver.choice import explain
from .._driver.prepared import Prepared
from .._driver.solution import Solution
from .._equations import TwoTerm
from .._equations.structure import Structure, structure_of
from .._lowrank import LowRank
from ..methods._protocol import Options, Solver

_DENSE = ("bartels-stewart", "spectral", "kronecker")
_OPTIONS = ("method", "tol", "maxiter", "linear_solver", "progress", "callback")


@dataclass(frozen=True)
class _Ready:
    """A method whose set-up is done, so that its result still gets the front door's check."""

    name: str
    solver: Solver

    def estimate(self, structure: Structure) -> float:
        return 0.0

    def setup(self, equation: Any, options: Options) -> Solver:
        return self.solver


def _prepared(equation: TwoTerm, options: dict[str, Any], reuse: bool) -> Prepared:
    """Where the choice is a dense method, Hammarling's is the one that keeps a factor accurate."""
    if unknown := options.keys() - _OPTIONS:
        raise TypeError(f"unknown argument {min(unknown)!r}; the options are {', '.join(_OPTIONS)}")
    automatic = options.get("method", "auto") == options.get("linear_solver", "auto") == "auto"
    if automatic and explain(equation).method in _DENSE:
        options = {**options, "method": "hammarling"}
    return Prepared(equation, **options, reuse=reuse)


def _semidefinite(solution: Solution) -> LowRank:
    X: LowRank = solution.X
    if (X.D.diagonal().real < 0).any():
        cause = "the pencil (A, E) is unstable, so the system has no Gramians"
        if solution.residual > 1e-3:
            cause = f"X is indefinite: either it is too inaccurate, or {cause}"
        raise UnstableError(cause, solution)
    return X


def gramian(equation: TwoTerm, options: dict[str, Any]) -> LowRank:
    """The positive semidefinite solution of one equation."""
    return _semidefinite(_prepared(equation, options, False).solve())


def attempted_gramian(equation: TwoTerm, options: dict[str, Any]) -> LowRank:
    """`gramian` for a caller that can do without: it is silent, and tries one method only."""
    options = {**options, "progress": False, "callback": None}
    if options.get("method", "auto") == "auto":
        chosen = explain(equation).method
        options = {**options, "method": "hammarling" if chosen in _DENSE else chosen}
    return _semidefinite(_prepared(equation, options, False)._solve_quietly(equation))


def dual_options(primal: TwoTerm, options: dict[str, Any]) -> dict[str, Any]:
    """The user's own solver does not solve with the adjoint pencil; the second of a pair does."""
    given = options.get("linear_solver")
    if isinstance(given, tuple | list):
        return {**options, "linear_solver": given[1]}
    if callable(given) and not structure_of(primal).left.hermitian:
        return {**options, "linear_solver": "auto"}
    return options


def both_gramians(primal: TwoTerm, dual: TwoTerm, options: dict[str, Any]) -> tuple[LowRank, ...]:
    """Those of an equation, and of the one with the adjoint pencil.

    If all poles are known beforehand, the two run side by side. Otherwise the second starts out
    with every pole that the first has found.
    """
    prepared = _prepared(primal, options, True)
    prepared._set_up()

    def first() -> Solution:
        return prepared._solve(primal)

    def second() -> Solution:
        for (name, _), solver in list(prepared._solvers.items())[:1]:
            shared = solver._dual(dual) if hasattr(solver, "_dual") else None
            if shared is not None:
                try:
                    return Prepared(dual, **{**options, "method": _Ready(name, shared)}).solve()
                except ConvergenceError:
                    if "method" in options:
                        raise
        return _prepared(dual, dual_options(primal, options), False).solve()

    solvers = prepared._solvers.values()
    silent = not (options.get("progress") or options.get("callback"))
    given = options.get("linear_solver")
    own_solver = any(map(callable, given if isinstance(given, tuple | list) else [given]))
    together = silent and not own_solver and all(getattr(s, "_complete", False) for s in solvers)
    return tuple(map(_semidefinite, side_by_side(lambda run: run(), (first, second), together)))
