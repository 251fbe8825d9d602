"""What all equations of the form Σ Lᵢ X Rᵢ = ±rhs have in common."""

import copy
import math
from typing import Any, ClassVar, Self

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._base.inputs import Distributed, Matrix, as_matrix, require_finite, under_mpi
from .._base.machine import require_memory
from .._base.matrices import (
    adjoint,
    common_type,
    dense,
    double,
    frobenius,
    is_hermitian,
    largest_entry,
    normalised,
    scaled,
    storage,
)
from .._lowrank import LowRank
from .._lowrank.tall import Space, multiply
from .distributed import split_factors
from .terms import Term, Terms


class Equation:
    """L(X) = ±rhs, for a linear operator L.

    Attributes
    ----------
    shape : tuple of int
        The shape of X.
    dtype : numpy.dtype
        The type of X.
    """

    _kind: ClassVar[str]
    _rhs_name: ClassVar[str] = "C"
    _sign: ClassVar[int] = 1  # L(X) = _sign · rhs
    _keeps_hermitian: ClassVar[bool] = False  # L(Xᴴ) = L(X)ᴴ

    def __init__(
        self,
        terms: list[Term],
        coefficients: dict[str, Matrix],
        shapes: tuple[tuple[int, int], tuple[int, int]],
        rhs: Any,
        spaces: tuple[Space, Space] | None = None,
    ) -> None:
        for name, matrix in coefficients.items():
            if isinstance(matrix, LinearOperator) and not math.isfinite(largest_entry(matrix)):
                raise ValueError(
                    f"{name} contains NaN or infinity, as its product with a vector shows"
                )
        self._coefficients = coefficients
        self.shape, self._rhs_shape = shapes
        self._spaces = spaces or (Space(self.shape[0]), Space(self.shape[1]))
        # The space through which all processes act as one.
        self._ranks = max(self._spaces, key=lambda space: space.distributed)
        self._terms = Terms.of(terms, common_type(*coefficients.values()))
        self._facts: dict[str, Any] = {}  # about the coefficients; shared by `_with_rhs`
        self._set_rhs(rhs)

    def _set_rhs(self, value: Any) -> None:
        name = self._rhs_name
        rhs = self._as_operand(value, name, self._rhs_shape)
        if isinstance(rhs, LowRank):  # a LowRank shares its factors with the caller
            U = rhs.U.copy()
            rhs = rhs._like(U, rhs.D.copy(), U if rhs.V is rhs.U else rhs.V.copy())
        self._rhs = rhs
        self.dtype = common_type(rhs, *self._coefficients.values())
        self._hermitian = self._is_hermitian(rhs)

    def _is_hermitian(self, rhs: Any) -> bool:
        """Whether this right-hand side has a Hermitian solution."""
        if not self._keeps_hermitian:
            return False
        if isinstance(rhs, LowRank):
            return rhs._hermitian
        return is_hermitian(rhs, float(np.finfo(self.dtype).eps))

    def _with_rhs(self, rhs: Any) -> Self:
        """The same operator with another right-hand side."""
        other = copy.copy(self)
        other._set_rhs(rhs)
        return other

    @property
    def _flat(self) -> "Equation":
        """The equation that methods see; only a `LinearEquation` has another than itself."""
        return self

    def _shaped(self, X: Any) -> Any:
        """An X of `_flat`, as the user gets it."""
        return X

    _shaped_rhs = _shaped

    def _unshaped(self, X: Any) -> np.ndarray:
        """The user's X as an array for `_flat`."""
        return np.asarray(dense(self._as_operand(X, "X", self.shape)))

    def _adjoint(self) -> Self:
        """The equation of the adjoint of a square operator, with the same right-hand side."""
        other = copy.copy(self)
        other._terms, other._facts = self._terms.mapped(adjoint), {}
        return other

    def _uncertainty(self) -> tuple[float, float]:
        """The size that rounding errors in Σ terms are relative to, and any error beyond them."""
        return self._terms.norm, 0.0

    def matrix(self) -> Any:
        """K with K vec X = vec L(X): a CSR array if all coefficients are sparse, else an ndarray.

        Raises
        ------
        MemoryError
            If it cannot fit; `operator` needs no such room.
        """
        self._require_whole("matrix()")
        sparse = storage(*self._coefficients.values()) == "sparse"
        K = scaled(self._terms.matrix(self.shape, self._rhs_shape, sparse), self._terms.exponent)
        return K.astype(common_type(*self._coefficients.values(), np.empty(0, self.dtype).real))

    def _as_operand(self, value: Any, name: str, shape: tuple[int, int]) -> Any:
        if self._ranks.distributed:
            return split_factors(value, name, self._spaces)
        if isinstance(value, LinearOperator):
            raise TypeError(f"{name} must be an array, a sparse matrix or a LowRank")
        operand = value if isinstance(value, LowRank) else as_matrix(value, name)
        if operand.shape != shape:
            hint = ""
            if isinstance(operand, LowRank):
                if (operand.U.shape[1], operand.V.shape[1]) == shape:
                    hint = "; its factors need one row for each unknown, so transpose them"
            elif self._keeps_hermitian and operand.shape[0] == shape[0]:
                hint = f"; for {name} = B Bᴴ, pass LowRank(B)"
            raise ValueError(
                f"{name} has shape {operand.shape}, but the coefficients call for {shape}{hint}"
            )
        if isinstance(operand, LowRank):  # its factors are open to change, so look again
            operand._require_whole(f"{name} of an equation with no PETSc coefficients")
            for factor in (operand.U, operand.V) if under_mpi() else ():
                require_finite(factor, name)
            return LowRank(operand.U, operand.V, operand.D)
        return operand

    def _require_whole(self, job: str) -> None:
        if self._ranks.distributed:
            raise TypeError(f"{job} is not available for PETSc coefficients")

    def _formula(self) -> str:
        raise NotImplementedError

    def _shown(self, name: str, text: str) -> str:
        """`text`, unless the named coefficient is the identity."""
        return "" if self._coefficients[name] is None else text

    def __repr__(self) -> str:
        size = " × ".join(map(str, self.shape))
        return f"{type(self).__name__}: {self._formula()}, with X {size}"

    def residual(self, X: Any) -> float:
        """‖residual of X‖_F / ‖right-hand side‖_F.

        No dense matrix is formed when X and the right-hand side are both `LowRank`. With a zero
        right-hand side the result is the norm of the residual itself.

        Parameters
        ----------
        X : array_like, sparse or LowRank
        """
        return self._residual(self._as_operand(X, "X", self.shape))

    def _residual(self, X: Any) -> float:
        if isinstance(X, LowRank) and isinstance(self._rhs, LowRank):
            (Y, x), (C, c) = X._normalised(), self._rhs._normalised()
            x += self._terms.exponent
            top = max(x, c) if C.rank and Y.rank else x if Y.rank else c
            a, b = (math.ldexp(1, min(0, e - top)) for e in (x, c))
            gap, size = self._terms.low_rank_gap(Y, a, C, self._sign * b)
            return _ratio(gap, top, size, c)
        return self._defect(X)[2]

    def _defect(self, X: Any) -> tuple[np.ndarray, int, float]:
        """(R, e, residual), where X + 2^e·Y solves the equation if Y does so for the rhs R."""
        require_memory(
            40.0 * math.prod(self._rhs_shape),
            "the residual of a dense X or right-hand side",
            "give both as LowRank",
        )
        (Y, x), (C, c) = dense_parts(X), dense_parts(self._rhs)
        x += self._terms.exponent
        size = frobenius(C)
        top = x if not size else c if x == c or not Y.any() else max(x, c)
        image = scaled(self._terms(Y), x - top)
        R = scaled(C, c - top) - image if self._sign > 0 else scaled(C, c - top) + image
        return R, top, _ratio(frobenius(R), top, size, c)

    def _at_rounding_level(self, X: Any, residual: float) -> bool:
        """Whether X solves an equation that differs from this one by rounding errors only."""
        (x_norm, x), (size, c) = norm_parts(X), norm_parts(self._rhs)
        growth = _ratio(self._terms.norm * x_norm, x + self._terms.exponent, size, c)
        if storage(*self._coefficients.values()) != "operator":
            # Against the norm of a penalty row, any X would pass.
            by_entry, x = self._entrywise_size(X)
            growth = min(growth, 1e6 * _ratio(by_entry, x + self._terms.exponent, size, c))
        if isinstance(self._rhs, LowRank):  # its terms may cancel, and their errors do not
            C = self._rhs._normalised()[0]
            u, v = (
                np.sqrt(space.total(np.square(abs(M)).sum(axis=0)))
                for space, M in zip(self._spaces, (C.U, C.V), strict=True)
            )
            growth += frobenius(u[:, None] * C.D * v) / (size or 1.0)
        allowance = 20 + 2 * math.sqrt(min(max(self.shape), 2500))
        return residual <= allowance * float(np.finfo(self.dtype).eps) * (1 + growth) < math.inf

    def _entrywise_size(self, X: Any) -> tuple[float, int]:
        """(s, e) with ‖Σ |Lᵢ| |X| |Rᵢ|ᴴ‖_F ≤ s · 2^e."""
        terms = self._terms.mapped(lambda M: None if M is None else abs(M)).terms
        if not isinstance(X, LowRank):
            X, exponent = dense_parts(X)
            return sum(frobenius(term(abs(X))) for term in terms), exponent
        X, exponent = X._normalised()
        u, v = (np.linalg.norm(M, axis=1, keepdims=True) for M in (X.U @ X.D, X.V))
        sizes = (
            abs(w) * frobenius(multiply(L, u)) * frobenius(multiply(R, v)) for w, L, R in terms
        )
        return sum(sizes), exponent

    def operator(self) -> LinearOperator:
        """vec X ↦ vec L(X), where vec stacks columns, as a `LinearOperator` with its adjoint.

        L(X) is the part of the formula that holds X.
        """
        self._require_whole("operator()")
        terms = self._terms
        transposed: list[Terms] = []

        def apply(terms: Terms, vector: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
            X = np.asarray(vector).reshape(shape, order="F")
            image = scaled(terms(X.astype(common_type(X), copy=False)), terms.exponent)
            kind = common_type(X, *self._coefficients.values())
            return image.astype(kind, copy=False).ravel(order="F")

        def backward(vector: np.ndarray) -> np.ndarray:
            if not transposed:
                transposed.append(terms.mapped(adjoint))
            return apply(transposed[0], vector, self._rhs_shape)

        return LinearOperator(
            (math.prod(self._rhs_shape), math.prod(self.shape)),
            matvec=lambda vector: apply(terms, vector, self.shape),
            rmatvec=backward,
            dtype=self.dtype,
        )


def as_right_factor(matrix: Matrix, name: str) -> Matrix:
    """The adjoint of a matrix that multiplies X from the right, which is how terms hold it."""
    if isinstance(matrix, LinearOperator) and not isinstance(matrix, Distributed):
        try:
            matrix.rmatvec(np.zeros(matrix.shape[0]))
        except NotImplementedError:
            raise TypeError(
                f"{name} multiplies X from the right, so this LinearOperator needs an rmatvec"
            ) from None
    return adjoint(matrix)


def dense_parts(matrix: Any) -> tuple[np.ndarray, int]:
    """(M, e) with matrix = M · 2^e, where M is a double precision array of moderate size."""
    if isinstance(matrix, LowRank):
        matrix, exponent = matrix._normalised()
        array, more = normalised(matrix.toarray())
        return array, exponent + more
    return normalised(double(dense(matrix)))


def norm_parts(matrix: Any) -> tuple[float, int]:
    """(s, e) with ‖matrix‖_F = s · 2^e."""
    if isinstance(matrix, LowRank):
        matrix, exponent = matrix._normalised()
        return matrix._norm(), exponent
    matrix, exponent = normalised(double(matrix))
    return frobenius(matrix), exponent


def _ratio(a: float, a_exponent: int, b: float, b_exponent: int) -> float:
    """a·2^a_exponent / (b·2^b_exponent), or the numerator alone if b is 0."""
    value, exponent = (a / b, a_exponent - b_exponent) if b else (a, a_exponent)
    return float(scaled(np.float64(value), exponent))
