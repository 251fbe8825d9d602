"""SciPy's CG and GMRES on a whole block at once, which they see as one long vector.

All columns then share each pass over the matrix, and the residual is the Frobenius norm.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg, gmres

from ..._base.matrices import frobenius

Map: TypeAlias = Callable[[np.ndarray], np.ndarray]


def _on_vectors(function: Map, like: np.ndarray) -> LinearOperator:
    def apply(vector: np.ndarray) -> np.ndarray:
        image = np.asarray(function(vector.reshape(like.shape)), like.dtype).ravel()
        return image.copy() if np.may_share_memory(image, vector) else image

    return LinearOperator((like.size, like.size), apply, dtype=like.dtype)


def block_cg(
    apply: Map, precondition: Map | None, rhs: np.ndarray, tol: float, maxiter: int
) -> tuple[np.ndarray, int, bool]:
    """(x, steps, converged) for a Hermitian definite operator, of either sign."""
    steps: list[None] = []
    with np.errstate(all="ignore"):
        limits = {"rtol": tol, "maxiter": maxiter, "callback": lambda _: steps.append(None)}
        M = precondition and _on_vectors(precondition, rhs)
        x, failed = cg(_on_vectors(apply, rhs), rhs.ravel(), M=M, **limits)
    return x.reshape(rhs.shape), len(steps), not failed and bool(np.isfinite(x).all())


def block_gmres(
    apply: Map,
    precondition: Map | None,
    rhs: np.ndarray,
    tol: float,
    restart: int,
    maxiter: int,
    report: Callable[[float], None] | None = None,
) -> tuple[np.ndarray, int, bool]:
    """(x, steps, converged). It also counts as converged when only rounding is in the way.

    The preconditioner goes on the right, so the residual that is minimised is the true one.
    Each cycle starts from a recomputed residual, and one that gains nothing ends the iteration.
    """
    last: list[np.ndarray] = []

    def right(block: np.ndarray) -> np.ndarray:
        """SciPy ends a cycle with the product that is wanted next, so the last one is kept."""
        if precondition is not None and not (last and np.array_equal(block, last[0])):
            last[:] = block.copy(), precondition(block)
        return block if precondition is None else last[1]

    operator = _on_vectors(lambda block: apply(right(block)), rhs)
    x, defect, size = np.zeros_like(rhs), rhs, frobenius(rhs)
    error = size
    estimates: list[float] = []

    def record(reduction: float) -> None:
        estimates.append(reduction * error / size)
        if report is not None:
            report(estimates[-1])

    while error > tol * size and len(estimates) < maxiter:
        with np.errstate(all="ignore"):
            y, _ = gmres(
                operator,
                defect.ravel() / error,
                rtol=max(0.9 * tol * size / error, 1e-14),
                restart=min(restart, maxiter - len(estimates)),
                maxiter=1,
                callback=record,
                callback_type="pr_norm",
            )
            better = x + error * np.asarray(right(y.reshape(rhs.shape)), rhs.dtype)
            defect = rhs - apply(better)
        before, after = error, frobenius(defect)
        if after < before:
            x, error = better, after
        promised = bool(estimates) and estimates[-1] * size < 0.1 * after
        if not after < (0.5 if promised else 0.99) * before:
            return x, len(estimates), error <= tol * size or (promised and error < 1e-4 * size)
    return x, len(estimates), error <= tol * size
