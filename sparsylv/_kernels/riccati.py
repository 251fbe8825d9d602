"""Whole solves of small real Riccati equations in compiled code, for batches and compiled callers.

Doubling gives X, and Newton's steps with an extended residual refine it. Each step sums the closed
loop's series by squaring, which ends only if that loop is stable. Whatever is in doubt is marked
and left to `solve`. All matrices are stored by rows.
"""

import math
from functools import partial

import numpy as np

from . import lapack
from .compensated import fma
from .jit import Array, at, kernel
from .lapack import INTEGER, PLAIN, TRANSPOSE

_DOUBLINGS, _NEWTON_STEPS = 34, 3


@kernel
def solve_batch(discrete: bool, stacks: tuple, picks: Array, X: Array, doubtful: Array) -> None:
    """X[k] for the matrices that picks[k] names in the stacks (A, B, Q, R, E, S).

    An empty stack of E stands for the identity.
    """
    n, m = stacks[1].shape[1:]
    work, small = np.empty((14, n, n)), np.empty((8, m, n))
    weight, wide = np.empty((m, m)), np.empty((2 * n, 2 * n))
    pivots, plain = np.empty(3 * n + m + 1, INTEGER), len(stacks[4]) == 0
    identity = np.eye(n)
    for k in range(len(picks)):
        A, B = stacks[0][picks[k, 0]], stacks[1][picks[k, 1]]
        Q, R, S = stacks[2][picks[k, 2]], stacks[3][picks[k, 3]], stacks[5][picks[k, 5]]
        E = identity if plain else stacks[4][picks[k, 4]]
        given = A, B, Q, R, E, S
        doubtful[k] = not (
            _is_symmetric(Q)
            and _is_symmetric(R)
            and _doubled(discrete, plain, given, X[k], work, small, weight, wide, pivots)
            and _refined(discrete, plain, given, X[k], work, small, weight, pivots)
        )


@kernel
def _is_symmetric(M: Array) -> bool:
    for i in range(len(M)):
        for j in range(i):
            room = abs(M[i, j]) + math.sqrt(abs(M[i, i] * M[j, j]))
            if not abs(M[i, j] - M[j, i]) <= 2e-15 * room:
                return False
    return True


@kernel
def _doubled(
    discrete: bool,
    plain: bool,
    given: tuple,
    X: Array,
    work: Array,
    small: Array,
    weight: Array,
    wide: Array,
    pivots: Array,
) -> bool:
    """Leaves E⁻¹ in work[13], and the Cayley transform's shift in work[12, 0, 0]."""
    (A, B, Q, R, E, S), n = given, len(X)
    F, G, H, W, step, spare, inverse = (
        work[0],
        work[1],
        work[2],
        work[3],
        work[4],
        work[5],
        work[13],
    )
    _sum(weight, 1.0, R, 0.0, R)
    if not _inverted(weight, pivots):
        return False
    _product(small[0], 1.0, weight, PLAIN, S, TRANSPOSE, 0.0)
    _product(small[1], 1.0, weight, PLAIN, B, TRANSPOSE, 0.0)
    _sum(F, 1.0, A, 0.0, A)
    _sum(H, 1.0, Q, 0.0, Q)
    _product(F, -1.0, B, PLAIN, small[0], PLAIN, 1.0)
    _product(H, -1.0, S, PLAIN, small[0], PLAIN, 1.0)
    _product(G, 1.0, B, PLAIN, small[1], PLAIN, 0.0)
    if not plain:
        _sum(inverse, 1.0, E, 0.0, E)
        if not _inverted(inverse, pivots) or _norm(inverse) * _norm(E) > 1e8:
            return False
        _sum(spare, 1.0, F, 0.0, F)
        _product(F, 1.0, inverse, PLAIN, spare, PLAIN, 0.0)
        _congruence(G, inverse, PLAIN, G, spare, 0.0)
    if not discrete:
        work[12, 0, 0] = _cayley(F, G, H, wide, pivots)
        if not work[12, 0, 0] > 0:
            return False
    for _ in range(_DOUBLINGS):
        _product(W, 1.0, G, PLAIN, H, PLAIN, 0.0)
        for i in range(n):
            W[i, i] += 1.0
        if not _inverted(W, pivots):
            return False
        _product(step, 1.0, W, PLAIN, F, PLAIN, 0.0)
        _product(spare, 1.0, H, PLAIN, step, PLAIN, 0.0)
        _product(X, 1.0, F, TRANSPOSE, spare, PLAIN, 0.0)
        _sum(H, 1.0, H, 1.0, X)
        if _norm(X) <= 1e-6 * _norm(H):
            _sum(X, 1.0, H, 0.0, H)
            if not plain:
                _congruence(X, inverse, TRANSPOSE, H, spare, 0.0)
            _symmetrise(X)
            return 1e-100 < _norm(X) < 1e100
        _product(X, 1.0, W, PLAIN, G, PLAIN, 0.0)
        _congruence(G, F, PLAIN, X, spare, 1.0)
        _product(spare, 1.0, F, PLAIN, step, PLAIN, 0.0)
        _sum(F, 1.0, spare, 0.0, spare)
    return False


