"""Gramians and what follows from them, for the stable system

    E ẋ = A x + B u,  y = C x + D u,    or, with ``discrete=True``,    E x⁺ = A x + B u.

A and E are n × n, and may be large and sparse; B is n × inputs and C outputs × n. Further keyword
arguments, such as `tol`, go to `sparsylv.solve`. An `AccuracyWarning` says when the Gramians do
not resolve the response from B to C.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.inputs import as_array, as_count, as_tolerance
from .._base.matrices import frobenius
from .._lowrank import LowRank
from ._cross_check import warn_if_unresolved
from ._system import System
from ._truncation import Balancing, truncated

__all__ = ["ReducedModel", "balanced_truncation", "gramians", "h2_norm", "hankel_singular_values"]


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
    system = System(A, B, C, E, discrete, options)
    P, Q, _ = system.gramians(system.dual(system.C), np.inf)
    system.solves.warn()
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
    system = System(A, B, C, E, discrete, options)
    system.start_at(1.4)
    found = system.gramians(system.dual(system.C), 100 * system.solves.tol)
    warn_if_unresolved(found, system.solves)
    return Balancing(system, found).values


def h2_norm(
    A: Any, B: Any, C: Any, *, D: Any = None, E: Any = None, discrete: bool = False, **options: Any
) -> float:
    """‖G‖₂ = √tr(C P Cᴴ + D Dᴴ); infinite for a continuous system with D ≠ 0."""
    system = System(A, B, C, E, discrete, options)
    shape = len(system.C), system.B.shape[1]
    D = np.zeros(shape) if D is None else np.atleast_2d(as_array(D, "D"))
    if D.any() and D.shape != shape:
        raise ValueError(f"D has shape {D.shape}, but B and C call for {shape}")
    size = frobenius(system.C @ system.controllability().factor())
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
        On the H∞ norm of the error: twice the sum of those that were dropped, plus an estimate of
        what the Gramians' own errors add. It has been checked at a few frequencies.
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
        If `max_error` is below what rounding, or a `tol` above the default, allows.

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
    model, V, W, values, bound = truncated(System(A, B, C, E, discrete, options), order, max_error)
    return ReducedModel(*model, V, W, values, bound)
