"""Small operations that read the same for dense, sparse and operator matrices.

None stands for the identity.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import get_blas_funcs
from scipy.sparse.linalg import LinearOperator

from .inputs import Distributed, Matrix, Summable

EPS = float(np.finfo(np.float64).eps)
_SIGN_ROUNDINGS = 16  # ε, times the largest eigenvalue, below which one has no sign
_BLAS_MOST_ENTRIES = 2**28  # for one call of BLAS, which counts them in 32 bits
_SCIPY_BLAS_FROM = 1e5  # multiply-adds; a smaller product does not repay the look-up of gemm
_CONGRUENCE_FROM = 100  # rows; below this, the extra calls cost more than the quarter they save
_BAND = 64  # rows or columns taken at a time, so that transposed reads stay in cache
_SAFE_FACTORS = 32  # a size is moderate if a product of about this many such cannot overflow
_ENTRY_ROUNDINGS = 16  # ε, by which mirrored entries of a Hermitian matrix may differ
PROBE_ROUNDINGS = 64  # ε, allowed where a probe tests for symmetry, whose products add errors
# The share of the imaginary part that may fail to be skew. It is loose, since that part may lie far
# below the real one, and yet it refuses a complex step, which is not skew at all.
_IMAGINARY_ASYMMETRY = 1e-3
# The errors of an operator's products that show a lower precision. Less may be cancellation in
# double precision, and more, which is past half precision, means that it is not linear.
_COARSE_PRODUCTS = 1e4 * EPS, 1e-2
# Columns of a probe. Each costs a product, and makes it less likely that chance hides the answer.
HERMITIAN_PROBES = 3
SIGN_PROBES = 4
# Treating some rows apart repays its overhead only in a large matrix, and for a small share of it.
_FEW_ROWS_FROM = 1000
_FEW_ROWS_SHARE = 1 / 8


def storage(*matrices: Matrix) -> str:
    """How the matrices are held together: "operator", "dense" or "sparse", the first that fits."""
    if any(isinstance(matrix, LinearOperator) for matrix in matrices):
        return "operator"
    return "dense" if any(isinstance(matrix, np.ndarray) for matrix in matrices) else "sparse"


def common_type(*matrices: Any) -> np.dtype:
    """The floating-point type that holds all the matrices."""
    kinds = [np.dtype(matrix.dtype) for matrix in matrices if matrix is not None]
    return np.result_type(np.float32, *(kind if kind.kind in "fc" else float for kind in kinds))


def double(matrix: Matrix) -> Matrix:
    """The matrix in double precision, copied only if need be. An operator stays as it is."""
    if matrix is None or isinstance(matrix, LinearOperator):
        return matrix
    return matrix.astype(np.promote_types(matrix.dtype, np.float64), copy=False)


def in_precision(matrix: Any, dtype: Any) -> Any:
    """The matrix in the precision of `dtype`, staying real or complex as it is."""
    real = np.finfo(dtype).dtype
    kind = np.promote_types(real, np.complex64) if matrix.dtype.kind == "c" else real
    return matrix.astype(kind, copy=False)


def adjoint(matrix: Matrix) -> Matrix:
    """The conjugate transpose: a view of a real array, CSR for a sparse matrix."""
    if matrix is None:
        return None
    if isinstance(matrix, LinearOperator):
        return matrix.H
    return matrix.conj(copy=False).T.tocsr() if sp.issparse(matrix) else matrix.conj().T


def dense(matrix: Matrix) -> Any:
    """The matrix as an array. None stays None."""
    if isinstance(matrix, LinearOperator):
        return double(np.asarray(matrix @ np.eye(matrix.shape[1])))
    return matrix if matrix is None or isinstance(matrix, np.ndarray) else matrix.toarray()


def explicit(matrix: Matrix, n: int) -> Any:
    """The matrix, with a sparse identity for None."""
    return sp.eye_array(n, format="csr") if matrix is None else matrix


def matmul(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """A @ B in SciPy's BLAS, for code that also calls LAPACK or the kernels.

    NumPy brings a BLAS of its own. Idle threads of each spin for a tenth of a second after a
    call, so alternating between the two leaves half the cores to the one that is working.
    """
    if A.size * B.shape[1] < _SCIPY_BLAS_FROM:
        return A @ B
    # BLAS writes by columns, so it is asked for Bᵀ Aᵀ, which is A B stored by rows.
    b, transpose_b = _transpose_for_blas(B)
    a, transpose_a = _transpose_for_blas(A)
    return get_blas_funcs("gemm", (A, B))(1.0, b, a, trans_a=transpose_b, trans_b=transpose_a).T


def _transpose_for_blas(M: np.ndarray) -> tuple[np.ndarray, int]:
    """The array and the `trans` flag that give BLAS Mᵀ, with no copy if M is contiguous."""
    return (M, 1) if M.flags.f_contiguous else (M.T, 0)


def congruence(Z: np.ndarray, M: np.ndarray) -> np.ndarray:
    """Z M Zᴴ for a Hermitian M: exactly Hermitian, in three quarters of the work.

    With M = L + Lᴴ for a triangular L, it is (Z L) Zᴴ plus its adjoint.
    """
    if len(M) < _CONGRUENCE_FROM or Z.dtype != M.dtype:
        return hermitian_part(matmul(matmul(Z, M), adjoint(Z)))
    trmm, her2k = get_blas_funcs(("trmm", "her2k" if M.dtype.kind == "c" else "syr2k"), (M,))
    # BLAS gets column-major views: of Z itself if it is so stored, else of Zᵀ.
    by_columns = Z.flags.f_contiguous
    view, half = (Z, M.conj().T) if by_columns else (Z.T, M.T)
    product = trmm(1.0, half, view, side=int(by_columns))
    weights = 0.5 * M.diagonal().real
    product -= view * (weights if by_columns else weights[:, None])
    upper = her2k(1.0, product, view, trans=0 if by_columns else 2)
    np.fill_diagonal(upper, 0.5 * upper.diagonal().real)
    return plus_adjoint(upper.T.conj() if by_columns else upper.T)


def hermitian_part(matrix: np.ndarray) -> np.ndarray:
    """(M + Mᴴ)/2, exactly Hermitian and without overflow."""
    return plus_adjoint(matrix * 0.5)


def plus_adjoint(matrix: np.ndarray) -> np.ndarray:
    """M + Mᴴ, in bands that keep the transposed reads in cache."""
    total = np.empty(matrix.shape, matrix.dtype)
    for start in range(0, len(matrix), _BAND):
        band = slice(start, start + _BAND)
        np.add(matrix[:, band], adjoint(matrix[band]), out=total[:, band])
    return total


def frobenius(matrix: Any) -> float:
    """The Frobenius norm of an array or sparse matrix, safe from overflow and underflow."""
    values = matrix.data if sp.issparse(matrix) else matrix.ravel(order="K")
    if values.size > _BLAS_MOST_ENTRIES:
        starts = range(0, values.size, _BLAS_MOST_ENTRIES)
        return math.hypot(
            *(frobenius(values[start : start + _BLAS_MOST_ENTRIES]) for start in starts)
        )
    return float(get_blas_funcs("nrm2", (values,))(values)) if values.size else 0.0


def noise(rows: int, columns: int, seed: int = 0, skip: int = 0) -> np.ndarray:
    """Rows of a fixed block of pseudo-random numbers with variance 1, after `skip` others."""
    stream = np.random.PCG64(seed).advance(skip * columns)
    return np.random.Generator(stream).uniform(-math.sqrt(3), math.sqrt(3), (rows, columns))


def largest_entry(matrix: Matrix) -> float:
    """The largest entry's size, within √2; for an operator, that of its product with a probe."""
    if matrix is None:
        return 1.0
    if isinstance(matrix, Distributed):
        return matrix.largest
    if isinstance(matrix, LinearOperator):
        matrix = np.asarray(matrix @ noise(matrix.shape[1], 1))
    values = matrix.data if sp.issparse(matrix) else matrix
    parts = (values.real, values.imag) if values.dtype.kind == "c" else (values,)
    return float(np.max([(part.max(initial=0), -part.min(initial=0)) for part in parts]))


