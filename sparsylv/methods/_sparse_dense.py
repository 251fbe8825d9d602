"""The `sparse-dense` method."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._base.errors import SingularEquationError, SingularShiftError, singular
from .._base.machine import serial_blas, side_by_side
from .._base.matrices import EPS, adjoint, common_type, dense, frobenius, scaled
from .._dense.forms import between, decomposed
from .._dense.limits import LARGE, cubic, direct_solver, full_x_too_large, require_full_x
from .._dense.solver import describe_clash
from .._equations import TwoTerm
from .._equations.structure import Structure, diagonal_sign, structure_of
from .._equations.two_term import pencils_of
from .._lowrank.tall import mix, multiply
from .._pencils.build import Workload, pencil_for, predicted_seconds
from .._pencils.pencil import MASS
from ._protocol import Options, Solver

_COPIES = 7.0  # of X in memory
_AHEAD = 8  # shifts that are factored side by side


@dataclass(frozen=True)
class SparseDense:
    """(A + tⱼⱼE) yⱼ = cⱼ − E Σₖ tₖⱼ yₖ, where T is the Schur form of the small side.

    For Sylvester equations, continuous or discrete, with one large sparse side and one small
    one. It takes one shifted solve for each real eigenvalue or conjugate pair of the small side,
    and needs nothing of the spectra but that the solution be unique.
    """

    name = "sparse-dense"
    _uses_linear_solver = True

    def estimate(self, structure: Structure) -> float | str:
        """Nominal seconds, or the reason for declining."""
        if structure.kind not in ("sylvester", "discrete-sylvester"):
            return f"it does not solve {structure.kind} equations"
        sides = structure.left, structure.right
        large, small = sides[_large_side(structure)], sides[1 - _large_side(structure)]
        k = small.size
        seconds = min(predicted_seconds(large, Workload(k, 2 * k, 1, small.definite)))
        seconds *= 1 if small.definite else 2 if large.definite else 1.5
        seconds += cubic(small, 2e9) + large.size * k * (k / 3e9 + 6e-8) + 4e-4 * k + 2e-3
        return seconds * (2.5 if structure.dtype.kind == "c" else 1)

    @staticmethod
    def _only_by_name(structure: Structure) -> str | None:
        small = (structure.right, structure.left)[_large_side(structure)]
        if small.size > LARGE:
            return "neither side is small"
        return full_x_too_large(structure, _COPIES)

    def setup(self, equation: TwoTerm, options: Options) -> Solver:
        """Decompose the small side and order the large one."""
        structure = structure_of(equation)
        require_full_x(structure, _COPIES + 4 * min(structure.shape) / max(*structure.shape, 1))
        return direct_solver(equation, _Substitution(equation, options).solve)


def _large_side(structure: Structure) -> int:
    return int(structure.right.size > structure.left.size)


class _Column(NamedTuple):
    """A diagonal block's equation, as  scale · (A + shift·E) (Y z) = C w."""

    block: slice
    shift: complex
    scale: complex
    w: np.ndarray
    z: np.ndarray


