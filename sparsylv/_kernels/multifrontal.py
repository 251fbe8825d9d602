"""Multifrontal Cholesky and LU factorization on a fixed symbolic structure.

A supernode has s columns and a front of m rows. Its part of L is an m × s column-major panel,
and its part of U is stored transposed in a panel of the same shape. The b = m − s rows below are
its border. The b × b update that it leaves for its parent lives on a stack.
"""

import math
from typing import NamedTuple

import numpy as np

from . import lapack, narrow, tiled
from .jit import Array, Pointer, at, helper, lean_kernel
from .lanes import WIDTH, load, plus, store
from .lapack import ADJOINT, LOWER, NON_UNIT, PLAIN, RIGHT, TRANSPOSE, UNIT, UPPER
from .underflow import flush_subnormals, restore_mode


class Fronts(NamedTuple):
    """The supernodes of a factor, children before parents. All arrays are int64."""

    order: Array  # the unknown that is eliminated k-th
    rank: Array  # the inverse of `order`
    first: Array  # each supernode's first column, then n
    row_start: Array  # where each front starts in `rows`
    rows: Array
    panel_start: Array  # where each panel starts in the factor
    child_start: Array  # where each supernode's children start in `children`
    children: Array
    slot: Array  # where each update starts on the stack


@lean_kernel
def factor(
    fronts: Fronts,
    begin: int,
    end: int,
    by_column: tuple[Array, Array, Array],
    by_row: tuple[Array, Array, Array] | None,
    hermitian: bool | None,
    symmetric: bool | None,
    in_tiles: bool | None,
    L: Array,
    U: Array,
    pivots: Array,
    stack: Array,
    scratch: Array,
) -> bool:
    """Factor supernodes `begin` … `end` − 1; False on a zero or, for Cholesky, negative pivot.

    The matrix comes as (indptr, indices, data). One of three arguments is not None, and only its
    branches are compiled: `by_row` for LU, `hermitian` for L Lᴴ, `symmetric` for a complex L Lᵀ.
    Likewise `in_tiles` is not None for the code of `tiled`. L and U start as zeros and `pivots` as
    0 … n − 1. LU exchanges rows within a supernode only, and records them in `pivots`. `scratch` is
    2n + 1 `INTEGER`s.
    """
    n = len(fronts.order)
    lower_only = by_row is None
    place = at(scratch, 0)  # of each row of the matrix in the current front
    local = at(scratch, n)  # the places of a child's border rows; also LU's row exchanges
    info = at(scratch, 2 * n)
    mode = flush_subnormals()
    for node in range(begin, end):
        first = fronts.first[node]
        s = fronts.first[node + 1] - first
        m = fronts.row_start[node + 1] - fronts.row_start[node]
        b = m - s
        rows = at(fronts.rows, fronts.row_start[node])
        lower, upper = at(L, fronts.panel_start[node]), at(U, fronts.panel_start[node])
        update = at(stack, fronts.slot[node])
        for i in range(m):
            place[rows[i]] = i
        for j in range(s):
            unknown = fronts.order[first + j]
            for entry in range(by_column[0][unknown], by_column[0][unknown + 1]):
                i = fronts.rank[by_column[1][entry]]
                if i >= first:
                    lower[j * m + place[i]] = by_column[2][entry]
            if by_row is not None:
                for entry in range(by_row[0][unknown], by_row[0][unknown + 1]):
                    i = fronts.rank[by_row[1][entry]]
                    if i >= first + s:
                        upper[j * m + place[i]] = by_row[2][entry]

        # The children reach the panels before the elimination and the update after it, so the
        # update never has to be cleared.
        for stage in range(2):
            eliminated = stage == 1
            for link in range(fronts.child_start[node], fronts.child_start[node + 1]):
                child = fronts.children[link]
                start = fronts.row_start[child] + fronts.first[child + 1] - fronts.first[child]
                size = fronts.row_start[child + 1] - start
                split = 0  # how many of the child's border rows are columns of this supernode
                for i in range(size):
                    local[i] = place[fronts.rows[start + i]]
                    if local[i] < s:
                        split += 1
                j_begin, j_end = (split, size) if eliminated else (0, split)
                for j in range(j_begin, j_end):
                    source = at(stack, fronts.slot[child] + j * size)
                    if eliminated:
                        target, top = at(update, (local[j] - s) * b - s), split
                    else:
                        target, top = at(lower, local[j] * m), 0
                    _add_column(source, j if lower_only else top, size, local, target)
                    if by_row is not None and not eliminated:
                        source, target = at(stack, fronts.slot[child] + j), at(upper, local[j] * m)
                        for i in range(split, size):
                            target[local[i]] += source[i * size]
            if eliminated:
                break
            if symmetric is not None:
                _eliminate_symmetric(s, m, lower, update, info)
            if hermitian is not None:
                if in_tiles is None:
                    _eliminate_cholesky(s, m, lower, update, info)
                if in_tiles is not None:
                    tiled.eliminate_cholesky(s, m, lower, update, info)
            if by_row is not None:
                _eliminate_lu(s, m, lower, upper, update, at(pivots, first), local, info, in_tiles)
            if info[0] != 0:
                restore_mode(mode)
                return False
    restore_mode(mode)
    return True