def norm_bound(matrix: Matrix) -> float:
    """An upper bound on the 2-norm; for an operator, an estimate of it."""
    if isinstance(matrix, Summable):
        return matrix.bound
    if matrix is None or isinstance(matrix, LinearOperator) or 0 in matrix.shape:
        return largest_entry(matrix)
    sizes = abs(matrix)
    by_sums = math.sqrt(sizes.sum(axis=0).max()) * math.sqrt(sizes.sum(axis=1).max())
    return min(by_sums, frobenius(matrix))


def product_error(matrix: Matrix) -> float:
    """The relative rounding error of a product: ε, unless an operator has a lower precision.

    That is measured, by how far it is from linear. Its `dtype` does not tell: one with float32
    entries may multiply in double precision, and one declared float64 may round on a GPU.
    """
    if not isinstance(matrix, LinearOperator) or isinstance(matrix, Distributed):
        return EPS
    probes = noise(matrix.shape[1], 2)
    images = double(np.asarray(matrix @ np.column_stack([probes, probes.sum(axis=1)])))
    error = distance(images[:, 0] + images[:, 1], images[:, 2])
    least, most = _COARSE_PRODUCTS
    return error if least < error < most else EPS


def excess_exponent(size: float, dtype: Any = np.float64) -> int:
    """The power of two to divide by so that products of such sizes are safe; mostly 0."""
    exponent = math.frexp(size)[1]
    return exponent if abs(exponent) > np.finfo(dtype).maxexp // _SAFE_FACTORS else 0


