"""What the low-rank iterations share: their cost, their scaling and their limit in memory."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from .._base.errors import ConvergenceError, NotLowRankError
from .._base.inputs import as_count
from .._base.machine import memory, size_text
from .._base.matrices import EPS
from .._dense.limits import TWO_TERM
from .._equations.compression import compress
from .._equations.structure import Structure
from .._lowrank import LowRank
from .._pencils.build import Workload, predicted_seconds
from ..methods._protocol import Report, Solver
from .convergence import Watch
from .problem import Problem


@dataclass(frozen=True)
class Iteration:
    """A method that solves with shifts, and so needs the two spectra to lie apart."""

    poles: int | None = None

    _uses_linear_solver = _needs_separation = True

    def __post_init__(self) -> None:
        if self.poles is not None:
            as_count(self.poles, "poles")


def low_rank_estimate(structure: Structure, work: Workload, passes: float) -> float | str:
    """Seconds for an iteration that does this work on definite pencils, or a refusal.

    `passes` counts the work on the tall factor, in units of one Gram matrix.
    """
    if structure.kind not in TWO_TERM:
        return f"it does not solve {structure.kind} equations"
    if structure.rhs_rank is None:
        return "it needs the right-hand side as a LowRank"
    work, seconds = replace(work, columns=max(structure.rhs_rank, 1)), 0.0
    columns = min(work.solves * work.columns, 4 * min(structure.shape))
    for side in (structure.left,) if structure.hermitian else (structure.left, structure.right):
        seconds += min(predicted_seconds(side, work)) + 0.003
        seconds += passes * side.size * columns**2 / 5e10 + min(columns, 2 * side.size) ** 3 / 1e9
    if not (structure.left.definite and structure.right.definite):
        # Nothing bounds the steps now, so small problems had better be dense.
        seconds = 0.06 + 1.8 * seconds
    return seconds * (2.5 if structure.dtype.kind == "c" else 1)


def low_rank_solver(problem: Problem, iterate: Callable[[LowRank, Watch], LowRank]) -> Solver:
    """The solver of the user's equation, given an iteration for an rhs of norm about 1."""

    def solve(rhs: LowRank, report: Report) -> LowRank:
        if rhs.rank > (limit := column_limit(problem, rhs)):
            raise MemoryError(
                f"a right-hand side of rank {rhs.rank:,} is past the {limit:,} columns that fit in "
                f"{size_text(memory())}; solve for a few at a time with `prepare`"
            )
        watch = None
        try:
            with problem.running():
                rhs, exponent = _condensed(problem, rhs)
                exponent -= problem.equation._terms.exponent
                if not rhs.rank:
                    return rhs
                watch = Watch(problem, rhs._norm(), report)
                return iterate(rhs, watch)._scaled(exponent)
        except ConvergenceError as error:
            problem.finish()
            if watch is not None and watch.best is not None:
                error.solution = watch.best()._scaled(exponent)
            raise

    return solve


def _condensed(problem: Problem, rhs: LowRank) -> tuple[LowRank, int]:
    """The problem's rhs over 2^e, with orthogonal columns and D = diag(±1), and e."""
    rhs, exponent = rhs._normalised()
    if not problem.lyapunov and rhs.V is rhs.U:
        rhs = rhs._like(rhs.U, rhs.D, rhs.V.copy())
    found = rhs._directions()
    size = found.tail()[0]
    rhs = rhs._keep(found, found.rank_within(max(0.01 * problem.tol, EPS) * size))
    half = math.frexp(size)[1] // 2
    return (-rhs if problem.equation._sign > 0 else rhs)._scaled(-2 * half), exponent + 2 * half


def shortened(problem: Problem, X: LowRank, budget: float) -> tuple[LowRank, float]:
    """A shorter X whose residual differs by at most `budget`, and that difference."""
    return compress(X, problem.terms, max(budget, EPS))


def column_limit(problem: Problem, rhs: LowRank) -> int:
    """The most columns that an iterate may have: compression holds about three copies."""
    spaces = rhs._spaces[: 1 if rhs.V is rhs.U else 2]
    itemsize = rhs.dtype.itemsize if all(pencil.real for pencil in problem.pencils) else 16
    tall = 1 / sum(5 * itemsize / space.memory_by_row for space in spaces)
    square = math.sqrt(-problem.equation._ranks.largest(-memory()) / (60 * itemsize))
    return int(min(tall, square))


def not_low_rank(rank: int) -> ConvergenceError:
    """The error for an iterate that has outgrown `column_limit`."""
    return NotLowRankError(
        f"the solution is not of low rank: it had reached rank {rank:,}, and going on would not "
        f"fit in {size_text(memory())} of memory; raise tol, or lower the rank of the right-hand "
        "side"
    )


def inner_tolerance(tol: float, residual: float) -> float:
    """How exact a shifted solve must be: its error enters in proportion to the residual."""
    return min(0.005 * tol / residual, 0.03)
