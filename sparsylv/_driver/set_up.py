"""Setting up a method, on the equation as it is or in balanced units."""

from dataclasses import replace

from .._base.matrices import EPS
from .._base.options import Options
from .._equations import Equation
from .._equations.normal_form import undone
from .._equations.units import Units, balanced_units
from ..methods._protocol import BaseMethod, Solver

NOTE = "the coefficients are badly scaled, so their rows and columns were balanced"


def set_up(method: BaseMethod, equation: Equation, options: Options, balanced: bool) -> Solver:
    """A solver that takes and gives matrices in the user's units."""
    if balanced and (units := balanced_units(equation)):
        # The check will weigh the rows as the user does, so the tolerance is tightened.
        tol = max(options.tol / units.distortion, min(options.tol, 4 * EPS))
        inner = set_up(method, units.equation, replace(options, tol=tol), False)
        return _in_units(inner, units)
    solver = method.setup(equation, options)
    if not callable(solver):
        fault = f"must return a function of (rhs, report), not {type(solver).__name__}"
        raise TypeError(f"the setup of method {method.name!r} {fault}")
    return solver if isinstance(solver, Solver) else Solver(solver)


def _in_units(inner: Solver, units: Units) -> Solver:
    correct = inner.correct
    return replace(
        inner,
        solve=lambda rhs, report: undone(units.restored, inner, units.rhs(rhs), report),
        adjoint=lambda: (other := inner.adjoint()) and _in_units(other, units.adjoint()),
        correct=correct and (lambda R: units.restored(correct(units.rhs(R)))),
        condition=lambda hermitian: min(units.distortion, 1e30) * inner.condition(hermitian),
    )
