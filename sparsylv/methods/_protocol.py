"""What a method declares and provides, what its solver offers, and how methods are ranked."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from numbers import Real
from typing import Any, Protocol

import numpy as np
from numpy.linalg import LinAlgError

from .._base.errors import MaxiterError, warn
from .._base.inputs import as_count
from .._base.matrices import frobenius, hermitian_part, noise
from .._base.options import Options, Report
from .._dense.solver import DenseSolver
from .._equations import TermSum
from .._equations.normal_form import undone
from .._equations.structure import Structure
from .._iterations.problem import Problem, Run

LYAPUNOV, SYLVESTER = ("lyapunov", "discrete-lyapunov"), ("sylvester", "discrete-sylvester")
TWO_TERM = LYAPUNOV + SYLVESTER
PROJECTED = ("lyapunov-projected", "discrete-lyapunov-projected")
LINEAR = (*TWO_TERM, "multi-term", "linear")  # the kinds that a plugin is offered
RICCATI = ("riccati", "riccati-projected", "discrete-riccati")
PROBED = 200**2  # unknowns, up to which any method may be asked for a second solve


class Method(Protocol):
    """What a solution method provides. It need not inherit from this class."""

    @property
    def name(self) -> str:
        """The name under which `solve` knows it."""

    def estimate(self, structure: Structure) -> float | str:
        """About how many seconds a solve would take on two cores, or the reason for declining."""

    def setup(self, equation: Any, options: Options) -> Callable[[Any, Report], Any]:
        """Do the work that depends on the coefficients only, and return ``solver(rhs, report)``.

        `rhs` takes the place of the equation's Q or C. The solver may call ``report(residual)``
        after each step. It returns X as an array or a `LowRank`, which `solve` then checks; to
        give up it raises ``ConvergenceError(why, best_X)``.
        """


@dataclass(frozen=True)
class Solver:
    """``solver(rhs, report)``, with what else its set-up is good for."""

    solve: Callable[[Any, Report], Any]
    adjoint: Callable[[], "Solver | None"] = lambda: None  # for the adjoint operator, if it can
    any_form: bool = False  # whether it takes both a full and a `LowRank` right-hand side
    concurrent: bool = False  # whether the adjoint gains nothing by waiting for a solve
    exact: bool = False  # whether only rounding keeps its X from the solution
    correct: Callable[[np.ndarray], Any] | None = None  # a quicker solve, for a full residual
    # ‖L‖ ‖L⁻¹ N‖ / ‖N‖ for a random N, Hermitian or not: 0 if unknown, infinite if that fails.
    condition: Callable[[bool], float] = lambda hermitian: 0.0
    faults: Callable[[], list[str]] = list  # evidence so far that its inner solves are wrong
    loop: Any = None  # of a large Riccati equation: the search for unstable modes
    newton: Any = None  # and a step of refinement, ``newton(equation, X, allowed)``

    def __call__(self, rhs: Any, report: Report) -> Any:
        return self.solve(rhs, report)


def normal_solver(
    equation: TermSum, solve: Callable[..., Any], factors: bool = False, **offers: Any
) -> Solver:
    """The equation's solver, given ``solve(C, hermitian, report)`` for its normal form."""

    def solver(rhs: Any, report: Report) -> Any:
        C, restore = equation._to_normal_form(rhs, factors)
        return undone(restore, solve, C, equation._is_hermitian(rhs), report)

    @cache
    def condition(hermitian: bool) -> float:
        if factors or math.prod(equation.shape) > PROBED or equation.shape != equation._rhs_shape:
            return 0.0
        N = hermitian_part(noise(*equation.shape)) if hermitian else noise(*equation.shape)
        try:
            return equation._terms.norm * frobenius(solve(N, hermitian, ignore)) / frobenius(N)
        except MaxiterError:
            return 0.0
        except LinAlgError:
            return math.inf

    return Solver(solver, **{"condition": condition, **offers})


def ignore(*report: Any) -> None:
    """The `report` of a solve that the user does not see."""


def direct_solver(equation: TermSum, solve: Callable[[Any, bool], Any], **offers: Any) -> Solver:
    """`normal_solver` for a method that takes no steps."""
    offers = {"any_form": True, "exact": True, **offers}
    return normal_solver(equation, lambda C, hermitian, _: solve(C, hermitian), **offers)


