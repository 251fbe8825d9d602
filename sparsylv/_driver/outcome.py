"""What a finished attempt leaves, and what the user must be told about it."""

from typing import NamedTuple

import numpy as np

from .._equations import Equation
from ..methods._protocol import BaseMethod, Solver
from .solution import Solution


class Attempt(NamedTuple):
    """A method in the user's or in balanced units, with its solver once that is set up."""

    method: BaseMethod
    bid: float
    balanced: bool = False
    solver: Solver | None = None
    resumed: bool = False  # after a direct method that it gave way to


class Outcome(NamedTuple):
    """A solution that passed the check, with the estimate of its error, if one was made."""

    solution: Solution
    attempt: Attempt
    error: float = 0.0
    allowed: float = 1.0
    unique: bool = True

    @property
    def inaccurate(self) -> bool:
        return self.error > self.allowed

    @property
    def accurate(self) -> bool:
        """Whether X is shown to be so good that its residual does not matter."""
        return 0 < self.error <= max(1e-3 * self.allowed, 100 * self._eps)

    @property
    def _eps(self) -> float:
        return float(np.finfo(self.solution.X.dtype).eps)

    @property
    def rank(self) -> tuple[float, float]:
        """Lower is better: a right X goes before a small residual."""
        return 0.0 if self.accurate else self.error, self.solution.residual

    def warning(self, equation: Equation, tol: float) -> str | None:
        """The text of the `AccuracyWarning` that is due, if one is."""
        residual = self.solution.residual
        estimate = f"the relative error in X is about {self.error:.0e}"
        if self.error == np.inf:
            estimate = "X may be far from the solution, since its error could not be estimated"
        if not self.unique:
            return (
                "X solves the equation, but may not be the only solution: the method fails for a "
                "random right-hand side, as it must if the equation is singular. "
                "sparsylv.solve_general gives the solution of least norm"
            )
        if residual > tol:
            return (
                f"the residual {residual:.2e} is above tol = {tol:.2e}, although the backward "
                "error is at rounding level: the equation is too ill-conditioned for that tol"
            ) + f"; {estimate}" * (self.error > 0)
        if self.inaccurate:
            return f"the residual meets tol, but the equation is so ill-conditioned that {estimate}"
        return equation._blind_spot(residual, tol)
