"""A Lyapunov equation and its dual, solved from one set of factorizations."""

from typing import Any, cast

from numpy.linalg import LinAlgError

from .._base.errors import warn
from .._base.inputs import as_tolerance
from .._base.options import default_tolerance
from .._base.threads import side_by_side
from .._driver.outcome import Outcome
from .._driver.prepared import ForFactor, Prepared
from .._equations import TwoTerm
from .._equations.splitting import lacks_a_line
from .._lowrank import LowRank
from .._lowrank.updated import SMALL_OPERATOR, has_entries
from .._pencils.linear_solvers import LinearSolvers

_OPTIONS = ("method", "tol", "maxiter", "linear_solver", "progress", "callback")
_SILENT = {"progress": False, "callback": None}


class Solves:
    """The user's options for `solve`, and the Gramians that they give.

    `depth` is the residual that an iteration goes on to, below `tol` and even below rounding, with
    no lossy compression: a factor is then accurate to its root. With 0 it stops as `solve` does.
    """

    def __init__(self, equation: TwoTerm, options: dict[str, Any]) -> None:
        if unknown := options.keys() - _OPTIONS:
            raise TypeError(
                f"unknown argument {min(unknown)!r}; the options are {', '.join(_OPTIONS)}"
            )
        self.options, self.depth = options, 0.0
        self.linear_solvers = LinearSolvers(options.get("linear_solver", "auto"))
        self.default_tol = default_tolerance(equation.dtype)
        tol = options.get("tol")
        self.tol = self.default_tol if tol is None else as_tolerance(tol, "tol")
        self.doubts: list[str] = []  # the warnings that `solve` would have given for the latest
        self.hasty = False  # whether to leave it to a cross-check to ask for more than `tol`
        self.iterated = False  # whether they came from an iteration, which can go deeper

    def _prepared(self, equation: TwoTerm, dual: bool, **changes: Any) -> Prepared:
        if dual:
            hermitian = equation._structure.left.hermitian
            changes["linear_solver"] = self.linear_solvers.for_adjoint(hermitian)
        return Prepared(
            equation, **self.options | changes, factor=ForFactor(self.depth, self.hasty)
        )

    def _gramian(self, equation: TwoTerm, outcome: Outcome) -> LowRank:
        positive: LowRank = outcome.solution.X._positive_part(self.tol)
        self.iterated |= not outcome.attempt.method._direct
        self.doubts += filter(None, [outcome.warning(equation, self.tol)])
        return positive

    def warn(self) -> None:
        for message in self.doubts:
            warn(message)

    def one(self, equation: TwoTerm, dual: bool = False, silent: bool = False) -> LowRank:
        """The positive semidefinite solution of an equation."""
        prepared = self._prepared(equation, dual, **_SILENT if silent else {})
        return self._gramian(equation, prepared._outcome(equation))

    def both(self, primal: TwoTerm, dual: TwoTerm, needed: bool) -> tuple[LowRank, LowRank | None]:
        """That, and the one of the adjoint pencil. If it is not `needed`, its failure only warns.

        If all poles are known beforehand, the two run side by side. Otherwise the second starts
        out with every pole that the first has found.
        """
        self.doubts, self.iterated = [], False
        first = self._prepared(primal, False, reuse=True)
        solver, second = first._set_up(), self._prepared(dual, True, **{} if needed else _SILENT)

        def solve(prepared: Prepared) -> LowRank | None:
            equation = primal if prepared is first else dual
            try:
                return self._gramian(equation, prepared._outcome(equation))
            except (LinAlgError, MemoryError) as error:  # as for an unstable mode that B misses
                if needed or prepared is first:
                    raise
                self.doubts.append(f"no second Gramian confirms the result: {error}")
                return None

        # Nothing says that the user's operators, solvers and callbacks may run on two threads.
        foreign = primal._structure.left._base.storage == "operator" or self.linear_solvers.supplied
        foreign = foreign or any(self.options.get(name) for name in _SILENT)
        done = [] if solver and solver.concurrent and not foreign else [solve(first)]
        first._share_with(second)
        P, Q = done + side_by_side(solve, [first, second][len(done) :])
        assert P is not None
        return P, Q


def finite_part(given: TwoTerm, solves: Solves) -> TwoTerm:
    """What methods see of a projected equation. A large operator E needs a row of zeros."""
    large = given.shape[0] > SMALL_OPERATOR and not has_entries(given.A, given.E)
    if large and not lacks_a_line(given.E, given._spaces[0]):
        given._facts["splitting"] = None
    return cast(TwoTerm, given._flat_for(solves.options.get("linear_solver", "auto")))
