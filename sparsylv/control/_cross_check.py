"""Whether two Gramians resolve a system's response, and other units for them if they do not.

A small residual says little here when B, C or the states are badly scaled: a Gramian can meet its
tolerance and leave out all that the other one sees. So each is judged in the other's metric.
"""

from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from .._base.balancing import powers_of_two
from .._base.blas import serial_blas
from .._base.errors import warn
from .._base.matrices import adjoint, double, frobenius, normalised
from .._equations import TwoTerm
from .._equations.normal_form import TwoTerms
from .._equations.units import Scales, Units, can_change_units
from .._lowrank import LowRank
from .._lowrank.extended import accurate_product
from .._lowrank.tall import multiply
from ._gramians import Solves

_ALLOWED = 1e4  # times the tolerance
_ROUNDS = 2
_MEASURED = 1e-8  # a larger error may be that of a stiff product in the test itself


class Gramians(NamedTuple):
    """P and Q, and the larger of their residuals, each measured by the other Gramian."""

    P: LowRank
    Q: LowRank
    error: float


def resolved(primal: TwoTerm, dual: TwoTerm, found: Gramians, solves: Solves) -> Gramians:
    """The Gramians, solved again with weighted rows if they need that."""
    best = latest = found
    doubts = list(solves.doubts)  # those of other units would mean nothing to the user
    for _ in range(_ROUNDS if solves.linear_solvers.portable and can_change_units(primal) else 0):
        if best.error <= allowed(solves):
            break
        try:
            P = _weighted(primal, latest.Q, solves, False)
            Q = _weighted(dual, P, solves, True)
        except (LinAlgError, MemoryError):  # the error stays as it is, and is reported
            break
        latest = judged(primal, dual, P, Q)
        best = min(best, latest, key=lambda found: found.error)
    solves.doubts = doubts
    return best


def warn_if_unresolved(found: Gramians, solves: Solves) -> None:
    """For results that describe the response, and not the Gramians themselves."""
    if not found.error <= allowed(solves):
        warn(
            f"the Gramians resolve the response from B to C to {found.error:.0e} only. It is "
            "zero, or tiny beside them as for the difference of two close models, badly scaled "
            "states, or penalty terms in B; rescale such states, and eliminate such unknowns"
        )


def allowed(solves: Solves) -> float:
    return min(max(_ALLOWED * solves.tol, 10 * solves.default_tol), 0.1)


def judged(primal: TwoTerm, dual: TwoTerm, P: LowRank, Q: LowRank) -> Gramians:
    """With P = S Sᴴ and Q = R Rᴴ, the residuals of the two equations projected on R and on S."""
    with serial_blas():
        S, R = P.factor(), Q.factor()
        inner, terms = primal._spaces[0].inner, primal._terms
        b, c = inner(R, primal._rhs.U), inner(S, dual._rhs.U)
        for product in (multiply, accurate_product)[: 1 + primal._has_entries]:
            a, e = (inner(R, product(M, S)) for M in (primal.A, primal.E))
            error = max(_gap(terms, a, e, b), _gap(terms, adjoint(a), adjoint(e), c))
            if error < _MEASURED:
                break
    return Gramians(P, Q, error)


def _gap(like: TwoTerms, a: np.ndarray, e: np.ndarray, b: np.ndarray) -> float:
    """The relative residual of X = I in the Lyapunov equation of (a, e, b)."""
    size = frobenius(b)
    if not size:  # no input reaches an output, unless the Gramians overlap after all
        return float(e.any())
    a, e, b = a / size, e / size, b / size
    image = a @ adjoint(a) - e @ adjoint(e) if like.discrete else a @ adjoint(e) + e @ adjoint(a)
    return frobenius(image + b @ adjoint(b))


def _weighted(equation: TwoTerm, other: LowRank, solves: Solves, dual: bool) -> LowRank:
    """The Gramian, with each row of the residual also weighted by the other Gramian's diagonal."""
    factors = other.factor(), equation._rhs.U
    seen, source = (np.linalg.norm(double(normalised(M)[0]), axis=1) for M in factors)
    even = frobenius(seen * source) / frobenius(source)
    weights = powers_of_two(seen + max(even, 1e-30 * seen.max(), 1e-300))
    scales = Scales(weights, weights)  # on both sides, which keeps a pencil Hermitian
    units = Units(equation, scales, scales)
    restored: LowRank = units.restored(solves.one(units.equation, dual, silent=True))
    return restored
