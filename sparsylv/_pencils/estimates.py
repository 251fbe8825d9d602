"""What the shifted solves of one pencil should cost, in the seconds of `_base.costs`."""

import math
from dataclasses import dataclass

from .._base import costs
from .side import Side

_OPERATOR_ENTRIES_PER_ROW = 20  # an operator's product is priced as that of such a sparse matrix
_MULTIGRID_BYTES = 20  # for each nonzero: a shifted matrix, with its coarse versions
_DENSE_UP_TO = 100  # rows; a smaller matrix is not worth a look at its graph
# The model of nested dissection, for separators of w nodes. Each row fills in some entries for each
# of the log₂ w rounds of dissection, and the top separators of each stout piece are dense.
_ENTRIES_PER_ROUND = 3
_SEPARATOR_ENTRIES = 8  # times w²
_SEPARATOR_FLOPS = 7  # times w³
# A level wraps round the corner of a 3D mesh, where a plane cut has only about n^⅔ nodes. Other
# graphs may have no such cut, so a separator is taken to have at least this share of a level.
_LEAST_CUT = 0.5
_BYTES_PER_ENTRY = 8  # of a real factor


@dataclass(frozen=True)
class Costs:
    """The seconds and the memory that one real shift of a real pencil takes."""

    factor: float  # setting up, when several shifts are set up side by side
    first_columns: float  # solving for up to four columns
    more_columns: float  # and for each four more
    memory: float  # bytes held

    def solve(self, columns: int) -> float:
        """The seconds for a solve with so many columns."""
        return costs.CALL + self.first_columns + self.more_columns * (math.ceil(columns / 4) - 1)


def iterative_costs(side: Side, setup: float, steps: float) -> Costs:
    """The costs of CG or GMRES at `steps` a solve; `setup` is 1 with multigrid and 0 without."""
    entries = side.nonzeros if side.storage != "operator" else _OPERATOR_ENTRIES_PER_ROW * side.size
    step = costs.KRYLOV_STEP(side.size, entries) + setup * costs.V_CYCLE(entries)
    solve = steps * step * (1 if side.hermitian else costs.NOT_HERMITIAN)
    factor = costs.CALL + setup * costs.LEVELS(entries)
    memory = 1 + _MULTIGRID_BYTES * setup * entries  # never zero, since it is divided by
    return Costs(factor, solve, costs.MORE_KRYLOV_COLUMNS * solve, memory)


@dataclass(frozen=True)
class Fill:
    """The size of a Cholesky factor."""

    size: int
    entries: float
    flops: float

    @classmethod
    def predicted(cls, side: Side) -> "Fill":
        """A guess from the shape of the graph, mostly within a factor of three on meshes."""
        side = side.base.aligned
        n = side.size
        dense = cls(n, n * n / 2, n**3 / 3)
        if side.storage != "sparse" or n <= _DENSE_UP_TO:
            return dense
        _, usual, depth, cycles = side.pattern.levels
        width = max(min(usual, n ** (2 / 3)), _LEAST_CUT * usual)
        width = min(width, cycles + 1)  # one node cuts a tree, however wide its levels are
        pieces = max(n / (usual * depth), 1)  # as long as they are thick: one cube, many in a bar
        degree = side.pattern.graph.nnz / n
        fill = (
            n * _ENTRIES_PER_ROUND * math.log2(width + 1) + pieces * _SEPARATOR_ENTRIES * width**2
        )
        fill_flops = pieces * _SEPARATOR_FLOPS * width**3
        # The levels themselves order the matrix as a band, which bounds both. Hubs come last.
        hubs = len(side.pattern.hubs)
        entries = n * (degree + hubs) + min(fill, n * usual)
        flops = n * (degree + hubs) ** 2 + min(fill_flops, n * usual**2)
        return cls(n, min(entries, dense.entries), min(flops, dense.flops))

    def costs(self, hermitian: bool) -> Costs:
        """The costs of a Cholesky factorization of this size, or if not `hermitian` of an LU."""
        factor = costs.CHOLESKY(self.size, self.entries, self.flops)
        solve = costs.TRIANGULAR(self.size, self.entries)
        memory = _BYTES_PER_ENTRY * self.entries
        if not hermitian:
            factor = costs.LU * factor + solve
            memory *= 2
        return Costs(factor, solve, costs.MORE_COLUMNS * solve, memory)
