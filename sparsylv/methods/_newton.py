"""The `newton` method."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from .._base import costs
from .._base.options import Options, Report
from .._dense.limits import dense_estimate, too_large
from .._dense.riccati import newton
from .._equations.quadratic import Quadratic
from .._equations.structure import Structure
from .._iterations.closed_loop import Loop
from .._iterations.kleinman import kleinman
from .._iterations.limits import low_rank_estimate
from .._lowrank import LowRank
from .._pencils.build import Workload
from ._protocol import RICCATI, BaseMethod, Solver
from ._quadratic import by_adi, dense_solver, low_rank_solver


@dataclass(frozen=True)
class Newton(BaseMethod):
    """(A − B Kₖ)ᴴ N E + Eᴴ N (A − B Kₖ) + residual(Xₖ) = 0 and Xₖ₊₁ = Xₖ + t N.

    In discrete time the step is a discrete Lyapunov equation. t comes from a line search. With
    sparse coefficients and a `LowRank` Q, each step is solved by `adi` as far as it needs to be;
    that serves large discrete equations and an indefinite Q. The method finds its own start.

    References
    ----------
    Kleinman, IEEE Trans. Automat. Control 13 (1968); Hewer, ibid. 16 (1971); Benner,
    Heinkenschloss, Saak and Weichelt, Appl. Numer. Math. 108 (2016).
    """

    name = "newton"
    _distributed = _uses_linear_solver = True
    _kinds = RICCATI

    def _seconds(self, structure: Structure) -> float | str:
        if _on_arrays(structure):
            multiple = costs.NEWTON * costs.ORDERED[1]
            return dense_estimate(structure, lambda side: multiple * costs.SCHUR[0](side.size))
        each = low_rank_estimate(structure, Workload(8, 42), passes=16)
        return each if isinstance(each, str) else costs.NEWTON * each

    def _only_by_name(self, structure: Structure) -> str | None:
        return too_large(structure) if _on_arrays(structure) else None

    def setup(self, equation: Quadratic, options: Options) -> Solver:
        """Each step has a closed loop of its own, so there is nothing to keep."""
        if _on_arrays(equation._structure):
            return dense_solver(
                equation, lambda given, report: newton.kleinman(given, options.maxiter, report)
            )
        loop = Loop(options)

        def solve(rhs: Any, report: Report) -> LowRank:
            return kleinman(equation._for(rhs), loop, partial(by_adi, options), report)

        return low_rank_solver(solve, loop)


def _on_arrays(structure: Structure) -> bool:
    return structure.rhs_rank is None or structure.left.storage == "dense"
