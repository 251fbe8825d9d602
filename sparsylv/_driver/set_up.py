"""Setting up a method, on the equation as it is, in balanced units, or on its finite part."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._base.matrices import EPS, adjoint
from .._base.options import Options
from .._dense.limits import require_dense
from .._equations import Equation
from .._equations.normal_form import undone
from .._equations.projected import Projected, congruent
from .._equations.units import Units, balanced_units
from ..methods._protocol import BaseMethod, Solver

NOTE = "the coefficients are badly scaled, so their rows and columns were balanced"


def set_up(method: BaseMethod, equation: Equation, options: Options, balanced: bool) -> Solver:
    """A solver that takes and gives matrices in the user's units."""
    if isinstance(equation, Projected) and not method._projects(equation._structure):
        require_dense(equation._structure)
        finite, T, W = equation._finite_part()
        return _on_finite_part(set_up(method, finite, options, balanced), T, W)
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


def _on_finite_part(inner: Solver, T: np.ndarray, W: np.ndarray) -> Solver:
    correct, down, up = inner.correct, partial(congruent, adjoint(W)), partial(congruent, T)
    return replace(
        inner,
        solve=lambda rhs, report: undone(up, inner, down(rhs), report),
        adjoint=lambda: (other := inner.adjoint()) and _on_finite_part(other, W, T),
        correct=correct and (lambda R: up(correct(down(R)))),
    )


def _in_units(inner: Solver, units: Units) -> Solver:
    correct = inner.correct
    return replace(
        inner,
        solve=lambda rhs, report: undone(units.restored, inner, units.rhs(rhs), report),
        adjoint=lambda: (other := inner.adjoint()) and _in_units(other, units.adjoint()),
        correct=correct and (lambda R: units.restored(correct(units.rhs(R)))),
        condition=lambda hermitian: min(units.distortion, 1e30) * inner.condition(hermitian),
    )
