"""Truncation of a solution that is steered by the residual, not by the error in X."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from functools import cache, partial
from itertools import pairwise
from typing import TypeAlias

import numpy as np
import scipy.linalg

from .._base.inputs import Matrix
from .._base.matrices import EPS, adjoint, frobenius, is_diagonal, is_hermitian
from .._base.threads import blas_threads, interruptible, side_by_side
from .either import factored
from .factored import LowRank, has_hermitian_factors, leading_part, spaces_of, with_factors
from .panels import Panels, mix_and_free
from .rows import gram_of
from .sketch import Sketch
from .tall import Space, join, mix
from .terms import Terms
from .truncation import (
    LONG_CORE,
    Directions,
    core_times,
    directions,
    gram_root,
    rotated_directions,
    svd,
)
from .updated import Updated, has_entries

# For each matrix M of a side, by id(M), a small R with ‖R x‖ ≈ ‖M U x‖.
_Roots: TypeAlias = dict[int, np.ndarray]
COMPRESS_AT = 600  # columns, past which an iterate is compressed on the way
_USUAL_STEPS = 48  # that an iteration takes, each of which adds the residual's columns
_OVERRUN = 1.2  # times the planned steps, that it may take near rounding level
_LATEST_COMPRESSION = 5 * COMPRESS_AT  # columns; it bounds the memory that waiting for those takes
# The search for a rank first looks this many ranks, and one for each `_RANKS_PER_REACH`, beyond its
# lower bound. The answer is mostly close, where a trial costs little.
_FIRST_REACH = 8
_RANKS_PER_REACH = 16
_REACH_GROWTH = 4  # where that was not far enough; more takes fewer trials, but dearer ones
# A taller sketch distorts lengths less, and its Gram matrix costs more. The rows that are added
# keep the distortion of a narrow factor close to what is expected.
_SKETCH_ROWS_PER_COLUMN = 4
_SKETCH_EXTRA_ROWS = 1000
_SKETCH_GAIN = 3  # the least ratio of a factor's rows to a sketch's that repays sketching
_SKETCH_MARGIN = 1.05  # on the expected distortion, which a given sketch may exceed
_THREADED_ROOT = 3e7  # multiply-adds of a Gram matrix, from which each gets a thread of its own
_ARITHMETIC_SPREAD = 1e6  # of the columns' ratios, up to which the arithmetic mean serves
# The least squared cosine or sine in a geometric mean. It keeps a direction that one matrix
# annihilates from counting for nothing.
_LEAST_SQUARE = 1e-8
_TRIM_SHARE = 0.01  # of √depth, the accuracy of a factor, by which trimming may move a row
_TRIM_ROUNDINGS = 4  # ε, times the largest singular value, below which one is rounding error
_SHORTEST_ROW = 1e-100  # keeps a row of zeros from being divided by its length


def compressed_at(columns: int, planned_steps: int = 0) -> int:
    """The width at which an iterate is first compressed, if its residual has so many columns.

    That is `COMPRESS_AT`, but a wide residual first gets through its usual steps, or through those
    that are planned, which costs less.
    """
    steps = max(_USUAL_STEPS, math.ceil(_OVERRUN * planned_steps))
    return max(COMPRESS_AT, min(steps * columns, _LATEST_COMPRESSION))


def compress(given: LowRank | Panels, terms: Terms, budget: float) -> tuple[LowRank, float]:
    """A shorter X, and a bound, at most `budget`, on how far that moves the residual.

    For the terms of a Lyapunov equation, dropping a column z moves the residual
    by about ‖A z‖ ‖E z‖, so directions are ranked in a mean of those two norms.
    Everything follows from the Gram matrices of A U and E U, a side. Those of a very tall U come
    from a sketch; the bound then allows for its distortion, and holds with a high probability.
    If X is given as `Panels`, their lists are emptied.
    """
    X = Panels.of(given) if isinstance(given, LowRank) else given
    if not min(X.D.shape):
        return X.whole(), 0.0
    one_factor = X.right is X.left
    hermitian = one_factor and is_hermitian(X.D, float(np.finfo(X.D.dtype).eps))
    left_space, right_space = spaces_of(X.like)
    left_matrices, right_matrices = terms.sides
    if one_factor:
        left, left_distortion = _gram_roots(left_space, X.left, left_matrices + right_matrices)
        right, right_distortion = left, left_distortion
    else:
        left, left_distortion = _gram_roots(left_space, X.left, left_matrices)
        right, right_distortion = _gram_roots(right_space, X.right, right_matrices)
    allowed = budget / (left_distortion * right_distortion)
    core, long = (X.D, terms, left, right, hermitian), len(X.D) > LONG_CORE
    with blas_threads(len(X.D)):
        found = interruptible(lambda: _ranked_directions(*core), long)
        rank, moved = interruptible(lambda: _least_rank(found, *core, allowed), long)
    if rank is None:
        return with_signs(X.whole()), 0.0
    bound = moved * left_distortion * right_distortion
    if one_factor and not hermitian:
        return leading_part(X.whole(), found, rank), bound
    U = mix_and_free(X.left, found.left[:, :rank])
    V = U if hermitian else mix_and_free(X.right, found.right[:, :rank])
    return with_factors(X.like, U, np.diag(found.signs[:rank]), V), bound


def _ranked_directions(
    D: np.ndarray, terms: Terms, left: _Roots, right: _Roots, hermitian: bool
) -> Directions:
    """The directions of X, from the largest in a mean of the first and the last term's norms."""
    first, last = terms.terms[0], terms.terms[-1]
    rows = _mean_root(left[id(first.left)], left[id(last.left)])
    if hermitian and is_diagonal(D) and (D.diagonal().real > 0).all():
        return rotated_directions(rows, D.diagonal().real)
    columns = None if hermitian else _mean_root(right[id(first.right)], right[id(last.right)])
    return directions(rows, D, columns)


