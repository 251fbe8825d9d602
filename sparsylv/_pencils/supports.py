"""Making exact the supports that a penalty imposes, such as Abaqus's diagonal entry of 1e36."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._base.inputs import Matrix
from .._base.matrices import EPS, dense, in_precision, usual_diagonal
from .._lowrank.updated import Updated, base_of, has_entries
from .penalties import dominance

# From this dominance on, an exact support differs from the penalty by less than rounding, and the
# penalty's eigenvalue leaves the others no digits.
BEYOND_ROUNDING = 1 / EPS
# An input or output this much larger on the supports is meant to act through them.
_SCALED_PORT = 10


class ExactSupports(NamedTuple):
    """A pencil in which each `held` unknown is cut off from the others, and decays by itself."""

    A: Matrix
    E: Matrix
    held: np.ndarray
    # How many times larger a port may be on the supports than elsewhere, and change nothing.
    harmless: float

    def carry(self, ports: list[np.ndarray]) -> bool:
        """Whether some column of these inputs or outputs works through the penalties."""
        return acts_through(self.held, ports, self.harmless)


def exact_supports(A: Matrix, E: Matrix) -> ExactSupports | None:
    """The pencil of E ẋ = A x without its penalties; None if it has none beyond rounding."""
    if not (held := held_by_penalty(A, E)).any():
        return None
    if acts_through(held, [U for M in (A, E) if isinstance(M, Updated) for U in (M.U, M.V)]):
        return None
    return held_exactly(A, E, held)


def held_exactly(A: Matrix, E: Matrix, held: np.ndarray) -> ExactSupports:
    """The pencil with the unknowns of this mask cut off."""
    masses = _masses(A, E)[~held]
    mass, rate = usual_diagonal(masses), usual_diagonal(base_of(A).diagonal()[~held])
    sign = -1.0 if (masses.real < 0).any() and not (masses.real > 0).any() else 1.0
    cut_E = None if E is None else cut_off(E, held, sign * mass, E.dtype)
    # A support's share of a response is the product of its two ports over its penalty.
    penalty = float(abs(base_of(A).diagonal()[held]).min())
    harmless = max(math.sqrt(EPS * penalty / (rate or penalty)), _SCALED_PORT)
    return ExactSupports(cut_off(A, held, -sign * rate, A.dtype), cut_E, held, harmless)


def held_by_penalty(A: Matrix, E: Matrix) -> np.ndarray:
    """A mask of the unknowns that a penalty beyond rounding holds at rest.

    Such an entry dominates A, and its rate Aᵢᵢ / Eᵢᵢ dominates the usual one too. That tells it
    from an equation in large units.
    """
    if not has_entries(A, E):
        return np.zeros(A.shape[0], bool)
    diagonal = base_of(A).diagonal()
    sizes = abs(diagonal).astype(float)
    held = sizes / BEYOND_ROUNDING > sizes[sizes > 0].min(initial=np.inf)
    if held.any():
        held &= dominance(base_of(A)).ratios > BEYOND_ROUNDING
    if held.any():
        masses = _masses(A, E)
        moving = ~held & (masses != 0)
        usual_rate = usual_diagonal(sizes[moving] / abs(masses[moving]))
        decays = (np.sign(diagonal) * masses.conj()).real <= 0
        held &= decays & (sizes / BEYOND_ROUNDING > usual_rate * abs(masses))
    return np.asarray(held)


def acts_through(held: np.ndarray, ports: list[np.ndarray], ratio: float = _SCALED_PORT) -> bool:
    """Whether some column of these inputs or outputs is scaled to work through the penalties."""
    for sizes in map(abs, ports):
        on_held, on_free = (sizes[rows].max(axis=0, initial=0) for rows in (held, ~held))
        if (on_held > ratio * on_free).any():
            return True
    return False


def cut_off(X: Matrix, held: np.ndarray, entry: float | np.ndarray, dtype: np.dtype) -> Matrix:
    """The matrix with this diagonal entry, and nothing else, in the held rows and columns.

    An array gives each row its own entry.
    """
    base, free = base_of(X), sp.diags_array(1.0 * ~held)
    cut: Any = sp.csr_array(free @ sp.csr_array(base) @ free + sp.diags_array(entry * held))
    cut = in_precision(cut if sp.issparse(base) else dense(cut), dtype)
    if not isinstance(X, Updated):
        return cut
    U = X.U * ~held[:, None]
    return X.like(cut, U, X.D, U if X.V is X.U else X.V * ~held[:, None])


def _masses(A: Matrix, E: Matrix) -> np.ndarray:
    """The diagonal of E, which may be None for the identity."""
    return np.ones(A.shape[0]) if E is None else np.asarray(base_of(E).diagonal())
