"""The `hamiltonian` method."""

from dataclasses import dataclass

from .._base import costs
from .._base.options import Options
from .._dense.limits import dense_estimate, too_large
from .._dense.riccati.hamiltonian import by_subspace
from .._equations.quadratic import Quadratic
from .._equations.structure import Structure
from ._protocol import RICCATI, BaseMethod, Solver
from ._quadratic import dense_solver


@dataclass(frozen=True)
class Hamiltonian(BaseMethod):
    """X = V (E U)⁻¹, where [U; V] spans the stable deflating subspace of the extended pencil.

    For any dense Riccati equation, also with indefinite weights or, in discrete time, a singular R.
    It takes an ordered Schur form where that serves, and QZ otherwise. If X comes out very large or
    small, it runs again in units in which X is neither.

    References
    ----------
    Laub, IEEE Trans. Automat. Control 24 (1979); Van Dooren, SIAM J. Sci. Stat. Comput. 2 (1981).
    """

    name = "hamiltonian"
    _direct = True
    _kinds = RICCATI
    _only_by_name = staticmethod(too_large)

    def _seconds(self, structure: Structure) -> float | str:
        plain = structure.kind == "riccati" and not structure.left.generalized
        multiple = costs.ORDERED[not plain]
        return dense_estimate(structure, lambda side: multiple * costs.SCHUR[0](2 * side.size))

    def setup(self, equation: Quadratic, options: Options) -> Solver:
        """Balance the equation."""
        return dense_solver(equation, lambda arrays, _: by_subspace(arrays))
