"""A Lyapunov equation and its dual, solved from one set of factorizations."""

from typing import Any

from .._base.errors import UnstableError
from .._base.machine import side_by_side
from .._driver.choice import explain
from .._driver.prepared import Prepared
from .._driver.solution import Solution
from .._equations import TwoTerm
from .._lowrank import LowRank
from .._pencils.linear_solvers import LinearSolvers

_DENSE = ("bartels-stewart", "spectral", "kronecker")
_OPTIONS = ("method", "tol", "maxiter", "linear_solver", "progress", "callback")


def _prepared(equation: TwoTerm, options: dict[str, Any], **changes: Any) -> Prepared:
    """Where the choice is a dense method, Hammarling's is the one that keeps a factor accurate."""
    if unknown := options.keys() - _OPTIONS:
        raise TypeError(f"unknown argument {min(unknown)!r}; the options are {', '.join(_OPTIONS)}")
    options = {"method": "auto", "linear_solver": "auto", **options, **changes}
    if options["method"] == options["linear_solver"] == "auto":
        chosen = explain(equation).method
        options["method"] = "hammarling" if chosen in _DENSE else "auto"
    return Prepared(equation, **options)


def _semidefinite(solution: Solution) -> LowRank:
    X: LowRank = solution.X
    if (X.D.diagonal().real < 0).any():
        cause = "the pencil (A, E) is unstable, so the system has no Gramians"
        if solution.residual > 1e-3:
            cause = f"X is indefinite: either it is too inaccurate, or {cause}"
        raise UnstableError(cause, solution)
    return X


def gramian(equation: TwoTerm, options: dict[str, Any], quiet: bool = False) -> LowRank:
    """The positive semidefinite solution of one equation; a `quiet` solve reports nothing."""
    if not quiet:
        return _semidefinite(_prepared(equation, options).solve())
    prepared = _prepared(equation, options, progress=False, callback=None)
    return _semidefinite(prepared._solve_quietly(equation))


def dual_options(primal: TwoTerm, options: dict[str, Any]) -> dict[str, Any]:
    """The options for the equation of the adjoint pencil."""
    given = LinearSolvers(options.get("linear_solver", "auto"))
    return {**options, "linear_solver": given.for_adjoint(primal._structure.left.hermitian)}


def both_gramians(primal: TwoTerm, dual: TwoTerm, options: dict[str, Any]) -> tuple[LowRank, ...]:
    """Those of an equation, and of the one with the adjoint pencil.

    If all poles are known beforehand, the two run side by side. Otherwise the second starts out
    with every pole that the first has found.
    """
    first = _prepared(primal, options, reuse=True)
    solver, second = first._set_up(), _prepared(dual, dual_options(primal, options))
    # Nothing says that the user's operators, solvers and callbacks may run on two threads.
    foreign = primal._structure.left.storage == "operator" or first._linear_solvers.supplied
    foreign = bool(foreign or options.get("progress") or options.get("callback"))
    done = [] if solver and solver.concurrent and not foreign else [first.solve()]
    first._share_with(second)
    done += side_by_side(Prepared.solve, [first, second][len(done) :])
    return tuple(map(_semidefinite, done))