@helper
def _add_column(source: Pointer, i: int, end: int, places: Pointer, target: Pointer) -> None:
    """target[places[i]] += source[i] from this i on. Most places follow each other in long runs."""
    while i < end:
        place = places[i]
        if i + WIDTH <= end and places[i + WIDTH - 1] == place + WIDTH - 1:
            store(target, place, plus(load(target, place), 1.0, load(source, i)))
            i += WIDTH
        else:
            target[place] += source[i]
            i += 1


@helper
def _is_narrow(s: int, m: int) -> bool:
    """Whether the front suits the code of `narrow` better than BLAS."""
    return s <= narrow.COLUMNS and m - s >= WIDTH


@helper
def _eliminate_cholesky(s: int, m: int, lower: Pointer, update: Pointer, info: Pointer) -> None:
    """Factor the panel `lower` as L Lᴴ and fill `update`; info[0] is nonzero on a failure."""
    b = m - s
    if _is_narrow(s, m):
        for j in range(s):
            narrow.reduce_column(lower, m, j, j, at(lower, j), m, True)
            pivot = lower[j * m + j].real
            info[0] = not pivot > 0
            if info[0]:
                return
            scale = 1.0 / math.sqrt(pivot)
            for i in range(j * m + j, j * m + m):
                lower[i] *= scale
        narrow.outer_update(s, m, at(lower, s), at(lower, s), True, True, update)
        return
    lapack.potrf(LOWER, s, lower, m, info)
    if b and info[0] == 0:
        lapack.trsm(RIGHT, LOWER, ADJOINT, NON_UNIT, b, s, 1.0, lower, m, at(lower, s), m)
        lapack.herk(LOWER, PLAIN, b, s, -1.0, at(lower, s), m, 0.0, update, b)


@helper
def _eliminate_symmetric(s: int, m: int, lower: Pointer, update: Pointer, info: Pointer) -> None:
    """Factor the complex panel `lower` as L Lᵀ and fill `update`; info[0] is nonzero on a failure.

    LAPACK has no such routine without pivoting, so the columns go in narrow groups.
    """
    b = m - s
    for begin in range(0, s, narrow.COLUMNS):
        group = at(lower, begin * m)
        width = min(narrow.COLUMNS, s - begin)
        done, top = at(lower, begin), at(group, begin)
        if begin:
            lapack.gemm(
                PLAIN, TRANSPOSE, m - begin, width, begin, -1.0, done, m, done, m, 1.0, top, m
            )
        for j in range(width):
            narrow.reduce_column(group, m, j, begin + j, at(top, j), m, False)
            info[0] = top[j * m + j] == 0
            if info[0]:
                return
            scale = 1.0 / np.sqrt(top[j * m + j])
            for i in range(j * m + j, j * m + m - begin):
                top[i] *= scale
    if _is_narrow(s, m):
        narrow.outer_update(s, m, at(lower, s), at(lower, s), True, False, update)
    elif b:
        lapack.syrk(LOWER, PLAIN, b, s, -1.0, at(lower, s), m, 0.0, update, b)


@helper
def _eliminate_lu(
    s: int,
    m: int,
    lower: Pointer,
    upper: Pointer,
    update: Pointer,
    pivots: Pointer,
    swaps: Pointer,
    info: Pointer,
    in_tiles: bool | None,
) -> None:
    """Factor the panels `lower` and `upper` as L U and fill `update`.

    Rows are exchanged within the s × s top only, and `pivots` is permuted likewise. `swaps` is
    workspace for LAPACK's exchanges. info[0] is nonzero on a zero pivot.
    """
    lapack.getrf(s, s, lower, m, swaps, info)
    for j in range(s):
        k = swaps[j] - 1
        if k != j:
            pivots[j], pivots[k] = pivots[k], pivots[j]
            for i in range(s, m):
                upper[j * m + i], upper[k * m + i] = upper[k * m + i], upper[j * m + i]
    if s < m and info[0] == 0:
        _eliminate_border(s, m, lower, upper, update, in_tiles)
    for j in range(s):  # getrf left the top of U in `lower`
        for i in range(j, s):
            upper[j * m + i] = lower[i * m + j]
        lower[j * m + j] = 1.0


@helper
def _eliminate_border(
    s: int, m: int, lower: Pointer, upper: Pointer, update: Pointer, in_tiles: bool | None
) -> None:
    """Finish the rows of both panels that lie below their factored top, and fill `update`."""
    b, below, beside = m - s, at(lower, s), at(upper, s)
    if in_tiles is not None and tiled.suits_lu(s):
        tiled.eliminate_border(s, m, lower, upper, update)
    elif in_tiles is None and _is_narrow(s, m):
        for j in range(s):
            narrow.reduce_column(lower, m, j, s, at(lower, j * m), 1, False)
            narrow.reduce_column(upper, m, j, s, at(lower, j), m, False)
            scale = 1.0 / lower[j * m + j]
            for i in range(j * m + s, j * m + m):
                lower[i] *= scale
        narrow.outer_update(s, m, below, beside, False, False, update)
    else:
        lapack.trsm(RIGHT, UPPER, PLAIN, NON_UNIT, b, s, 1.0, lower, m, below, m)
        lapack.trsm(RIGHT, LOWER, TRANSPOSE, UNIT, b, s, 1.0, lower, m, beside, m)
        lapack.gemm(PLAIN, TRANSPOSE, b, b, s, -1.0, below, m, beside, m, 0.0, update, b)
