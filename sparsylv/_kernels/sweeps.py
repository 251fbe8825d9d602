"""Block triangular solves with a supernodal factor.

The right-hand sides are held as x[strip, row, WIDTH], so one entry of the factor updates a whole
lane. A panel serves every strip while it is in cache, four columns at a time.
"""

from .jit import Array, at, kernel
from .lanes import WIDTH, load, minus, plus, prefetch, store, zero
from .multifrontal import Fronts

_AHEAD = 1024  # entries of the factor between a prefetch and its use


@kernel
def pack(block: Array, transposed: bool, order: Array, scale: Array, column: int, x: Array) -> None:
    """Copy the rows `order` of `block`, times `scale`, from `column` on, into the strips x.

    If `transposed`, the array holds the block's transpose.
    """
    strips, n, _ = x.shape
    k = block.size // n
    down, across = (1, n) if transposed else (k, 1)
    for i in range(n):
        source = at(block, order[i] * down + column * across)
        for strip in range(strips):
            target, start = at(x, (strip * n + i) * WIDTH), strip * WIDTH
            if column + start + WIDTH <= k and not transposed:
                store(target, 0, plus(zero(source), scale[i], load(source, start)))
            else:
                for j in range(WIDTH):
                    inside = column + start + j < k
                    target[j] = source[(start + j) * across] * scale[i] if inside else 0.0


@kernel
def unpack(x: Array, rank: Array, column: int, block: Array) -> None:
    """Copy the rows `rank` of the strips x into `block`, from `column` on."""
    n, k = block.shape
    for i in range(n):
        for strip in range(x.shape[0]):
            start = column + strip * WIDTH
            source, target = at(x, (strip * n + rank[i]) * WIDTH), at(block, i * k + start)
            if start + WIDTH <= k:
                store(target, 0, load(source, 0))
            else:
                for j in range(k - start):
                    target[j] = source[j]


@kernel
def forward(fronts: Fronts, L: Array, pivots: Array, x: Array, work: Array) -> None:
    """x ← L⁻¹ P x. `work` holds one lane for each row of the largest front."""
    w = at(work, 0)
    for node in range(len(fronts.slot)):
        first = fronts.first[node]
        s = fronts.first[node + 1] - first
        m = fronts.row_start[node + 1] - fronts.row_start[node]
        rows, own = at(fronts.rows, fronts.row_start[node]), at(pivots, first)
        for strip in range(x.shape[0]):
            y = at(x, strip * x.shape[1] * WIDTH)
            for i in range(m):
                store(w, i * WIDTH, load(y, (own[i] if i < s else rows[i]) * WIDTH))
            for j in range(s):
                column = at(L, fronts.panel_start[node] + j * m)
                last = j | 3
                if not strip and last >= s:
                    for i in range(0, m, 8):
                        prefetch(column, _AHEAD + i)
                solved = plus(zero(w), 1.0 / column[j], load(w, j * WIDTH))
                store(w, j * WIDTH, solved)
                for i in range(j + 1, last + 1 if last < s else m):
                    store(w, i * WIDTH, minus(load(w, i * WIDTH), column[i], solved))
                if j == last:
                    x1 = load(w, (j - 1) * WIDTH)
                    x2 = load(w, (j - 2) * WIDTH)
                    x3 = load(w, (j - 3) * WIDTH)
                    for i in range(j + 1, m):
                        prefetch(column, max(m, _AHEAD - 3 * m) + 4 * i)
                        total = minus(load(w, i * WIDTH), column[i], solved)
                        total = minus(minus(total, column[i - m], x1), column[i - 2 * m], x2)
                        store(w, i * WIDTH, minus(total, column[i - 3 * m], x3))
            for i in range(m):
                store(y, rows[i] * WIDTH, load(w, i * WIDTH))


@kernel
def backward(fronts: Fronts, U: Array, pivots: Array, x: Array, work: Array) -> None:
    """x ← Pᵀ U⁻¹ x, where the panels hold the transpose of U."""
    w = at(work, 0)
    for node in range(len(fronts.slot) - 1, -1, -1):
        first = fronts.first[node]
        s = fronts.first[node + 1] - first
        m = fronts.row_start[node + 1] - fronts.row_start[node]
        rows = at(fronts.rows, fronts.row_start[node])
        for strip in range(x.shape[0]):
            y = at(x, strip * x.shape[1] * WIDTH)
            for i in range(m):
                store(w, i * WIDTH, load(y, rows[i] * WIDTH))
            for j in range(s - 1, -1, -1):
                column = at(U, fronts.panel_start[node] + j * m)
                last = j | 3
                if not strip and last >= s:
                    for i in range(0, m, 8):
                        prefetch(column, i - _AHEAD)
                total = load(w, j * WIDTH)
                if j == last:
                    x1 = load(w, (j - 1) * WIDTH)
                    x2 = load(w, (j - 2) * WIDTH)
                    x3 = load(w, (j - 3) * WIDTH)
                    for i in range(j + 1, m):
                        prefetch(column, 4 * i - max(7 * m, _AHEAD + 3 * m))
                        known = load(w, i * WIDTH)
                        total = minus(total, column[i], known)
                        x1 = minus(x1, column[i - m], known)
                        x2 = minus(x2, column[i - 2 * m], known)
                        x3 = minus(x3, column[i - 3 * m], known)
                    store(w, (j - 1) * WIDTH, x1)
                    store(w, (j - 2) * WIDTH, x2)
                    store(w, (j - 3) * WIDTH, x3)
                for i in range(j + 1, last + 1 if last < s else m):
                    total = minus(total, column[i], load(w, i * WIDTH))
                total = plus(zero(w), 1.0 / column[j], total)
                store(w, j * WIDTH, total)
                store(y, pivots[first + j] * WIDTH, total)
