"""The choice of a fill-reducing order.

Two are quick to compute: minimum degree, which suits irregular graphs, and dissection by level
sets, which on an even mesh is as good as METIS's. That takes five times as long as either, and
repays it where separators are large, as in 3D. Where METIS cannot be had, our own multilevel
dissection takes its place. It leaves about the same fill, so the same forecasts hold.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu

from ..._base import costs
from ..._base.threads import side_by_side
from ..._kernels.dissection import dissect
from ..estimates import Fill
from .analysis import EliminationTree, elimination_tree, inverse
from .metis import Metis
from .multilevel import dissected
from .superlu import superlu_errors

_SMALL = 8000  # unknowns, below which the second quick order gains less than it costs
_INT32_NODES = 2**27  # the marks of `dissect` count to a multiple of n, and must not overflow
_DISSECT_WORK_ROWS = 5

# A row counts as nearly full with more entries than both of these allow.
_FULL_ROW_ENTRIES = 100
_FULL_ROW_FACTOR = 10  # times √n

_QUICK_EXCESS = 2  # a quick order's work, over that of the dissection which `Fill` forecasts

_DROPPED = 1e-30  # an entry so small that an incomplete factorization is sure to drop it


def best_tree(graph: Any, expected: Fill) -> EliminationTree:
    """The elimination tree of the best order found for a symmetric pattern with its diagonal.

    METIS is tried only if it should save more time than it takes. Its process is started ahead of
    time if the `expected` fill already says so.
    """
    quick = [_minimum_degree] if graph.shape[0] < _SMALL else [_minimum_degree, _level_sets]
    metis_cost = costs.METIS(graph.shape[0], graph.nnz)
    with Metis(early=_expects_metis(graph, expected)) as metis:
        trees = side_by_side(lambda order: elimination_tree(graph, order(graph)), quick)
        tree = min(trees, key=_metis_saving)
        if _metis_saving(tree) <= metis_cost:
            return tree
        order = metis.order(graph)
    if order is None:
        order = dissected(graph, trees[0].order)  # minimum degree suits the small parts best
    return min(tree, elimination_tree(graph, order), key=_metis_saving)


def ordering_seconds(graph: Any, expected: Fill) -> float:
    """What `best_tree` should take."""
    size = graph.shape[0]
    metis = costs.METIS(size, graph.nnz) if _expects_metis(graph, expected) else 0.0
    return costs.ORDERING(size) + metis


def _expects_metis(graph: Any, expected: Fill) -> bool:
    return _QUICK_EXCESS * _metis_saving(expected) > costs.METIS(graph.shape[0], graph.nnz)


def _metis_saving(tree: EliminationTree | Fill) -> float:
    """The seconds that METIS should save on such a factor. The less, the better the order."""
    return costs.METIS_SAVING(tree.entries, tree.flops)


def _level_sets(graph: Any) -> np.ndarray:
    """A nested dissection order whose separators are levels of breadth-first searches."""
    integer = np.int32 if graph.shape[0] < _INT32_NODES else np.int64
    order = np.arange(graph.shape[0], dtype=integer)
    dissect(graph.indptr, graph.indices, order, np.zeros((_DISSECT_WORK_ROWS, len(order)), integer))
    return order


def _minimum_degree(graph: Any) -> np.ndarray:
    """SuperLU's minimum degree order, taken from an incomplete factorization that drops everything.

    Nearly full rows would make it quadratic, so they go last without it.
    """
    most_entries = max(_FULL_ROW_ENTRIES, _FULL_ROW_FACTOR * np.sqrt(graph.shape[0]))
    nearly_full = np.diff(graph.indptr) > most_entries
    others = np.flatnonzero(~nearly_full)
    if len(others) > 1:
        upper = sp.triu(graph[others][:, others] if nearly_full.any() else graph, 1, format="csc")
        trivial = upper * _DROPPED + sp.eye_array(len(others), format="csc")
        with superlu_errors(len(others)):
            factor = spilu(
                trivial,
                drop_tol=1.0,
                fill_factor=1,
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.0,
                relax=1,
                panel_size=1,
                options={"SymmetricMode": True, "Equil": False},
            )
        others = others[inverse(factor.perm_c)]
    return np.concatenate([others, np.flatnonzero(nearly_full)])
