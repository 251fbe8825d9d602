"""Where in the spectrum a residual lies, judged from a small subspace."""

from dataclasses import dataclass

import numpy as np

from ..._base.matrices import adjoint
from ..._pencils.pencil import Pencil


@dataclass(frozen=True)
class Ritz:
    """Approximate eigenvalues, each with its uncertainty and its share of the residual."""

    values: np.ndarray
    errors: np.ndarray
    weights: np.ndarray


def ritz(pencil: Pencil, basis: np.ndarray, residual: np.ndarray) -> Ritz:
    """Rayleigh–Ritz for A E⁻¹ on the span of E·basis, which needs no solve and no definite E."""
    k = basis.shape[1]
    gram = pencil.space.gram((pencil.E, basis), (pencil.A, basis), (None, residual))
    e, a, w = slice(0, k), slice(k, 2 * k), slice(2 * k, None)
    lengths = np.sqrt(gram[e, e].diagonal().real)
    lengths[lengths == 0] = 1.0
    sizes, vectors = np.linalg.eigh(gram[e, e] / lengths / lengths[:, None])
    kept = sizes > 1e-11 * sizes[-1]
    orthonormal = vectors[:, kept] / np.sqrt(sizes[kept]) / lengths[:, None]
    values, vectors = np.linalg.eig(adjoint(orthonormal) @ gram[e, a] @ orthonormal)
    mixed = orthonormal @ vectors
    images = np.einsum("ij,ij->j", mixed.conj(), gram[a, a] @ mixed).real
    errors = np.sqrt(np.maximum(images - abs(values) ** 2, 0))
    shares = np.linalg.lstsq(vectors, adjoint(orthonormal) @ gram[e, w], rcond=1e-8)[0]
    weights = np.square(abs(shares)).sum(axis=1)
    return Ritz(values.astype(complex), errors, weights / max(weights.sum(), 1e-300))
