"""A first look at a pencil's spectrum, from a few solves with A and with E."""

from dataclasses import dataclass

import numpy as np

from ..._base.errors import SingularShiftError
from ..._base.machine import side_by_side
from ..._lowrank.tall import multiply
from ..._pencils.pencil import MASS, Pencil

_STEPS = 4
_ROUGH = 1e-3  # accuracy asked of iterative solves


@dataclass(frozen=True)
class Survey:
    """`low` ≲ |λ| ≲ `high`; low is 0 for a singular A, and high is infinite for a singular E."""

    low: float
    high: float
    sign: int  # of every eigenvalue, if both matrices are definite; else 0
    indefinite: bool  # the spectrum is real and has both signs
    lean: int  # the sign of Re λ, if it is the same at both ends of the spectrum; else 0


@dataclass(frozen=True)
class _End:
    size: float  # the spectral radius of M⁻¹N, where M is the matrix that was factored
    definite: int
    lean: int = 0


def survey(pencil: Pencil) -> Survey:
    """Power iteration at both ends of the spectrum, side by side.

    The number of poles grows with the logarithm of high/low, so rough values are enough.
    """
    parallel = pencil.parallel and pencil.fits([0.0, MASS])
    near, far = side_by_side(lambda shift: _end(pencil, shift), (0.0, MASS), parallel)
    real = pencil.hermitian and bool(far.definite)
    lean = near.lean or far.lean if near.lean * far.lean >= 0 else 0
    # A singular Hermitian A is taken for semidefinite, as a stiffness matrix would be.
    sign = real * (lean if near.size == np.inf else near.definite * far.definite)
    low, high = 1 / near.size if near.size else np.inf, far.size
    return Survey(0.9 * min(low, high), 1.25 * max(low, high), sign, real and not sign, lean)


def spectral_radius(pencil: Pencil) -> float:
    """max |λ|, from below, by a few dozen steps of the power method; infinite for a singular E."""
    return _end(pencil, MASS, 30).size


def _end(pencil: Pencil, shift: float, steps: int = _STEPS) -> _End:
    other = pencil.A if shift == MASS else pencil.E
    identity = shift == MASS and pencil.E is None
    try:
        factor = None if identity else pencil.new_factor(shift)
    except SingularShiftError:
        return _End(np.inf, 0)
    if factor is not None and factor.is_singular():
        return _End(np.inf, 0)
    image, growth, lean = pencil.space.probe(4), [np.zeros(1)], 0
    for _ in range(steps):
        x = image if factor is None else factor.apply_inverse(image, _ROUGH)
        before, image = image, multiply(other, x)
        gram = pencil.space.gram((None, before), (None, image))
        norms = np.sqrt(abs(gram.diagonal())).reshape(2, -1)
        if not norms.all():
            return _End(0.0, 1 if factor is None else factor.definite)
        growth.append(norms[1] / norms[0])
        lean = int(np.sign((gram.diagonal(4).real / norms.prod(axis=0)).sum().round(6)))
        image = image / norms[1]
    # The norms oscillate where the largest eigenvalues are complex, so long runs are averaged.
    size = np.exp(np.log(growth[-max(1, steps // 3) :]).mean(axis=0)).max()
    return _End(float(size), 1 if factor is None else factor.definite, lean)
