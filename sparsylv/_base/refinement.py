"""Iterative refinement."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

_Iterate = TypeVar("_Iterate")


def refined(
    X: _Iterate,
    measure: Callable[[_Iterate], tuple[Any, float, float]],
    improve: Callable[[_Iterate, Any], _Iterate],
    steps: int,
) -> tuple[_Iterate, Any, float]:
    """The best X, its defect and its error, improving it for as long as a step halves the error.

    `measure` gives the defect that `improve` takes, its size, and the size that is enough.
    """
    defect, error, enough = measure(X)
    for _ in range(steps):
        if not enough < error < np.inf:
            break
        try:
            better = improve(X, defect)
            rest, after, enough = measure(better)
        except np.linalg.LinAlgError:
            break
        before = error
        if after < before:
            X, defect, error = better, rest, after
        if not after < before / 2:
            break
    return X, defect, error
