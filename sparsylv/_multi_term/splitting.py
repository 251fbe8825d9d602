"""The one or two terms that dominate a sum, and their rough inverse on factors."""

from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.linalg import LinAlgError

from .._adi.step import Iterate
from .._adi.sweeps import Sweeps
from .._base.errors import SingularEquationError
from .._base.inputs import Matrix
from .._base.lazy import once_each
from .._base.matrices import adjoint, combine, explicit, frobenius, is_diagonal, noise, storage
from .._base.options import Request
from .._base.threads import stop_if_abandoned
from .._equations import DiscreteLyapunov, Lyapunov
from .._forms import MultiTermForm, TwoTermForm
from .._forms.two_term import two_term_form
from .._iterations.problem import Problem
from .._lowrank import LowRank
from .._lowrank.factored import with_factors
from .._lowrank.panels import Panels
from .._lowrank.tall import Space, join, multiply
from .._lowrank.terms import Term, Terms
from .._pencils.build import Workload, build_pencil
from .._pencils.linear_solvers import LinearSolvers
from .._pencils.side import Side
from .places import Place
from .preconditioners import as_sylvester, by_size

# The preconditioner only proposes directions, so it may be rough. A better one saves outer steps,
# but costs more solves and returns more columns.
_ADI_REDUCTION = 0.2  # what ADI on the two leading terms leaves of a residual
_MAX_ADI_STEPS = 40
_SOLVE_TOL = 1e-3  # accuracy asked of iterative solves

_RIVAL = 0.8  # the size beside the first term, on some vector, from which a second one leads too
_POWER_STEPS = 3  # to estimate that size; each costs a solve
_FALLBACK_TERMS = 2  # tried in place of a singular first term; each costs a factorization
_MAX_SWEEP = 20000  # the most parameter values whose equations are projected one by one

# What a typical solve asks of the preconditioner's pencils, for the choice of a back end.
_COLUMNS = 32  # of a residual
_ADI_SOLVES = 100
_ONE_TERM_SOLVES = 20


@dataclass(frozen=True)
class Splitting:
    """A sum with its dominant terms first, and a preconditioner, up to a factor.

    In a parameter sweep all matrices on one side are diagonal. Each of their rows stands for a
    value of the parameter, and has an equation of its own.
    """

    terms: Terms
    leading: int  # how many of the terms dominate
    inverse: Callable[[LowRank], Panels]  # the preconditioner; its panels need not be joined
    hermitian: bool  # whether X is, in which case both sides hold the same matrices
    inverted: int = 0  # how many of the terms the preconditioner inverts
    diagonal_side: Place = Place.NEITHER  # in a sweep, the side of the parameter
    # In a sweep, gives the exact inverse for the value in one row, or None if that is singular.
    inverse_at: Callable[[int], "_TermInverse | None"] | None = None

    @property
    def is_sweep(self) -> bool:
        return self.diagonal_side is not Place.NEITHER

    def value_by_value(self, C: LowRank, tol: float) -> LowRank:
        """The whole X of a parameter sweep, from one solve for each value."""
        assert self.inverse_at is not None
        by_rows = self.diagonal_side is Place.LEFT
        count = C.shape[self.diagonal_side.axis]
        tall, small = (C.V, C.U @ C.D) if by_rows else (C.U, C.V @ adjoint(C.D))
        identity = np.eye(count)
        columns = []
        for row in range(count):
            stop_if_abandoned()
            if (inverse := self.inverse_at(row)) is None:
                raise SingularEquationError(
                    f"the equation for {'row' if by_rows else 'column'} {row} of X is singular"
                )
            weight = inverse.term.weight if by_rows else np.conj(inverse.term.weight)
            solve = inverse.solve_right if by_rows else inverse.solve_left
            columns.append(solve(tall @ adjoint(small[[row]] / weight), tol))
        U, V = (identity, join(columns)) if by_rows else (join(columns), identity)
        return with_factors(C, U, identity, V)


def split(form: MultiTermForm, hermitian: bool, request: Request, given: Any = None) -> Splitting:
    """The splitting with the best preconditioner that can be set up, unless one is `given`."""
    request = replace(request, tol=0.0, maxiter=None, reuse=True, depth=0.0)
    if (solvers := LinearSolvers(request.linear_solver)).supplied or solvers.paired:
        request = replace(request, linear_solver="auto")  # it knows nothing of these terms
    mirror = form.mirror if hermitian else None
    splitter = _Splitter(mirror.terms if mirror else form.terms, form.shape, hermitian, request)
    terms = by_size(splitter.whole.terms, form.shape, merge=not mirror)

    paired = mirror.paired.terms if mirror and mirror.paired else None
    if mirror and paired:
        largest = terms[0]
        E = paired[0].right
        if mirror.is_series or largest.left is not largest.right or largest.left is E:
            with suppress(LinAlgError):
                return splitter.around_lyapunov(paired, given)
            terms = list(paired)
    if given:
        return splitter.splitting(terms, min(2, len(terms)), given, inverted=0)
    keep_order = bool(paired and terms[0] is paired[0])
    return splitter.for_sweep(terms) or splitter.around_largest(terms, keep_order)