@kernel
def _cayley(A: Array, G: Array, H: Array, M: Array, pivots: Array) -> float:
    """Turn these into the discrete equation's, and return the shift; 0 on a failure."""
    n, shift = len(A), 0.0
    for stage in range(2):
        for i in range(n):
            for j in range(n):
                M[i, j] = M[n + j, n + i] = A[i, j] - shift * (i == j)
                M[i, n + j], M[n + i, j] = -G[i, j], -H[i, j]
                M[n + j, n + i] *= -1.0
        if stage == 0:  # the geometric mean of the Hamiltonian matrix's eigenvalues
            lapack.getrf(2 * n, 2 * n, M, 2 * n, pivots, at(pivots, 2 * n))
            for i in range(2 * n):
                shift += math.log(abs(M[i, i]))
            shift = 1.0718 * math.exp(shift / (2 * n))
    if not _inverted(M, pivots):
        return 0.0
    for i in range(n):
        for j in range(n):
            A[i, j] = 2 * shift * M[i, j] + (i == j)
            G[i, j], H[i, j] = -2 * shift * M[i, n + j], -2 * shift * M[n + i, j]
    return shift


@kernel
def _refined(
    discrete: bool,
    plain: bool,
    given: tuple,
    X: Array,
    work: Array,
    small: Array,
    weight: Array,
    pivots: Array,
) -> bool:
    (A, B, _, R, E, S), (n, m) = given, given[1].shape
    K, loop, power, change, spare, inverse = small[0], work[0], work[6], work[7], work[8], work[13]
    shift = work[12, 0, 0]
    for _ in range(_NEWTON_STEPS):
        _product(small[1], 1.0, B, TRANSPOSE, X, PLAIN, 0.0)
        _sum(weight, 1.0, R, 0.0, R)
        if discrete:
            _product(weight, 1.0, small[1], PLAIN, B, PLAIN, 1.0)
        for i in range(m):
            for j in range(n):
                small[2, i, j] = S[j, i]
        _product(small[2], 1.0, small[1], PLAIN, A if discrete else E, PLAIN, 1.0)
        size = _norm(weight)
        if not _inverted(weight, pivots) or size * _norm(weight) > 1e7:
            return False
        _product(K, 1.0, weight, PLAIN, small[2], PLAIN, 0.0)
        _residual(discrete, plain, given, X, K, work, small, change)
        _sum(power, 1.0, loop, 0.0, loop)
        if not plain:
            _product(power, 1.0, inverse, PLAIN, loop, PLAIN, 0.0)
        if not discrete:
            for i in range(n):
                power[i, i] -= shift
            if not _inverted(power, pivots):
                return False
            _congruence(change, power, TRANSPOSE, change, spare, 0.0)
            _sum(change, 2 * shift, change, 0.0, change)
            _sum(power, 2 * shift, power, 0.0, power)
            for i in range(n):
                power[i, i] += 1.0
        for _ in range(_DOUBLINGS):
            _congruence(change, power, TRANSPOSE, change, spare, 1.0)
            _product(spare, 1.0, power, PLAIN, power, PLAIN, 0.0)
            _sum(power, 1.0, spare, 0.0, spare)
            if not 1e-4 < _norm(power) < 1e12:
                break
        if not _norm(power) <= 1e-4:
            return False
        if not plain:
            _congruence(change, inverse, TRANSPOSE, change, spare, 0.0)
        _symmetrise(change)
        _sum(X, 1.0, X, 1.0, change)
        settled = True
        for i in range(n):
            settled = settled and abs(change[i, i]) <= 1e-8 * abs(X[i, i]) + 1e-20 * _norm(X)
        if settled and _norm(change) <= 1e-10 * _norm(X):
            return True
    return False


