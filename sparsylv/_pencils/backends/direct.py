"""The `direct` back end: a factorization for each shift, on one shared ordering."""

from dataclasses import dataclass

import numpy as np

from ..._base.inputs import as_tolerance
from ..._base.matrices import common_type, dense
from ..._base.memory import memory, require_memory
from ..._equations.structure import Side
from ..backend import Backend, Factor, shifted
from ..estimates import Fill
from ..sparse.analysis import analyse
from ..sparse.factors import Dense, sparse_factor
from ..sparse.ordering import best_tree


@dataclass(frozen=True)
class Direct:
    """(A + σE)⁻¹ by factorization: ``linear_solver="direct"``, with its options.

    Parameters
    ----------
    memory : float, optional
        A bound in bytes on the factors that are held at one time for each pencil; an eighth of
        the machine's memory by default. One factor is held whatever its size.
    """

    memory: float | None = None

    def __post_init__(self) -> None:
        if self.memory is not None and not as_tolerance(self.memory, "memory"):
            raise ValueError("memory must be a positive number of bytes")


class DirectBackend(Backend):
    """Factors A + σE, sparse or dense as the matrices are."""

    concurrent = transposable = True

    def __init__(self, side: Side, options: Direct) -> None:
        if side.storage == "operator":
            raise ValueError(
                'linear_solver="direct" needs the entries of the coefficients, and a '
                "LinearOperator has none"
            )
        self.side, self.analysis = side, None
        self.memory = float(options.memory or memory() / 8)
        if side.storage == "sparse":
            tree = best_tree(side._graph, Fill.predicted(side))
            units = 2 if common_type(*side._matrices).kind == "c" else 1
            require_memory(
                1.5 * units * Fill(side.size, tree.entries, 0).costs(side.hermitian).memory,
                "one sparse factorization",
                'use linear_solver="amg"',
            )
            self.analysis = analyse(side._graph, tree)
            fill = Fill(side.size, self.analysis.entries, float(self.analysis.flops.sum()))
        else:
            fill = Fill.predicted(side)
        self.costs = fill.costs(side.definite)

    def factor(self, shift: complex) -> Factor:
        matrix, hermitian = shifted(self.side, shift)
        if self.analysis is None:
            return Dense(np.asarray(dense(matrix)), hermitian)
        return sparse_factor(matrix, self.analysis, hermitian)
