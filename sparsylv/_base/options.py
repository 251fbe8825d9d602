"""What the caller asks of a solve."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

Report: TypeAlias = Callable[..., None]


@dataclass(frozen=True)
class Options:
    """What the caller of `solve` or `prepare` asked for.

    Attributes
    ----------
    tol : float
        The residual to reach.
    maxiter : int or None
    linear_solver : str or object
    reuse : bool
        Whether more right-hand sides may follow, as after `prepare`.
    """

    tol: float
    maxiter: int | None
    linear_solver: Any
    reuse: bool
    # For a Gramian whose factor matters: the residual to iterate to, with no lossy compression.
    _depth: float = field(default=0.0, repr=False)


def default_tolerance(dtype: Any) -> float:
    return 1e-10 if np.finfo(dtype).bits == 64 else 1e-4
