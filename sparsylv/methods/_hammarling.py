"""The `hammarling` method."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base import costs
from .._base.matrices import hermitian_part
from .._base.options import Options
from .._dense.gramian import GramianSolver
from .._dense.limits import dense_estimate, dense_terms, too_large
from .._equations import TwoTerm
from .._equations.structure import Structure
from .._lowrank import LowRank
from .._lowrank.either import factored
from .._lowrank.tall import join
from ._protocol import LYAPUNOV, PROJECTED, BaseMethod, Solver, form_solver


@dataclass(frozen=True)
class Hammarling(BaseMethod):
    """X = Z Zᴴ, where the factor Z is computed from the Schur form and X is never formed.

    For stable Lyapunov equations, continuous or discrete. Z is not compressed, and its small
    singular values are accurate to ε‖Z‖, where a factor taken from X has them to √ε‖Z‖ only.
    That is what small Hankel singular values need.

    References
    ----------
    Hammarling, IMA J. Numer. Anal. 2 (1982); for pencils, Penzl, Adv. Comput. Math. 8 (1998).
    """

    name = "hammarling"
    _direct = _needs_stability = True
    _kinds = (*LYAPUNOV, *PROJECTED)
    _only_by_name = staticmethod(too_large)

    def _seconds(self, structure: Structure) -> float | str:
        if not structure.hermitian:
            return "it needs a Hermitian Q"
        return dense_estimate(structure, lambda side: costs.HAMMARLING(side.size))

    def setup(self, equation: TwoTerm, options: Options) -> Solver:
        """Decompose the pencil, and confirm that it is stable."""
        return _solver(equation, GramianSolver(dense_terms(equation)))


def _solver(equation: TwoTerm, gramian: GramianSolver) -> Solver:
    def solve(C: Any, hermitian: bool) -> LowRank:
        """Q = −C is split into factors, of which an indefinite one needs two."""
        Q = -C if isinstance(C, LowRank) else factored(hermitian_part(-C), True, equation._spaces)
        values, vectors = np.linalg.eigh(Q.D)
        B = Q.U @ (vectors * np.sqrt(abs(values)))
        parts = [gramian.factor(B[:, sign * values > 0]) for sign in (1, -1)]
        Z, signs = join(parts), np.repeat([1.0, -1.0], [part.shape[1] for part in parts])
        return Q._like(Z, np.diag(signs), Z)

    solver = form_solver(equation, solve, lambda: gramian.full, factors=True, concurrent=True)
    return replace(solver, adjoint=lambda: _solver(equation, gramian.adjoint()))
