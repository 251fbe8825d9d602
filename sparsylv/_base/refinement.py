"""Iterative refinement."""

from collections.abc import Callable
from typing import Any

import numpy as np


def refined(
    X: np.ndarray,
    measure: Callable[[np.ndarray], tuple[Any, float, float]],
    improve: Callable[[np.ndarray, Any], np.ndarray],
    steps: int,
) -> tuple[np.ndarray, float]:
    """The best X and its error, improving it for as long as a step halves the error.

    `measure` gives the defect that `improve` takes, its size, and the size that is enough.
    """
    defect, error, enough = measure(X)
    for _ in range(steps):
        if not enough < error < np.inf:
            break
        try:
            better = improve(X, defect)
        except np.linalg.LinAlgError:
            break
        before, (defect, after, enough) = error, measure(better)
        if after < before:
            X, error = better, after
        if not after < before / 2:
            break
    return X, error
