"""Gramians and what follows from them, for the stable system

    E ẋ = A x + B u,  y = C x + D u,    or, with ``discrete=True``,    E x⁺ = A x + B u.

A and E are n × n, and may be large and sparse; B is n × inputs and C outputs × n. Further keyword
arguments, such as `tol`, go to `sparsylv.solve`. An `AccuracyWarning` says when the Gramians do
not resolve the response from B to C.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from .._base.errors import warn
from .._base.inputs import as_array, as_count, as_tolerance
from .._base.matrices import adjoint, frobenius, noise
from .._equations import DiscreteLyapunov, Lyapunov, TwoTerm
from .._equations.units import can_change_units
from .._lowrank import LowRank
from .._lowrank.tall import multiply
from .._lowrank.truncation import svd
from .._pencils.linear_solvers import LinearSolvers
from ._cross_check import Gramians, resolved, warn_if_unresolved
from ._gramians import both_gramians, dual_options, gramian

__all__ = ["ReducedModel", "balanced_truncation", "gramians", "h2_norm", "hankel_singular_values"]

_PROBES = 2
_MARGIN = 10  # between the residuals of the Gramians and the error that they leave in a model


class _Balancing(NamedTuple):
    """P = S Sᴴ, Q = R Rᴴ and Rᴴ E S = U diag(values) Vh, with the Gramians' error."""

    S: np.ndarray
    R: np.ndarray
    U: np.ndarray
    values: np.ndarray
    Vh: np.ndarray
    error: float


class _System:
    """Checked matrices, and the two Lyapunov equations."""

    def __init__(self, A: Any, B: Any, C: Any, E: Any, discrete: bool) -> None:
        if isinstance(B, LowRank) or isinstance(C, LowRank):
            raise TypeError("B and C must be the system's own matrices, not a LowRank of them")
        B, self.C = as_array(B, "B"), np.atleast_2d(as_array(C, "C"))
        self.B = B.reshape(-1, 1) if B.ndim < 2 else B
        n = (getattr(A, "shape", None) or np.shape(A) or (1,))[0]
        for name, M, axis in (("B", self.B, 0), ("C", self.C, 1)):
            if M.ndim != 2 or M.shape[axis] != n:
                lines = "columns" if axis else "rows"
                raise ValueError(f"{name} has shape {M.shape}, but needs {n} {lines}, as A has")
        self.primal: TwoTerm = (DiscreteLyapunov if discrete else Lyapunov)(A, LowRank(self.B), E=E)
        self.A, self.E = self.primal.A, self.primal.E

    def dual(self, C: np.ndarray) -> TwoTerm:
        return self.primal._adjoint()._with_rhs(LowRank(adjoint(C)))

    def gramians(self, options: dict[str, Any]) -> Gramians:
        dual = self.dual(self.C)
        P, Q = both_gramians(self.primal, dual, options)
        return resolved(self.primal, dual, P, Q, options)

    def controllability(self, options: dict[str, Any]) -> LowRank:
        """P, checked by the Q of a few combinations of the outputs, if that can be had."""
        P, C = gramian(self.primal, options), self.C
        one_sided = LinearSolvers(options.get("linear_solver", "auto")).one_sided
        if one_sided or not can_change_units(self.primal):
            return P
        dual = self.dual(C if len(C) <= _PROBES else noise(_PROBES, len(C)) @ C)
        try:
            Q = gramian(dual, dual_options(self.primal, options), quiet=True)
        except (LinAlgError, MemoryError) as error:  # as for an unstable mode that B misses
            warn(f"no second Gramian confirms the result: {error}")
            return P
        found = resolved(self.primal, dual, P, Q, options)
        warn_if_unresolved(found, options)
        return found.P

    def balancing(self, options: dict[str, Any]) -> _Balancing:
        found = self.gramians(options)
        warn_if_unresolved(found, options)
        S, R = found.P.factor(), found.Q.factor()
        return _Balancing(S, R, *svd(adjoint(R) @ multiply(self.E, S)), found.error)


def gramians(
    A: Any, B: Any, C: Any, *, E: Any = None, discrete: bool = False, **options: Any
) -> tuple[LowRank, LowRank]:
    """A P Eᴴ + E P Aᴴ + B Bᴴ = 0 and Aᴴ Q E + Eᴴ Q A + Cᴴ C = 0, or their discrete forms.

    One set of factorizations serves both.

    Returns
    -------
    P, Q : LowRank
        The controllability and the observability Gramian.

    Raises
    ------
    ConvergenceError
        If the system is unstable.
    """
    P, Q, _ = _System(A, B, C, E, discrete).gramians(options)
    return P, Q