class _Substitution:
    """Solves u A Y Pᴴ + v E Y Rᴴ = C from the last column, for triangular P and R.

    If the large side is the right one, this is the adjoint of the equation.
    """

    def __init__(self, equation: TwoTerm, options: Options) -> None:
        self.equation, self.options = equation, options
        structure, terms = structure_of(equation), equation._terms.terms
        self.large = _large_side(structure)
        small = [dense(M) for M in pencils_of(terms, equation._discrete)[1 - self.large]]
        large = (structure.left, structure.right)[self.large]
        kind = common_type(*small, *large._matrices)
        B, F = (None if M is None else np.ascontiguousarray(M, kind) for M in small)
        assert B is not None
        self.form = decomposed(B, F, condition=1e3)
        T, S = self.form.T, np.eye(len(self.form.T)) if self.form.S is None else self.form.S
        u, v = (term.weight for term in terms)
        if equation._discrete:
            self.P, self.R = u * T, v * S
        else:
            self.P, self.R = (v * S, u * T) if self.large else (u * S, v * T)
        starts = np.flatnonzero(np.append(True, T.diagonal(-1) == 0)).tolist()
        blocks = map(slice, starts, [*starts[1:], len(T)])
        self.columns = [self._column(block) for block in blocks][::-1]

        sign = 0 if large.storage == "operator" else np.prod([*map(diagonal_sign, large._matrices)])
        definite = all(c.shift == MASS or sign * c.shift.real >= 0 for c in self.columns)
        work = Workload(len(self.columns), len(self.columns), 1, definite)
        with serial_blas():
            self.pencil = pencil_for(equation, self.large, options.linear_solver, work)
            self.checked: set[complex] = set()
            if options.reuse:
                self._hold(self.columns)

    def _column(self, block: slice) -> _Column:
        P, R = adjoint(self.P[block, block]), adjoint(self.R[block, block])
        w = z = np.ones(1)
        p, r = P[0, 0], R[0, 0]
        if len(P) == 2:  # P w and R w are parallel for an eigenvector w of the block
            w = scipy.linalg.eig(P, R)[1][:, 0]
            z = max(P @ w / frobenius(P), R @ w / frobenius(R), key=frobenius)
            p, r = (np.vdot(z, M @ w) / np.vdot(z, z) for M in (P, R))
        if abs(p) > 1e-100 * abs(r):
            return _Column(block, (r / p).item(), p, w, z)
        if abs(r) <= EPS * frobenius(self.R) and abs(p) <= EPS * frobenius(self.P):
            raise singular("the pencil of the small side is singular")
        return _Column(block, MASS, r, w, z)

    def _hold(self, columns: list[_Column]) -> None:
        """Factor as many of the shifts as fit, and see that none of them is singular."""
        pencil = self.pencil
        shifts = [c.shift for c in columns if c.shift != MASS or pencil.E is not None]
        try:
            pencil.hold(shifts)
        except SingularShiftError as error:
            raise self._singular(error.shift) from None
        new = [s for s in dict.fromkeys(shifts) if pencil.holds(s) and s not in self.checked]
        factors = [pencil.factor(shift) for shift in new]
        verdicts = side_by_side(lambda factor: factor.is_singular(), factors, pencil.parallel)
        if any(verdicts):
            raise self._singular(new[verdicts.index(True)])
        self.checked.update(new)

    def _singular(self, shift: complex) -> SingularEquationError:
        equation = self.equation
        exponents = pencils_of(equation._terms.scales, equation._discrete)[self.large]
        value = complex(scaled(np.complex128(-shift), exponents[0] - exponents[1]))
        value = np.inf if shift == MASS else value.conjugate() if self.large else value
        other = (1 / value if value else np.inf) if equation._discrete else -value
        pair = (other, value) if self.large else (value, other)
        return singular(*describe_clash(pair, equation._discrete, False))

    def solve(self, C: np.ndarray, hermitian: bool) -> np.ndarray:
        """X, for a C of moderate size."""
        if C.dtype.kind == "c" and self.form.T.dtype.kind == "f":
            return self.solve(C.real, False) + 1j * self.solve(C.imag, False)
        pencil = self.pencil
        with serial_blas():
            Y = np.asfortranarray(between(None, adjoint(C) if self.large else C, self.form.W))
            for place, (block, shift, scale, w, z) in enumerate(self.columns):
                if not pencil.holds(shift):
                    self._hold(self.columns[place : place + _AHEAD])
                known, rest = Y[:, block.stop :], slice(block.stop, None)
                source = Y[:, block] @ w[:, None]
                for M, small in ((pencil.A, self.P), (pencil.E, self.R)):
                    if small[block, rest].any():
                        source = (
                            source
                            - multiply(M, mix(known, adjoint(small[block, rest]))) @ w[:, None]
                        )
                y = pencil.solve(shift, source, 0.05 * self.options.tol) / scale
                if len(z) == 2:
                    y = np.hstack([y.real, y.imag]) @ np.linalg.inv(
                        np.column_stack([z.real, z.imag])
                    )
                Y[:, block] = y
            X = between(None, Y, self.form.Z)
        return np.ascontiguousarray(adjoint(X)) if self.large else X
