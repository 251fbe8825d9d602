"""What shifted solves cost, in seconds on a nominal two-core machine.

Costs come from operation counts and never from a clock, so the same call takes the same path.
Only their ratios matter.
"""

import math
from dataclasses import dataclass

from .._equations.structure import Side

_CALL = 1.5e-4  # Python's share of one step


@dataclass(frozen=True)
class Costs:
    """For one real shift of a real pencil; `COMPLEX_…` gives the multiple for complex data."""

    factor: float  # setting up, when several shifts are set up side by side
    first_columns: float  # solving for up to four columns
    more_columns: float  # and for each four more
    memory: float  # bytes held

    COMPLEX_FACTOR = 2.7
    COMPLEX_SOLVE = 1.8

    def solve(self, columns: int) -> float:
        return _CALL + self.first_columns + self.more_columns * (math.ceil(columns / 4) - 1)


def iterative_costs(side: Side, setup: float, steps: float) -> Costs:
    """For `steps` of CG or GMRES a solve; `setup` is 1 with multigrid and 0 without."""
    entries = side.nonzeros if side.storage != "operator" else 20 * side.size
    step = 5e-5 + 2e-8 * side.size + 1.5e-9 * entries + setup * (4e-4 + 7e-9 * entries)
    solve = steps * step * (1 if side.hermitian else 1.5)
    return Costs(
        _CALL + setup * (0.005 + 8e-9 * entries), solve, 0.7 * solve, 1 + 20 * setup * entries
    )


@dataclass(frozen=True)
class Fill:
    """The size of a Cholesky factor."""

    size: int
    entries: float
    flops: float

    @classmethod
    def predicted(cls, side: Side) -> "Fill":
        """A guess from the width of the graph, mostly within a factor of three on meshes."""
        n = side.size
        if side.storage != "sparse" or n <= 100:  # too small to be worth a look at the graph
            return cls(n, n * n / 2, n**3 / 3)
        width, degree = float(side._width), side._graph.nnz / max(n, 1)
        entries = n * (degree + min(width, 3 * math.log2(width + 1))) + 7 * width**2
        return cls(n, min(entries, n * n / 2), min(n * degree**2 + 8 * width**3, n**3 / 3))

    def costs(self, hermitian: bool) -> Costs:
        factor = 2 * _CALL + 0.55 * (self.flops / 33e9 + 6e-9 * self.entries + 1e-7 * self.size)
        solve = 1.5e-9 * self.entries + 3e-8 * self.size
        if hermitian:
            return Costs(factor, solve, 0.4 * solve, 8 * self.entries)
        return Costs(1.7 * factor + solve, solve, 0.4 * solve, 16 * self.entries)
