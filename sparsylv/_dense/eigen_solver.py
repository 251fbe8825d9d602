"""The spectral method on dense terms: both pencils are diagonalized."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import scipy.linalg
from numpy.linalg import LinAlgError

from .._base.errors import ConvergenceError
from .._base.lazy import cached_property
from .._base.matrices import adjoint, diagonal_sign, is_diagonal, is_hermitian
from .._base.threads import interruptible
from .._kernels.expansion import accumulate
from .._pencils.two_terms import TwoTerms
from .decompositions import NOT_UNITARY, Decomposition, Inverse, as_given
from .singularity import CLASH_EXPONENT
from .solver import DECISIVE, DenseSolver, InaccurateFormError

_MAX_MASS_ERROR = 0.01  # ε cond(E), from which on E counts as singular: E⁻¹ A has two digits left
_LONG_EIGH = 1500  # the size past which `eigh` gets a thread of its own, to keep Ctrl-C working
# The kernel takes an empty array for an argument that is absent.
_NO_MASK = np.empty((0, 0), bool)
_NO_SIZES = np.empty((0, 0))


def _not_diagonalizable() -> InaccurateFormError:
    return InaccurateFormError(
        "method 'spectral' does not apply: a coefficient is defective or nearly so, or E or F is "
        "singular, so that the eigenvectors are no usable basis; 'bartels-stewart' needs none"
    )


def diagonal_form(A: np.ndarray, E: np.ndarray | None) -> Decomposition:
    """The eigendecomposition. Z holds the eigenvectors; if real, Re v and Im v for each pair."""
    if is_diagonal(A) and is_diagonal(E):
        return as_given(A, E)  # type: ignore[return-value]
    if is_hermitian(A) and is_hermitian(E) and (sign := diagonal_sign(E)):
        with suppress(LinAlgError):  # E is not definite after all, or only by rounding
            return hermitian_decomposition(A, E, sign)
    mass = None if E is None else Inverse(E)
    if mass is not None and not mass.condition * np.finfo(A.dtype).eps < _MAX_MASS_ERROR:
        raise _not_diagonalizable()
    values, Z = np.linalg.eig(A if mass is None else mass.times(A))
    values = values.astype(complex)
    if A.dtype.kind == "f":
        Z = np.where(values.imag < 0, -Z.imag, Z.real)
    W = Inverse(Z).times(np.eye(len(A), dtype=A.dtype))
    with np.errstate(all="ignore"):
        condition = float(np.linalg.norm(W, 1)) * float(np.linalg.norm(Z, 1))
    amplification = NOT_UNITARY * condition * (1 if mass is None else mass.condition)
    if not amplification * float(np.finfo(A.dtype).eps) < 1:
        raise _not_diagonalizable()
    return _from_eigenpairs(values, W if mass is None else mass.before(W), Z, amplification)


def hermitian_decomposition(A: np.ndarray, E: np.ndarray | None, sign: int) -> Decomposition:
    """The eigendecomposition of a Hermitian pencil in which sign · E is positive definite."""
    if E is None:
        values, Z = interruptible(lambda: np.linalg.eigh(A), len(A) > _LONG_EIGH)
        return _from_eigenpairs(values, adjoint(Z), Z, 1.0)
    values, Z = scipy.linalg.eigh(sign * A, sign * E, driver="gvd", check_finite=False)
    # ‖Z‖² is ‖E⁻¹‖, here with E scaled to a unit diagonal.
    condition = (abs(E.diagonal()) @ np.square(abs(Z))).max()
    if not condition * np.finfo(A.dtype).eps < _MAX_MASS_ERROR:
        raise _not_diagonalizable()
    return _from_eigenpairs(values, sign * adjoint(Z), Z, max(NOT_UNITARY, float(condition)))


def _from_eigenpairs(
    values: np.ndarray, W: np.ndarray, Z: np.ndarray, amplification: float
) -> Decomposition:
    """A decomposition whose T is 1 × 1 and holds the spectral radius: only its norm is used."""
    radius = abs(values).max().reshape(1, 1)
    return Decomposition(
        radius, None, W, Z, values.astype(complex), np.ones(len(Z), complex), amplification
    )


class EigenSolver(DenseSolver):
    """Solves Σ terms(X) = C as a sum over the eigenmatrices of the operator."""

    def __init__(self, terms: TwoTerms, precision: Any, typed: bool = False) -> None:
        super().__init__(terms, precision, diagonal_form, typed)
        with self._blaming_eigenvectors():
            self.require_regular()

    @contextmanager
    def _blaming_eigenvectors(self) -> Iterator[None]:
        """Turn a failure into "does not apply" if the eigenvectors are ill-conditioned.

        Such a failure says nothing about the equation.
        """
        try:
            yield
        except (InaccurateFormError, ConvergenceError) as error:
            if isinstance(error, ConvergenceError) and self.amplification <= DECISIVE:
                raise
            raise _not_diagonalizable() from None

    def _may_be_parted_by_rounding(self, gap: float, i: int, j: int) -> bool:
        return gap <= self.eps**CLASH_EXPONENT * self.triangles.norm * self.amplification

    def solve(self, C: np.ndarray, hermitian: bool) -> np.ndarray:
        with self._blaming_eigenvectors():
            return super().solve(C, hermitian)

    @cached_property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """For each side, which eigenvalues are the first of a conjugate pair."""
        real = self.dtype.kind == "f"
        return real & (self.left.alpha.imag > 0), real & (self.right.alpha.imag > 0)

    def back_substitute(
        self, Y: np.ndarray, hermitian: bool, kept: Any = _NO_MASK, sizes: Any = _NO_SIZES
    ) -> np.ndarray:
        """Overwrite Y with the sum of the terms, in the bases of eigenvectors.

        The mask `kept` selects some of the terms. `sizes` receives each one's |coefficient|.
        """
        accumulate(Y, self.diagonals, *self.pairs, kept, sizes)
        return Y


def divide_by_eigenvalues(Y: np.ndarray, diagonals: tuple[np.ndarray, ...]) -> np.ndarray:
    """`EigenSolver.back_substitute` for these `diagonals`, without conjugate pairs."""
    no_pairs = np.zeros(max(Y.shape), bool)
    accumulate(Y, diagonals, no_pairs, no_pairs, _NO_MASK, _NO_SIZES)
    return Y
