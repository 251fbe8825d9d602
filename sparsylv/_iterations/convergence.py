"""Follows an iteration's residual: reports it, keeps the best iterate, and calls a halt."""

from collections.abc import Callable
from typing import Any

from .._base.errors import ConvergenceError, MaxiterError
from .._base.machine import stop_if_abandoned
from .._base.matrices import EPS
from .._base.options import Options, Report
from .poles.planner import Poles
from .stability import Stability

_MAXITER = 2000
_DIVERGED = 1e16


class Convergence:
    """The state of one run. Residuals are absolute, for a right-hand side of norm `size`."""

    def __init__(self, stability: Stability, options: Options, size: float, report: Report) -> None:
        self.stability, self.options, self.size, self.report = stability, options, size, report
        self.tol = max(options.tol, EPS / 8) * size
        self.maxiter = options.maxiter or _MAXITER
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
        shifts = self.poles and self.stability.transform.users_shifts(self.poles)
        self.report(residual / self.size, shifts)

    def require_progress(self) -> None:
        """Raise unless another step is allowed and could help."""
        stop_if_abandoned()
        if not self.latest < _DIVERGED * self.size:
            error = self.stability.unstable()
            error.args = (f"the iteration diverged, so unless it is far from normal, {error}",)
            raise error
        if self.steps >= self.maxiter:
            stopped = f"it stopped at maxiter = {self.maxiter}"
            if self.options.maxiter:
                raise MaxiterError(stopped)
            raise ConvergenceError(f"{stopped}; X may not be of low rank")
        if self.steps - self._mark[0] >= self.patience:
            raise ConvergenceError(
                f"stagnation: {self.patience} steps made next to no progress. "
                f"{self.stability.stagnation()}; then X is not of low rank"
            )

    def finish(self) -> None:
        """Free the factors, unless another right-hand side may come."""
        for pencil in () if self.options.reuse else self.stability.transform.pencils:
            pencil.factors.release()