def form_solver(
    equation: TermSum, solve: Callable[..., Any], forms: Callable[[], DenseSolver], **offers: Any
) -> Solver:
    """`direct_solver` for a method whose dense forms also serve to judge and refine its X."""
    once = direct_solver(equation, lambda C, hermitian: forms().correction(C, hermitian))
    offers |= {"correct": lambda R: once(R, ignore), "condition": lambda h: forms().condition(h)}
    return direct_solver(equation, solve, **offers)


class BaseMethod:
    """A method with its capabilities declared. The front door sees no other kind."""

    name: str
    _kinds: tuple[str, ...] = (*TWO_TERM, *PROJECTED)
    _distributed = False  # whether it runs on PETSc matrices
    _direct = False  # whether its time is known beforehand
    _uses_linear_solver = False
    _needs_separation = False  # of the two sides' spectra
    _needs_stability = False
    _forms_x = False  # and so has the small singular values of its factor to √ε only

    def estimate(self, structure: Structure) -> float | str:
        """Nominal seconds, or the reason for declining."""
        if structure.kind not in self._kinds:
            return f"it does not solve {structure.kind} equations"
        return self._seconds(structure)

    def setup(self, equation: Any, options: Options) -> Callable[[Any, Report], Any]:
        raise NotImplementedError

    def _seconds(self, structure: Structure) -> float | str:
        raise NotImplementedError

    def _only_by_name(self, structure: Structure) -> str | None:
        """Why `auto` may not take it, although the user may."""
        return None

    @property
    def _quadratic(self) -> bool:
        return self._kinds[0] in RICCATI

    def _projects(self, structure: Structure) -> bool:
        """Whether it takes a projected equation as it is, and not its finite part as arrays."""
        return False

    def _fits_other_units(self) -> bool:
        """Whether its options would serve the equation with its rows and columns scaled."""
        return True

    @property
    def _origin(self) -> str:
        return f"{type(self).__module__}.{type(self).__qualname__}"


class Plugin(BaseMethod):
    """Any other object that follows `Method`."""

    _kinds = LINEAR

    def __init__(self, method: Method) -> None:
        self.name, self.method = method.name, method

    def _seconds(self, structure: Structure) -> float | str:
        return self.method.estimate(structure)

    def setup(self, equation: Any, options: Options) -> Callable[[Any, Report], Any]:
        return self.method.setup(equation, options)

    @property
    def _origin(self) -> str:
        return f"{type(self.method).__module__}.{type(self.method).__qualname__}"


@dataclass(frozen=True)
class Iteration(BaseMethod):
    """A method that solves with shifts."""

    poles: int | None = None

    _distributed = _uses_linear_solver = _needs_separation = True

    def __post_init__(self) -> None:
        if self.poles is not None:
            as_count(self.poles, "poles")

    def _solver(self, equation: TermSum, problem: Problem, run: Run) -> Solver:
        """That of `LowRank` right-hand sides."""
        return normal_solver(
            equation,
            lambda C, _, report: problem.solve(run, C, report),
            factors=True,
            adjoint=lambda: (other := problem.adjoint()) and self._solver(equation, other, run),
            concurrent=bool(problem.spectrum and problem.spectrum.intervals),  # all poles are known
            faults=problem.stability.faults,
        )


def bid(method: BaseMethod, structure: Structure) -> float | str:
    """The method's estimate, or its reason for declining even when it is named."""
    if structure.distributed and not method._distributed:
        return "it does not run on PETSc matrices"
    verdict = method.estimate(structure)
    if isinstance(verdict, str):
        return verdict
    if isinstance(verdict, Real) and 0 <= float(verdict) < math.inf:
        return float(verdict)
    raise TypeError(f"a method's estimate must be seconds or a reason, not {verdict!r}")


def ranked(methods: Iterable[BaseMethod], structure: Structure) -> list[tuple[BaseMethod, Any]]:
    """Each method with its verdict under `auto`, from the lowest bid to those that decline."""
    verdicts = []
    for method in sorted(methods, key=lambda method: method.name):
        try:
            verdict = bid(method, structure)
        except Exception as error:
            verdict = f"the estimate of method {method.name!r} failed: {error!r}"
            warn(verdict, RuntimeWarning)
        if not isinstance(verdict, str):
            verdict = method._only_by_name(structure) or verdict
        verdicts.append((method, verdict))
    return sorted(verdicts, key=lambda pair: math.inf if isinstance(pair[1], str) else pair[1])
