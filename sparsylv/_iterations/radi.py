"""RADI: the ADI step for A X Eᴴ + E X Aᴴ − E X B J Bᴴ X Eᴴ + W D Wᴴ = 0, where J = diag(±1).

Let (A − K Bᴴ) V = W h + E V s for K = E X B J, and Y s + sᴴ Y = hᴴ D⁻¹ h + Vᴴ B J Bᴴ V. Adding
V Y⁻¹ Vᴴ to X then turns W into W + E V Y⁻¹ hᴴ D⁻¹. One real pole, two of them and a conjugate pair
differ only in the small h and s. The pencil is the adjoint of the user's.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.linalg

from .._base.matrices import adjoint, frobenius
from .._base.threads import side_by_side
from .._equations.normal_form import TwoTerms
from .._lowrank import LowRank
from .._lowrank.tall import join, mix, multiply, plus_product
from .._lowrank.updated import updated
from .._pencils.pencil import Pencil
from .adi_step import Iterate
from .poles.planner import Poles
from .poles.ritz import Ritz, ritz

_HARMLESS = 300.0  # cancellation in the Woodbury formula
_KNOWN, _REFINEMENTS = 16, 6


class RiccatiIterate(Iterate):
    """If `frozen`, K stays as it is given, and the steps are ADI's on that closed loop."""

    def __init__(
        self,
        pencil: Pencil,
        rhs: LowRank,
        B: np.ndarray,
        J: np.ndarray,
        K: np.ndarray,
        frozen: bool = False,
    ) -> None:
        super().__init__((pencil, pencil), rhs)
        self.pencil, self.B, self.J, self.K, self.frozen = pencil, B, J, K, frozen
        self.real = self.real and B.dtype.kind == K.dtype.kind == "f"
        self.known: dict[complex, np.ndarray] = {}  # the latest solves with a frozen K
        self.joined: tuple[Any, np.ndarray] = None, K
        self.paired = False  # whether the last step has taken the next one along

    def terms(self, given: Any) -> TwoTerms:
        loop = updated(self.pencil.A, self.K, -np.eye(len(self.J)), self.B), self.pencil.E
        return TwoTerms.between(loop, loop)

    def can_pair(self, first: Poles, second: Poles) -> bool:
        store, (s, _), (t, _) = self.pencil.factors, first, second
        if self.paired or s.imag or t.imag or abs(s - t) < 0.5 * abs(s) or not store.holds(t):
            return False
        return store.has_threads_to_spare(len(self.D) + (0 if self.frozen else len(self.J)))

    def step(self, poles: Poles, tol: float, following: Poles | None = None) -> None:
        if self.paired:
            self.paired = False
            return
        shifts, self.paired = [p.left for p in (poles, following) if p], following is not None
        self.pencil.factors.hold(shifts)
        solved = side_by_side(self._solver(tol), shifts)
        h, s, shift = np.ones((1, len(shifts))), -np.diag(shifts), shifts[0]
        if self.real and shift.imag:
            solved = [np.ascontiguousarray(part) for part in (solved[0].real, solved[0].imag)]
            h, s = np.eye(1, 2), -np.array([[shift.real, shift.imag], [-shift.imag, shift.real]])
            shifts = [shift, shift.conjugate()]
        identity = np.eye(len(self.D))
        self._add(join(solved), np.kron(h, identity), np.kron(s, identity), shifts)
        self.left.remember(solved)

    def _solver(self, tol: float) -> Callable[[complex], np.ndarray]:
        """shift ↦ (A − K Bᴴ + shift·E)⁻¹ W by the Woodbury formula, with one solve for W and K."""
        pencil, space, W, p = self.pencil, self.pencil.space, self.left.W, len(self.D)
        if not space.largest(bool(self.K[::64].any() or self.K.any())):
            return lambda shift: pencil.solve(shift, W, tol)
        self.known = dict([*self.known.items()][-_KNOWN:])
        exact = pencil.factors.backend.transposable
        # An iterative solver's tolerance is on the whole block, so W and K must weigh alike.
        scale = 1.0 if exact else space.norm(W) / space.norm(self.K)
        source = self._both() if exact or self.frozen else join([W, scale * self.K])

        def solve(shift: complex) -> np.ndarray:
            x = pencil.solve(shift, source, tol / 3)
            if self.frozen:
                if (y := self.known.get(shift)) is None:
                    y = self.known[shift] = pencil.solve(shift, self.K, 1e-12)
                x = join([x, y if exact else scale * y])
            seen = space.inner(self.B, x) / scale
            capacitance = np.eye(len(seen)) - seen[:, p:]
            weights = np.linalg.solve(capacitance, seen[:, :p])
            V, before = mix(x, np.vstack([np.eye(p), weights])), np.inf
            if exact:
                parts = np.sqrt(np.einsum("ij,ij->j", x, x.conj()).real)
                rough = frobenius(parts[:p] + parts[p:] @ abs(weights)) > _HARMLESS * frobenius(V)
            else:
                rough = frobenius(weights) > 3
            for _ in range(_REFINEMENTS if rough else 0):
                rest = W - multiply(pencil.A, V) - shift * pencil.mass(V)
                rest = rest + mix(self.K, space.inner(self.B, V))
                if not tol * space.norm(W) < (error := space.norm(rest)) < before / 2:
                    break
                y, before = pencil.solve(shift, rest, 1e-4), error
                weights = np.linalg.solve(capacitance, space.inner(self.B, y) / scale)
                V = V + y + mix(x[:, p:], weights)
            return V

        return solve

    def _both(self) -> np.ndarray:
        """[W, K], or W alone if K is frozen."""
        if self.joined[0] is not self.left.W:
            self.joined = self.left.W, join([self.left.W] + [self.K] * (not self.frozen))
        return self.joined[1]

    def _add(self, V: np.ndarray, h: np.ndarray, s: np.ndarray, shifts: Sequence[complex]) -> None:
        """Y comes as a triangular factor, which keeps D⁻¹ beside a large Vᴴ B."""
        F, signs = self.pencil.space.inner(V, self.B), self.D.diagonal().real
        N, M, parts = adjoint(h), adjoint(s), []
        if not self.frozen:
            N, signs = np.hstack([N, F]), np.append(signs, self.J)
        for shift in shifts:
            z = np.linalg.solve(M - shift * np.eye(len(M)), N)
            N = N + 2 * shift.real * z
            parts += [np.sqrt(-2 * shift.real) * z]
        parts = [f(z) for z in parts for f in (np.real, np.imag)] if self.real else parts
        Z, signs = adjoint(np.hstack(parts)), np.tile(signs, len(parts))
        order = np.argsort(-abs(Z).max(axis=1), kind="stable")
        basis, R, pivots = scipy.linalg.qr(
            Z[order], mode="economic", pivoting=True, check_finite=False
        )
        T = np.empty_like(R)
        T[pivots] = scipy.linalg.solve_triangular(R, np.eye(len(R)), check_finite=False)
        core = np.eye(len(R))
        if (signs < 0).any():
            core = np.linalg.inv(adjoint(basis) * signs[order] @ basis)
        block = mix(V, T)
        carried = core @ adjoint(T)
        weights = carried @ adjoint(h) @ self.D
        weights = weights if self.frozen else np.hstack([weights, carried @ F * self.J])
        both = plus_product(self._both(), 1.0, self.pencil.E, mix(block, weights))
        self.left.W = both[:, : len(self.D)]
        self.joined = self.left.W, both
        if not self.frozen:
            self.K = both[:, len(self.D) :]
            self.left.blocks.append(block)
            self.cores.append(core)

    def project(self) -> None:
        super().project()
        self.K, self.joined = self.pencil.project(np.ascontiguousarray(self.K)), (None, self.K)

    def models(self) -> tuple[Ritz, Ritz]:
        basis, residual = self.left.window_of()
        gain = self.pencil.space.inner(basis, self.B)
        model = ritz(self.pencil, basis, residual, (self.K, gain, None if self.frozen else self.J))
        return model, model
