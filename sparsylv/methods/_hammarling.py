"""The `hammarling` method."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.matrices import hermitian_part
from .._dense.gramian import GramianSolver
from .._dense.limits import cubic, dense_estimate, dense_terms, too_large
from .._equations import TwoTerm
from .._equations.base import dense_parts
from .._equations.compression import factored
from .._equations.structure import Structure, structure_of
from .._lowrank import LowRank
from .._lowrank.tall import join
from ._protocol import Options, Report, Solver


@dataclass(frozen=True)
class Hammarling:
    """X = Z Zᴴ, where the factor Z is computed from the Schur form and X is never formed.

    For stable Lyapunov equations, continuous or discrete. Z is not compressed, and its small
    singular values are accurate to ε‖Z‖, where a factor taken from X has them to √ε‖Z‖ only.
    That is what small Hankel singular values need.
    """

    name = "hammarling"
    _only_by_name = staticmethod(too_large)

    def estimate(self, structure: Structure) -> float | str:
        """Nominal seconds, or the reason for declining."""
        if structure.kind not in ("lyapunov", "discrete-lyapunov"):
            return f"it does not solve {structure.kind} equations"
        if not structure.hermitian:
            return "it needs a Hermitian Q"
        return dense_estimate(structure, lambda side: cubic(side, 1e9))

    def setup(self, equation: TwoTerm, options: Options) -> Solver:
        """Decompose the pencil, and confirm that it is stable."""
        terms = dense_terms(equation, structure_of(equation))
        return _Factors(equation, GramianSolver(terms, equation._discrete))


class _Factors:
    """The solver: it splits Q into factors, of which an indefinite Q needs two."""

    _any_form = _complete = True

    def __init__(self, equation: TwoTerm, solver: GramianSolver) -> None:
        self.equation, self.solver = equation, solver

    def __call__(self, rhs: Any, report: Report) -> LowRank:
        if isinstance(rhs, LowRank):
            Q, exponent = rhs._normalised()
        else:
            array, exponent = dense_parts(rhs)
            Q = factored(hermitian_part(array), True, self.equation._spaces)
        values, vectors = np.linalg.eigh(Q.D)
        B = Q.U @ (vectors * np.sqrt(abs(values)))
        parts = [self.solver.factor(B[:, sign * values > 0]) for sign in (1, -1)]
        Z, signs = join(parts), np.repeat([1.0, -1.0], [part.shape[1] for part in parts])
        return Q._like(Z, np.diag(signs), Z)._scaled(exponent - self.equation._terms.exponent)

    def _dual(self, equation: TwoTerm) -> Solver:
        return _Factors(equation, self.solver.adjoint())
