"""A two-term equation in the one form that the iterations work on, and their reasons to refuse."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from .._base.errors import (
    ConvergenceError,
    SingularShiftError,
    UnstableError,
    WrongSignError,
    number,
    singular,
)
from .._base.machine import serial_blas
from .._base.matrices import EPS, scaled
from .._equations import TwoTerm
from .._equations.structure import structure_of
from .._equations.terms import Term, Terms
from .._equations.two_term import pencils_of
from .._pencils.adjoint import adjoint_pencil
from .._pencils.build import Workload, both_pencils, continuous_recipes
from ..methods._protocol import Options
from .poles.planner import Planner, Poles
from .poles.ritz import Ritz
from .poles.survey import spectral_radius, survey


class Problem:
    """A X Fᴴ + E X Bᴴ + rhs = 0 over the pencils (A, E) and (B, F), with its spectra surveyed."""

    def __init__(self, equation: TwoTerm, options: Options, work: Workload) -> None:
        self.equation, self.options = equation, options
        self.tol = max(options.tol, EPS / 8)
        self.lyapunov = equation._keeps_hermitian
        # With Q = B Bᴴ, X is a Gramian, for which an unstable pencil is a mistake.
        self.gramian = structure_of(equation).semidefinite
        with self.running():
            self._set_up(work)

    def _set_up(self, work: Workload) -> None:
        self._survey(work, 1.0)
        if self.equation._discrete and not (self.lyapunov or self.planner.intervals):
            # Only the product of the spectral radii has to be below 1; even them out.
            pencils = both_pencils(self.equation, self.options.linear_solver, work)
            left, right = map(spectral_radius, pencils)
            if 0 < left * right < math.inf and not 0.9 < left / right < 1.1:
                self._survey(work, math.sqrt(right / left))
        self._refuse_the_hopeless()

    def _survey(self, work: Workload, balance: float) -> None:
        self.recipes = continuous_recipes(self.equation, balance)
        self.pencils = both_pencils(self.equation, self.options.linear_solver, work, self.recipes)
        left, right = self.pencils
        self.terms = Terms((Term(1.0, left.A, right.E), Term(1.0, left.E, right.A)))
        first = survey(left)
        surveys = first, first if right is left else survey(right)
        self.planner = Planner(self.pencils, surveys, 3.0 if self.options.reuse else 1.0)
        if self.gramian or (left is right and not self.planner.half_plane):
            self.planner.half_plane = -1

    def _refuse_the_hopeless(self) -> None:
        left, right = self.planner.surveys
        discrete = self.equation._discrete
        for singular_here, value in (
            (left.high == right.high == math.inf, -1.0 if discrete else math.inf),
            (left.low == right.low == 0, 1.0 if discrete else 0.0),
        ):
            if singular_here:
                raise singular(self._clash_at(value), (value, value))
        if self.gramian and left.sign > 0 and not discrete:
            raise WrongSignError
        if self.planner.shared and (left.indefinite or (self.gramian and left.sign > 0)):
            raise self.unstable()

    def _clash_at(self, value: float) -> str:
        if self.equation._discrete:
            return (
                f"both sides have the eigenvalue {value:g}, so the spectral radius is not below 1"
            )
        if value:
            names = "E is" if self.lyapunov else "E and F are both"
            return f"{names} singular, which pairs two infinite eigenvalues"
        other = "" if self.pencils[0].hermitian else ", or so far from normal that it acts so"
        return (
            f"{'A is' if self.lyapunov else 'A and B are both'} singular to working precision"
            f"{other}, which pairs the eigenvalue 0 with 0. A stiffness matrix is singular, and "
            "not stable, without a Dirichlet or Robin boundary"
        )

    @contextmanager
    def running(self) -> Iterator[None]:
        """The setting for any work on the pencils. A diverging iteration may overflow quietly."""
        try:
            with serial_blas(), np.errstate(over="ignore", invalid="ignore", divide="ignore"):
                yield
        except SingularShiftError as error:
            raise self.unstable(-error.shift) from None
        except ConvergenceError as error:
            backends = [pencil.backend for pencil in getattr(self, "pencils", ())]
            if doubts := [doubt for b in backends for doubt in getattr(b, "doubts", ())]:
                error.args = (f"{doubts[0]}. That may be why the method concluded: {error}",)
            raise

    def schedule(self, tol: float, columns: int, poles: int | None) -> list[Poles]:
        """The steps that can be planned before any is taken, with the first poles factored."""
        planner = self.planner
        with self.running():
            steps = planner.optimal(tol, columns, poles) if planner.intervals else planner.opening()
            if steps:
                planner.hold(steps)
        return steps

    def finish(self) -> None:
        """Free the factors, unless another right-hand side may come."""
        if not self.options.reuse:
            for pencil in self.pencils:
                pencil.release()

    def users_shifts(self, poles: Poles) -> tuple[complex, complex]:
        """The shifts of the user's own pencils that these poles amount to."""
        scales = pencils_of(self.equation._terms.scales, self.equation._discrete)
        shifts = []
        for recipe, pole, (a, e) in zip(self.recipes, poles, scales, strict=True):
            alpha, beta = (recipe[0] + pole * recipe[1]).tolist()
            shifts.append(
                complex(scaled(np.complex128(beta / alpha), a - e) if alpha else math.inf)
            )
        return shifts[0], shifts[1]

    def dual(self, equation: TwoTerm) -> "Problem | None":
        """The Lyapunov problem of (Aᴴ, Eᴴ) on the same factors, if they can serve it."""
        pencil = adjoint_pencil(self.pencils[0])
        if pencil is None:
            return None
        other = copy.copy(self)
        other.equation, other.pencils = equation, (pencil, pencil)
        other.terms = Terms((Term(1.0, pencil.A, pencil.E), Term(1.0, pencil.E, pencil.A)))
        other.planner = copy.copy(self.planner)
        other.planner.pencils = other.pencils
        return other

    def require_stable(self, models: tuple[Ritz, Ritz]) -> None:
        """Raise if a growing residual has settled on an eigenvalue in the wrong half-plane."""
        for model in models if self.planner.shared else ():
            excess = -self.planner.half_plane * model.values.real
            if self.gramian and len(excess) > 8 and (excess > 0).all():
                raise self.unstable() if self.equation._discrete else WrongSignError()
            proven = model.errors < 1e-3 * excess
            if model.weights[proven].sum() > 0.5:
                raise self.unstable(model.values[np.argmax(model.weights * proven)])

    def unstable(self, eigenvalue: complex | None = None) -> UnstableError:
        """The error for spectra that are not separated, with the evidence if there is any."""
        discrete = self.equation._discrete
        if not self.lyapunov:
            return UnstableError(
                "the iteration needs the eigenvalues λ of (A, E) and μ of (B, F) in two separate "
                + (
                    "regions, as when the product of the spectral radii is below 1"
                    if discrete
                    else "regions, λ in one and −μ in the other, as when both pencils are stable"
                )
                + ", and they are not separated"
            )
        evidence = ""
        if eigenvalue is not None and np.isfinite(eigenvalue):
            value = -self.users_shifts(Poles(-eigenvalue, -eigenvalue))[0]
            evidence = f", with an eigenvalue near {number(value)}"
        if discrete:
            return UnstableError(
                f"the pencil (A, E) is unstable{evidence}: its spectral radius is not below 1"
            )
        return UnstableError(
            f"the pencil (A, E) is unstable{evidence}: its spectrum reaches into the right "
            "half-plane. If A is a stiffness matrix K, pass -K"
        )
