"""Bringing a method's X to the type and the symmetry that its equation calls for."""

from typing import Any

import numpy as np

from .._base.errors import ConvergenceError
from .._base.matrices import EPS, common_type, exactly_hermitian, hermitian_part
from .._lowrank.tall import Space, join


def _require_finite(dtype: np.dtype, ranks: Space, *arrays: np.ndarray) -> None:
    if ranks.largest(not all(np.isfinite(array).all() for array in arrays)):
        raise ConvergenceError(
            f"its result holds NaN or infinity: it broke down, or X overflows {dtype}"
        )


def conforming_array(X: Any, dtype: np.dtype, hermitian: bool, ranks: Space) -> Any:
    """X made Hermitian, real and of the precision of `dtype`, where it must be and is not."""
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        X = np.ascontiguousarray(X.real if dtype.kind == "f" else X, dtype)
        if hermitian and not exactly_hermitian(X):
            X = hermitian_part(X)
    _require_finite(dtype, ranks, X)
    return X


def conforming_factors(X: Any, dtype: np.dtype, hermitian: bool, ranks: Space) -> Any:
    """The same for a `LowRank`."""
    _require_finite(dtype, ranks, X.U, X.D, *([] if X.V is X.U else [X.V]))
    if hermitian and X.V is not X.U:
        both, empty = join([X.U, X.V]), np.zeros
        p, q = X.D.shape
        X = X._like(both, np.block([[empty((p, p)), X.D], [empty((q, p + q))]]), both)
        X = X._like(both, hermitian_part(X.D), both).compress(EPS)
    if dtype.kind == "f" and X.dtype.kind == "c":
        U = join([X.U.real, X.U.imag])
        V = U if X.V is X.U else join([X.V.real, X.V.imag])
        X = X._like(U, np.block([[X.D.real, X.D.imag], [-X.D.imag, X.D.real]]), V).compress(EPS)
    if hermitian:
        X = X._like(X.U, hermitian_part(X.D), X.U)
    with np.errstate(over="ignore", under="ignore"):
        if X.dtype != dtype:
            U = X.U.astype(dtype)
            V = U if X.V is X.U else X.V.astype(dtype)
            X = X._like(U, X.D.astype(common_type(X.D, U)), V)._in_precision(dtype)
            _require_finite(dtype, ranks, X.U, X.D, X.V)
    return X
