"""What the low-rank iterations share: their pencils, their limits, and their reasons to stop."""

import math
from collections.abc import Callable

import numpy as np

from .._compression import compress
from .._equations import TwoTerm
from .._equations.terms import Term, Terms
from .._errors import (
    ConvergenceError,
    SingularShiftError,
    UnstableError,
    WrongSignError,
    number,
    singular,
)
from .._lowrank import LowRank
from .._machine import memory, serial_blas, size_text
from .._matrices import EPS, frobenius
from .._pencils.build import continuous_pencils
from .._pencils.costs import Fill
from .._registry import Options, Report, Solver
from .._shifts.planner import Planner, Poles
from .._shifts.ritz import Ritz
from .._shifts.survey import survey
from .._structure import Structure

_MAXITER = 2000
_PATIENCE = 120  # steps in which the residual must fall by a tenth
_DIVERGED = 1e16


def low_rank_estimate(
    structure: Structure, factorizations: float, steps: float, passes: float
) -> float | str:
    """Seconds for an iteration that is this long on a definite pencil, or a refusal.

    `passes` counts the work on the tall factor, in units of one Gram matrix.
    """
    if structure.kind != "lyapunov":
        return f"it does not solve {structure.kind} equations"
    if structure.rhs_rank is None:
        return "it needs the right-hand side as a LowRank"
    seconds = 0.0
    for side in (structure.left,) if structure.hermitian else (structure.left, structure.right):
        costs, k = Fill.predicted(side).costs(side.definite), max(structure.rhs_rank, 1)
        columns = min(steps * k, side.size)
        work = factorizations * costs.factor + steps * costs.solve(k)
        work += passes * side.size * columns**2 / 5e10 + columns**3 / 1e9
        # Without a definite pencil nothing bounds the steps, so small problems had better be dense.
        seconds += 0.01 + work if side.definite else 0.25 + 3 * work
    return seconds * (2.5 if structure.dtype.kind == "c" else 1)