def even_exponent(size: float) -> int:
    """An even e with size ≈ 2^e, so that two factors can each take half of it exactly."""
    return math.frexp(size)[1] // 2 * 2


def scaled(matrix: Any, exponent: int) -> Any:
    """matrix · 2^exponent, exactly. The factor itself need not be representable."""
    if exponent == 0:
        return matrix
    limit = np.finfo(common_type(matrix)).maxexp - 2
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        while exponent:
            step = max(-limit, min(limit, exponent))
            matrix = matrix * 2.0**step
            exponent -= step
    return matrix


def normalised(matrix: Matrix, dtype: Any = np.float64) -> tuple[Matrix, int]:
    """(M, e) with matrix = M · 2^e, where M is of moderate size."""
    exponent = excess_exponent(largest_entry(matrix), dtype)
    return scaled(matrix, -exponent), exponent


def exactly_hermitian(matrix: np.ndarray) -> bool:
    """Whether M = Mᴴ to the last bit."""
    for start in range(0, max(matrix.shape), _BAND):
        band = slice(start, start + _BAND)
        if not np.array_equal(matrix[start:, band], adjoint(matrix[band, start:])):
            return False
    return True


def is_hermitian(matrix: Matrix, eps: float = EPS) -> bool:
    """Whether M = Mᴴ to rounding, each entry judged beside its own size and its diagonal.

    The imaginary part must also pass on its own scale: a complex step is no rounding error.
    `eps` is the precision in which the entries were given.
    """
    if matrix is None:
        return True
    if isinstance(matrix, np.ndarray) and exactly_hermitian(matrix):
        return True
    if matrix.shape[0] != matrix.shape[1]:
        return False
    if isinstance(matrix, Distributed):
        return matrix.hermitian
    if isinstance(matrix, LinearOperator):
        return _is_hermitian_operator(matrix, eps)
    matrix = normalised(matrix, matrix.dtype)[0]
    if matrix.dtype.kind == "c":
        imaginary = matrix.imag
        if frobenius(imaginary + imaginary.T) > _IMAGINARY_ASYMMETRY * frobenius(imaginary):
            return False
    if sp.issparse(matrix):
        return _is_hermitian_sparse(matrix, _ENTRY_ROUNDINGS * eps)
    return _is_hermitian_array(matrix, _ENTRY_ROUNDINGS * eps)


