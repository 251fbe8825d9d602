"""The best directions of U D Vᴴ, found from small matrices alone."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from .._base.matrices import EPS, adjoint, hermitian_part, is_diagonal
from .._base.threads import interruptible

LONG_CORE = 400  # rows of a core, from which Ctrl-C should not wait for work on it
_LONG_CHOLESKY = 1500  # and so for a Cholesky factorization, which is far cheaper
# What is added to the unit diagonal of a Gram matrix, in turn, until it has a Cholesky factor. The
# margins rise from rounding level to a quarter; finer steps would overstate less, and try more.
_MARGINS = 4 * EPS * 8.0 ** np.arange(17)
_MARGIN_BY_ROW = EPS / 16  # a smaller one is not tried, since it hardly ever suffices


@dataclass(frozen=True)
class Directions:
    """U D Vᴴ = Σₖ signs[k] · (U left[:, k]) (V right[:, k])ᴴ, the largest terms first."""

    left: np.ndarray
    right: np.ndarray
    signs: np.ndarray
    sizes: np.ndarray

    def tail(self) -> np.ndarray:
        """The Frobenius norm of what is dropped by keeping 0, 1, … terms."""
        return np.hypot.accumulate(np.append(self.sizes, 0.0)[::-1])[::-1]

    def rank_within(self, error: float) -> int:
        """The fewest terms that leave an error of at most `error`."""
        return int(np.count_nonzero(self.tail() > error))


def directions(left: np.ndarray, D: np.ndarray, right: np.ndarray | None) -> Directions:
    """Order the terms of U D Vᴴ by size, where ‖U x‖ is measured as ‖left x‖, and V likewise.

    `right` is None in the Hermitian case, whose terms then stay Hermitian.
    """
    if right is None:
        carried = core_times(D, adjoint(left))
        values, vectors = np.linalg.eigh(hermitian_part(left @ carried))
        order = np.argsort(-abs(values), kind="stable")[: np.count_nonzero(values)]
        sizes = abs(values[order])
        in_both = carried @ (vectors[:, order] / np.sqrt(sizes))
        return Directions(in_both, in_both, np.sign(values[order]), sizes)
    W, sizes, Yh = svd(left @ D @ adjoint(right))
    count = np.count_nonzero(sizes)
    root = np.sqrt(sizes[:count])
    in_U = D @ adjoint(Yh[:count] @ right)
    in_V = adjoint(left @ D) @ W[:, :count]
    return Directions(in_U / root, in_V / root, np.ones(count), sizes[:count])


def rotated_directions(root: np.ndarray, weights: np.ndarray) -> Directions:
    """`directions` for U diag(weights) Uᴴ with positive weights, by a rotation of its factor.

    The terms then add up to the whole however inaccurate the smallest of them are.
    """
    lengths = np.sqrt(weights)
    factor = root * lengths
    values, vectors = np.linalg.eigh(adjoint(factor) @ factor)
    rotation = lengths[:, None] * vectors[:, ::-1]
    return Directions(rotation, rotation, np.ones(len(values)), np.maximum(values[::-1], 0.0))


def core_times(D: np.ndarray, M: np.ndarray) -> np.ndarray:
    """D @ M, without a matrix product if D is diagonal, as a core usually is."""
    square = D.shape[0] == D.shape[1]
    return D.diagonal()[:, None] * M if square and is_diagonal(D) else D @ M


def svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The thin SVD, by QR iteration where divide and conquer fails."""
    try:
        long = min(matrix.shape) > LONG_CORE
        U, values, Vh = interruptible(lambda: np.linalg.svd(matrix, full_matrices=False), long)
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return U, values, Vh


def gram_root(gram: np.ndarray) -> np.ndarray:
    """R with Rᴴ R just above the Gram matrix, so that rounding never hides a direction."""
    if not np.isfinite(gram).all():
        raise np.linalg.LinAlgError("the iterate is no longer finite")
    lengths = np.sqrt(abs(gram.diagonal()))
    safe = np.where(lengths > 0, lengths, 1.0)
    unit = gram / safe
    unit /= safe[:, None]
    diagonal = unit.diagonal().copy()
    for margin in _MARGINS[_MARGIN_BY_ROW * len(unit) <= _MARGINS]:
        np.fill_diagonal(unit, diagonal + margin)
        try:
            lower = interruptible(lambda: np.linalg.cholesky(unit), len(unit) > _LONG_CHOLESKY)
            return adjoint(lower) * lengths
        except np.linalg.LinAlgError:
            continue
    return np.diag(lengths * np.sqrt(len(gram)))