@kernel
def _residual(
    discrete: bool,
    plain: bool,
    given: tuple,
    X: Array,
    K: Array,
    work: Array,
    small: Array,
    out: Array,
) -> None:
    """In twice the working precision, and rounded. Leaves A − B K in work[0]."""
    A, B, Q, R, E, S = given
    loop, image, half, zero = work[0:2], work[2:4], work[4:6], work[9]
    pushed, nothing, n = small[3:5], small[5], len(X)
    loop[1], image[:], half[1], zero[:], pushed[1], nothing[:] = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    _sum(loop[0], 1.0, A, 0.0, A)
    _sum(half[0], 0.5, Q, 0.0, Q)
    for i in range(len(K)):
        for j in range(n):
            pushed[0, i, j], small[6, i, j] = -S[j, i], B[j, i]
    _add_product(loop, -1.0, small[6], K, nothing)
    _add_product(pushed, 0.5, R, K, nothing)
    _add_product(half, 1.0, K, pushed[0], pushed[1])
    _add_product(image, 1.0, X, loop[0], loop[1])
    if discrete:
        _add_product(half, 0.5, loop[0], image[0], image[1])
        _product(half[1], 0.5, loop[1], TRANSPOSE, image[0], PLAIN, 1.0)
        image[:] = 0.0
        _sum(image[0], 1.0 * plain, X, 0.0, X)
        if not plain:
            _add_product(image, 1.0, X, E, zero)
    _add_product(half, -0.5 if discrete else 1.0, E, image[0], image[1])
    for i in range(n):
        for j in range(n):
            out[i, j] = (half[0, i, j] + half[0, j, i]) + (half[1, i, j] + half[1, j, i])


@partial(kernel, fastmath=False)
def _add_product(out: Array, weight: float, L: Array, high: Array, low: Array) -> None:
    """out[0] + out[1] += weight · Lᵀ (high + low), for a weight that is a power of two."""
    width = high.shape[1]
    for k in range(L.shape[0]):
        x, rest = at(high, k * width), at(low, k * width)
        for i in range(L.shape[1]):
            m, first, second = (
                weight * L[k, i],
                at(out, i * width),
                at(out, out.size // 2 + i * width),
            )
            for j in range(width if m else 0):
                product, before = m * x[j], first[j]
                total = before + product
                part = total - before
                lost = (before - (total - part)) + (product - part)
                second[j] += lost + fma(m, rest[j], fma(m, x[j], -product))
                first[j] = total


@kernel
def _inverted(M: Array, pivots: Array) -> bool:
    """Overwrite M with its inverse, by Gauss and Jordan with row exchanges."""
    n = len(M)
    for k in range(n):
        best = k
        for i in range(k + 1, n):
            best = i if abs(M[i, k]) > abs(M[best, k]) else best
        pivots[k], pivot = best, M[best, k]
        if not 1e-290 < abs(pivot) < 1e290:
            return False
        row, other, scale = at(M, k * n), at(M, best * n), 1.0 / pivot
        other[k] = 1.0
        for j in range(n):
            value = other[j] * scale
            other[j] = row[j]
            row[j] = value
        for i in range(n):
            if i != k:
                other = at(M, i * n)
                factor, other[k] = other[k], 0.0
                for j in range(n):
                    other[j] -= factor * row[j]
    for k in range(n - 1, -1, -1):
        for i in range(n if pivots[k] != k else 0):
            M[i, k], M[i, pivots[k]] = M[i, pivots[k]], M[i, k]
    return True


@kernel
def _product(
    out: Array, alpha: float, L: Array, how_L: int, R: Array, how_R: int, beta: float
) -> None:
    """out ← alpha · L R + beta · out, with L and R plain or transposed."""
    (m, n), inner = out.shape, L.shape[1] if how_L == PLAIN else L.shape[0]
    lapack.gemm(how_R, how_L, n, m, inner, alpha, R, R.shape[1], L, L.shape[1], beta, out, n)


@kernel
def _congruence(out: Array, Z: Array, how: int, M: Array, spare: Array, beta: float) -> None:
    """out ← Z M Zᵀ + beta · out, with Z plain or transposed. M may be `out`."""
    _product(spare, 1.0, Z, how, M, PLAIN, 0.0)
    _product(out, 1.0, spare, PLAIN, Z, TRANSPOSE if how == PLAIN else PLAIN, beta)


@kernel
def _sum(out: Array, a: float, first: Array, b: float, second: Array) -> None:
    target, x, y = at(out, 0), at(first, 0), at(second, 0)
    for i in range(out.size):
        target[i] = a * x[i] + b * y[i]


@kernel
def _symmetrise(M: Array) -> None:
    for i in range(len(M)):
        for j in range(i):
            M[i, j] = M[j, i] = 0.5 * (M[i, j] + M[j, i])


@partial(kernel, fastmath={"reassoc", "contract"})
def _norm(M: Array) -> float:
    entries, total = at(M, 0), 0.0
    for i in range(M.size):
        total += entries[i] ** 2
    return math.sqrt(total)
