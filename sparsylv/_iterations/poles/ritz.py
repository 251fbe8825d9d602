"""Where in the spectrum a residual lies, judged from a small subspace."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base.matrices import adjoint, frobenius
from ..._pencils.pencil import Pencil


@dataclass(frozen=True)
class Ritz:
    """Approximate eigenvalues, each with its uncertainty and its share of the residual."""

    values: np.ndarray
    errors: np.ndarray
    weights: np.ndarray


def ritz(pencil: Pencil, basis: np.ndarray, residual: np.ndarray, feedback: Any = None) -> Ritz:
    """Rayleigh–Ritz for A E⁻¹ on the span of E·basis, which needs no solve and no definite E.

    With the `feedback` (K, basisᴴ B, J) of RADI, A is the closed loop. Unless J is None, that is
    the one which the projected Riccati equation predicts for the end (Benner et al., 2018).
    """
    k, p = basis.shape[1], residual.shape[1]
    extra = [(None, feedback[0])] if feedback else []
    gram = pencil.space.gram((pencil.E, basis), (pencil.A, basis), (None, residual), *extra)
    e, a, w = slice(0, k), slice(k, 2 * k), slice(2 * k, 2 * k + p)
    if feedback:
        gram[:, a] -= gram[:, w.stop :] @ adjoint(feedback[1])
        gram[a] -= feedback[1] @ gram[w.stop :]
    lengths = np.sqrt(gram[e, e].diagonal().real)
    lengths[lengths == 0] = 1.0
    sizes, vectors = np.linalg.eigh(gram[e, e] / lengths / lengths[:, None])
    kept = sizes > 1e-11 * sizes[-1]
    orthonormal = vectors[:, kept] / np.sqrt(sizes[kept]) / lengths[:, None]
    M, source = adjoint(orthonormal) @ gram[e, a] @ orthonormal, adjoint(orthonormal) @ gram[e, w]
    if feedback and feedback[2] is not None:
        values, vectors = _predicted(M, source, adjoint(orthonormal) @ feedback[1], feedback[2])
    else:
        values, vectors = np.linalg.eig(M)
    mixed = orthonormal @ vectors
    images = np.einsum("ij,ij->j", mixed.conj(), gram[a, a] @ mixed).real
    errors = np.sqrt(np.maximum(images - np.square(abs(M @ vectors)).sum(axis=0), 0))
    weights = np.square(abs(np.linalg.lstsq(vectors, source, rcond=1e-8)[0])).sum(axis=1)
    return Ritz(values.astype(complex), errors, weights / max(weights.sum(), 1e-300))


def _predicted(M: np.ndarray, w: np.ndarray, b: np.ndarray, J: np.ndarray) -> Any:
    """The eigenpairs of M − Y b J bᴴ, where M Y + Y Mᴴ − Y b J bᴴ Y + w wᴴ = 0.

    Their real parts are moved a little, since a mode that is merely mirrored would make the shifted
    open loop singular.
    """
    balance = (frobenius(b) / frobenius(w)) ** 0.5 if b.any() and w.any() else 1.0
    w, b = w * balance, b / balance
    values, vectors = np.linalg.eig(
        np.block([[M, w @ adjoint(w)], [b * J @ adjoint(b), -adjoint(M)]])
    )
    stable = np.argsort(values.real, kind="stable")[: len(M)]
    vectors = vectors[: len(M), stable]
    lengths = np.maximum(np.linalg.norm(vectors, axis=0), 1e-100)
    return values[stable] + 0.01 * values[stable].real, vectors / lengths