@dataclass(frozen=True)
class _Splitter:
    """The ways to split one sum. Each takes its terms, in some order or arrangement."""

    whole: Terms
    shape: tuple[int, int]  # of X
    hermitian: bool
    request: Request

    def splitting(
        self, terms: Sequence[Term], leading: int, inverse: Any, inverted: int
    ) -> Splitting:
        arranged = replace(self.whole, terms=tuple(terms))
        return Splitting(arranged, leading, inverse, self.hermitian, inverted)

    def _inverse_of(self, term: Term) -> "_TermInverse | None":
        """The inverse of one term, or None if the term is singular."""
        with suppress(LinAlgError):
            if term.weight:
                return _TermInverse(term, self.shape, self.request.linear_solver)
        return None

    def around_lyapunov(self, terms: Sequence[Term], given: Any) -> Splitting:
        """Split a sum that starts with A X Eᴴ + E X Aᴴ. LinAlgError if ADI fails on those two."""
        w, A, E = terms[0]
        equation = Lyapunov(w * explicit(A, self.shape[0]), sp.csr_array(self.shape), E=E)
        if given:
            return self.splitting(terms, 2, given, inverted=0)
        inverse = _adi_inverse(two_term_form(equation), self.request)
        return self.splitting(terms, 2, inverse, inverted=2)

    def around_mean(self, terms: list[Term], place: Place) -> Splitting | None:
        """Split off the mean over one side, if it is regular. See `_centred`."""
        centred = None if self.hermitian else _centred(terms, self.shape, place)
        if centred and (inverse := self._inverse_of(centred[0])):
            return self.splitting(centred, 1, inverse, inverted=1)
        return None

    def for_sweep(self, terms: list[Term]) -> Splitting | None:
        """Split a parameter sweep around its mean value. None if that fails, or it is no sweep."""
        place = _diagonal_side(terms, self.shape)
        if place is Place.NEITHER or not (found := self.around_mean(terms, place)):
            return None

        def inverse_at(row: int) -> _TermInverse | None:
            centred = _centred(terms, self.shape, place, slice(row, row + 1))
            return self._inverse_of(centred[0]) if centred else None

        return replace(found, diagonal_side=place, inverse_at=inverse_at)

    def around_largest(self, terms: list[Term], keep_order: bool) -> Splitting:
        """Split off the first term, together with its strongest rival if it has one.

        With `keep_order`, the second term is taken for that rival.
        """
        inverse = self._inverse_of(terms[0])
        rivals = [inverse.relative_size(term) if inverse else np.inf for term in terms[1:]]
        if inverse and max(rivals, default=0) < _RIVAL:
            return self.splitting(terms, 1, inverse, inverted=1)
        if rivals:
            if not keep_order:
                terms.insert(1, terms.pop(1 + int(np.argmax(rivals))))
            with suppress(LinAlgError):
                form = _leading_equation(terms, self.shape, self.hermitian)
                return self.splitting(terms, 2, _adi_inverse(form, self.request), inverted=2)
        leading = min(2, len(terms))
        if inverse:
            return self.splitting(terms, leading, inverse, inverted=1)
        smaller_side = Place.RIGHT if self.shape[1] <= self.shape[0] else Place.LEFT
        if found := self.around_mean(terms, smaller_side):
            return found
        for term in terms[1 : 1 + _FALLBACK_TERMS]:
            if inverse := self._inverse_of(term):
                return self.splitting(terms, leading, inverse, inverted=0)
        return self.splitting(terms, leading, Panels.of, inverted=0)


def _diagonal_side(terms: list[Term], shape: tuple[int, int]) -> Place:
    """The side whose matrices are all diagonal, as in a sweep; the smaller one, if both are."""
    places = [
        place
        for place in (Place.RIGHT, Place.LEFT)
        if shape[place.axis] <= _MAX_SWEEP and all(is_diagonal(term[place]) for term in terms)
    ]
    return min(places, key=lambda place: shape[place.axis], default=Place.NEITHER)


