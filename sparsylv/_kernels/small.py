"""Whole solves in compiled code, for batches and for callers that are compiled themselves.

This is the common case only. Whatever is in doubt (extreme scales, NaN, close eigenvalues, a
condition that could cost the tenth digit, a complex step, a residual above tolerance) is marked
and left to `solve`, which knows how to judge it.
"""

import math

import numpy as np

from . import lapack
from .jit import Array, at, helper, kernel
from .lapack import ADJOINT, INTEGER, PLAIN
from .leaf import SCRATCH
from .schur import closest_pair, eigenvalues, schur
from .triangular import SOLVE, SOLVE_HERMITIAN, TASKS, back_substitute

SYLVESTER, LYAPUNOV, DISCRETE_LYAPUNOV = range(3)
_NOISE = np.sin(np.arange(1.0, 252.0) ** 2) * math.sqrt(2)  # as good as random, with variance 1


@kernel
def solve_batch(
    kind: int, A: Array, B: Array, C: Array, picks: Array, X: Array, doubtful: Array
) -> None:
    """X[k] for A[i], B[j] and C[l], where (i, j, l) = picks[k], in the signs of SciPy.

    A X + X B = C, or A X + X Aᴴ = C, or A X Aᴴ − X + C = 0; the last two ignore B.
    """
    _, m, n = X.shape
    largest = max(m, n)
    single = X.real.itemsize == 4
    eps, tol, limit = (1.2e-7, 0.5e-4, 1e6) if single else (2.3e-16, 1e-10, 1e60)
    ceiling = 4e3 if single else 2e4  # of ‖L‖_F ‖L⁻¹‖
    T, Z = np.empty((m, m), X.dtype), np.empty((m, m), X.dtype)
    S, V = (np.empty((n, n), X.dtype), np.empty((n, n), X.dtype)) if kind == SYLVESTER else (T, Z)
    Y, spare = np.empty((m, n), X.dtype), np.empty((m, n), X.dtype)
    work = np.empty(max(70 * largest + 8192, SCRATCH + m * n), X.dtype)
    values, info = np.empty(2 * largest, X.dtype), np.empty(2, INTEGER)
    tasks, identity = np.empty((TASKS, 9), np.int64), np.empty((0, 0), X.dtype)
    left, right = np.empty(m, np.complex128), np.empty(n, np.complex128)
    left_ones, right_ones = np.empty(m, np.complex128), np.empty(n, np.complex128)
    discrete = kind == DISCRETE_LYAPUNOV
    v = -1.0 if discrete else 1.0
    for i in range(m):
        left_ones[i] = v
    for j in range(n):
        right_ones[j] = 1.0
    P, R = (S, identity) if discrete else (identity, S)
    p, r = (right, right_ones) if discrete else (right_ones, right)
    usable, task, gap, coupling = False, at(tasks, 0), 0.0, 0.0
    for k in range(len(picks)):
        a, b, c, x = A[picks[k, 0]], B[picks[k, 1]], C[picks[k, 2]], X[k]
        if k == 0 or picks[k, 0] != picks[k - 1, 0] or picks[k, 1] != picks[k - 1, 1]:
            size = _norm(a) + (_norm(b) if kind == SYLVESTER else _norm(a))
            usable = 1 / limit < size < limit
            for side in range(2 if kind == SYLVESTER else 1):
                form = S if side else T
                for i in range(len(form)):
                    for j in range(len(form)):
                        form[i, j] = b[j, i].conjugate() if side else a[i, j]
                usable = usable and schur(form, V if side else Z, values, work, info)
            if usable:
                eigenvalues(T, left)
                eigenvalues(S, right)
                gap = closest_pair(left, p, left_ones, r, eps)[0]
                coupling = _departure(T, left) + _departure(S, right)
                coupling *= size / 2 if discrete else 1.0
                size = size * size / 4 + 1 if discrete else size
                usable = gap * ceiling > size and not (_is_stepped(a) or _is_stepped(b))
            # L is diagonal plus nilpotent, so a finite series bounds its inverse, if crudely.
            bound = max(1.0, coupling / gap) ** (m + n - 2) * (m + n) / gap
            if usable and not bound * size < ceiling:
                for i in range(m):
                    for j in range(n):
                        Y[i, j] = _NOISE[(i * 37 + j * (i + 11)) % len(_NOISE)]
                task[0], task[1], task[2], task[3], task[4] = SOLVE, 0, m, 0, n
                back_substitute(1.0, T, P, v, identity, R, Y, work, tasks, np.int64(1))
                usable = _norm(Y) * size < ceiling * math.sqrt(largest)
        size = _norm(c)
        doubtful[k] = not (usable and 1 / limit < size < limit) or _is_stepped(c)
        if doubtful[k]:
            continue
        hermitian = kind != SYLVESTER
        for i in range(m if hermitian else 0):
            for j in range(i + 1):
                room = abs(c[i, j]) + math.sqrt(abs(c[i, i]) * abs(c[j, j]))
                hermitian = hermitian and abs(c[i, j] - c[j, i].conjugate()) <= 16 * eps * room

        _multiply(v, Z, ADJOINT, c, PLAIN, 0.0, spare)
        _multiply(1.0, spare, PLAIN, V, PLAIN, 0.0, Y)
        task[0], task[1], task[2] = SOLVE_HERMITIAN if hermitian else SOLVE, 0, m
        task[3], task[4] = 0, n
        back_substitute(1.0, T, P, v, identity, R, Y, work, tasks, np.int64(1))
        _multiply(1.0, Z, PLAIN, Y, PLAIN, 0.0, spare)
        _multiply(1.0, spare, PLAIN, V, ADJOINT, 0.0, x)
        for i in range(m if hermitian else 0):
            for j in range(i + 1):
                x[i, j] = 0.5 * (x[i, j] + x[j, i].conjugate())
                x[j, i] = x[i, j].conjugate()

        for i in range(m):
            for j in range(n):
                Y[i, j] = c[i, j] - x[i, j] if discrete else -c[i, j]
        if discrete:
            _multiply(1.0, a, PLAIN, x, PLAIN, 0.0, spare)
            _multiply(1.0, spare, PLAIN, a, ADJOINT, 1.0, Y)
        else:
            _multiply(1.0, a, PLAIN, x, PLAIN, 1.0, Y)
            _multiply(1.0, x, PLAIN, a if kind else b, ADJOINT if kind else PLAIN, 1.0, Y)
        doubtful[k] = not _norm(Y) <= tol * size