def _least_rank(
    found: Directions,
    D: np.ndarray,
    terms: Terms,
    left: _Roots,
    right: _Roots,
    hermitian: bool,
    budget: float,
) -> tuple[int | None, float]:
    """How many directions to keep, and how far dropping the others moves the residual.

    The rank is None if X is best left as it is.
    """
    weighted = [(abs(weight), left[id(L)], right[id(R)]) for weight, L, R in terms.terms]
    if hermitian and terms.mirrored:  # the second term moves as far as the first
        weight, L, R = weighted[0]
        weighted = [(2 * weight, L, R)]
    # The directions' sizes tend to understate the move, so the search starts where they allow.
    least = found.rank_within(budget)
    images = []  # for each term, of what rank `least` drops, and of the directions on either side
    for weight, L, R in weighted:
        columns = L @ found.left * found.signs
        rows = adjoint(R @ found.right)
        dropped = L @ core_times(D, adjoint(R)) - columns[:, :least] @ rows[:least]
        images.append((weight, dropped, columns, rows))

    @cache
    def moved(rank: int) -> float:
        more = slice(least, rank)
        return sum(
            weight * frobenius(dropped - columns[:, more] @ rows[more])
            for weight, dropped, columns, rows in images
        )

    reach = _FIRST_REACH + least // _RANKS_PER_REACH
    while least + reach < len(found.sizes) and moved(least + reach) > budget:
        reach *= _REACH_GROWTH
    ranks = range(least, min(least + reach, len(found.sizes)) + 1)
    place = bisect_left(ranks, True, key=lambda rank: moved(rank) <= budget)
    core_is_signs = np.array_equal(abs(D), np.eye(min(D.shape)))
    if place == len(ranks) or (core_is_signs and ranks[place] == len(D)):
        return None, 0.0
    return ranks[place], moved(ranks[place])


def with_signs(X: LowRank) -> LowRank:
    """The same X, with D = diag(±1) if it is Hermitian, which is how a Gramian shows its factor.

    Each diagonal block of D is factored alone, so that small columns keep their accuracy.
    """
    if not has_hermitian_factors(X) or np.array_equal(abs(X.D), np.eye(X.rank)):
        return X
    weights = X.D.diagonal().real
    if is_diagonal(X.D) and weights.all():
        U = X.U * np.sqrt(abs(weights))
        return with_factors(X, U, np.diag(np.sign(weights)), U)
    edges = _diagonal_blocks(X.D)
    cores = [factored(X.D[i:j, i:j], True, spaces_of(X)) for i, j in edges]
    U = join([X.U[:, i:j] @ core.U for (i, j), core in zip(edges, cores, strict=True)])
    return with_factors(X, U, scipy.linalg.block_diag(*(core.D for core in cores)), U)


def _diagonal_blocks(D: np.ndarray) -> list[tuple[int, int]]:
    """The start and the stop of each diagonal block of a Hermitian matrix."""
    indices = np.arange(len(D))
    last_column_so_far = np.maximum.accumulate(np.where(D != 0, indices, 0).max(axis=1))
    return list(pairwise([0, *np.flatnonzero(last_column_so_far <= indices) + 1]))


def _sketch_height(columns: int) -> int:
    """The rows of the sketch of a factor with so many columns."""
    return _SKETCH_ROWS_PER_COLUMN * columns + _SKETCH_EXTRA_ROWS


