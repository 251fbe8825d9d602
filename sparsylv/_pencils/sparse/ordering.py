"""The choice of a fill-reducing order.

Two are quick to compute: minimum degree, which suits irregular graphs, and dissection by level
sets, which on an even mesh is as good as METIS's. That takes five times as long as either, and
repays it where separators are large, as in 3D.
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
from .superlu import superlu_errors

_SMALL = 8000  # unknowns, below which the second quick order gains less than it costs


def best_tree(graph: Any, expected: Fill) -> EliminationTree:
    """Order a symmetric pattern that includes its diagonal."""
    quick = [_minimum_degree, _level_sets][: 1 if graph.shape[0] < _SMALL else 2]
    price = costs.METIS(graph.shape[0], graph.nnz)
    with Metis(early=_saving(expected) > price) as metis:
        trees = side_by_side(lambda order: elimination_tree(graph, order(graph)), quick)
        tree = min(trees, key=_saving)
        order = metis.order(graph) if _saving(tree) > price else None
    return tree if order is None else min(tree, elimination_tree(graph, order), key=_saving)


def _saving(tree: EliminationTree | Fill) -> float:
    return costs.METIS_SAVING(tree.entries, tree.flops)


def _level_sets(graph: Any) -> np.ndarray:
    kind = np.int32 if graph.shape[0] < 2**27 else np.int64  # marks count to a multiple of n
    order = np.arange(graph.shape[0], dtype=kind)
    dissect(graph.indptr, graph.indices, order, np.zeros((5, len(order)), kind))
    return order


def _minimum_degree(graph: Any) -> np.ndarray:
    """SuperLU's ordering, had from an incomplete factorization that drops everything.

    Nearly full rows would make it quadratic, so they go last without it.
    """
    crowded = np.diff(graph.indptr) > max(100, 10 * np.sqrt(graph.shape[0]))
    others = np.flatnonzero(~crowded)
    if len(others) > 1:
        upper = sp.triu(graph[others][:, others] if crowded.any() else graph, 1, format="csc")
        trivial = upper * 1e-30 + sp.eye_array(len(others), format="csc")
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
    return np.concatenate([others, np.flatnonzero(crowded)])
