"""Any linear equation, in any number of unknown matrices."""

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._base.inputs import Matrix, as_array
from .._base.matrices import adjoint, dense, double
from .._lowrank import LowRank
from .expressions import Expression, Unknown
from .linear_maps import CallableMap, ExpressionMap, LinearMap
from .structure import Structure
from .sums import TermSum
from .terms import Term, Terms
from .vectors import Shape, as_shapes, unvec


class LinearEquation:
    """operator(X, …) = C, for any linear operator.

    Parameters
    ----------
    operator : callable, or an expression in `Unknown` matrices
        A callable takes one array for each unknown. It returns an array or, for coupled
        equations, a tuple of arrays. Coupled expressions are given as a list.
    shapes : tuple of int, or list of them
        One shape, and X is an array; or a list, and X is a tuple of arrays. With expressions,
        the `Unknown` objects themselves take the place of their shapes.
    C : array_like, or a tuple of them for coupled equations
    adjoint : callable, optional
        The adjoint of a callable operator. With it, large equations are solved without the
        operator's matrix, which otherwise comes from applying it to each basis matrix.

    Attributes
    ----------
    shape : tuple of int, or list of them
        The shape of X, or of each unknown.

    Examples
    --------
    >>> import sparsylv as sv
    >>> equation = sv.LinearEquation(lambda X: X + X.T, (2, 2), [[2, 4], [4, 6]])
    >>> general = sv.solve_general(equation)
    >>> general.rank, general.X.round(12).tolist()
    (3, [[1.0, 2.0], [2.0, 3.0]])
    """

    def __init__(
        self, operator: Any, shapes: Any, C: Any, *, adjoint: Callable[..., Any] | None = None
    ) -> None:
        coupled = isinstance(operator, tuple | list)
        expressions = list(operator) if coupled else [operator]
        if expressions and all(isinstance(item, Expression) for item in expressions):
            several = isinstance(shapes, tuple | list)
            unknowns = list(shapes) if several else [shapes]
            if not all(isinstance(X, Unknown) for X in unknowns):
                raise TypeError("with an expression, shapes must be its Unknown, or a list of them")
            if adjoint is not None:
                raise TypeError("adjoint is for a callable operator; an expression has its own")
            self._map: LinearMap = ExpressionMap(expressions, unknowns, coupled)
        elif callable(operator) and (adjoint is None or callable(adjoint)):
            listed, several = as_shapes(shapes)
            parts = C if isinstance(C, tuple | list) else [C]
            self._map = CallableMap(operator, adjoint, listed, any(map(np.iscomplexobj, parts)))
        else:
            name = "adjoint" if callable(operator) else "operator"
            raise TypeError(
                f"{name} must be callable, or operator an expression in Unknown matrices"
            )
        self.shape: Any = self._map.shapes if several else self._map.shapes[0]
        self._flat = Flat(self._map, self._column(C, "C", self._map.rhs_shapes, self._map.coupled))

    @staticmethod
    def _column(value: Any, name: str, shapes: list[Shape], several: bool) -> np.ndarray:
        if several and not (isinstance(value, tuple | list) and len(value) == len(shapes)):
            raise ValueError(f"{name} must be a tuple of {len(shapes)} arrays, of shapes {shapes}")
        parts = []
        for part, shape in zip(value if several else [value], shapes, strict=True):
            array = as_array(part.toarray() if isinstance(part, LowRank) else part, name)
            if array.shape != shape:
                source = "operator returns" if name == "C" else "the unknown has"
                raise ValueError(f"{name} has shape {array.shape}, but {source} shape {shape}")
            parts.append(array.ravel(order="F"))
        return np.concatenate(parts)[:, None]

    @property
    def dtype(self) -> np.dtype:
        """The type of X."""
        return self._flat.dtype

    @property
    def C(self) -> Any:
        """The right-hand side: an ndarray, or a tuple of them."""
        return self._shaped_rhs(self._flat._rhs)

    def _flat_for(self, linear_solver: Any) -> "Flat":
        return self._flat

    @property
    def _seen_structure(self) -> Structure:
        return self._flat._structure

    def _with_rhs(self, rhs: Any) -> Self:
        other = copy.copy(self)
        column = self._column(rhs, "C", self._map.rhs_shapes, self._map.coupled)
        other._flat = self._flat._with_rhs(column)
        return other

    def _shaped(self, X: np.ndarray) -> Any:
        return unvec(X, self.shape)

    def _shaped_rhs(self, C: np.ndarray) -> Any:
        return unvec(C, self._map.rhs_shapes if self._map.coupled else self._map.rhs_shapes[0])

    def _unshaped(self, X: Any) -> np.ndarray:
        return self._column(X, "X", self._map.shapes, isinstance(self.shape, list))

    def residual(self, X: Any) -> float:
        """‖operator(X, …) − C‖_F / ‖C‖_F, over all the equations; absolute if C is zero."""
        return self._flat._residual(self._unshaped(X))

    def operator(self) -> LinearOperator:
        """vec X ↦ vec operator(X, …), as a `LinearOperator` with its adjoint."""
        return self._flat.operator()

    def matrix(self) -> Any:
        """K with K vec X = vec operator(X, …): sparse if all terms are, else an ndarray."""
        return self._map.matrix()

    def __repr__(self) -> str:
        shapes = [" × ".join(map(str, shape)) for shape in self._map.shapes]
        names = [f"X{i}" for i in range(1, len(shapes) + 1)] if len(shapes) > 1 else ["X"]
        sizes = ", ".join(map(" ".join, zip(names, shapes, strict=True)))
        return f"LinearEquation: operator({', '.join(names)}) = C, with {sizes}"


class Flat(TermSum):
    """K x = c: a `LinearEquation` as methods see it, with all unknowns in one column."""

    _kind = "linear"
    _turned = False  # whether K is the adjoint of the map

    def __init__(self, linear_map: LinearMap, column: np.ndarray) -> None:
        rows, columns = linear_map.shape
        products = linear_map.forward, linear_map.backward
        K = LinearOperator((rows, columns), *products, dtype=linear_map.dtype)
        self._map = linear_map
        super().__init__({"operator": K}, ((columns, 1), (rows, 1)), column)

    def _set_coefficients(self, coefficients: dict[str, Matrix]) -> None:
        super()._set_coefficients(coefficients)
        self._terms = Terms.of([Term(1.0, coefficients["operator"], None)], self._map.dtype)

    def _adjoint(self) -> Self:
        other = super()._adjoint()
        other._turned = not self._turned
        return other

    def _formula(self) -> str:
        return "K X = C"

    def matrix(self) -> Any:
        return adjoint(self._map.matrix()) if self._turned else self._map.matrix()

    def _normal_matrix(self) -> np.ndarray:
        return np.asarray(self._terms.normal(double(dense(self.matrix()))))

    def _uncertainty(self) -> tuple[float, float]:
        size, error = self._terms.normal(np.array([self._map.size, self._map.error], float))
        return float(size), float(error)
