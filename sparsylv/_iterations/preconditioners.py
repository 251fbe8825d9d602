"""Approximate inverses of an equation's operator, as linear maps on matrices."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.linalg import LinAlgError
from scipy.sparse.linalg import LinearOperator

from .._base.errors import SingularEquationError
from .._base.matrices import adjoint, combine, equal, frobenius, noise, scaled
from .._equations import Equation, Sylvester, TwoTerm
from .._equations.structure import structure_of
from .._equations.terms import Term
from .._pencils.backends.amg import AMG
from .._pencils.backends.direct import Direct
from .._pencils.backends.krylov import Map
from .._pencils.build import both_pencils
from ..methods._bartels_stewart import BartelsStewart
from ..methods._protocol import Options
from ..methods._sparse_dense import SparseDense
from ..methods._spectral import Spectral
from .adi_sweeps import Sweeps, sweep_estimate, sweep_workload
from .problem import Problem

_REDUCTION = 0.01  # what the sweeps leave of a residual
_MOST_SWEEPS = 60
_APPLICATIONS = 15  # of the preconditioner, in a typical solve


def automatic(equation: Equation, options: Options) -> Map | None:
    """ADI sweeps for sparse equations of two terms; otherwise a solve of the two that dominate."""
    if isinstance(equation, TwoTerm):
        full = equation._with_rhs(sp.csr_array(equation.shape))
        return _two_terms(full, options, sweeps_first=structure_of(full).left.storage != "dense")
    if equation._kind == "linear":
        return None
    terms = _merged(list(equation._terms.terms))
    terms.sort(key=lambda term: -_size(term, equation.shape))
    if not isinstance(options.linear_solver, str | Direct | AMG):
        options = replace(options, linear_solver="auto")  # it knows nothing of these terms
    with suppress(SingularEquationError):
        if len(terms) > 1 and (found := _two_terms(_sylvester(terms, equation), options, None)):
            return found
    with suppress(LinAlgError):
        return _one_term(_sylvester([terms[0], Term(0.0, None, None)], equation), options)
    return None


def _two_terms(equation: TwoTerm, options: Options, sweeps_first: bool | None) -> Map | None:
    """Sweeps or an exact solve, whichever works; the cheaper one first, unless told which."""
    structure, options = structure_of(equation), replace(options, maxiter=None, reuse=True)
    bids: list[tuple[float, Any]] = []
    for method in (Spectral(), BartelsStewart(), SparseDense()):
        seconds = method.estimate(structure)
        if not (isinstance(seconds, str) or method._only_by_name(structure)):
            bids.append((seconds * (1 + _APPLICATIONS / 5), method))
    sweeping = sweep_estimate(structure, 10 * _APPLICATIONS)
    bids.append((sweeping if sweeps_first is None else 0.0 if sweeps_first else np.inf, None))
    for _, chosen in sorted(bids, key=lambda bid: bid[0]):
        try:
            if chosen is None:
                problem = Problem(equation, options, sweep_workload(structure))
                return Sweeps(problem, _REDUCTION, None, _MOST_SWEEPS).precondition
            return _by_solver(chosen.setup(equation, replace(options, tol=0.0)), equation)
        except SingularEquationError:
            raise
        except LinAlgError:
            continue
    return None


def _by_solver(solver: Any, equation: Equation) -> Map:
    return lambda R: solver(scaled(R, equation._terms.exponent), lambda *_: None)


def _one_term(equation: TwoTerm, options: Options) -> Map:
    """R ↦ A⁻¹ R F⁻¹."""
    work = sweep_workload(structure_of(equation))
    left, right = both_pencils(equation, options.linear_solver, work)
    for pencil, shift in ((left, 0.0), (right, np.inf)):
        if (shift == 0 or pencil.E is not None) and pencil.factor(shift).is_singular():
            raise LinAlgError("the dominant term is singular")
    return lambda R: adjoint(right.solve(np.inf, adjoint(left.solve(0.0, R))))


def _sylvester(terms: list[Term], like: Equation) -> Sylvester:
    """The first two terms as A X F + E X B."""
    (u, A, F), (v, E, B) = terms[:2]
    m, n = like.shape
    A = sp.eye_array(m) if A is None else A
    B = sp.eye_array(n) if B is None else adjoint(B)
    return Sylvester(u * A, v * B, sp.csr_array((m, n)), E=E, F=adjoint(F))


def _merged(terms: list[Term]) -> list[Term]:
    """The same sum, with terms that share a matrix added up: A X M + C X M = (A + C) X M."""
    for i, (u, A, B) in enumerate(terms):
        for j, (v, C, D) in enumerate(terms[:i]):
            if equal(B, D):
                joint = Term(u + v, A, B) if A is C else Term(1.0, combine(u, A, v, C), B)
            elif equal(A, C):
                joint = Term(1.0, A, combine(u, B, v, D))
            else:
                continue
            return _merged([*terms[:j], joint, *terms[j + 1 : i], *terms[i + 1 :]])
    return terms


def _size(term: Term, shape: tuple[int, int]) -> float:
    """The Frobenius norm of the term's Kronecker matrix."""
    size = abs(term.weight)
    for M, n in zip(term[1:], shape, strict=True):
        if isinstance(M, LinearOperator):
            M = np.asarray(M @ noise(n, 4)) / 2
        size *= np.sqrt(n) if M is None else frobenius(M)
    return float(size)


def supplied(preconditioner: Any, shape: tuple[int, int]) -> Map:
    """The user's preconditioner: a prepared equation, an operator on vec X, or a function."""
    size = shape[0] * shape[1]
    on_vectors = isinstance(preconditioner, LinearOperator | np.ndarray) or sp.issparse(
        preconditioner
    )
    if on_vectors and preconditioner.shape != (size, size):
        raise ValueError(
            f"preconditioner has shape {preconditioner.shape}, but vec X has {size} entries"
        )

    def apply(R: np.ndarray) -> np.ndarray:
        if on_vectors:
            return np.asarray(preconditioner @ R.ravel(order="F")).reshape(shape, order="F")
        X = preconditioner(R.copy()) if callable(preconditioner) else preconditioner.solve(R).X
        if np.shape(X) != shape:
            raise ValueError(f"preconditioner returned shape {np.shape(X)}, but X has {shape}")
        return np.asarray(X)

    return apply
