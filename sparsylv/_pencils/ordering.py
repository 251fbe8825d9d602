"""The choice of a fill-reducing order.

Minimum degree is quick to compute and good in 1D and 2D. Nested dissection takes five times as
long and repays that where separators are large, as in 3D.
"""

from typing import Any

import numpy as np
import pymetis
import scipy.sparse as sp
from scipy.sparse.linalg import spilu

from .analysis import EliminationTree, elimination_tree, inverse
from .costs import Fill

# Nominal seconds that dissection saves over a whole solve: it halves the flops of some eight
# factorizations, and takes a quarter off the entries that they and fifty solves go through.
_SAVED_BY_FLOP = 1.3e-10
_SAVED_BY_ENTRY = 3e-8


def best_tree(graph: Any, predicted: Fill) -> EliminationTree:
    """Order a symmetric pattern that includes its diagonal."""
    price = 3e-6 * graph.shape[0] + 3e-7 * graph.nnz  # of dissection, in nominal seconds

    def worthwhile(fill: Fill, price: float) -> bool:
        return _SAVED_BY_FLOP * fill.flops + _SAVED_BY_ENTRY * fill.entries > price

    if worthwhile(predicted, 3 * price):  # beyond the error of the prediction
        return elimination_tree(graph, _dissection(graph))
    tree = elimination_tree(graph, _minimum_degree(graph))
    if worthwhile(Fill(graph.shape[0], tree.entries, tree.flops / 2), price):
        return min(tree, elimination_tree(graph, _dissection(graph)), key=lambda t: t.flops)
    return tree


def _dissection(graph: Any) -> np.ndarray:
    edges = graph - sp.eye_array(graph.shape[0], dtype=np.int8, format="csr")
    if not edges.nnz:
        return np.arange(graph.shape[0])
    adjacency = pymetis.CSRAdjacency(edges.indptr.astype(np.int64), edges.indices.astype(np.int64))
    options = pymetis.Options(niter=1, seed=1)
    return np.asarray(pymetis.nested_dissection(adjacency, options=options)[0])


def _minimum_degree(graph: Any) -> np.ndarray:
    """SuperLU's ordering, had from an incomplete factorization that drops everything.

    Nearly full rows would make it quadratic, so they go last without it.
    """
    crowded = np.diff(graph.indptr) > max(100, 10 * np.sqrt(graph.shape[0]))
    others = np.flatnonzero(~crowded)
    if len(others) > 1:
        upper = sp.triu(graph[others][:, others] if crowded.any() else graph, 1, format="csc")
        trivial = upper * 1e-30 + sp.eye_array(len(others), format="csc")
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
