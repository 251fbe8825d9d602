"""The `rational-krylov` method."""

from collections import deque
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.linalg import LinAlgError

from .._dense.schur_solver import SchurSolver
from .._equations import TwoTerm
from .._equations.terms import Term, Terms
from .._errors import ConvergenceError
from .._inputs import as_count
from .._lowrank import LowRank
from .._matrices import adjoint, hermitian_part
from .._registry import Options, Solver
from .._shifts.planner import Poles
from .._structure import Structure, structure_of
from .._tall import mix, multiply
from ._krylov_basis import Basis
from ._low_rank_support import Problem, Watch, low_rank_estimate

_PROBES = 16
_STRIDE = 5  # steps between two projected solves on a definite pencil


@dataclass(frozen=True)
class RationalKrylov:
    """X = V Y Vᴴ, where Y solves the equation projected on a rational Krylov space V.

    V is an orthonormal basis of (A + p₁E)⁻¹B, (A + p₂E)⁻¹E(A + p₁E)⁻¹B, …, for a few poles
    that are used over and over. It takes fewer solves than `ADI` and more dense work, so it wins
    where factorizations and solves are dear. The pencil must be stable.

    Parameters
    ----------
    poles : int, optional
        How many distinct poles to use on a definite pencil. By default the number follows from
        the cost of a factorization against that of a step.
    """

    poles: int | None = None

    name = "rational-krylov"
    _shifted = True

    def __post_init__(self) -> None:
        if self.poles is not None:
            as_count(self.poles, "poles")

    def estimate(self, structure: Structure) -> float | str:
        """Nominal seconds, or the reason for declining."""
        return low_rank_estimate(structure, factorizations=8, steps=42, passes=40)

    def setup(self, equation: TwoTerm, options: Options) -> Solver:
        """Order the matrices, bound the spectrum, and factor the first poles."""
        problem = Problem(equation, options)
        columns = max(structure_of(equation).rhs_rank or 0, 1)
        # Projection makes up for a coarse set of poles, as if ADI had half the digits to gain.
        coarse = problem.schedule(np.sqrt(problem.tol), columns, self.poles)
        schedule = coarse * 3 if problem.definite else coarse
        return problem.solver(lambda rhs, watch: _iterate(problem, rhs, schedule, watch))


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
        self.probed_rhs = mix(rhs.U, rhs.D @ self.pencils[1].space.inner(rhs.V, probes[1]))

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
        pencil, V = self.pencils[0], left.vectors
        sample = multiply(pencil.A, mix(V, Y @ right.probed_E))
        sample += pencil.mass(mix(V, Y @ right.probed_A)) + self.probed_rhs
        return partial(self._assemble, Y), sample

    def _assemble(self, Y: np.ndarray) -> LowRank:
        U = np.ascontiguousarray(self.left.vectors[:, : Y.shape[0]])
        V = U if self.hermitian else np.ascontiguousarray(self.right.vectors[:, : Y.shape[1]])
        return self.rhs._like(U, Y, V)


def _iterate(problem: Problem, rhs: LowRank, schedule: list[Poles], watch: Watch) -> LowRank:
    """Extend the space until the residual, sampled by random probes, is well within tolerance."""
    state, planner, space = _Projection(problem, rhs), problem.planner, problem.pencils[0].space
    queue, residual, target = deque(schedule), watch.size, 0.4 * watch.tol
    limit, floor = problem.column_limit(rhs), 0
    while True:
        planner.hold(queue)
        state.step(queue.popleft(), 0.01 * problem.tol)
        complete = state.left.complete and state.right.complete
        due = not queue or complete or watch.steps + 1 >= watch.maxiter
        build, sample = None, state.probed_rhs
        if due or (problem.definite and (watch.steps + 1) % _STRIDE == 0):
            try:
                build, sample = state.solve()
            except LinAlgError:  # a projection of a stable pencil can be singular; go on
                pass
            else:
                before = watch.least
                residual = float(np.sqrt(abs(space.inner(sample, sample).trace()) / _PROBES))
                rounding = problem.rounding_level(build.args[0])
                floor = floor + 1 if 0.5 * before < residual < rounding else 0
        watch.record(residual, build)
        if build is not None and (residual <= target or complete or floor >= 2):
            problem.finish()
            return problem.compress(build(), max(0.3 * watch.tol, 0.3 * residual))[0]
        if complete:
            raise ConvergenceError("the Krylov space is complete, but its projection is singular")
        watch.require_hope()
        if max(state.left.size, state.right.size) + 2 * rhs.rank > limit:
            raise problem.not_low_rank(min(state.left.size, state.right.size))
        if not queue:
            models = state.left.model(sample), state.right.model(sample)
            problem.require_stable(models)
            queue += planner.adaptive(models, rhs.rank, state.real, residual / target, watch.steps)
