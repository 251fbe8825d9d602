"""A first look at a pencil's spectrum, from a few solves with A and with E."""

from dataclasses import dataclass

import numpy as np

from .._errors import SingularShiftError
from .._machine import side_by_side
from .._pencils.pencil import MASS, Pencil
from .._tall import multiply

_STEPS = 3
_ROUGH = 1e-3  # accuracy asked of iterative solves


@dataclass(frozen=True)
class Survey:
    """`low` ≲ |λ| ≲ `high`; low is 0 for a singular A, and high is infinite for a singular E."""

    low: float
    high: float
    sign: int  # of every eigenvalue, if both matrices are definite; else 0
    indefinite: bool  # the spectrum is real and has both signs


@dataclass(frozen=True)
class _End:
    size: float  # the spectral radius of M⁻¹N, where M is the matrix that was factored
    definite: int


def survey(pencil: Pencil) -> Survey:
    """Power iteration at both ends of the spectrum, side by side.

    The number of poles grows with the logarithm of high/low, so rough values are enough.
    """
    parallel = pencil.backend.costs.factor > 5e-4 and pencil.fits([0.0, MASS])
    near, far = side_by_side(lambda shift: _end(pencil, shift), (0.0, MASS), parallel)
    sign = near.definite * far.definite if pencil.hermitian else 0
    indefinite = pencil.hermitian and bool(far.definite) and not near.definite
    low, high = 1 / near.size if near.size else np.inf, far.size
    return Survey(0.9 * min(low, high), 1.25 * max(low, high), sign, indefinite)


def _end(pencil: Pencil, shift: float) -> _End:
    other = pencil.A if shift == MASS else pencil.E
    identity = shift == MASS and pencil.E is None
    try:
        factor = None if identity else pencil.new_factor(shift)
    except SingularShiftError:
        return _End(np.inf, 0)
    if factor is not None and factor.is_singular():
        return _End(np.inf, 0)
    image, size = pencil.space.probe(4), 0.0
    for _ in range(_STEPS + 1):
        x = image if factor is None else factor.apply_inverse(image, _ROUGH)
        before, image = image, multiply(other, x)
        norms = [np.sqrt(abs(pencil.space.inner(y, y).diagonal())) for y in (before, image)]
        if not norms[1].all():
            break
        size = float((norms[1] / norms[0]).max())
        image = image / norms[1]
    return _End(size, 1 if factor is None else factor.definite)
