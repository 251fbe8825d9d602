"""The `rational-krylov` method."""

from collections import deque
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.linalg import LinAlgError

from .._base.errors import ConvergenceError
from .._base.matrices import EPS, adjoint, frobenius, hermitian_part
from .._dense.schur_solver import SchurSolver
from .._equations import TwoTerm
from .._equations.structure import Structure, structure_of
from .._equations.terms import Term, Terms
from .._iterations.convergence import Watch
from .._iterations.krylov_basis import Basis
from .._iterations.limits import (
    Iteration,
    column_limit,
    low_rank_estimate,
    low_rank_solver,
    not_low_rank,
    shortened,
)
from .._iterations.poles.planner import Poles
from .._iterations.poles.ritz import Ritz
from .._iterations.problem import Problem
from .._lowrank import LowRank
from .._lowrank.tall import mix, multiply
from .._pencils.build import Workload
from ._protocol import Options, Solver

_PROBES = 16
_STRIDE = 5  # steps between two projected solves on a definite pencil


@dataclass(frozen=True)
class RationalKrylov(Iteration):
    """X = V Y Vᴴ, where Y solves the equation projected on a rational Krylov space V.

    V is an orthonormal basis of (A + p₁E)⁻¹B, (A + p₂E)⁻¹E(A + p₁E)⁻¹B, …, for a few poles
    that are used over and over. It takes fewer solves than `ADI` and more dense work, so it wins
    where factorizations and solves are dear. Like `ADI`, it needs the spectra of the two sides
    to be separated. A Sylvester equation has such a basis on each side.

    Parameters
    ----------
    poles : int, optional
        How many distinct poles to use on a definite pencil. By default the number follows from
        the cost of a factorization against that of a step.
    """

    name = "rational-krylov"

    def estimate(self, structure: Structure) -> float | str:
        """Nominal seconds, or the reason for declining."""
        return low_rank_estimate(structure, Workload(8, 42), passes=40)

    def setup(self, equation: TwoTerm, options: Options) -> Solver:
        """Order the matrices, bound the spectrum, and factor the first poles."""
        columns = max(structure_of(equation).rhs_rank or 0, 1)
        problem = Problem(equation, options, Workload(columns=columns, solves=60))
        # Projection makes up for a coarse set of poles, as if ADI had half the digits to gain.
        coarse = problem.schedule(np.sqrt(problem.tol), columns, self.poles)
        schedule = coarse * 3 if problem.planner.intervals else coarse
        return low_rank_solver(problem, lambda rhs, watch: _iterate(problem, rhs, schedule, watch))


class _Projection:
    """The two bases, and the Galerkin solution on them."""

    def __init__(self, problem: Problem, rhs: LowRank) -> None:
        self.rhs, self.pencils = rhs, problem.pencils
        self.real = rhs.dtype.kind == "f" and all(pencil.real for pencil in problem.pencils)
        self.hermitian = rhs.V is rhs.U
        probes = [pencil.space.probe(_PROBES, seed=1) for pencil in self.pencils]
        self.left = Basis(self.pencils[0], rhs.U, self.real, probes[0])
        self.right = (
            self.left if self.hermitian else Basis(self.pencils[1], rhs.V, self.real, probes[1])
        )
        self.Y: np.ndarray | None = None

    def step(self, poles: Poles, tol: float) -> None:
        self.left.extend(poles.left, tol)
        if not self.hermitian:
            self.right.extend(poles.right, tol)

    def solve(self) -> tuple[partial[LowRank], np.ndarray]:
        """A function that builds X, and X's residual times the probes."""
        left, right = self.left, self.right
        left.project()
        right.project()
        terms = Terms((Term(1.0, left.A, right.E), Term(1.0, left.E, right.A)))
        C = -left.source @ self.rhs.D @ adjoint(right.source)
        C = hermitian_part(C) if self.hermitian else C
        Y = SchurSolver(terms, False, float).solve(C, self.hermitian)
        self.Y = Y
        return partial(self._assemble, Y), self._sample(0, Y)

    def models(self, sample: np.ndarray) -> tuple[Ritz, Ritz]:
        """The spectral content of the residual, given its product with the probes."""
        left = self.left.model(sample)
        if self.hermitian or self.Y is None:
            return left, left if self.hermitian else self.right.model(self.rhs.V)
        return left, self.right.model(self._sample(1, adjoint(self.Y)))

    def _sample(self, index: int, Y: np.ndarray) -> np.ndarray:
        """The residual (0), or its adjoint (1), times the other side's probes."""
        own, other = (self.right, self.left) if index else (self.left, self.right)
        D, V = adjoint(self.rhs.D) if index else self.rhs.D, own.vectors[:, : len(Y)]
        known = slice(Y.shape[1])
        sample = multiply(own.pencil.A, mix(V, Y @ other.probed_E[known]))
        sample = sample + own.pencil.mass(mix(V, Y @ other.probed_A[known]))
        return sample + mix(own.start, D @ other.probed_start)

    def _assemble(self, Y: np.ndarray) -> LowRank:
        U = np.ascontiguousarray(self.left.vectors[:, : Y.shape[0]])
        V = U if self.hermitian else np.ascontiguousarray(self.right.vectors[:, : Y.shape[1]])
        return self.rhs._like(U, Y, V)


def _iterate(problem: Problem, rhs: LowRank, schedule: list[Poles], watch: Watch) -> LowRank:
    """Extend the space until the residual, sampled by random probes, is well within tolerance."""
    state, planner, space = _Projection(problem, rhs), problem.planner, problem.pencils[0].space
    queue, residual, target = deque(schedule), watch.size, 0.4 * watch.tol
    limit, floor = column_limit(problem, rhs), 0
    watch.progress, watch.patience = 0.5, 80  # a step costs more, the longer the basis is
    if not queue:
        models = state.left.model(rhs.U), state.right.model(rhs.V)
        queue += planner.adaptive(models, rhs.rank, state.real, residual / target, 0)
    while True:
        planner.hold(queue)
        watch.poles = queue.popleft()
        state.step(watch.poles, 0.01 * problem.tol)
        complete = state.left.complete and state.right.complete
        due = not queue or complete or watch.steps + 1 >= watch.maxiter
        build, sample = None, rhs.U
        if due or (problem.planner.intervals and (watch.steps + 1) % _STRIDE == 0):
            try:
                build, sample = state.solve()
            except LinAlgError:  # a projection of a stable pencil can be singular; go on
                pass
            else:
                before = watch.least
                residual = float(np.sqrt(abs(space.inner(sample, sample).trace()) / _PROBES))
                rounding = 10 * EPS * problem.terms.norm * frobenius(build.args[0])
                floor = floor + 1 if 0.5 * before < residual < rounding else 0
        watch.record(residual, build)
        if build is not None and (residual <= target or complete or floor >= 2):
            problem.finish()
            return shortened(problem, build(), max(0.3 * watch.tol, 0.3 * residual))[0]
        if complete:
            raise ConvergenceError("the Krylov space is complete, but its projection is singular")
        watch.require_hope()
        if max(state.left.size, state.right.size) + 2 * rhs.rank > limit:
            raise not_low_rank(min(state.left.size, state.right.size))
        if not queue:
            models = state.models(sample)
            problem.require_stable(models)
            queue += planner.adaptive(models, rhs.rank, state.real, residual / target, watch.steps)
