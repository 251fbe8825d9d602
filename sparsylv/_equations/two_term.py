"""The Sylvester and Lyapunov equations, continuous and discrete."""

from typing import Any, ClassVar

import numpy as np

from .._base.inputs import Matrix
from .base import Equation, as_right_factor
from .distributed import as_pencil, space_of
from .terms import Term


class TwoTerm(Equation):
    """An equation between a left pencil (A, E) and a right pencil (Bᴴ, Fᴴ)."""

    _discrete: ClassVar[bool] = False

    def __init__(
        self,
        left: tuple[Matrix, Matrix],
        right: tuple[Matrix, Matrix],
        coefficients: dict[str, Matrix],
        rhs: Any,
    ) -> None:
        (A, E), (B, F) = left, right
        if self._discrete:
            terms = [Term(1.0, A, B), Term(-1.0, E, F)]
        else:
            terms = [Term(1.0, A, F), Term(1.0, E, B)]
        shape = A.shape[0], B.shape[0]
        space = space_of(A, shape[0])
        spaces = space, space if left is right else space_of(B, shape[1])
        super().__init__(terms, coefficients, (shape, shape), rhs, spaces)

    @property
    def A(self) -> Matrix:
        """The coefficient A, as an ndarray, a CSR array or a `LinearOperator`."""
        return self._coefficients["A"]

    @property
    def E(self) -> Matrix:
        """The coefficient E, or None for the identity."""
        return self._coefficients["E"]


def pencils_of(terms: tuple[Term, ...], discrete: bool) -> tuple[tuple[Matrix, Matrix], ...]:
    """The left and right pencils in the two terms of a `TwoTerm`."""
    first, second = terms
    right = (first.right, second.right) if discrete else (second.right, first.right)
    return (first.left, second.left), right


def cayley(u: float, v: float) -> np.ndarray:
    """The weights of A and E in each matrix of a pencil's Cayley transform, which has no inverse.

    For u = v = 1 it rests on A X Bᴴ − E X Fᴴ = (A − E) X ½(B + F)ᴴ + ½(A + E) X (B − F)ᴴ.
    Otherwise the two terms on the left have those weights.
    """
    return np.asarray(np.array([[1.0, -1.0], [0.5, 0.5]]) * np.sqrt([u, v]))


class _OnePencil(TwoTerm):
    _rhs_name = "Q"
    _sign = -1
    _keeps_hermitian = True

    def __init__(self, A: Any, Q: Any, *, E: Any = None) -> None:
        pencil = as_pencil(A, E, "AE")
        super().__init__(pencil, pencil, dict(zip("AE", pencil, strict=True)), Q)

    @property
    def Q(self) -> Any:
        """The right-hand side, as an ndarray, a CSR array or a `LowRank`."""
        return self._rhs


class Lyapunov(_OnePencil):
    """A X Eᴴ + E X Aᴴ + Q = 0.

    The solution is unique when E is regular and no two eigenvalues of (A, E) have λᵢ + λ̄ⱼ = 0.
    If the pencil is stable, a positive semidefinite Q gives a positive semidefinite X.

    Parameters
    ----------
    A : (n, n) array_like, sparse or LinearOperator
    Q : (n, n) array_like, sparse or LowRank
        A `LowRank` gives a `LowRank` X; pass ``LowRank(B)`` for Q = B Bᴴ.
    E : (n, n) array_like, sparse or LinearOperator, optional
        The identity by default.

    Examples
    --------
    >>> Lyapunov([[-1.0]], [[4.0]]).residual([[2.0]])
    0.0
    """

    _kind = "lyapunov"

    def _formula(self) -> str:
        return f"A X{self._shown('E', ' Eᴴ')} + {self._shown('E', 'E ')}X Aᴴ + Q = 0"


class DiscreteLyapunov(_OnePencil):
    """A X Aᴴ − E X Eᴴ + Q = 0.

    The solution is unique when no two eigenvalues of (A, E) have λᵢ λ̄ⱼ = 1. If they all lie
    inside the unit circle, a positive semidefinite Q gives a positive semidefinite X.

    Parameters
    ----------
    A : (n, n) array_like, sparse or LinearOperator
    Q : (n, n) array_like, sparse or LowRank
        A `LowRank` gives a `LowRank` X; pass ``LowRank(B)`` for Q = B Bᴴ.
    E : (n, n) array_like, sparse or LinearOperator, optional
        The identity by default.

    Examples
    --------
    >>> DiscreteLyapunov([[0.5]], [[3.0]]).residual([[4.0]])
    0.0
    """

    _kind = "discrete-lyapunov"
    _discrete = True

    def _formula(self) -> str:
        return f"A X Aᴴ − {self._shown('E', 'E ')}X{self._shown('E', ' Eᴴ')} + Q = 0"


class _TwoPencils(TwoTerm):
    def __init__(self, A: Any, B: Any, C: Any, *, E: Any = None, F: Any = None) -> None:
        (A, E), (B, F) = as_pencil(A, E, "AE"), as_pencil(B, F, "BF")
        right = as_right_factor(B, "B"), as_right_factor(F, "F")
        super().__init__((A, E), right, {"A": A, "B": B, "E": E, "F": F}, C)

    @property
    def B(self) -> Matrix:
        """The coefficient B, as an ndarray, a CSR array or a `LinearOperator`."""
        return self._coefficients["B"]

    @property
    def F(self) -> Matrix:
        """The coefficient F, or None for the identity."""
        return self._coefficients["F"]

    @property
    def C(self) -> Any:
        """The right-hand side, as an ndarray, a CSR array or a `LowRank`."""
        return self._rhs


class Sylvester(_TwoPencils):
    """A X F + E X B = C.

    The solution is unique when no eigenvalue λ of (A, E) and μ of (B, F) have λ + μ = 0, and E
    and F are not both singular.

    Parameters
    ----------
    A : (m, m) array_like, sparse or LinearOperator
    B : (n, n) array_like, sparse or LinearOperator
    C : (m, n) array_like, sparse or LowRank
        A `LowRank` gives a `LowRank` X.
    E, F : array_like, sparse or LinearOperator, optional
        Of the sizes of A and B; the identity by default.

    Examples
    --------
    >>> Sylvester([[2.0]], [[3.0]], [[10.0]]).residual([[2.0]])
    0.0
    """

    _kind = "sylvester"

    def _formula(self) -> str:
        return f"A X{self._shown('F', ' F')} + {self._shown('E', 'E ')}X B = C"


class DiscreteSylvester(_TwoPencils):
    """A X B − E X F + C = 0.

    The solution is unique when no eigenvalue λ of (A, E) and μ of (B, F) have λ μ = 1, where
    0 · ∞ counts as 1.

    Parameters
    ----------
    A : (m, m) array_like, sparse or LinearOperator
    B : (n, n) array_like, sparse or LinearOperator
    C : (m, n) array_like, sparse or LowRank
        A `LowRank` gives a `LowRank` X.
    E, F : array_like, sparse or LinearOperator, optional
        Of the sizes of A and B; the identity by default.

    Examples
    --------
    >>> DiscreteSylvester([[2.0]], [[0.25]], [[1.0]]).residual([[2.0]])
    0.0
    """

    _kind = "discrete-sylvester"
    _discrete = True
    _sign = -1

    def _formula(self) -> str:
        return f"A X B − {self._shown('E', 'E ')}X{self._shown('F', ' F')} + C = 0"
