"""What the methods share that solve with shifts."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._base import costs
from .._base.inputs import as_count
from .._base.options import Report, Request
from .._forms import Form
from .._forms.units import Units
from .._iterations.problem import Problem, Run
from .._lowrank import LowRank
from .._lowrank.probes import Probes
from .._pencils.build import Workload
from ._protocol import BaseMethod, Traits
from ._solver import NormalFormSolver, Solver

ITERATION = Traits(distributed=True, uses_linear_solver=True, needs_separation=True)
# What ADI asks of a definite pencil on its way to the default tolerance.
USUAL_WORK = Workload(factorizations=8, solves=42, inexact=True)
# What a start from a guess costs beside its steps, in units of the Gram matrix of the guess: the
# projection, the factors of the residual, and the compression of the sum.
_PASSES_OF_A_START = 27
_MOST_SHARE = 0.7  # of the steps, past which a correction is too uncertain a gain


@dataclass(frozen=True)
class Iteration(BaseMethod):
    """A method that solves with shifts."""

    poles: int | None = None
    _traits = ITERATION

    def __post_init__(self) -> None:
        if self.poles is not None:
            as_count(self.poles, "poles")


class LowRankSolver(NormalFormSolver):
    """Runs an iteration on factors. Its `problem` holds the poles and their factorizations."""

    takes_factors = True

    def __init__(
        self, method: Iteration, form: Form, request: Request, problem: Problem, run: Run
    ) -> None:
        super().__init__(method, form, request)
        self.problem, self.run = problem, run
        self.concurrent = bool(problem.spectrum and problem.spectrum.intervals)  # all poles known
        self.shares_with_transpose = all(p.transposable for p in problem.transform.pencils)

    def solve_normal(self, C: Any, hermitian: bool, request: Request, report: Report) -> LowRank:
        return replace(self.problem, request=request).solve(self.run, C, report)

    def correction_share(self, rank: int, columns: int) -> float:
        """It is 0 where steps are so cheap that only a guess that needs none is of use."""
        overhead = steps = 0.0
        for pencil in dict.fromkeys(self.problem.transform.pencils):
            rows = pencil.space.size
            overhead += _PASSES_OF_A_START * costs.GRAM(rows, rank)
            each = pencil.factors.solve_cost(1.0, columns) + costs.COLUMNS(rows, columns)
            steps += USUAL_WORK.solves * (each + costs.STEP)
        return max(_MOST_SHARE - overhead / steps, 0.0)

    def error_samples(self, form: Any, X: Any, probes: Probes) -> np.ndarray | None:
        return self.problem.error_samples(probes, partial(form.residual_sample, X))

    def transpose(self, at: Any = None) -> Solver:
        problem = self.problem.adjoint()
        return self.with_transposed(problem=problem) if problem else super().transpose()

    def in_units(self, units: Units) -> Solver | None:
        problem = self.problem.in_units(units.form, units.left, units.right)
        return self.with_units(units, problem=problem) if problem else super().in_units(units)

    def plan(self) -> Any:
        return self.problem.plan()

    def faults(self) -> list[str]:
        return self.problem.stability.faults()