def _is_hermitian_operator(operator: LinearOperator, eps: float) -> bool:
    """Whether the operator's projection on a few random vectors is Hermitian to rounding."""
    probe = noise(operator.shape[0], HERMITIAN_PROBES)
    image = normalised(np.asarray(operator @ probe))[0]
    projection = probe.T @ image
    gap = frobenius(projection - adjoint(projection))
    allowed = PROBE_ROUNDINGS * frobenius(image)
    return gap <= allowed * eps or gap <= allowed * product_error(operator)


def _is_hermitian_sparse(matrix: Any, tol: float) -> bool:
    """Whether |Mᵢⱼ − M̄ⱼᵢ| ≤ tol · (|Mᵢⱼ| + √|Mᵢᵢ Mⱼⱼ|) throughout a CSR matrix."""
    mirror = adjoint(matrix)
    same_rows = np.array_equal(matrix.indptr, mirror.indptr)
    if same_rows and np.array_equal(matrix.indices, mirror.indices):  # usual, and much the quicker
        places = np.flatnonzero(matrix.data != mirror.data)
        values = matrix.data[places]
        gaps = abs(values - mirror.data[places]) - tol * abs(values)
        places, gaps = places[~(gaps <= 0)], gaps[~(gaps <= 0)]
        rows, columns = np.searchsorted(matrix.indptr, places, "right") - 1, matrix.indices[places]
    else:
        gap = (abs(matrix - mirror) - tol * abs(matrix)).tocoo()
        rows, columns, gaps = gap.row, gap.col, gap.data
    if not len(gaps):
        return True
    root = np.sqrt(abs(matrix.diagonal()))
    return bool((gaps <= tol * root[rows] * root[columns]).all())


def _is_hermitian_array(matrix: np.ndarray, tol: float) -> bool:
    """Whether |Mᵢⱼ − M̄ⱼᵢ| ≤ tol · (|Mᵢⱼ| + √|Mᵢᵢ Mⱼⱼ|) throughout an array."""
    root = np.sqrt(abs(matrix.diagonal()))
    for start in range(0, len(matrix), _BAND):
        rows = slice(start, start + _BAND)
        band, mirror = matrix[rows, start:], adjoint(matrix[start:, rows])
        sizes = abs(band) + np.outer(root[rows], root[start:])
        if (abs(band - mirror) > tol * sizes).any():
            return False
    return True


def is_graded(A: Matrix, E: Matrix, span: float) -> bool:
    """Whether the diagonal of A, beside that of E, differs in size by more than `span`.

    The eigenvalues then do too, in any units, as with penalty rows. A dense decomposition has
    errors in proportion to the largest, while shifted solves treat each row on its own scale.
    """
    a = abs(A.diagonal())
    e = np.ones(A.shape[0]) if E is None else abs(E.diagonal())
    both = (a > 0) & (e > 0)
    sizes = np.log(a[both]) - np.log(e[both])
    return bool(sizes.size and np.ptp(sizes) > math.log(span))


def triangular_order(A: np.ndarray, E: np.ndarray | None) -> int:
    """+1 if the pencil is upper triangular, −1 if lower, else 0. A lone A may have 2 × 2 blocks."""
    for step in (1, -1):
        T = A[::step, ::step]  # reversed, a lower triangle is an upper one
        subdiagonal = T.diagonal(-1) != 0
        if E is None:
            blocks_overlap = (subdiagonal[1:] & subdiagonal[:-1]).any()
            if not blocks_overlap and _zero_below(T, 2):
                return step
        elif not subdiagonal.any() and _zero_below(T, 2) and _zero_below(E[::step, ::step], 1):
            return step
    return 0


