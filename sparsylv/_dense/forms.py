"""Triangular forms of a dense pencil."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import get_lapack_funcs

from .._kernels import schur as kernels
from .._matrices import adjoint
from .._pencils.factors import row_scales


@dataclass(frozen=True)
class Form:
    """W A Z = T and W E Z = S, with T quasi-triangular and S triangular; None is the identity.

    The eigenvalues are alpha / beta. `amplification` is about how much less accurate the form is
    than one that unitary W and Z would give.
    """

    T: np.ndarray
    S: np.ndarray | None
    W: np.ndarray | None
    Z: np.ndarray | None
    alpha: np.ndarray
    beta: np.ndarray
    amplification: float = 1.0

    @property
    def exact(self) -> bool:
        """Whether the form is the data, rearranged, so that its eigenvalues carry no error."""
        return self.amplification == 0


def is_upper(M: np.ndarray | None) -> bool:
    """Whether M is upper triangular."""
    return M is None or not (M[1:, :1].any() or np.tril(M, -1).any())


def triangular_form(A: np.ndarray, E: np.ndarray | None, reduce: bool) -> Form:
    """The cheapest form: the data itself, a Schur form, or QZ.

    With `reduce`, a well-conditioned E is inverted, since QZ takes many times longer than Schur.
    """
    if is_upper(A) and is_upper(E):
        return _as_given(A, E, None)
    flipped = [None if M is None else M[::-1, ::-1] for M in (A, E)]
    if all(map(is_upper, flipped)):
        return _as_given(A[::-1, ::-1], flipped[1], np.eye(len(A), dtype=A.dtype)[::-1])
    if E is None:
        T, Z, values = schur(A)
        return Form(T, None, adjoint(Z), Z, values, np.ones_like(values))
    return (_reduced(A, E) if reduce else None) or _qz(A, E)


def _as_given(T: np.ndarray, S: np.ndarray | None, flip: np.ndarray | None) -> Form:
    alpha = T.diagonal().astype(complex)
    beta = np.ones_like(alpha) if S is None else S.diagonal().astype(complex)
    S = None if S is None else np.ascontiguousarray(S)
    return Form(np.ascontiguousarray(T), S, flip, flip, alpha, beta, 0.0)


def schur(A: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(T, Z, eigenvalues) with A = Z T Zᴴ; real for a real A."""
    n = len(A)
    T, Z, values = A.copy(), np.empty(A.shape, A.dtype), np.empty(n, complex)
    work = np.empty(2 * n, A.dtype), np.empty(70 * n + 8192, A.dtype), np.zeros(2, np.int32)
    if not kernels.schur(T, Z, *work):
        raise LinAlgError("the QR iteration for the Schur form did not converge")
    kernels.eigenvalues(T, values)
    return T, Z, values


def _reduced(A: np.ndarray, E: np.ndarray) -> Form | None:
    """The Schur form of E⁻¹A, unless E is too ill-conditioned for refinement to repair it."""
    getrf, gecon, getrs = get_lapack_funcs(("getrf", "gecon", "getrs"), (A, E))
    scales = row_scales(E).astype(E.real.dtype)[:, None]
    balanced = E * scales
    lu, pivots, failed = getrf(balanced)
    rcond = 0.0 if failed else gecon(lu, abs(balanced).sum(axis=0).max())[0]
    if not rcond > np.finfo(A.dtype).eps ** 0.55:
        return None
    T, Z, values = schur(getrs(lu, pivots, A * scales)[0])
    W = adjoint(getrs(lu, pivots, Z, trans=2)[0] * scales)
    return Form(T, None, W, Z, values, np.ones_like(values), max(2.0, 1 / rcond))


def _qz(A: np.ndarray, E: np.ndarray) -> Form:
    gges: Any = get_lapack_funcs("gges", (A, E))
    balance = abs(A).max() / (abs(E).max() or 1.0) or 1.0
    scales = row_scales(abs(A) + balance * abs(E)).astype(A.real.dtype)[:, None]
    T, S, _, *alpha, beta, Q, Z, _, failed = gges(
        lambda *_: False, A * scales, E * scales, lwork=70 * len(A) + 16
    )
    if failed:
        raise LinAlgError("the QZ iteration did not converge")
    values = alpha[0] + 1j * alpha[1] if len(alpha) == 2 else alpha[0]
    T, S = np.ascontiguousarray(T), np.ascontiguousarray(S)
    return Form(T, S, adjoint(Q * scales), Z, values.astype(complex), beta.astype(complex))
