"""The `amg` back end: CG or GMRES, preconditioned by smoothed aggregation.

The coarse spaces are built once, in `coarsening.py`. A and E are projected on them separately, so
the hierarchy for a shift costs one sum a level. The V-cycle is our own, in `cycle.py`.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import scipy.sparse as sp
from numpy.linalg import LinAlgError

from ..._base.inputs import as_array, as_count
from ..._base.installed import is_installed
from ..._base.matrices import adjoint, diagonal_sign, double, explicit, noise
from ..._base.memory import memory
from ..._base.threads import side_by_side
from ..backend import FACTOR_MEMORY_SHARE, MASS, Backend, shifted
from ..estimates import iterative_costs
from ..side import Side
from .coarsening import coarse_spaces
from .cycle import Cycle
from .iterative import IterativeFactor, system_name

# Where σE has this share of A's diagonal in every row, A + σE is so well conditioned that the steps
# which coarser levels save cost less than those levels do.
_DOMINANT_MASS = 1 / 20
_MAXITER = 400  # far more steps than multigrid takes where it works
_TYPICAL_STEPS = 7.0  # of CG in one ADI step, averaged over shifts and tolerances
_PROBE_TOL = 1e-8  # the eight digits by which a trial solve judges the hierarchy


@dataclass(frozen=True, eq=False)
class AMG:
    """(A + σE)⁻¹ by multigrid-preconditioned CG or GMRES: ``linear_solver="amg"``, with options.

    Parameters
    ----------
    near_null_space : (n, k) array_like, optional
        Vectors that A nearly annihilates, such as the rigid-body modes of elasticity. The
        constant vector by default.
    block_size : int, optional
        The number of consecutive unknowns that belong to one node.
    """

    near_null_space: Any = None
    block_size: int = 1

    def __post_init__(self) -> None:
        as_count(self.block_size, "block_size")
        if self.near_null_space is not None:
            vectors = double(as_array(self.near_null_space, "near_null_space"))
            if vectors.ndim not in (1, 2) or not vectors.size:
                raise ValueError(f"near_null_space must be n × k, but has shape {vectors.shape}")
            object.__setattr__(self, "near_null_space", vectors.reshape(len(vectors), -1))


def has_multigrid() -> bool:
    """Whether PyAMG is installed, which by default it is only where it has wheels."""
    return is_installed("pyamg")


def _projected(P: Any, R: Any, matrix: Any) -> Any:
    return (R @ (matrix @ P)).sorted_indices()


def _smoothing_suffices_from(side: Side) -> float:
    """The shift, in the direction of A's own sign, past which coarser levels gain nothing.

    It is infinite unless the pencil is definite, and has a mass in every row.
    """
    A, E = side.matrices
    if not (side.definite and diagonal_sign(A)):
        return math.inf
    rates = A.diagonal().real / explicit(E, side.size).diagonal().real
    return float(_DOMINANT_MASS * rates[abs(rates).argmax()])


class AMGBackend(Backend):
    """Holds the coarse versions of A and E."""

    concurrent = True
    threads_by_column = False

    def __init__(self, side: Side, options: AMG) -> None:
        if side.storage != "sparse":
            raise ValueError(
                f'linear_solver="amg" needs sparse coefficients, not {side.storage} ones'
            )
        A, E = side.matrices
        if not A.diagonal().all():
            raise ValueError('linear_solver="amg" needs an A with no zero on its diagonal')
        if not has_multigrid():
            raise ValueError(
                'linear_solver="amg" needs PyAMG, which is not installed; install the extra '
                "'amg', which takes a C++ compiler, or use linear_solver=\"direct\""
            )
        self.side = side
        self.memory = FACTOR_MEMORY_SHARE * memory()
        prolongators = coarse_spaces(side, options.near_null_space, options.block_size)
        self.transfers = [(P, adjoint(P)) for P in prolongators]
        self.coarse = []
        E = sp.eye_array(side.size, format="csr") if E is None else E
        for P, R in self.transfers:
            A, E = side_by_side(partial(_projected, P, R), (A, E))
            self.coarse.append(Side((A, E), A.shape[0], side.hermitian))
        self.limits = [_smoothing_suffices_from(level) for level in (side, *self.coarse)]
        self.costs = iterative_costs(side, setup=1.0, steps=_TYPICAL_STEPS)

    def factor(self, shift: complex) -> IterativeFactor:
        matrix, hermitian = shifted(self.side, shift)
        has_diagonal = matrix.diagonal().all()
        if not (has_diagonal or abs(matrix).sum(axis=1).all()):
            raise LinAlgError("a row of zeros")
        count = self._coarse_levels(shift)
        levels = [matrix, *(shifted(side, shift)[0] for side in self.coarse[:count])]
        cause = (
            f"multigrid did not converge for {system_name(shift)} which is singular, indefinite "
            "or dominated by convection, or needs a near_null_space"
        )
        advice = 'try linear_solver="direct"'
        coarsest = count == len(self.coarse)
        cycle = Cycle(levels, self.transfers, coarsest) if has_diagonal else None
        return IterativeFactor(matrix, hermitian, cycle, _MAXITER, (cause, advice))

    def _coarse_levels(self, shift: complex) -> int:
        """How many of them are worth visiting for this shift."""
        if shift == MASS:
            return 0
        dominated = (k for k, limit in enumerate(self.limits) if shift.real / limit > 1)
        return next(dominated, len(self.coarse))

    def steps_for_a_probe(self, most: int) -> int:
        """How many steps eight digits take with A alone; more than `most` if that is too few."""
        factor = self.factor(0.0)
        probe = noise(self.side.size, 1).astype(factor.dtype)
        factor.maxiter = most
        try:
            factor.solve(probe, _PROBE_TOL)
        except LinAlgError:
            return most + 1
        return int(factor.steps)