@helper
def _norm(M: Array) -> float:
    entries, total = at(M, 0), 0.0
    for i in range(M.size):
        value = entries[i] * 1.0  # in double precision
        total += value.real**2 + value.imag**2
    return math.sqrt(total)


@helper
def _departure(T: Array, values: Array) -> float:
    """Henrici's departure from normality: the norm of the triangle in a complex Schur form."""
    return math.sqrt(max(0.0, _norm(T) ** 2 - _norm(values) ** 2))


@helper
def _is_stepped(M: Array) -> bool:
    """Whether the imaginary part is a complex step, which complex rounding errors would bury."""
    entries, real, imaginary = at(M, 0), 0.0, 0.0
    for i in range(M.size):
        real, imaginary = max(real, abs(entries[i].real)), max(imaginary, abs(entries[i].imag))
    return 0 < imaginary < 1e-6 * real


@helper
def _multiply(
    alpha: float, L: Array, how_L: int, R: Array, how_R: int, beta: float, out: Array
) -> None:
    """out ← alpha · L R + beta · out, with L and R plain or adjoint. BLAS sees the transposes."""
    m, n = out.shape
    inner = L.shape[1] if how_L == PLAIN else L.shape[0]
    lapack.gemm(how_R, how_L, n, m, inner, alpha, R, R.shape[1], L, L.shape[1], beta, out, n)
