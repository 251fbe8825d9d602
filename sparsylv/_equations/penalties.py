"""Rows that impose a boundary value by a penalty, and how far they inflate a right-hand side."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._base.inputs import Matrix
from .._base.matrices import adjoint, frobenius
from .._lowrank import LowRank
from .._lowrank.either import dense_parts
from .._lowrank.tall import multiply
from .structure import Structure
from .terms import once_each

_PENALTY = 300.0  # times the rest of its row, and times an ordinary diagonal entry


def dominance(structure: Structure, rhs: Any) -> float:
    """‖rhs‖_F over the norm that it has once the penalised unknowns are eliminated."""
    sides = structure.left, structure.right
    left, right = map(once_each(_elimination), (side._matrices[0] for side in sides))
    if left is None and right is None:
        return 1.0
    if isinstance(rhs, LowRank):
        C = rhs._normalised()[0]
        sizes = C.norm(), C._like(multiply(left, C.U), C.D, multiply(right, C.V)).norm()
    else:
        M = dense_parts(rhs)[0]
        sizes = frobenius(M), frobenius(multiply(right, adjoint(multiply(left, M))))
    return sizes[0] / sizes[1] if sizes[1] else 1.0


def _elimination(A: Matrix) -> Matrix:
    """The map from a source to that of the other rows; None if no row is a penalty."""
    diagonal = A.diagonal()
    sizes = abs(diagonal)
    if not sizes.size or sizes.max() <= _PENALTY * sizes.min():
        return None
    share = _PENALTY / (1 + _PENALTY)
    if sizes.max() <= share * abs(A[[sizes.argmax()]]).sum():
        return None
    penalised = sizes > share * (abs(A) @ np.ones(len(sizes)))
    ordinary = 0.0 if penalised.all() else np.median(sizes[~penalised])
    penalised &= sizes > _PENALTY * ordinary
    if not (ordinary and penalised.any()):
        return None
    pull = sp.csr_array(A) @ sp.diags_array(penalised / np.where(penalised, diagonal, 1))
    return sp.csr_array(sp.diags_array(1.0 * ~penalised) @ (sp.eye_array(len(sizes)) - pull))
