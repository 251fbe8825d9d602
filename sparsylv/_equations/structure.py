"""What a method needs to know about an equation in order to bid for it."""

from dataclasses import dataclass, field
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._base.inputs import Distributed, Matrix
from .._base.lazy import cached_property
from .._base.matrices import diagonal_sign, is_graded, is_hermitian, storage, triangular_order
from .._kernels.dissection import widest_level
from .._lowrank.updated import Updated, base_of
from .alignment import row_order
from .second_order import Companion, companion


class Side:
    """The matrices that multiply X from one side: (A, E) on the left, (Bᴴ, Fᴴ) on the right.

    Attributes
    ----------
    size : int
    storage : {"dense", "sparse", "operator"}
    square : bool
    generalized : bool
        Whether there is an E (or F).
    nonzeros : int
        Stored entries in all the matrices.
    hermitian : bool
        Whether every matrix is Hermitian, to rounding.
    definite : bool
        Whether they are Hermitian and E's diagonal has one sign. That is necessary for a
        definite pencil and nearly always enough; a method confirms it when it factors E.
    """

    def __init__(
        self, matrices: tuple[Matrix, ...], size: int, hermitian: bool | None = None
    ) -> None:
        self._matrices = matrices
        self._given = [matrix for matrix in matrices if matrix is not None]
        self.size = size
        self.storage = storage(*matrices)
        self.square = all(matrix.shape[0] == matrix.shape[1] for matrix in self._given)
        self.generalized = len(self._given) > 1
        self.nonzeros = sum(int(getattr(matrix, "size", 0)) for matrix in self._given)
        if hermitian is not None:
            self.hermitian = hermitian

    def _like(self, matrices: tuple[Matrix, ...]) -> "Side":
        """Adjoints, or real combinations, whose cancellation must not hide their symmetry."""
        side = Side(matrices, self.size, self.hermitian)
        if self.storage == "sparse":
            side._graph, side._width = self._graph, self._width
        return side

    @cached_property
    def hermitian(self) -> bool:
        return all(is_hermitian(matrix) for matrix in self._given)

    @cached_property
    def definite(self) -> bool:
        E = self._matrices[-1]
        return self.hermitian and (storage(E) == "operator" or diagonal_sign(E) != 0)

    @cached_property
    def _graded(self) -> bool:
        return is_graded(self._matrices[0], self._matrices[1], 1e10)

    @property
    def _distributed(self) -> bool:
        return isinstance(self._matrices[0], Distributed)

    @cached_property
    def _triangular(self) -> bool:
        arrays = all(isinstance(matrix, np.ndarray) for matrix in self._given)
        return arrays and bool(triangular_order(*self._matrices))

    @cached_property
    def _graph(self) -> Any:
        """The joint pattern of sparse matrices, made symmetric, with its diagonal."""
        graph = sp.eye_array(self.size, dtype=bool, format="csr")
        for matrix in self._given:
            marks = np.ones(matrix.nnz, bool)
            graph = graph + sp.csr_array((marks, matrix.indices, matrix.indptr), matrix.shape)
        return graph + graph.T

    @property
    def _base(self) -> "Side":
        """The matrices without their low-rank updates."""
        return self._bare if self._updated else self

    @cached_property
    def _bare(self) -> "Side":
        return Side(tuple(map(base_of, self._matrices)), self.size)

    @property
    def _updated(self) -> int:
        """The rank of those updates."""
        return sum(min(M.D.shape) for M in self._given if isinstance(M, Updated))

    @cached_property
    def _companion(self) -> Companion | None:
        pencil = self.storage == "sparse" and self.square and len(self._matrices) == 2
        A, E = self._matrices[0], self._matrices[-1]
        return companion(A, E, self.hermitian) if pencil and A is not None else None

    @cached_property
    def _realigned(self) -> "tuple[np.ndarray, Side] | None":
        """Another order of the rows, and the side in it, if that makes the graph much thinner."""
        if self.storage != "sparse" or len(self._given) < max(2, len(self._matrices)):
            return None
        if self.hermitian or np.any([M.diagonal() for M in self._given], axis=0).all():
            return None
        if self._graph.nnz < 1.2 * reduce(add, map(abs, self._given)).nnz + self.size:
            return None
        order = row_order(self._given[0], self._given[-1])
        other = Side(tuple(M[order] for M in self._given), self.size)
        other._realigned = None
        return (order, other) if other._graph.nnz < self._graph.nnz else None

    @property
    def _aligned(self) -> "Side":
        return self._realigned[1] if self._realigned else self

    @cached_property
    def _width(self) -> int:
        """About the size of a separator of the graph: 1, √n or n^⅔ for a mesh in 1, 2 or 3D."""
        work = np.zeros(self.size, np.int8), np.empty(self.size, np.int64)
        return int(widest_level(self._graph.indptr, self._graph.indices, *work))

    def __repr__(self) -> str:
        words = [f"size {self.size:,}", self.storage]
        if self.storage == "sparse":
            words.append(f"{self.nonzeros:,} nonzeros")
        words.append("Hermitian" if self.hermitian else "not Hermitian")
        if self.generalized and len(self._matrices) == 2:
            words.append("definite pencil" if self.definite else "generalized")
        if self._updated:
            words[1] = f"{self._base.storage} plus rank {self._updated}"
        if self._base._companion:
            words.append("second order")
        return ", ".join(words)


@dataclass(frozen=True)
class Structure:
    """The facts from which a method estimates its cost.

    Attributes
    ----------
    kind : str
        "lyapunov", "sylvester", "discrete-lyapunov", "discrete-sylvester", "multi-term", or
        "linear" for a `LinearEquation`, whose unknowns then form one column. Built-in
        methods also see the Lyapunov kinds with "-projected" added, for a singular E, and
        "riccati", "riccati-projected" and "discrete-riccati".
    shape : tuple of int
        The shape of X.
    equations : int
        The number of entries in the right-hand side.
    dtype : numpy.dtype
        The type of X.
    left, right : Side
        One object for the Lyapunov equations.
    rhs_rank : int or None
        The rank of a `LowRank` right-hand side; None for any other.
    hermitian : bool
        Whether X is Hermitian.
    semidefinite : bool
        Whether the right-hand side is a `LowRank` U D Uᴴ with D positive semidefinite.
    memory : int
        Bytes that the process may use.
    distributed : bool
        Whether coefficients are PETSc matrices. Only built-in iterations are then considered.
    """

    kind: str
    shape: tuple[int, int]
    equations: int
    dtype: np.dtype
    left: Side
    right: Side
    rhs_rank: int | None
    hermitian: bool
    semidefinite: bool
    memory: int
    distributed: bool
    _remark: str = field(default="", repr=False)
    _inputs: int = field(default=0, repr=False)  # of a Riccati equation

    def __str__(self) -> str:
        rhs = "full" if self.rhs_rank is None else f"rank {self.rhs_rank}"
        rhs += ", semidefinite" if self.semidefinite else ", Hermitian" if self.hermitian else ""
        if self.left is self.right:
            sides = f"coefficients: {self.left}"
        else:
            sides = f"left coefficients: {self.left}\nright coefficients: {self.right}"
        sides += f"\n{self._remark}" * bool(self._remark)
        return f"{sides}\nright-hand side: {rhs}\ntype: {self.dtype}"
