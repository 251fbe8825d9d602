"""A system's checked matrices, and its Gramians to the accuracy that a result needs."""

from typing import Any

import numpy as np

from .._base.inputs import as_array
from .._base.matrices import adjoint, noise
from .._equations import DiscreteLyapunov, Lyapunov, TwoTerm
from .._equations.units import can_change_units
from .._lowrank import LowRank
from ._cross_check import Gramians, allowed, judged, resolved, warn_if_unresolved
from ._gramians import Solves

_PROBES = 2
_DEEPEST = 1e-30  # a factor is then at rounding level
UNCHECKED = 1.6  # the power of tol to iterate to, where nothing can tell whether that is needed


class System:
    """(A, B, C, E), and the options for its Lyapunov equations."""

    def __init__(
        self, A: Any, B: Any, C: Any, E: Any, discrete: bool, options: dict[str, Any]
    ) -> None:
        if isinstance(B, LowRank) or isinstance(C, LowRank):
            raise TypeError("B and C must be the system's own matrices, not a LowRank of them")
        B, self.C = as_array(B, "B"), np.atleast_2d(as_array(C, "C"))
        self.B = B.reshape(-1, 1) if B.ndim < 2 else B
        n = (getattr(A, "shape", None) or np.shape(A) or (1,))[0]
        for name, M, axis in (("B", self.B, 0), ("C", self.C, 1)):
            if M.ndim != 2 or M.shape[axis] != n:
                lines = "columns" if axis else "rows"
                raise ValueError(f"{name} has shape {M.shape}, but needs {n} {lines}, as A has")
        self.primal: TwoTerm = (DiscreteLyapunov if discrete else Lyapunov)(A, LowRank(self.B), E=E)
        self.A, self.E, self.discrete = self.primal.A, self.primal.E, discrete
        self.solves = Solves(self.primal, options)

    def dual(self, C: np.ndarray) -> TwoTerm:
        return self.primal._adjoint()._with_rhs(LowRank(adjoint(C)))

    def deepen(self, by: float) -> bool:
        """Have the next Gramians leave so much less of an error, if iterations can and may."""
        solves = self.solves
        possible = solves.iterated and solves.depth > _DEEPEST and not solves.options.get("maxiter")
        if possible:
            solves.depth = max(solves.depth * min(by / 100, 1e-4), _DEEPEST)
        return possible

    def take_care(self, error: float) -> bool:
        """Have the next Gramians refined, and tried in other units, if this error calls for it."""
        needed = self.solves.hasty and error > allowed(self.solves)
        self.solves.hasty &= not needed
        return needed

    @property
    def is_rough(self) -> bool:
        """Whether the user has asked for less than the default accuracy."""
        return self.solves.tol > self.solves.default_tol

    def start_at(self, power: float) -> None:
        """Set the first depth. Steps that the user has counted are not added to."""
        plain = self.is_rough or self.solves.options.get("maxiter")
        self.solves.depth = max(self.solves.tol ** (1 if plain else power), _DEEPEST)
        self.solves.hasty = power < UNCHECKED

    def gramians(self, dual: TwoTerm, goal: float, needed: bool = True) -> Gramians:
        """P and Q with an error of `goal`, or as close as they come; without Q, P twice."""
        best = None
        while True:
            P, Q = self.solves.both(self.primal, dual, needed)
            if Q is None:
                return best or Gramians(P, P, np.nan)
            latest = judged(self.primal, dual, P, Q)
            gaining = best is None or latest.error < best.error / 3 or latest.error > 0.1
            best = latest if best is None or latest.error < best.error else best
            deeper = best.error > goal and gaining and self.deepen(goal / best.error)
            if not (deeper or (best.error > goal and self.take_care(best.error))):
                return resolved(self.primal, dual, best, self.solves)

    def controllability(self) -> LowRank:
        """P, checked by the Q of a few combinations of the outputs, if that can be had."""
        C, solves = self.C, self.solves
        if solves.linear_solvers.one_sided or not can_change_units(self.primal):
            self.start_at(UNCHECKED)
            P = solves.one(self.primal)
            solves.warn()
            return P
        self.start_at(1.0)
        dual = self.dual(C if len(C) <= _PROBES else noise(_PROBES, len(C)) @ C)
        found = self.gramians(dual, 100 * solves.tol, needed=False)
        if np.isnan(found.error):
            solves.warn()
        else:
            warn_if_unresolved(found, solves)
        return found.P
