"""Substitution with a sparse triangular matrix that has no supernodes."""

from .jit import Array, at, kernel


@kernel
def substitute(
    M: tuple[Array, Array, Array], diagonal: Array, step: int, transposed: bool, X: Array
) -> None:
    """X ← M⁻¹ X or M⁻ᵀ X for a CSC matrix, from the first row if `step` is 1, or the last if −1."""
    (indptr, indices, data), (n, k) = M, X.shape
    for j in range(0 if step > 0 else n - 1, n if step > 0 else -1, step):
        own, reciprocal = at(X, j * k), 1 / diagonal[j]
        for column in range(0 if transposed else k):
            own[column] *= reciprocal
        for entry in range(indptr[j], indptr[j + 1]):
            other, value = at(X, indices[entry] * k), data[entry]
            source, target = (other, own) if transposed else (own, other)
            for column in range(k if indices[entry] != j else 0):
                target[column] -= value * source[column]
        for column in range(k if transposed else 0):
            own[column] *= reciprocal
