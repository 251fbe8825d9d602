"""The modes that are not stable, among those of a subspace that is small enough to decompose."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._base.matrices import EPS, adjoint, frobenius

_ROUNDINGS = 40.0
_TRIALS = 8  # of eigenvalues that prove to be stable, before the rest are taken to be


class Selection(NamedTuple):
    """Bases of an invariant subspace and of its dual, with leftᴴ right = I; the other values."""

    right: np.ndarray
    left: np.ndarray
    others: np.ndarray


def excess(values: np.ndarray, discrete: bool) -> np.ndarray:
    """How far eigenvalues lie outside the stable region."""
    return abs(values) - 1 if discrete else values.real


def not_stable(M: np.ndarray, noise: np.ndarray, discrete: bool) -> Selection:
    """The modes of M that are unstable, or that errors of ε·noise in its entries could make so."""
    M, (scales, _) = scipy.linalg.matrix_balance(M, permute=False, separate=True)
    noise = _ROUNDINGS * EPS * (noise / scales[:, None] * scales + frobenius(M) / len(M))
    values, left, right = scipy.linalg.eig(M, left=True, check_finite=False)
    with np.errstate(all="ignore"):
        reach = (abs(left) * (noise @ abs(right))).sum(axis=0) / abs((left.conj() * right).sum(0))
    outside, trials = excess(values, discrete), _TRIALS
    chosen = outside >= 0
    for i in sorted(np.flatnonzero(~chosen & ~(outside < -reach)), key=lambda i: -outside[i]):
        # That reach is far too large for a defective eigenvalue, so half the way is tested.
        edge = np.exp(1j * np.angle(values[i])) if discrete else 1j * values[i].imag
        chosen[i] = trials > 0 and _within_reach(M, noise, (values[i] + edge) / 2)
        trials -= not chosen[i]

    def is_chosen(real: complex, imaginary: float = 0.0) -> bool:
        return bool(chosen[np.argmin(abs(values - real - 1j * imaginary))])

    if not chosen.any():
        return Selection(M[:, :0], M[:, :0], values)
    T, Z, k = scipy.linalg.schur(M, sort=is_chosen, check_finite=False)
    coupling = T[:k, k:]
    if coupling.size:
        trsyl = scipy.linalg.get_lapack_funcs("trsyl", (T,))
        coupling, scale, _ = trsyl(T[:k, :k], T[k:, k:], coupling, isgn=-1)
        coupling = coupling / scale
    dual = Z[:, :k] + Z[:, k:] @ adjoint(coupling)
    return Selection(scales[:, None] * Z[:, :k], dual / scales[:, None], values[~chosen])


def _within_reach(M: np.ndarray, noise: np.ndarray, point: complex) -> bool:
    """Whether |(M − point)⁻¹| noise has a spectral radius of 1 or more."""
    try:
        inverse = abs(np.linalg.inv(M - point * np.eye(len(M))))
    except np.linalg.LinAlgError:
        return True
    x = np.ones(len(M))
    for _ in range(6):
        x = inverse @ (noise @ (x / x.max()))
    return not x.max() < 1