def is_sketched(space: Space, columns: int) -> bool:
    """Whether so wide a factor is compressed from its panels, without being joined."""
    return not space.distributed and space.size >= _SKETCH_GAIN * _sketch_height(columns)


def _gram_roots(
    space: Space, panels: list[np.ndarray], matrices: Sequence[Matrix]
) -> tuple[_Roots, float]:
    """The roots for the factor U in `panels`, and the ratio by which ‖M U x‖ may exceed ‖R x‖.

    The panels are joined in place, unless they are sketched.
    """
    width = sum(panel.shape[1] for panel in panels)
    distinct = {id(M): M for M in matrices}
    # Nothing says that the user's operators may run on two threads.
    on_threads = has_entries(*matrices) and not space.distributed
    if not is_sketched(space, width) or any(isinstance(M, Updated) for M in matrices):
        panels[:] = [join(panels)]
        on_threads = on_threads and space.size * width**2 > _THREADED_ROOT
        exact_root = partial(_exact_root, space, factor=panels[0])
        roots = side_by_side(exact_root, distinct.values(), on_threads)
        return dict(zip(distinct, roots, strict=True)), 1.0
    height = _sketch_height(width)
    sketch = Sketch(height, space.size)

    def root(M: Matrix) -> np.ndarray:
        return gram_root(Space(height).gram((None, join([sketch(M, panel) for panel in panels]))))

    roots = side_by_side(root, distinct.values(), on_threads)
    distortion = _SKETCH_MARGIN / math.sqrt(1 - width / height)
    return dict(zip(distinct, roots, strict=True)), distortion


def _exact_root(space: Space, matrix: Matrix, factor: np.ndarray) -> np.ndarray:
    """A triangular R with ‖R x‖ ≈ ‖matrix @ factor @ x‖, from all rows."""
    if not isinstance(matrix, Updated):
        return gram_root(space.gram((matrix, factor)))
    width = factor.shape[1]
    R = gram_root(space.gram((matrix.base, factor), (None, matrix.U)))
    R = R[:, :width] + R[:, width:] @ (matrix.D @ space.inner(matrix.V, factor))
    return np.asarray(np.linalg.qr(R, mode="r"))


def _mean_root(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """L, where Lᴴ L is a mean of firstᴴ first and secondᴴ second.

    The arithmetic mean, once the two are scaled alike, leads to the same ranks as the geometric
    one at a fifth of the work, unless the columns' ratios are spread very widely.
    """
    lengths = np.array([np.linalg.norm(root, axis=0) for root in (first, second)])
    ratios = np.log(lengths[0]) - np.log(lengths[1]) if lengths.all() else None
    if ratios is None or np.ptp(ratios) > np.log(_ARITHMETIC_SPREAD):
        return geometric_mean(first, second)
    ratio = np.exp(ratios.mean())
    a, b = (gram_of([root], root.shape[1], root.dtype) for root in (first, second))
    return gram_root(a / (2 * ratio) + b * (ratio / 2))


def geometric_mean(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """L, where Lᴴ L is the geometric mean of firstᴴ first and secondᴴ second."""
    sizes = [frobenius(root) or 1.0 for root in (first, second)]
    first, second = first / sizes[0], second / sizes[1]
    R = gram_root(adjoint(first) @ first + adjoint(second) @ second)
    R[np.diag_indices_from(R)] += R.diagonal() == 0  # ones in place of zeros, to invert it
    Q = scipy.linalg.solve_triangular(R, first.T, trans="T", check_finite=False).T
    squares, W = np.linalg.eigh(adjoint(Q) @ Q)
    cosines, sines = np.sqrt(np.clip([squares, 1 - squares], _LEAST_SQUARE, None))
    return np.sqrt(sizes[0] * sizes[1] * cosines * sines)[:, None] * (adjoint(W) @ R)


def trimmed(X: LowRank, depth: float) -> LowRank:
    """A semidefinite X as Z Zᴴ, with fewer columns if each row of Z stays within √depth / 100.

    Unlike `compress`, this keeps what the residual does not see, such as a small response.
    """
    Z = mix(X.U, adjoint(gram_root(X.D)))
    sizes = np.linalg.norm(Z, axis=1, keepdims=True)
    unit_rows = Z / np.maximum(sizes, _SHORTEST_ROW)
    _, values, Vh = svd(spaces_of(X)[0].triangle((None, unit_rows)))
    rounding = _TRIM_ROUNDINGS * EPS * values.max(initial=0)
    rank = np.count_nonzero(values > max(_TRIM_SHARE * math.sqrt(depth), rounding))
    Z = mix(Z, adjoint(Vh[:rank])) if rank < Z.shape[1] else Z
    return with_factors(X, Z, np.eye(Z.shape[1]), Z)
