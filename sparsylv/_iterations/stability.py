"""When an iteration's pencils count as singular or unstable, and what the user is told."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from .._base.errors import (
    ConvergenceError,
    SingularEquationError,
    SingularShiftError,
    UnstableError,
    WrongSignError,
    number,
    singular,
)
from .._base.machine import serial_blas
from .poles.planner import Poles
from .poles.ritz import Ritz
from .poles.spectrum import Spectrum
from .transform import Transform


@dataclass(frozen=True)
class Stability:
    """The policy for one transform. For a `gramian`, an unstable pencil is a mistake."""

    transform: Transform
    gramian: bool

    @contextmanager
    def guard(self) -> Iterator[None]:
        """The setting for any work on the pencils. A diverging iteration may overflow quietly."""
        try:
            with serial_blas(), np.errstate(over="ignore", invalid="ignore", divide="ignore"):
                yield
        except SingularShiftError as error:
            raise self.unstable(-error.shift) from None
        except ConvergenceError as error:
            backends = [pencil.factors.backend for pencil in self.transform.pencils]
            if faults := [fault for backend in backends for fault in backend.faults]:
                error.args = (f"{faults[0]}. That may be why the method concluded: {error}",)
            raise

    def require_separable(self, spectrum: Spectrum) -> None:
        """Raise if the first look at the spectra rules out every iteration."""
        (left, right), given = spectrum.bounds, self.transform.given
        if left.high == right.high == math.inf:
            raise self._clash_at(-1.0) if given.discrete else given.clash(math.inf, math.inf)
        if left.low == right.low == 0:
            raise self._clash_at(float(given.discrete))
        if self.gramian and left.sign > 0 and not given.discrete:
            raise WrongSignError
        if spectrum.shared and (left.indefinite or (self.gramian and left.sign > 0)):
            raise self.unstable()

    def _clash_at(self, value: float) -> SingularEquationError:
        one, hermitian = self.transform.lyapunov, self.transform.pencils[0].hermitian
        cause = (
            f"{'A is' if one else 'A and B are both'} singular to working precision"
            f"{'' if hermitian else ', or so far from normal that it acts so'}, which pairs the "
            "eigenvalue 0 with 0. A stiffness matrix is singular, and not stable, without a "
            "Dirichlet or Robin boundary"
        )
        if value:
            cause = (
                f"both sides have the eigenvalue {value:g}, so the spectral radius is not below 1"
            )
        return singular(cause, (value, value))

    def require_stable(self, models: tuple[Ritz, Ritz], spectrum: Spectrum) -> None:
        """Raise if a growing residual has settled on an eigenvalue in the wrong half-plane."""
        for model in models if spectrum.shared else ():
            excess = -spectrum.half_plane * model.values.real
            if self.gramian and len(excess) > 8 and (excess > 0).all():
                raise self.unstable() if self.transform.given.discrete else WrongSignError()
            proven = model.errors < 1e-3 * excess
            if model.weights[proven].sum() > 0.5:
                raise self.unstable(model.values[np.argmax(model.weights * proven)])

    def unstable(self, eigenvalue: complex | None = None) -> UnstableError:
        """The error for spectra that are not separated, with the evidence if there is any."""
        discrete = self.transform.given.discrete
        if not self.transform.lyapunov:
            stable = "regions, λ in one and −μ in the other, as when both pencils are stable"
            small = "regions, as when the product of the spectral radii is below 1"
            return UnstableError(
                "the iteration needs the eigenvalues λ of (A, E) and μ of (B, F) in two separate "
                f"{small if discrete else stable}, and they are not separated"
            )
        evidence = ""
        if eigenvalue is not None and np.isfinite(eigenvalue):
            value = -self.transform.users_shifts(Poles(-eigenvalue, -eigenvalue))[0]
            evidence = f", with an eigenvalue near {number(value)}"
        if discrete:
            return UnstableError(
                f"the pencil (A, E) is unstable{evidence}: its spectral radius is not below 1"
            )
        return UnstableError(
            f"the pencil (A, E) is unstable{evidence}: its spectrum reaches into the right "
            "half-plane. If A is a stiffness matrix K, pass -K"
        )

    def stagnation(self) -> str:
        """What may keep an iteration from making progress."""
        if not self.transform.lyapunov:
            return "The spectra of the two sides may overlap or touch"
        if self.transform.given.discrete:
            return "The spectral radius may be 1 or more, or very close to 1"
        return "The pencil may be unstable, or have eigenvalues near the imaginary axis"
