"""The coarse spaces of multigrid, by PyAMG's smoothed aggregation."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._base.inputs import as_matrix
from ..._base.matrices import adjoint, diagonal_sign
from ..side import Side
from ..supports import cut_off

_COARSEST = 200  # unknowns, at which a dense inverse is cheap enough to end the coarsening
_MOST_COARSE_LEVELS = 9  # ends a coarsening that has stalled
_JACOBI_WEIGHT = 1.6  # smooths the prolongators, with each row scaled by its Gershgorin bound


def coarse_spaces(side: Side, vectors: np.ndarray | None, block: int) -> list[Any]:
    """The prolongators of smoothed aggregation for the Hermitian part of A, the finest first.

    `vectors` is the near null space, and `block` the number of unknowns of a node.
    """
    A = side.matrices[0]
    if vectors is not None and len(vectors) != side.size:
        raise ValueError(f"near_null_space has {len(vectors)} rows, but A has {side.size}")
    if side.size % block:
        raise ValueError(f"block_size {block} does not divide the size of A, {side.size}")
    if side.size <= _COARSEST:
        return []
    if A.dtype.kind == "c":  # turned so that the diagonal is mainly real
        A = A * np.exp(-1j * np.angle(A.diagonal().sum()))
    A = (A if side.hermitian else (A + adjoint(A)) / 2) * (diagonal_sign(A) or 1)
    if A.dtype.kind == "f" and vectors is not None and vectors.dtype.kind == "c":
        raise ValueError("near_null_space is complex, but A is real")
    vectors = None if vectors is None else vectors.astype(A.dtype)
    # Smoothing would spread a hub over all aggregates that it touches, and so tie each of them to
    # every other. It is cut off instead, and is an unknown of its own on every level.
    hubs = side.pattern.hubs
    if len(hubs):
        A = cut_off(A, np.isin(np.arange(side.size), hubs), A.diagonal(), A.dtype)
    A = as_matrix(A, "A")
    prolongators = _aggregated(A if block == 1 else A.tobsr((block, block)), vectors)
    return _with_own_columns(prolongators, hubs) if len(hubs) and prolongators else prolongators


def _with_own_columns(prolongators: list[Any], nodes: np.ndarray) -> list[Any]:
    """The prolongators with a last column for each of these nodes of the finest level."""
    finest, *coarser = prolongators
    own = sp.eye_array(finest.shape[0], format="csc")[:, nodes]
    identity = sp.eye_array(len(nodes))
    widened = [sp.hstack([finest, own]), *(sp.block_diag([P, identity]) for P in coarser)]
    return [as_matrix(P, "a prolongator") for P in widened]


def _aggregated(A: Any, vectors: np.ndarray | None) -> list[Any]:
    """PyAMG's prolongators for a positive definite A with this near null space."""
    import pyamg  # a quarter of a second that most solves never need

    # PyAMG's own loop over the levels leaves the blocks of each coarse matrix unsorted, and SciPy
    # then goes through them one by one in Python. So it is asked for one level at a time.
    prolongators: list[Any] = []
    while A.shape[0] > _COARSEST and len(prolongators) < _MOST_COARSE_LEVELS:
        fine, *coarse = pyamg.smoothed_aggregation_solver(
            A,
            B=vectors,
            # The default weighting draws on NumPy's global random state.
            smooth=("jacobi", {"weighting": "local", "omega": _JACOBI_WEIGHT}),
            presmoother=None,
            postsmoother=None,
            max_levels=2,
            max_coarse=1,
            **({"improve_candidates": None} if prolongators else {}),
        ).levels
        if not coarse:
            break
        prolongators.append(as_matrix(fine.P, "a prolongator"))
        A, vectors = coarse[0].A, coarse[0].B
        A.sort_indices()
    return prolongators
