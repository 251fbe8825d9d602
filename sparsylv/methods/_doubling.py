"""The `doubling` method."""

from dataclasses import dataclass

from .._base import costs
from .._base.options import Options
from .._dense.limits import dense_estimate, too_large
from .._dense.riccati.doubling import doubling
from .._equations.quadratic import Quadratic
from .._equations.structure import Structure
from ._protocol import RICCATI, BaseMethod, Solver
from ._quadratic import dense_solver


@dataclass(frozen=True)
class Doubling(BaseMethod):
    """Hₖ₊₁ = Hₖ + Aₖᴴ Hₖ (I + Gₖ Hₖ)⁻¹ Aₖ, where each step doubles the horizon of the regulator.

    For dense Riccati equations; a continuous one is Cayley-transformed first. It takes products and
    LU factorizations only. It needs a regular R, and a Q that sees every unstable mode.

    References
    ----------
    Anderson, Internat. J. Control 28 (1978); Chu, Fan and Lin, Linear Algebra Appl. 396 (2005).
    """

    name = "doubling"
    _direct = True
    _kinds = RICCATI
    _only_by_name = staticmethod(too_large)

    def _seconds(self, structure: Structure) -> float | str:
        return dense_estimate(structure, lambda side: costs.RICCATI * costs.SCHUR[0](side.size))

    def setup(self, equation: Quadratic, options: Options) -> Solver:
        """Balance the equation."""
        return dense_solver(
            equation, lambda arrays, report: doubling(arrays, options.maxiter, report)
        )
