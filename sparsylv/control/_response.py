"""Samples of a system's own response, against which a reduced model is checked."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from .._base.blas import serial_blas
from .._base.matrices import double, frobenius, scaled
from .._iterations.transform import pencil_of
from .._lowrank.extended import Extended
from .._lowrank.tall import multiply
from .._pencils.build import Workload
from ._system import System

_LEAST, _MOST = 3, 300  # samples
_GRID = 60


class Model(NamedTuple):
    """A small system, with E = I."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray

    def at(self, point: complex) -> np.ndarray:
        return np.asarray(self.C @ np.linalg.solve(point * np.eye(len(self.A)) - self.A, self.B))

    def roughly_at(self, points: np.ndarray) -> np.ndarray:
        """The same through the eigenvectors, for many points."""
        poles, vectors = np.linalg.eig(self.A)
        left = (self.C @ vectors)[None, :8] / (points[:, None, None] - poles)
        return np.asarray(left @ np.linalg.lstsq(vectors, self.B[:, :8])[0])


class Response:
    """G(s) = C (sE − A)⁻¹ B at points of the stable region's edge, or beyond it.

    `noise` is the most that rounding has changed a plain solve's sample by.
    """

    def __init__(self, system: System) -> None:
        self.system, self.noise = system, 0.0
        self.samples: dict[complex, np.ndarray] = {}
        work = Workload(_LEAST, 2 * _LEAST, system.B.shape[1])
        choice = system.solves.options.get("linear_solver", "auto")
        with serial_blas():
            self.pencil = pencil_of(system.primal, 0, choice, work)

    def error_of(self, model: Model) -> float:
        """The largest error at the samples so far."""
        gaps = (np.linalg.norm(G - model.at(s), 2) for s, G in self.samples.items() if G.size)
        return float(max(gaps, default=0.0))

    def sample(self, model: Model, better: Model, seconds: float) -> None:
        """Add frequency 0, and then those at which the model is most in doubt, for so long."""
        store, columns = self.pencil.factors, self.system.B.shape[1]
        each = store.factor_cost(1j) + 3 * store.solve_cost(1j, columns) + 1e-3
        with serial_blas(), np.errstate(all="ignore"):
            for point in self._points(model, better)[: int(np.clip(seconds / each, _LEAST, _MOST))]:
                with suppress(LinAlgError):
                    if point not in self.samples:
                        self.samples[point] = self._at(point)

    def _points(self, model: Model, better: Model) -> list[complex]:
        discrete = self.system.discrete
        poles = np.linalg.eigvals(model.A if len(model.A) else better.A)
        poles = (poles - 1) / (poles + 1) if discrete else poles
        sizes = abs(poles[np.isfinite(poles) & (poles != 0)])
        grid = np.geomspace(sizes.min() / 3, sizes.max() * 3, _GRID) if len(sizes) else np.ones(1)
        peaks = poles.imag[abs(poles.real) < abs(poles.imag)]
        if self.pencil.hermitian and not self.pencil.factors.backend.transposable:
            s = grid + 0j  # the solver may need a definite matrix
        elif self.system.primal.dtype.kind == "f":
            s = 1j * np.append(grid, peaks[peaks > 0])
        else:
            s = 1j * np.concatenate([grid, -grid, peaks])
        s = s[np.argsort(s.real + s.imag)]
        points = (1 + s) / (1 - s) if discrete else s
        gaps = np.linalg.norm(model.roughly_at(points) - better.roughly_at(points), axis=(1, 2))
        # The golden ratio spreads any first few of the others over the whole range.
        spread = np.argsort((np.arange(len(s)) + 1) * 0.6180339887 % 1)
        order = dict.fromkeys([int(np.argmax(np.nan_to_num(gaps))), *spread.tolist()])
        return [complex(discrete), *points[list(order)].tolist()]

    def _at(self, point: complex) -> np.ndarray:
        system, pencil = self.system, self.pencil
        a, e = system.primal._terms.exponents(0)
        shift = -complex(scaled(np.complex128(point), e - a))
        weight = shift if shift.imag else shift.real
        factor = pencil.factors.new_factor(weight)
        x = factor.apply_inverse(double(system.B), 1e-9)
        if system.primal._has_entries:
            image = Extended.of(x).after(pencil.E).times(weight) + Extended.of(x).after(pencil.A)
            rest = (image + Extended.of(-system.B)).high
        else:
            rest = multiply(pencil.A, x) + weight * pencil.mass(x) - system.B
        change = scaled(system.C @ factor.apply_inverse(rest, 1e-5), -a)
        if pencil.factors.backend.transposable:
            self.noise = max(self.noise, frobenius(change))
        return np.asarray(change - scaled(system.C @ x, -a))