def _centred(
    terms: list[Term], shape: tuple[int, int], place: Place, rows: slice = slice(None)
) -> list[Term] | None:
    """The same sum, as its mean over one side followed by the deviations from that mean.

    In the mean, each matrix on that side is replaced by the mean of its diagonal over `rows`, so
    all terms add up to one. None if those means are all zero, or the side holds an operator.
    """

    def oriented(terms: list[Term]) -> list[Term]:
        """Bring the side in question to the right, or back again."""
        return terms if place is Place.RIGHT else [Term(np.conj(w), R, L) for w, L, R in terms]

    terms = oriented(terms)
    if storage(*(term.right for term in terms)) == "operator":
        return None
    means = []
    deviations = []
    for w, L, R in terms:
        mean = 1.0 if R is None else R.diagonal()[rows].mean().item()
        if mean:
            means.append((w * mean.conjugate(), explicit(L, shape[place.opposite.axis])))
        if R is not None:
            deviations.append(Term(w, L, combine(1, R, -mean, None)))
    if not means:
        return None
    weight, total = means[0]
    for w, L in means[1:]:
        total = combine(weight, total, w, L)
        weight = 1.0
    return oriented([Term(weight, total, None), *deviations])


def _leading_equation(terms: list[Term], shape: tuple[int, int], hermitian: bool) -> TwoTermForm:
    """The equation of the first two terms: a Stein equation if they are one, or else Sylvester."""
    (u, E, F), (v, A, B) = terms[:2]
    if hermitian and E is F and A is B and u * v < 0:
        A = abs(v / u) ** 0.5 * explicit(A, shape[0])
        return two_term_form(DiscreteLyapunov(A, sp.csr_array(shape), E=E))
    return as_sylvester(terms[0], terms[1], shape)


def _adi_inverse(form: TwoTermForm, request: Request) -> Callable[[LowRank], Panels]:
    """A rough inverse by fixed low-rank ADI steps. LinAlgError if they cannot reduce a residual."""
    problem = Problem.of(form, request, Workload(solves=_ADI_SOLVES, columns=_COLUMNS))
    steps = Sweeps(problem, _ADI_REDUCTION, None, _MAX_ADI_STEPS, _COLUMNS).steps

    def apply(R: LowRank) -> Panels:
        if R.V is R.U and not problem.transform.lyapunov:
            R = with_factors(R, R.U, R.D, R.U.view())  # the two factors must go their own ways
        state = Iterate(problem.transform.pencils, -R)
        queue = deque(steps)
        with problem.stability.guard():
            while queue:
                problem.planner.hold(queue)
                state.step(queue.popleft(), _SOLVE_TOL)
        return state.taken_out()

    return apply


class _TermInverse:
    """R ↦ L⁻¹ R M⁻ᴴ, for a term w L X Mᴴ. LinAlgError if L or M is singular.

    `solve_left` and `solve_right` apply L⁻¹ and M⁻¹ to a block, to a tolerance.
    """

    def __init__(self, term: Term, shape: tuple[int, int], linear_solver: Any) -> None:
        @once_each
        def solver(M: Matrix) -> Callable[[np.ndarray, float], np.ndarray]:
            if M is None:
                return lambda block, tol: block
            side = Side((M, None), M.shape[0])
            work = Workload(factorizations=1, solves=_ONE_TERM_SOLVES, columns=_COLUMNS)
            small = side.size < max(shape) and side.storage != "operator"
            pencil = build_pencil(side, Space(side.size), "auto" if small else linear_solver, work)
            if pencil.factors.factor(0.0).is_singular():
                raise LinAlgError("the term is singular")
            return partial(pencil.solve, 0.0)

        self.term = term
        self.shape = shape
        self.solve_left = solver(term.left)
        self.solve_right = solver(term.right)

    def __call__(self, R: LowRank) -> Panels:
        U = self.solve_left(R.U, _SOLVE_TOL)
        same = R.V is R.U and self.term.left is self.term.right
        return Panels.of(with_factors(R, U, R.D, U if same else self.solve_right(R.V, _SOLVE_TOL)))

    def relative_size(self, other: Term) -> float:
        """How large another term can be beside this one, by a few power steps on each side."""
        size = abs(other.weight / self.term.weight)
        for place, solve in ((Place.LEFT, self.solve_left), (Place.RIGHT, self.solve_right)):
            x = noise(self.shape[place.axis], 1)
            for _ in range(_POWER_STEPS):
                x = solve(multiply(other[place], x / (frobenius(x) or 1.0)), _SOLVE_TOL)
            size *= frobenius(x)
        return size
