"""What depends on the places of a pencil's nonzeros, and not on their values."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._base.lazy import cached_property
from .._kernels.dissection import list_levels
from .sparse.analysis import Analysis

_REMEMBERED = 4  # patterns; a pencil, its realigned rows and its second-order form each have one
# A hub has more neighbours than both of these allow.
_HUB_OVER_MEAN = 10  # times those of the average node
_HUB_OVER_ROOT = 2  # times √n, so that all pairs of them would outnumber the nodes


class Levels(NamedTuple):
    """The shape of a graph, by its levels: the sets of nodes at one distance from a far end.

    Hubs are left out, since through them all nodes are close.
    """

    widest: int  # a bound on a separator: about 1, √n or n^⅔ nodes for a mesh in 1, 2 or 3D
    usual: float  # the width of the level in which the average node lies
    depth: int  # the number of levels that it takes to reach the usual width
    cycles: int  # the number of edges that would have to go for a forest to remain


class Pattern:
    """The joint pattern of some sparse matrices, and the work that has been done on it.

    `graph` is symmetric, and holds the diagonal. `analysis` is its ordering and its symbolic
    factorization, once the direct back end has needed them.
    """

    def __init__(self, graph: Any) -> None:
        self.graph = graph
        self.analysis: Analysis | None = None

    @cached_property
    def hubs(self) -> np.ndarray:
        """The nodes with very many neighbours, such as a lumped body that touches a whole face."""
        size = max(self.graph.shape[0], 1)
        most = max(_HUB_OVER_MEAN * self.graph.nnz / size, _HUB_OVER_ROOT * math.sqrt(size))
        return np.flatnonzero(np.diff(self.graph.indptr) > most)

    @cached_property
    def levels(self) -> Levels:
        """What a breadth-first search tells of the graph's shape."""
        graph = self.graph
        if len(self.hubs):
            others = np.delete(np.arange(graph.shape[0]), self.hubs)
            graph = graph[others][:, others]
        size = int(graph.shape[0])
        if not size:
            return Levels(0, 0.0, 0, 0)
        visits, (queue, widths, depths) = np.zeros(size, np.int8), np.empty((3, size), np.int64)
        count = list_levels(graph.indptr, graph.indices, visits, queue, widths, depths)
        widths, depths = widths[:count], depths[:count]
        usual = int(widths @ widths) / size
        depth = int(depths[widths >= usual].min())
        edges, components = (graph.nnz - size) // 2, int(np.count_nonzero(depths == 1))
        return Levels(int(widths.max()), usual, depth, edges - size + components)

    def has_graph(self, graph: Any) -> bool:
        """Whether `graph` has its nonzeros in the same places."""
        same_rows = np.array_equal(self.graph.indptr, graph.indptr)
        return same_rows and np.array_equal(self.graph.indices, graph.indices)


class Patterns:
    """One equation's latest patterns, so that coefficients with new values reuse their analysis."""

    def __init__(self) -> None:
        self._known: list[Pattern] = []

    def of(self, matrices: Iterable[Any], size: int) -> Pattern:
        """The pattern of these CSR matrices: a known one if they have it, and else a new one."""
        graph = sp.eye_array(size, dtype=bool, format="csr")
        for matrix in matrices:
            marks = np.ones(matrix.nnz, bool)
            graph = graph + sp.csr_array((marks, matrix.indices, matrix.indptr), matrix.shape)
        graph = graph + graph.T
        for known in self._known:
            if known.has_graph(graph):
                return known
        pattern = Pattern(graph)
        self._known = [pattern, *self._known][:_REMEMBERED]
        return pattern
