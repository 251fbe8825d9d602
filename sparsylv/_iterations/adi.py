"""The loop around factored ADI and Smith steps: poles, compression and the end.

The tolerance is shared out: a half for the factored residual, a tenth for converged directions
that are dropped from it, a tenth for compression on the way, and what is left of nine tenths for
the last compression. The remaining tenth covers rounding errors and inexact solves.
"""

from collections import deque
from collections.abc import Callable
from itertools import islice
from typing import TypeAlias

from .._equations.compression import COMPRESS_AT
from .._lowrank import LowRank
from .adi_step import Iterate
from .convergence import Watch
from .limits import column_limit, inner_tolerance, not_low_rank, shortened
from .poles.planner import Poles
from .problem import Problem

# Takes one step, given the residual so far and the tolerance for shifted solves.
Advance: TypeAlias = Callable[[Iterate, float, float], None]


class Stepper:
    """Takes the steps of a schedule, and then adaptive ones.

    With `cycle`, it stops adapting once it has that many distinct steps, and repeats those.
    """

    def __init__(
        self,
        problem: Problem,
        schedule: list[Poles],
        watch: Watch,
        cycle: int | None = None,
        columns: int | None = None,
    ) -> None:
        self.problem, self.watch, self.cycle, self.columns = problem, watch, cycle, columns
        self.queue = deque(schedule)
        self.taken: list[Poles] = []

    def __call__(self, state: Iterate, residual: float, tol: float) -> None:
        problem, watch = self.problem, self.watch
        if watch.growing and problem.planner.intervals:
            self.queue.clear()  # optimal poles allow no growth, so the survey was wrong
        if not self.queue:
            distinct = list(dict.fromkeys(self.taken))
            if self.cycle and len(distinct) >= self.cycle and not watch.growing:
                self.queue += distinct
            else:
                models = state.models()
                if watch.growing:
                    problem.require_stable(models)
                columns, gap = self.columns or len(state.D), residual / (0.5 * watch.tol)
                self.queue += problem.planner.adaptive(
                    models, columns, state.real, gap, watch.steps
                )
        problem.planner.hold(self.queue)
        self.taken.append(self.queue.popleft())
        step = watch.poles = self.taken[-1]
        # Steps commute, so the one to pair with may come from a little further on.
        partner = next((p for p in islice(self.queue, 4) if state.can_pair(step, p)), None)
        if partner is not None:
            self.queue.remove(partner)
            self.queue.appendleft(partner)
        state.step(step, tol, partner)


def iterate(
    problem: Problem, rhs: LowRank, advance: Advance, watch: Watch, compress_at: int | None = None
) -> LowRank:
    """Step until the residual is within tolerance, compressing whenever the columns pile up."""
    state, tol = Iterate(problem.pencils, rhs), watch.tol
    residual, spent = watch.size, 0.0
    limit = column_limit(problem, rhs)
    crowded = min(compress_at or COMPRESS_AT, limit)

    def compressed(budget: float) -> tuple[LowRank, float]:
        X = state.snapshot()()
        state.restart_from(X)  # frees the blocks before compression takes more memory
        watch.best = watch.best if watch.latest > watch.least else None
        return shortened(problem, X, budget)

    while residual > 0.5 * tol:
        watch.require_hope()
        if state.columns + 2 * len(state.D) > crowded and state.cores:
            X, moved = compressed(max(0.1 * tol - spent, 0.0) / 5)
            state.restart_from(X)
            spent += moved
            watch.best = watch.best or state.snapshot()
            if X.rank + 2 * len(state.D) > 0.8 * limit:
                raise not_low_rank(X.rank)
            crowded = min(max(crowded, 2 * X.rank), limit)
        advance(state, residual, inner_tolerance(tol, residual))
        residual = state.residual((0.1 * tol - state.dropped) / len(state.D))
        watch.record(residual + state.dropped + spent, state.snapshot())
    problem.finish()
    if not state.cores:
        return rhs._like(rhs.U[:, :0], rhs.D[:0, :0], rhs.V[:, :0])
    state.left.recent.clear()
    state.right.recent.clear()
    return compressed(0.9 * tol - residual - state.dropped - spent)[0]
