"""Follows an iteration's residual: reports it, keeps the best iterate, and calls a halt."""

from collections.abc import Callable
from typing import Any

from .._base.errors import ConvergenceError, MaxiterError
from .._base.machine import stop_if_abandoned
from ..methods._protocol import Report
from .poles.planner import Poles
from .problem import Problem

_MAXITER = 2000
_DIVERGED = 1e16


class Watch:
    """The state of one run. Residuals are absolute, for a right-hand side of norm `size`."""

    def __init__(self, problem: Problem, size: float, report: Report) -> None:
        self.problem, self.size, self.report = problem, size, report
        self.tol = problem.tol * size
        self.maxiter = problem.options.maxiter or _MAXITER
        self.steps, self.least, self.latest = 0, size, size
        self.best: Callable[[], Any] | None = None
        # The residual must fall to this share within this many steps.
        self.progress, self.patience = 0.9, 120
        self.poles: Poles | None = None  # of the step that is being taken
        self._mark = 0, size  # the last step that made clear progress, and its residual

    @property
    def growing(self) -> bool:
        """Whether the residual is well above its best."""
        return self.latest > 100 * self.least

    def record(self, residual: float, iterate: Callable[[], Any] | None) -> None:
        """Count a step. `iterate` builds its X, should that be needed."""
        self.steps, self.latest = self.steps + 1, residual
        if residual < self.least and iterate is not None:
            self.least, self.best = residual, iterate
        if residual < self.progress * self._mark[1]:
            self._mark = self.steps, residual
        self.report(residual / self.size, self.poles and self.problem.users_shifts(self.poles))

    def require_hope(self) -> None:
        """Raise unless another step is allowed and could help."""
        problem = self.problem
        stop_if_abandoned()
        if not self.latest < _DIVERGED * self.size:
            error = problem.unstable()
            error.args = (f"the iteration diverged, so unless it is far from normal, {error}",)
            raise error
        if self.steps >= self.maxiter:
            stopped = f"it stopped at maxiter = {self.maxiter}"
            if problem.options.maxiter:
                raise MaxiterError(stopped)
            raise ConvergenceError(f"{stopped}; X may not be of low rank")
        if self.steps - self._mark[0] >= self.patience:
            if not problem.lyapunov:
                cause = "The spectra of the two sides may overlap or touch"
            elif problem.equation._discrete:
                cause = "The spectral radius may be 1 or more, or very close to 1"
            else:
                cause = "The pencil may be unstable, or have eigenvalues near the imaginary axis"
            raise ConvergenceError(
                f"stagnation: {self.patience} steps made next to no progress. {cause}; "
                "then X is not of low rank"
            )
