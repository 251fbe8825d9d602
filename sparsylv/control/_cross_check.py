"""Whether two Gramians resolve a system's response, and other units for them if they do not.

A small residual says little here when B, C or the states are badly scaled: a Gramian can meet its
tolerance and leave out all that the other one sees. So each is judged in the other's metric.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from .._base.balancing import powers_of_two
from .._base.errors import warn
from .._base.machine import serial_blas
from .._base.matrices import adjoint, double, frobenius, normalised
from .._base.options import default_tolerance
from .._equations import TwoTerm
from .._equations.normal_form import TwoTerms
from .._equations.units import Scales, Units, can_change_units
from .._lowrank import LowRank
from .._lowrank.tall import multiply
from .._pencils.linear_solvers import LinearSolvers
from ._gramians import dual_options, gramian

_ALLOWED = 1e4  # times the tolerance
_ROUNDS = 2


class Gramians(NamedTuple):
    """P and Q, and the larger of their residuals, each measured by the other Gramian."""

    P: LowRank
    Q: LowRank
    error: float


def resolved(
    primal: TwoTerm, dual: TwoTerm, P: LowRank, Q: LowRank, options: dict[str, Any]
) -> Gramians:
    """The Gramians, solved again with weighted rows if they need that."""
    best = latest = _judged(primal, dual, P, Q)
    portable = LinearSolvers(options.get("linear_solver", "auto")).portable
    for _ in range(_ROUNDS if portable and can_change_units(primal) else 0):
        if best.error <= _allowed(best, options):
            break
        try:
            P = _weighted(primal, latest.Q, options)
            Q = _weighted(dual, P, dual_options(primal, options))
        except (LinAlgError, MemoryError):  # the error stays as it is, and is reported
            break
        latest = _judged(primal, dual, P, Q)
        best = min(best, latest, key=lambda found: found.error)
    return best


def warn_if_unresolved(found: Gramians, options: dict[str, Any]) -> None:
    """For results that describe the response, and not the Gramians themselves."""
    if not found.error <= _allowed(found, options):
        warn(
            f"the Gramians resolve the response from B to C to {found.error:.0e} only. It is "
            "zero, or tiny beside them as with badly scaled states or penalty terms in B; in "
            "that case lower tol, or rescale the model"
        )


def _allowed(found: Gramians, options: dict[str, Any]) -> float:
    default = default_tolerance(found.P.dtype)
    return min(max(_ALLOWED * (options.get("tol") or default), 10 * default), 0.1)


def _judged(primal: TwoTerm, dual: TwoTerm, P: LowRank, Q: LowRank) -> Gramians:
    """With P = S Sᴴ and Q = R Rᴴ, the residuals of the two equations projected on R and on S."""
    with serial_blas():
        S, R = P.factor(), Q.factor()
        inner = primal._spaces[0].inner
        a, e = (inner(R, multiply(M, S)) for M in (primal.A, primal.E))
        b, c = inner(R, primal._rhs.U), inner(S, dual._rhs.U)
        errors = _gap(primal._terms, a, e, b), _gap(primal._terms, adjoint(a), adjoint(e), c)
    return Gramians(P, Q, max(errors))


def _gap(like: TwoTerms, a: np.ndarray, e: np.ndarray, b: np.ndarray) -> float:
    """The relative residual of X = I in the Lyapunov equation of (a, e, b)."""
    size = frobenius(b)
    if not size:  # no input reaches an output, unless the Gramians overlap after all
        return float(e.any())
    a, e, b = a / size, e / size, b / size
    image = a @ adjoint(a) - e @ adjoint(e) if like.discrete else a @ adjoint(e) + e @ adjoint(a)
    return frobenius(image + b @ adjoint(b))


def _weighted(equation: TwoTerm, other: LowRank, options: dict[str, Any]) -> LowRank:
    """The Gramian, with each row of the residual also weighted by the other Gramian's diagonal."""
    factors = other.factor(), equation._rhs.U
    seen, source = (np.linalg.norm(double(normalised(M)[0]), axis=1) for M in factors)
    even = frobenius(seen * source) / frobenius(source)
    weights = powers_of_two(seen + max(even, 1e-30 * seen.max(), 1e-300))
    scales = Scales(weights, weights)  # on both sides, which keeps a pencil Hermitian
    units = Units(equation, scales, scales)
    restored: LowRank = units.restored(gramian(units.equation, options, quiet=True))
    return restored
