"""ADI on a full X, for sparse coefficients with a right-hand side of any rank."""

from collections import deque
from dataclasses import replace
from functools import partial

import numpy as np

from .._base.errors import ConvergenceError
from .._base.matrices import EPS, adjoint, common_type, frobenius
from .._equations.structure import Structure
from .._lowrank.factored import from_factors
from .._pencils.build import Workload, predicted_seconds
from ..methods._protocol import Report
from .adi import Stepper
from .adi_step import Iterate
from .convergence import Watch
from .limits import inner_tolerance
from .poles.planner import Poles
from .problem import Problem

COPIES = 10.0  # of X in memory


def sweep_workload(structure: Structure) -> Workload:
    """What sweeps ask of a pencil. They want it exact and cheap by the column."""
    return Workload(factorizations=30, solves=30, columns=min(structure.shape), definite=False)


def sweep_estimate(structure: Structure, sweeps: float) -> float:
    """Seconds for so many sweeps on definite pencils."""
    m, n = structure.shape
    seconds = 0.02
    for side, columns in ((structure.left, n), (structure.right, m)):
        work = replace(sweep_workload(structure), solves=sweeps, columns=columns)
        seconds += min(predicted_seconds(side, work))
        seconds += sweeps * (1e-8 * m * n + 2e-10 * side.nonzeros * columns)
    if not (structure.left.definite and structure.right.definite):
        seconds = 0.05 + 1.25 * seconds
    return seconds * (2.5 if structure.dtype.kind == "c" else 1)


class Sweeps:
    """A list of steps that reduces any residual by about `reduction`, and its application."""

    def __init__(self, problem: Problem, reduction: float, poles: int | None, most: int) -> None:
        self.problem = problem
        self.real = all(pencil.real for pencil in problem.pencils)
        columns = min(problem.equation.shape)
        self.steps = problem.schedule(reduction, columns, poles)
        if not problem.planner.intervals:
            with problem.running():
                self.steps = self._rehearsed(reduction, columns, most)

    def _rehearsed(self, reduction: float, columns: int, most: int) -> list[Poles]:
        """The steps that adaptive ADI takes on a random low-rank right-hand side.

        That excites every mode, so they suit a full one too, and they cost little beside it.
        """
        problem = self.problem
        spaces = problem.equation._spaces
        U, V = (space.probe(4, seed) for seed, space in enumerate(spaces))
        rhs = from_factors(U, np.eye(4), U if problem.planner.shared else V, spaces)
        state, watch = Iterate(problem.pencils, rhs), Watch(problem, rhs._norm(), lambda *_: None)
        watch.tol, watch.maxiter = reduction * watch.size, most + 1
        stepper = Stepper(problem, self.steps, watch, columns=columns)
        while watch.latest > watch.tol:
            watch.require_hope()
            if watch.steps == most:
                raise ConvergenceError(f"ADI would need more than {most} sweeps")
            stepper(state, watch.latest, 1e-8)
            watch.record(state.residual(0.0), partial(np.zeros, 0))
            state.left.blocks.clear()
            state.right.blocks.clear()
        return stepper.taken

    def _sweep(self, poles: Poles, defect: np.ndarray, tol: float) -> np.ndarray:
        """The correction (s + t̄) (A + sE)⁻¹ defect (B + tF)⁻ᴴ, joined by its conjugate's."""
        (left, right), (s, t) = self.problem.pencils, poles
        weight = s + t.conjugate()
        change = adjoint(right.solve(t, adjoint(left.solve(s, defect, tol)), tol))
        change = np.multiply(change, weight, order="C")
        if not (self.real and (s.imag or t.imag)):
            return change
        rest = defect - self.problem.terms(change)
        second = right.solve(t.conjugate(), adjoint(left.solve(s.conjugate(), rest, tol)), tol)
        change += weight.conjugate() * adjoint(second)
        return np.ascontiguousarray(change.real) if defect.dtype.kind == "f" else change

    def _start(self, C: np.ndarray) -> np.ndarray:
        return np.zeros(C.shape, common_type(C) if self.real else complex)

    def precondition(self, C: np.ndarray) -> np.ndarray:
        """One pass through the steps: a fixed linear map that is close to the inverse."""
        X, queue = self._start(C), deque(self.steps)
        with self.problem.running():
            while queue:
                self.problem.planner.hold(queue)
                defect = C - self.problem.terms(X) if len(queue) < len(self.steps) else C
                X += self._sweep(queue.popleft(), defect, 0.0)
        return X

    def solve(self, C: np.ndarray, hermitian: bool, report: Report) -> np.ndarray:
        """Cycle through the steps until the residual is within tolerance or at rounding level."""
        problem, X, defect = self.problem, self._start(C), C
        watch, queue = Watch(problem, frobenius(C), report), deque[Poles]()
        before = np.inf
        try:
            with problem.running():
                while watch.latest > 0.3 * watch.tol:
                    rounding = EPS * problem.terms.norm * frobenius(X)
                    if (
                        watch.latest
                        < (0.3 if queue or watch.latest < before / 2 else 20) * rounding
                    ):
                        break
                    watch.require_hope()
                    if not queue:
                        queue += self.steps
                        before = watch.latest
                    problem.planner.hold(queue)
                    tol = inner_tolerance(watch.tol, watch.latest)
                    watch.poles = queue.popleft()
                    X = X + self._sweep(watch.poles, defect, tol)
                    defect = C - problem.terms(X)
                    watch.record(frobenius(defect), partial(np.asarray, X))
        except ConvergenceError as error:
            error.solution = watch.best and watch.best()
            raise
        return X
