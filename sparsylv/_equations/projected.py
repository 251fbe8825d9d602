"""A Lyapunov equation with a singular E, restricted to the finite eigenvalues."""

import math
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.linalg import LinAlgError

from .._base.blas import serial_blas
from .._base.matrices import EPS, adjoint, dense, double, hermitian_part, is_hermitian
from .._lowrank import LowRank
from .._lowrank.either import dense_parts
from .._lowrank.tall import multiply
from .splitting import Splitting
from .structure import Structure
from .two_pencils import TwoTerm

_PROBES = 4


def splitting_of(equation: TwoTerm, linear_solver: Any) -> Splitting | None:
    """That of the equation's pencil, found once; None if E is regular."""
    facts = equation._facts
    known = facts.get("splitting")
    outdated = known and known.solver is not None and linear_solver not in ("auto", known.solver)
    if "splitting" not in facts or outdated:
        side, exponents = equation._structure.left, equation._terms.exponents(0)
        facts["splitting"] = Splitting.find(side, equation._spaces[0], linear_solver, exponents)
    found: Splitting | None = facts["splitting"]
    return found


class Projected(TwoTerm):
    """What methods see of it. Its right-hand side lies in the range of Pₗ, and X in that of Pᵣ."""

    _rhs_name = "Q"
    _sign = -1
    _keeps_hermitian = True

    def __init__(self, given: TwoTerm) -> None:
        vars(self).update(vars(given))
        self._plain: Any = type(given)
        self._kind = f"{given._kind}-projected"

    @property
    def _splitting(self) -> Splitting:
        if (found := splitting_of(self, "auto")) is None:
            raise LinAlgError("whether E is singular depends on the units of its rows and columns")
        return found

    def _with_source(self, rhs: Any) -> Self:
        other, splitting = self._with_rhs(rhs), self._splitting
        space = self._spaces[0]

        def left(block: np.ndarray) -> np.ndarray:
            block = double(block)
            splitting.require_consistent(block)
            if splitting.finite == 0:
                return np.zeros_like(block)
            image = splitting.left(block)
            sizes = [space.total(np.square(abs(M)).sum(axis=0)) for M in (block, image)]
            return splitting.left(image) if (sizes[1] < 1e-2 * sizes[0]).any() else image

        with serial_blas():
            if isinstance(Q := other._rhs, LowRank):
                U = left(Q.U)
                other._rhs = Q._like(U, double(Q.D), U if Q.V is Q.U else left(Q.V))
            else:
                Q = adjoint(left(adjoint(left(dense(Q)))))
                other._rhs = hermitian_part(Q) if other._hermitian else np.ascontiguousarray(Q)
        return other

    def _adjoint(self) -> Self:
        other = super()._adjoint()
        other._facts["splitting"] = self._splitting.adjoint
        return other

    @property
    def _seen_structure(self) -> Structure:
        with serial_blas():
            return replace(self._structure, _remark=self._splitting.description())

    @property
    def _is_empty(self) -> bool:
        return self._splitting.finite == 0

    def _finite_part(self) -> tuple[TwoTerm, np.ndarray, np.ndarray]:
        """The regular equation of Y, where X = T Y Tᴴ, with T and the W that gives its Q."""
        if "finite" not in self._facts:
            T, W = self._splitting.bases()
            hermitian = self._structure.left.hermitian
            W = T if hermitian else W
            A, E = (adjoint(W) @ multiply(M, T) for M in (self.A, self.E))
            A, E = (hermitian_part(M) if hermitian else M for M in (A, E))
            self._facts["finite"] = self._plain(A, LowRank(np.zeros(len(A))), E=E), T, W
        inner, T, W = self._facts["finite"]
        return inner._with_rhs(congruent(adjoint(W), self._rhs)), T, W

    def _residual(self, X: Any) -> float:
        return max(super()._residual(X), self._violation(X))

    def _violation(self, X: Any) -> float:
        """‖X − Pᵣ X Pᵣᴴ‖ / ‖X‖ on random probes; 0 if that is within its own rounding errors."""
        space, right = self._spaces[0], self._splitting.right
        probes = space.probe(_PROBES, seed=2)
        if isinstance(X, LowRank):
            X = X._normalised()[0]
            sides = [X] if X._hermitian else [X, X._like(X.V, adjoint(X.D), X.U)]
        else:
            sides = [X := dense_parts(X)[0], adjoint(X)]
        Y = np.hstack([M @ probes for M in sides])
        with serial_blas():
            gap, size = space.norm(Y - (kept := right(Y))), space.norm(Y)
            if gap <= 1e3 * EPS * size:
                return 0.0
            eps = float(np.finfo(self.dtype).eps)
            blurred = kept * (1 + eps * space.probe(Y.shape[1], seed=3))
            return gap / size if gap > 100 * space.norm(right(blurred) - kept) else 0.0

    def _repaired(self, X: Any) -> Any:
        if not self._violation(X):
            return None
        right = self._splitting.right
        if not isinstance(X, LowRank):
            return adjoint(right(adjoint(right(X))))
        U = right(X.U)
        return X._like(U, X.D, U if X.V is X.U else right(X.V))

    def _at_rounding_level(self, X: Any, residual: float) -> bool:
        return super()._at_rounding_level(X, residual) and self._violation(X) < math.sqrt(EPS)

    def _require_whole(self, job: str) -> None:
        raise TypeError(f"{job} is not available for a projected equation; leave out `projected`")

    def _formula(self) -> str:
        return f"the projected {self._plain.__name__} equation"


def congruent(M: np.ndarray, X: Any) -> Any:
    """M X Mᴴ, in the form of X."""
    if isinstance(X, LowRank):
        return LowRank(M @ X.U, None if X.V is X.U else M @ X.V, X.D)
    product = M @ dense(X) @ adjoint(M)
    return hermitian_part(product) if is_hermitian(X) else product