def hankel_singular_values(
    A: Any, B: Any, C: Any, *, E: Any = None, discrete: bool = False, **options: Any
) -> np.ndarray:
    """σᵢ = √λᵢ(P Eᴴ Q E), descending; as many as the Gramians' ranks give.

    Examples
    --------
    >>> hankel_singular_values([[-2.0]], [[4.0]], [[3.0]]).round(12)
    array([3.])
    """
    return _System(A, B, C, E, discrete).balancing(options).values


def h2_norm(
    A: Any, B: Any, C: Any, *, D: Any = None, E: Any = None, discrete: bool = False, **options: Any
) -> float:
    """‖G‖₂ = √tr(C P Cᴴ + D Dᴴ); infinite for a continuous system with D ≠ 0."""
    system = _System(A, B, C, E, discrete)
    shape = len(system.C), system.B.shape[1]
    D = np.zeros(shape) if D is None else np.atleast_2d(as_array(D, "D"))
    if D.any() and D.shape != shape:
        raise ValueError(f"D has shape {D.shape}, but B and C call for {shape}")
    size = frobenius(system.C @ system.controllability(options).factor())
    return float(np.hypot(size, frobenius(D))) if discrete or not D.any() else np.inf


@dataclass(frozen=True, eq=False, repr=False)
class ReducedModel:
    """ż = A z + B u, y = C z + D u, with x ≈ V z. Its E is the identity, and D is unchanged.

    Attributes
    ----------
    A, B, C : ndarray
    V, W : ndarray
        The bases, with Wᴴ E V = I; the matrices above are Wᴴ A V, Wᴴ B and C V.
    hankel_singular_values : ndarray
        Those of the full system.
    error_bound : float
        Twice the sum of those that were dropped, which bounds the H∞ norm of the error; or, if
        that is larger, an estimate of the error that the Gramians' own accuracy leaves.
    """

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    V: np.ndarray
    W: np.ndarray
    hankel_singular_values: np.ndarray
    error_bound: float

    def __repr__(self) -> str:
        order = f"order {len(self.A)} of {len(self.V):,}"
        return f"ReducedModel({order}, error bound {self.error_bound:.2e})"


def balanced_truncation(
    A: Any,
    B: Any,
    C: Any,
    *,
    E: Any = None,
    order: int | None = None,
    max_error: float | None = None,
    discrete: bool = False,
    **options: Any,
) -> ReducedModel:
    """‖G − Gᵣ‖∞ ≤ 2 (σᵣ₊₁ + σᵣ₊₂ + …): a reduced model by the square-root method.

    Parameters
    ----------
    order : int, optional
        The number of states to keep.
    max_error : float, optional
        Or else, the error bound to stay within, with as few states as can be.

    Raises
    ------
    ValueError
        If `order` is more than the Hankel singular values that stand above rounding.

    Warns
    -----
    AccuracyWarning
        If `max_error` is below what the Gramians resolve at this `tol`.

    Examples
    --------
    >>> import sparsylv as sv
    >>> A, E, B = sv.gallery.heat2d(30)
    >>> balanced_truncation(A, B, B.T, E=E, order=8).A.shape
    (8, 8)
    """
    if (order is None) == (max_error is None):
        raise ValueError("give either order or max_error" + ", not both" * (order is not None))
    if "D" in options:
        raise TypeError("balanced_truncation takes no D: the reduced model has that of the system")
    order = None if order is None else as_count(order, "order", least=0)
    max_error = None if max_error is None else as_tolerance(max_error, "max_error")
    system = _System(A, B, C, E, discrete)
    S, R, U, values, Vh, error = system.balancing(options)
    bounds = 2 * np.append(np.cumsum(values[::-1])[::-1], 0.0)
    usable = int(np.count_nonzero(values > 20 * np.finfo(S.dtype).eps * values.max(initial=0.0)))
    wanted = int(np.count_nonzero(bounds > max_error)) if order is None else order
    if wanted > usable:
        raise ValueError(
            f"{'max_error' if order is None else 'order'} asks for {wanted} states, but only "
            f"{usable} Hankel singular values stand above rounding (bound {bounds[usable]:.1e})"
        )
    unresolved = _MARGIN * float(error * values.max(initial=0.0)) * (wanted < len(S))
    if max_error is not None and max_error < unresolved:
        warn(
            f"max_error = {max_error:.1e} may be missed, since the Gramians resolve the "
            f"response to about {unresolved:.1e} only; lower tol"
        )
    root = np.sqrt(values[:wanted])
    V, W = S @ (adjoint(Vh[:wanted]) / root), R @ (U[:, :wanted] / root)
    reduced = adjoint(W) @ multiply(system.A, V), adjoint(W) @ system.B, system.C @ V
    return ReducedModel(*reduced, V, W, values, max(float(bounds[wanted]), unresolved))