class Problem:
    """A X Fᴴ + E X Bᴴ + rhs = 0 over the pencils (A, E) and (B, F), set up for iteration."""

    def __init__(self, equation: TwoTerm, options: Options) -> None:
        self.equation, self.options = equation, options
        self.tol = max(options.tol, EPS / 8)
        self.pencils = left, right = continuous_pencils(equation, options.linear_solver)
        self.terms = Terms((Term(1.0, left.A, right.E), Term(1.0, left.E, right.A)))
        with serial_blas():
            found = survey(left)
        if found.high == math.inf:
            raise singular("E is singular, so the pencil has infinite eigenvalues", (math.inf,) * 2)
        if found.low == 0:
            raise singular(
                "A is singular, so the pencil has the eigenvalue 0 and is not stable (a stiffness "
                "matrix is singular without a Dirichlet or Robin boundary)",
                (0.0, 0.0),
            )
        if found.sign > 0:
            raise WrongSignError
        if found.indefinite:
            raise UnstableError(
                "the pencil (A, E) is unstable: E is definite and A is not, so it has positive "
                "eigenvalues"
            )
        self.definite = found.sign < 0
        self.planner = Planner(self.pencils, (found, found), 3.0 if options.reuse else 1.0)

    def schedule(self, tol: float, columns: int, poles: int | None) -> list[Poles]:
        """The steps that can be planned before any is taken, with the first poles factored."""
        planner = self.planner
        steps = planner.optimal(tol, columns, poles) if self.definite else planner.opening()
        try:
            planner.hold(steps)
        except SingularShiftError as error:
            raise self.unstable(-error.shift) from None
        return steps

    def solver(self, iterate: Callable[[LowRank, "Watch"], LowRank]) -> Solver:
        """The solver of the user's equation, given an iteration for an rhs of norm about 1."""

        def solve(rhs: LowRank, report: Report) -> LowRank:
            with serial_blas(), np.errstate(over="ignore", invalid="ignore", divide="ignore"):
                rhs, exponent = self._condensed(rhs)
                exponent -= self.equation._terms.exponent
                if not rhs.rank:
                    return rhs
                watch = Watch(self, rhs._norm(), report)
                try:
                    return iterate(rhs, watch)._scaled(exponent)
                except SingularShiftError as error:
                    failure: ConvergenceError = self.unstable(-error.shift)
                except ConvergenceError as error:
                    failure = error
                self.finish()
                failure.solution = watch.best()._scaled(exponent) if watch.best else None
                raise failure

        return solve

    def _condensed(self, rhs: LowRank) -> tuple[LowRank, int]:
        """rhs / 2^e with orthogonal columns and D = diag(±1), and e."""
        rhs, exponent = rhs._normalised()
        if not self.equation._keeps_hermitian and rhs.V is rhs.U:
            rhs = rhs._like(rhs.U, rhs.D, rhs.V.copy())
        found = rhs._directions()
        size = found.tail()[0]
        rhs = rhs._keep(found, found.rank_within(max(0.01 * self.tol, EPS) * size))
        half = math.frexp(size)[1] // 2
        return (-rhs if self.equation._sign > 0 else rhs)._scaled(-2 * half), exponent + 2 * half

    def finish(self) -> None:
        """Free the factors, unless another right-hand side may come."""
        if not self.options.reuse:
            for pencil in self.pencils:
                pencil.release()

    def compress(self, X: LowRank, budget: float) -> tuple[LowRank, float]:
        """A shorter X whose residual differs by at most `budget`, and that difference."""
        return compress(X, self.terms, max(budget, EPS))

    def rounding_level(self, core: np.ndarray) -> float:
        """The residual that rounding may leave in V core Vᴴ, for an orthonormal V."""
        return 10 * EPS * self.terms.norm * frobenius(core)

    def column_limit(self, X: LowRank) -> int:
        """The most columns that an iterate may have: compression holds about three copies."""
        rows = X.shape[0] if X.V is X.U else sum(X.shape)
        itemsize = X.dtype.itemsize if all(pencil.real for pencil in self.pencils) else 16
        return int(min(memory() / (5 * itemsize * rows), math.sqrt(memory() / (60 * itemsize))))

    def not_low_rank(self, rank: int) -> ConvergenceError:
        """The error for an iterate that has outgrown `column_limit`."""
        return ConvergenceError(
            f"the solution is not of low rank: it had reached rank {rank:,}, and going on would "
            f"not fit in {size_text(memory())} of memory; raise tol, or use a right-hand side of "
            "lower rank"
        )

    def require_stable(self, models: tuple[Ritz, Ritz]) -> None:
        """Raise if a growing residual has settled on an eigenvalue in the right half-plane."""
        for model in models:
            if len(model.values) > 8 and (model.values.real > 0).all():
                raise WrongSignError
            proven = model.errors < 1e-3 * model.values.real
            if model.weights[proven].sum() > 0.5:
                raise self.unstable(model.values[np.argmax(model.weights * proven)])

    def unstable(self, eigenvalue: complex) -> UnstableError:
        """The error for an eigenvalue on the wrong side."""
        return UnstableError(
            f"the pencil (A, E) is unstable: it has an eigenvalue near {number(eigenvalue)}, in "
            "the right half-plane. If A is a stiffness matrix K, pass -K"
        )


class Watch:
    """Follows an iteration's residual: reports it, keeps the best iterate, and calls a halt."""

    def __init__(self, problem: Problem, size: float, report: Report) -> None:
        self.size, self.report = size, report
        self.tol = problem.tol * size  # absolute, like the residuals given to `record`
        self.maxiter = problem.options.maxiter or _MAXITER
        self.steps, self.least, self.latest = 0, size, size
        self.best: Callable[[], LowRank] | None = None
        self._mark = 0, size  # the last step that made clear progress, and its residual

    @property
    def growing(self) -> bool:
        """Whether the residual is well above its best."""
        return self.latest > 100 * self.least

    def record(self, residual: float, iterate: Callable[[], LowRank] | None) -> None:
        """Count a step. `iterate` builds its X, should that be needed."""
        self.steps, self.latest = self.steps + 1, residual
        if residual < self.least and iterate is not None:
            self.least, self.best = residual, iterate
        if residual < 0.9 * self._mark[1]:
            self._mark = self.steps, residual
        self.report(residual / self.size)

    def require_hope(self) -> None:
        """Raise unless another step is allowed and could help."""
        if not self.latest < _DIVERGED * self.size:
            raise UnstableError(
                "the iteration diverged: the pencil is unstable, or too far from normal. If A is "
                "a stiffness matrix K, pass -K"
            )
        if self.steps >= self.maxiter:
            raise ConvergenceError(f"it stopped at maxiter = {self.maxiter}")
        if self.steps - self._mark[0] >= _PATIENCE:
            raise ConvergenceError(
                f"stagnation: {_PATIENCE} steps made no progress. The pencil may be unstable or "
                "have eigenvalues on or close to the imaginary axis"
            )
