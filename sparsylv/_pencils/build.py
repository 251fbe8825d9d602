"""From coefficients and a choice of linear solver to a pencil."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base import costs
from .._base.inputs import Distributed
from .._base.matrices import combine, common_type, diagonal_sign
from .._base.memory import memory
from .._lowrank.tall import Space
from .backend import Backend
from .backends.amg import AMG, AMGBackend, has_multigrid
from .backends.direct import Direct, DirectBackend
from .backends.iterative import OperatorBackend
from .backends.quadratic import QuadraticBackend
from .backends.supplied import SuppliedBackend
from .backends.woodbury import WoodburyBackend
from .estimates import Costs, Fill, iterative_costs
from .pencil import Pencil, RegularPencil
from .side import Side
from .sparse.ordering import ordering_seconds
from .transposed import AdjointBackend

_GOOD_MULTIGRID = 10  # steps for eight digits, which is what the forecast for multigrid assumes
# On a mesh that is more nodes across than this, as any large one in 2D is, the steps grow with the
# number of coarse levels.
_SHALLOW_MESH = 24
# The share of those steps that an inexact iteration takes for each solve of its `Workload`. Most of
# its solves need few digits, large shifts are easy, and cheap poles save solves.
_INEXACT_SHARE = 0.3
# Multigrid is kept if a trial takes no more steps than would make it this many times as slow as the
# direct back end is expected to be. Its set-up is paid by then.
_TRIAL_SLACK = 1.5
_LONGEST_TRIAL = 15  # times the steps of good multigrid; it bounds what a failed trial costs
_FITTING_SHARE = 1 / 4  # of the memory; multigrid is preferred to a factor that takes more
# Multigrid may fail on matrices that are not definite, so there it competes only with a factor that
# takes this share of the memory.
_LARGE_SHARE = 1 / 25


@dataclass(frozen=True)
class Workload:
    """What a method will ask of a pencil, for the choice between back ends."""

    factorizations: float = 7.0
    solves: float = 40.0
    columns: int = 4
    definite: bool = True  # whether its shifts keep a definite pencil definite
    inexact: bool = False  # whether its solves need fewer digits as it converges, as in ADI

    def seconds(self, each: Costs) -> float:
        """The time for all this work, at these costs for each shift."""
        return self.factorizations * each.factor + self.solves * each.solve(self.columns)


_USUAL = Workload()


@dataclass(frozen=True)
class KSP:
    """(A + σE)⁻¹ by PETSc's KSP: ``linear_solver="petsc"``, with its options.

    Parameters
    ----------
    prefix : str, optional
        Of the PETSc options that configure the solves, as in ``-sparsylv_pc_type hypre``.
    """

    prefix: str = "sparsylv_"

    def __post_init__(self) -> None:
        if not isinstance(self.prefix, str) or not self.prefix[:1].isalpha():
            raise ValueError(f"prefix must be text that starts with a letter, not {self.prefix!r}")


def predicted_seconds(side: Side, work: Workload) -> tuple[float, float]:
    """Guesses for the direct back end and for the iterative one, before anything is set up.

    One that should not be used gets infinity.
    """
    side = side.base
    if side.storage == "operator":
        return math.inf, work.seconds(iterative_costs(side, 0.0, math.sqrt(side.size)))
    fill = Fill.predicted(side)
    each = fill.costs(side.definite)
    direct = work.seconds(each)
    if side.storage == "dense":
        return direct, math.inf
    pattern = side.aligned.pattern
    direct += ordering_seconds(pattern.graph, fill)
    if not has_multigrid() or not diagonal_sign(side.matrices[0]):
        return direct, math.inf
    share, definite = each.memory / memory(), side.definite and work.definite
    if share < _LARGE_SHARE and not definite:
        return direct, math.inf
    steps = _GOOD_MULTIGRID * (_INEXACT_SHARE if work.inexact and definite else 1)
    steps *= math.log(max(pattern.levels.depth, _SHALLOW_MESH), _SHALLOW_MESH)
    multigrid = costs.COARSENING(side.nonzeros) + work.seconds(iterative_costs(side, 1.0, steps))
    return (direct if share < _FITTING_SHARE else math.inf), multigrid


def _direct(side: Side, options: Direct) -> Backend:
    """The back end that factors: at half the size, if the side is a second-order system."""
    if (companion := side.companion) is None:
        return DirectBackend(side, options)
    backend = QuadraticBackend(companion, options, side.patterns)
    if backend.N is None:  # the kinematic rows cannot be solved for the velocities
        return DirectBackend(side, options)
    if companion.turned:
        return AdjointBackend(backend, common_type(companion.A, companion.E).kind == "f")
    return backend


def _automatic(side: Side, work: Workload) -> Backend:
    """Multigrid where it should be faster, provided that a trial solve bears that out."""
    if side.storage == "operator":
        return OperatorBackend(side)
    direct, multigrid = predicted_seconds(side, work)
    if multigrid >= direct:
        return _direct(side, Direct())
    backend = AMGBackend(side, AMG())
    affordable = int(_GOOD_MULTIGRID * min(_TRIAL_SLACK * direct / multigrid, _LONGEST_TRIAL))
    if backend.steps_for_a_probe(affordable) <= affordable:
        return backend
    try:
        return _direct(side, Direct())
    except MemoryError:
        return backend


def backend_of(side: Side, choice: Any, weights: Any = None, work: Workload = _USUAL) -> Backend:
    """The back end for one side's `linear_solver`; see `SuppliedBackend` for the weights."""
    if side.update_rank:
        return WoodburyBackend(side, backend_of(side.base, choice, weights, work))
    by_petsc = isinstance(choice, KSP) or choice == "petsc"
    if isinstance(side.matrices[0], Distributed):
        if not (by_petsc or choice == "auto"):
            raise ValueError('PETSc coefficients need linear_solver="petsc", or a KSP object')
        from .backends.ksp import KSPBackend

        return KSPBackend(side, (choice if isinstance(choice, KSP) else KSP()).prefix)
    if by_petsc:
        raise ValueError('linear_solver="petsc" needs coefficients that are PETSc matrices')
    if isinstance(choice, str):
        if choice == "auto":
            return _automatic(side, work)
        choice = Direct() if choice == "direct" else AMG()
    if isinstance(choice, Direct):
        return _direct(side, choice)
    if isinstance(choice, AMG):
        return AMGBackend(side, choice)
    return SuppliedBackend(side, choice, weights)


def transformed(side: Side, moebius: np.ndarray) -> Side:
    """The two sums of a side's matrices, with the weights in each row of `moebius`."""
    A, E = side.matrices
    if moebius[0, 1] or moebius[1, 0]:
        return side.like(tuple(combine(a, A, e, E) for a, e in moebius.tolist()))
    return side if moebius[0, 0] == 1 else side.like((A * moebius[0, 0], E))


def build_pencil(
    side: Side, space: Space, choice: Any, work: Workload, moebius: Any = None, exponents: Any = 0
) -> Pencil:
    """The pencil of a side's matrices, or of their two sums with the weights in `moebius`.

    A solver of the user's knows the matrices as they were before 2^`exponents` was taken out.
    """
    moebius = np.eye(2) if moebius is None else moebius
    side = transformed(side, moebius)
    weights = np.ldexp(moebius, -np.array(exponents))
    return RegularPencil(side, space, backend_of(side, choice, weights, work))
