"""Any method, run on the equation in balanced units."""

from dataclasses import dataclass, replace
from typing import Any

from numpy.linalg import LinAlgError

from .._base.errors import MaxiterError, NotLowRankError, WrongSignError
from .._base.matrices import EPS
from .._equations import Equation
from .._equations.structure import Structure
from .._equations.units import Units, balanced_units
from .._pencils.build import needs_entries_only
from ..methods._protocol import Method, Options, Report, Solver


def may_blame_units(outcome: Any) -> bool:
    """Whether this is a failure that other units could cure."""
    final = MaxiterError | NotLowRankError | WrongSignError
    return isinstance(outcome, LinAlgError) and not isinstance(outcome, final)


@dataclass(frozen=True)
class Balanced:
    """The method, with the same name."""

    name: str
    method: Method
    units: Units

    @classmethod
    def of(cls, method: Method, equation: Equation, linear_solver: Any) -> "Balanced | None":
        """None if the units are balanced already, or the user's own solvers are tied to them."""
        own_preconditioner = not isinstance(getattr(method, "preconditioner", None), str | None)
        if own_preconditioner or not needs_entries_only(linear_solver):
            return None
        units = balanced_units(equation)
        return None if units is None else cls(method.name, method, units)

    def estimate(self, structure: Structure) -> float | str:
        return self.method.estimate(structure)

    def setup(self, equation: Any, options: Options) -> Solver:
        """The tolerance is tightened, since the check will weigh the rows as the user does."""
        tol = max(options.tol / self.units.distortion, min(options.tol, 4 * EPS))
        solver = self.method.setup(self.units.equation, replace(options, tol=tol))
        return BalancedSolver(solver, self.units)


@dataclass(frozen=True)
class BalancedSolver:
    """Takes and gives matrices in the user's units."""

    solver: Solver
    units: Units

    NOTE = "the coefficients are badly scaled, so their rows and columns were balanced"

    def __call__(self, rhs: Any, report: Report) -> Any:
        return self.units.restored(self.solver(self.units.rhs(rhs), report))
