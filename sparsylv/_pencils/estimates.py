"""What the shifted solves of one pencil should cost, in the seconds of `_base.costs`."""

import math
from dataclasses import dataclass

from .._base import costs
from .pattern import Levels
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
        pattern = side.pattern
        new_entries, new_flops = _filled_in(n, pattern.levels)
        row_length = pattern.graph.nnz / n + len(pattern.hubs)  # a hub comes last, with a full row
        entries, flops = n * row_length + new_entries, n * row_length**2 + new_flops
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


def _filled_in(size: int, levels: Levels) -> tuple[float, float]:
    """The entries and the flops that nested dissection adds to those of the matrix itself."""
    band = levels.usual  # the levels order the matrix as a band of this width, which bounds both
    separator = max(min(band, size ** (2 / 3)), _LEAST_CUT * band)
    separator = min(separator, levels.cycles + 1)  # one node cuts a tree, however wide it is
    # A stout piece is as long as it is thick: a cube is one, and a bar has many.
    pieces = max(size / (band * levels.depth), 1)
    entries = size * _ENTRIES_PER_ROUND * math.log2(separator + 1)
    entries += pieces * _SEPARATOR_ENTRIES * separator**2
    flops = pieces * _SEPARATOR_FLOPS * separator**3
    return min(entries, size * band), min(flops, size * band**2)