def _zero_below(M: np.ndarray, distance: int) -> bool:
    """Whether M vanishes from its `distance`-th subdiagonal down."""
    bands = (M[start:, start : start + _BAND] for start in range(0, len(M), _BAND))
    height = _BAND + distance  # of the part of a band that the subdiagonal crosses
    return not any(band[height:].any() or np.tril(band[:height], -distance).any() for band in bands)


def equal(M: Matrix, N: Matrix) -> bool:
    """Whether two matrices are known to be the same."""
    if M is N or M is None or N is None:
        return M is N
    if M.shape != N.shape or storage(M) != storage(N) or storage(M) == "operator":
        return False
    if not np.array_equal(M.diagonal(), N.diagonal()):
        return False
    return not (M != N).nnz if sp.issparse(M) else np.array_equal(M, N)


def few_rows(matrix: Matrix) -> np.ndarray | None:
    """The rows of a large CSR matrix that hold entries, if most hold none."""
    if not sp.issparse(matrix) or matrix.format != "csr" or matrix.shape[0] < _FEW_ROWS_FROM:
        return None
    rows = np.flatnonzero(np.diff(matrix.indptr))
    return rows if len(rows) < _FEW_ROWS_SHARE * matrix.shape[0] else None


def combine(a: complex, A: Matrix, b: complex, B: Matrix) -> Matrix:
    """a·A + b·B, where at most one of the two is None."""
    if isinstance(A, Summable):
        return A.combined(a, b, B)
    if isinstance(B, Summable):
        return B.combined(b, a, A)
    if A is None or B is None:
        identity = sp.eye_array((B if A is None else A).shape[0], format="csr")
        A, B = (identity if M is None else M for M in (A, B))
    if storage(A, B) == "operator":
        return a * sp.linalg.aslinearoperator(A) + b * sp.linalg.aslinearoperator(B)
    return (A if a == 1 else a * A) + (B if b == 1 else b * B)


def usual_diagonal(diagonal: np.ndarray) -> float:
    """The median size of the entries that are not zero; 0 if there are none."""
    sizes = abs(diagonal)
    return float(np.median(sizes[sizes > 0])) if sizes.any() else 0.0


def is_diagonal(M: Matrix) -> bool:
    """Whether M is known to be diagonal, which an operator is not."""
    if sp.issparse(M):
        return bool(M.count_nonzero() == np.count_nonzero(M.diagonal()))
    if isinstance(M, np.ndarray):
        return bool(np.count_nonzero(M) == np.count_nonzero(M.diagonal()))
    return M is None


def diagonal_sign(matrix: Matrix) -> int:
    """+1 or −1 if the real parts on the diagonal all have that sign, else 0."""
    if matrix is None:
        return 1
    diagonal = matrix.diagonal().real
    if (diagonal > 0).all():
        return 1
    return -1 if (diagonal < 0).all() else 0


def apparent_sign(matrix: Matrix) -> int:
    """+1 or −1 if the matrix looks definite, else 0.

    The signs on its diagonal decide; for an operator, those of a few Rayleigh quotients.
    """
    if isinstance(matrix, Distributed):
        return matrix.sign
    if not isinstance(matrix, LinearOperator):
        return diagonal_sign(matrix)
    probe = noise(matrix.shape[0], SIGN_PROBES)
    return diagonal_sign(probe.T @ np.asarray(matrix @ probe))


def definite_sign(D: np.ndarray) -> int:
    """+1 or −1 for a Hermitian matrix that is semidefinite to rounding, else 0."""
    values = np.linalg.eigvalsh(D)
    rounding = _SIGN_ROUNDINGS * np.finfo(D.dtype).eps * abs(values).max(initial=0)
    if (values >= -rounding).all():
        return 1
    return -1 if (values <= rounding).all() else 0


def distance(X: np.ndarray, reference: np.ndarray) -> float:
    """‖X − reference‖_F / ‖reference‖_F; the norm of X itself if the reference is zero."""
    return frobenius(X - reference) / (frobenius(reference) or 1.0)
