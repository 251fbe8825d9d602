"""A large Riccati equation on the pencil of its linear part: RADI, and the probe of its loop."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.linalg import LinAlgError

from .._base.errors import ConvergenceError, DivergenceError
from .._base.matrices import EPS, double, scaled
from .._base.options import Options, Report
from .._equations import TwoTerm
from .._equations.quadratic import Quadratic
from .._equations.quadratic_arrays import divided
from .._lowrank import LowRank
from .._lowrank.factored import from_factors
from .._lowrank.tall import mix
from .._pencils.build import Workload
from .adi import Stepper, iterate
from .convergence import Convergence
from .poles.ritz import Ritz
from .poles.spectrum import Spectrum
from .problem import Problem
from .radi import RiccatiIterate
from .stability import Stability
from .transform import Transform

_GONE, _GROWN = 0.01, 1e7  # the size of a probe whose entries were 1, and its growth
_PROBING = 100  # steps, beside as many as the solve took


class _Tolerant(Stability):
    """An open loop may be unstable or singular."""

    def require_stable(self, model: Ritz, half_plane: int = -1) -> None:
        return

    def diverged(self, what: str = "the iteration diverged") -> DivergenceError:
        if self.transform.given.looks_negated:
            return DivergenceError(f"{what}. If A is a stiffness matrix K, pass -K")
        return DivergenceError(
            f"{what}, as it can if an unstable mode is hardly reached by B or weighed by Q; "
            "method='newton' starts from a gain that stabilises"
        )


class _Run(Convergence):
    def finish(self) -> None:
        """The factors are kept for the check of the closed loop."""


def open_problem(loop: TwoTerm, options: Options, columns: int) -> Problem:
    """That of a Lyapunov equation's pencil, whose unstable part is taken as mirrored."""
    transform = Transform(loop, options.linear_solver, Workload(columns=columns), 1.0)
    stability = _Tolerant(transform, False)
    with stability.guard():
        spectrum = Spectrum(transform.pencils, True, stability.has)
    found, pencil = spectrum.bounds[0], transform.pencils[0]
    high = found.high if 0 < found.high < math.inf else 1e6 * (found.low or 1.0)
    high = high if high < math.inf else 1.0
    spectrum.bounds = (replace(found, low=min(found.low, high) or 1e-7 * high, high=high),) * 2
    real = found.sign or found.indefinite or pencil.nearly_definite
    spectrum.intervals = spectrum.separated([-1, -1]) if real else None
    return Problem(stability, options, spectrum)


def _scaled_inputs(equation: Quadratic, exponent: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(B T, J, T) with R⁻¹ = T J Tᴴ, where B T is in the units of the pencil and of 2^exponent."""
    R, terms = equation._weights[0], equation._open_loop._terms
    sizes = np.sqrt(abs(R).max(axis=0, initial=0))
    values, vectors = np.linalg.eigh(R / sizes / sizes[:, None])
    T = vectors / sizes[:, None] / np.sqrt(abs(values))
    power = terms.exponents(0)[1] - terms.exponent + exponent // 2
    return scaled(mix(double(equation._B), T), power), np.sign(values), T


def radi(problem: Problem, equation: Quadratic, report: Report) -> LowRank:
    """The least solution that is semidefinite; it leaves a mode that Q does not see as it is."""
    transform, Q, (R, S) = problem.transform, equation._rhs._in_precision(float), equation._weights
    aim = Q.norm()
    if equation._S is not None:
        Q = Q - equation._factors(S, divided(R, np.eye(len(R))))
    with problem.stability.guard():
        found = Q._directions()
        exponent = math.frexp(aim := aim or found.tail()[0])[1] // 2 * 2
        tol = max(problem.options.tol, EPS / 8) * aim
        rhs = Q._keep(found, found.rank_within(max(0.01 * tol, 4 * EPS * aim)))._scaled(-exponent)
        if not rhs.rank:
            return rhs
        B, J, T = _scaled_inputs(equation, exponent)
        K = scaled(mix(S, T * J), -exponent // 2)
        status = _Run(problem.stability, problem.options, math.ldexp(aim, -exponent), report)
        status.least = status.latest = rhs._norm()
        state = RiccatiIterate(transform.pencils[0], rhs, B, J, K)
        stepper = Stepper(problem.planner, problem.schedule)
        exponent -= equation._open_loop._terms.exponent
        try:
            X = iterate(transform.pencils, transform.terms, rhs, stepper, status, start=state)
        except ConvergenceError as error:
            error._suspects = status.suspects()
            error.solution = status.best and status.best()._scaled(exponent)
            raise
        return X._scaled(exponent)


def suspects(problem: Problem, K: np.ndarray, B: np.ndarray, steps: int) -> list[complex]:
    """Near which values the loop A − K Bᴴ on the problem's pencil may not be stable.

    An ADI step shrinks every stable mode, and no other. So a random block that is gone after some
    steps shows that there is none, and what is left of it otherwise shows where to look.
    """
    pencil = problem.transform.pencils[0]
    with problem.stability.guard():
        W = pencil.project(pencil.space.probe(2, seed=5))
        rhs = from_factors(W, np.eye(2), W, (pencil.space,) * 2)
        state = RiccatiIterate(pencil, rhs, B, np.ones(B.shape[1]), K, frozen=True)
        status = _Run(
            problem.stability, replace(problem.options, maxiter=None), rhs._norm(), lambda *_: None
        )
        status.tol, stepper = (
            _GONE**2,
            Stepper(problem.planner, problem.schedule),
        )
        with suppress(LinAlgError):
            while status.steps < steps + _PROBING and status.latest < _GROWN**2 * status.least:
                stepper(
                    state, status, status.latest, min(0.01, 0.1 * _GONE / math.sqrt(status.latest))
                )
                if status.steps % 10 == 9:
                    state.project()
                status.record(state.residual(0.0), None)
                status.least = min(status.least, status.latest)
                if status.latest < status.tol:
                    return []
            status.model = state.models()[0]
    if (model := status.model) is None:
        return [float(problem.transform.given.discrete)]
    doubtful = model.values.real > -np.maximum(
        model.errors * (model.weights > 0.1), 1e-6 * abs(model.values)
    )
    status.model = Ritz(model.values[doubtful], model.errors[doubtful], model.weights[doubtful])
    return [*status.suspects(), float(problem.transform.given.discrete)]
