"""The modes of a large closed loop that are not stable: finding them, and moving them."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from .._base.errors import ConvergenceError
from .._base.matrices import adjoint, double, hermitian_part, is_hermitian, norm_bound, scaled
from .._base.options import Options
from .._base.threads import side_by_side
from .._dense.riccati.hamiltonian import by_subspace
from .._dense.riccati.newton import refined
from .._dense.riccati.obstacles import hidden_mode, unreachable, unseen
from .._dense.unstable import excess
from .._equations.quadratic import Quadratic
from .._equations.quadratic_arrays import Arrays
from .._lowrank import LowRank
from .._lowrank.either import factored
from .._lowrank.tall import join, mix
from .._pencils.backends.direct import DirectBackend
from .modes import Modes
from .problem import Problem
from .regulator import open_problem, suspects

_NOTHING = 1e-10  # of its scale: what errors in a computed mode leave of an exact zero


@dataclass
class Loop:
    """The search for one equation. `problem` is that of the open loop, if it is at hand."""

    options: Options
    problem: Problem | None = None
    steps: int = 0  # that the solve took

    def unstable_modes(self, equation: Quadratic, X: LowRank, residual: float) -> Modes | None:
        """Those of (A − B K)ᴴ, if a search finds any."""
        if self._is_dissipative(equation, X, residual):
            return None
        feedback = equation._feedback(X)
        closed, B = equation._closed_loop(feedback, X), equation._reaching
        if self.problem is None:
            problem = open_problem(closed, self.options, 2).scheduled(1e-6, 2, None)
            guesses = suspects(problem, B[:, :0], B[:, :0], self.steps)
        else:
            terms = equation._open_loop._terms
            K = scaled(feedback.columns, terms.exponents(0)[1] - terms.exponent)
            guesses = suspects(self.problem, K, B, self.steps)
        return self._found(closed, guesses) if guesses else None

    def modes_near(
        self, equation: Quadratic, X: LowRank, guesses: Iterable[complex]
    ) -> Modes | None:
        closed = equation._closed_loop(equation._feedback(X), X)
        return self._found(closed, [*guesses, float(equation._discrete)])

    def _found(self, closed: Any, guesses: list[complex]) -> Modes | None:
        modes = Modes(closed, self.options.linear_solver)
        modes.search(guesses)
        return modes if modes.count else None

    def _is_dissipative(self, equation: Quadratic, X: LowRank, residual: float) -> bool:
        """A proof for semidefinite weights, where E and −(A + Aᴴ) are positive definite.

        An eigenvector x of the loop that is not stable has ‖K x‖² + xᴴ Q x ≤ xᴴ residual x. But
        ‖x‖ ≤ g ‖K x‖, where g, the open loop's gain, is about ‖(A + Aᴴ)⁻¹ B‖.
        """
        backend = self.problem and self.problem.transform.pencils[0].factors.backend
        (R, _), Q, pencil = equation._weights, equation._rhs, equation._open_loop
        if not isinstance(backend, DirectBackend) or equation._S is not None or not len(R):
            return False
        least = np.linalg.eigvalsh(R)[0]
        if not (least > 0 and equation._structure.semidefinite and is_hermitian(pencil.E)):
            return False
        A, E = double(pencil.A), double(pencil.E)
        matrices = [(A + adjoint(A)) * -0.5] + ([] if E is None else [E])
        if (X.D.diagonal().real < 0).any() or any((M.diagonal().real <= 0).any() for M in matrices):
            return False
        with suppress(LinAlgError):
            factors = side_by_side(lambda M: backend.factorize(M, True), matrices)
            if all(factor.definite > 0 for factor in factors):
                gain = np.linalg.norm(factors[0].apply_inverse(double(equation._B)))
                return bool(100 * residual * Q.norm() * gain**2 < least)
        return False


def require_movable(equation: Quadratic, modes: Modes) -> None:
    """Raise if B does not reach one of these modes, or Q does not see one that is on the edge."""
    space, discrete, B = equation._spaces[0], equation._discrete, equation._reaching
    Q, T, W = equation._rhs._in_precision(float), modes.T, modes.W
    M, scale = modes.matrix, 1e-5 * norm_bound(modes.A) / norm_bound(modes.E)

    def hidden(M: np.ndarray, basis: np.ndarray, columns: np.ndarray, among: Any = None) -> Any:
        root = space.triangle((None, basis))
        lengths = space.lengths(columns)
        inverse, rows = np.linalg.inv(root), space.inner(columns, basis)[lengths > 0]
        seen = rows / lengths[lengths > 0, None] @ inverse
        return hidden_mode(root @ M @ inverse, seen, scale, among, _NOTHING)

    if (value := hidden(M, T, B)) is not None:
        raise unreachable(value.conjugate())
    width = 1e-7 * (1.0 if discrete else max(scale, abs(M).max()))
    value = hidden(
        adjoint(M), W, join([Q.U, equation._weights[1]]), lambda z: excess(z, discrete) <= width
    )
    if value is not None and excess(np.array(value), discrete) <= 1e-3 * width:
        raise unseen(value, discrete)


def moved(equation: Quadratic, X: LowRank, modes: Modes) -> LowRank:
    """X plus the solution of the small equation of these modes.

    If Q does not see them, they are mirrored, and the residual stays as it is.
    """
    space, discrete, feedback = equation._spaces[0], equation._discrete, equation._feedback(X)
    Q, B = equation._rhs._in_precision(float), equation._reaching
    M, T, W = modes.matrix, modes.T, modes.W
    weights, vectors = np.linalg.eigh(Q.D)
    C, F = space.inner(Q.U, W), space.inner(T, B)
    C = np.sqrt(abs(weights))[:, None] * (adjoint(vectors) @ C)
    kind, seen = np.result_type(M, F, C, feedback.weight), hermitian_part(adjoint(C) @ C)
    small = Arrays.of(kind, discrete, adjoint(M), None, F, seen, feedback.weight, 0 * F)
    with np.errstate(all="ignore"):
        found = refined(small, by_subspace(small), 0.0)
    if not found.loop.stable:
        raise ConvergenceError("the modes that are not stable could not be moved")
    Y = factored(small.restored(found.X), True, X._spaces)
    U = mix(T, Y.U)
    total: LowRank = X + X._like(U, Y.D, U)
    return total
