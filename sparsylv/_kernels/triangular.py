"""Back-substitution for every two-term equation with (quasi-)triangular coefficients.

One family serves all equations and number types, in the form

    u · A Y Pᴴ + v · E Y Rᴴ = C.

A and one of P and R may have 2 × 2 blocks on the diagonal; the other matrices are upper
triangular, or empty for the identity. The problem is halved until it fits a leaf, with matrix
products in between. The recursion keeps its own stack, since Numba cannot reliably cache a
function that calls itself.
"""

from . import lapack
from .jit import Array, Pointer, at, helper, kernel
from .lapack import ADJOINT, PLAIN
from .leaf import LEAF, SCRATCH, joined, solve_leaf

TASKS = 512  # room for the stack, at up to eight tasks a halving

SOLVE, SOLVE_HERMITIAN, UPDATE, _MIRROR = range(4)
Ranges = tuple[int, int, int, int]


@kernel
def back_substitute(
    u: float,
    A: Array,
    P: Array,
    v: float,
    E: Array,
    R: Array,
    Y: Array,
    work: Array,
    tasks: Array,
    count: int,
) -> None:
    """Overwrite C, given in Y, with the solution.

    `tasks` has `TASKS` rows of nine int64, whose first `count` are carried out, last first. A
    row is (kind, I, J, K, L), with two integers for each range. The kinds are SOLVE for Y[I, J];
    SOLVE_HERMITIAN, where the operator and C are Hermitian, for half the work; and UPDATE of
    Y[I, J] by the known Y[K, L]. `work` has `SCRATCH` entries, and as many more as Y if a term
    has two matrices.
    """
    stack, top = at(tasks, 0), 9 * count
    zero = top - top  # not a literal, for which Numba would compile the helpers again
    while top:
        top -= 9
        task = at(stack, top)
        kind, i0, i1, j0, j1 = task[0], task[1], task[2], task[3], task[4]
        solve, update, none = zero + SOLVE, zero + UPDATE, (zero, zero, zero, zero)
        if kind == UPDATE:
            _subtract(u, A, P, Y, task, at(work, SCRATCH))
            _subtract(v, E, R, Y, task, at(work, SCRATCH))
        elif kind == _MIRROR:
            for i in range(i0, i1):
                for j in range(j0, j1):
                    Y[j, i] = Y[i, j].conjugate()
        elif i1 - i0 <= LEAF and j1 - j0 <= LEAF:
            solve_leaf(u, A, P, v, E, R, Y, i0, i1, j0, j1, at(work, 0))
            if kind == SOLVE_HERMITIAN:
                for i in range(i0, i1):
                    for j in range(i, j1):
                        mean = 0.5 * (Y[i, j] + Y[j, i].conjugate())
                        Y[i, j], Y[j, i] = mean, mean.conjugate()
        elif kind == SOLVE_HERMITIAN:  # tasks run in the reverse of the order they are pushed in
            h = (i0 + i1) // 2
            h += joined(A, h)
            top = _push(stack, top, kind, (i0, h, i0, h), none)
            top = _push(stack, top, update, (i0, h, i0, h), (h, i1, h, i1))
            top = _push(stack, top, update, (i0, h, i0, h), (h, i1, i0, h))
            top = _push(stack, top, update, (i0, h, i0, h), (i0, h, h, i1))
            top = _push(stack, top, zero + _MIRROR, (i0, h, h, i1), none)
            top = _push(stack, top, solve, (i0, h, h, i1), none)
            top = _push(stack, top, update, (i0, h, h, i1), (h, i1, h, i1))
            top = _push(stack, top, kind, (h, i1, h, i1), none)
        elif i1 - i0 >= j1 - j0:
            h = (i0 + i1) // 2
            h += joined(A, h)
            top = _push(stack, top, solve, (i0, h, j0, j1), none)
            top = _push(stack, top, update, (i0, h, j0, j1), (h, i1, j0, j1))
            top = _push(stack, top, solve, (h, i1, j0, j1), none)
        else:
            h = (j0 + j1) // 2
            h += joined(P, h) or joined(R, h)
            top = _push(stack, top, solve, (i0, i1, j0, h), none)
            top = _push(stack, top, update, (i0, i1, j0, h), (i0, i1, h, j1))
            top = _push(stack, top, solve, (i0, i1, h, j1), none)


@helper
def _push(stack: Pointer, top: int, kind: int, target: Ranges, known: Ranges) -> int:
    task = at(stack, top)
    task[0], (task[1], task[2], task[3], task[4]) = kind, target
    task[5], task[6], task[7], task[8] = known
    return top + 9


@helper
def _subtract(weight: float, L: Array, M: Array, Y: Array, task: Pointer, spare: Pointer) -> None:
    """Y[I, J] −= weight · L[I, K] Y[K, L] M[J, L]ᴴ, for the four ranges of the task.

    BLAS reads the row-major arrays as their transposes, so the factors come in reverse.
    """
    i, j, k, l = task[1], task[3], task[5], task[7]
    rows, columns, inner, outer = task[2] - i, task[4] - j, task[6] - k, task[8] - l
    m, n = Y.shape
    if (len(L) == 0 and k != i) or (len(M) == 0 and l != j):
        return
    source, stride, target = at(Y, k * n + l), n, at(Y, i * n + j)
    if len(M):
        right = at(M, j * n + l)
        if len(L) == 0:
            lapack.gemm(
                ADJOINT, PLAIN, columns, rows, outer, -weight, right, n, source, n, 1.0, target, n
            )
            return
        lapack.gemm(
            ADJOINT, PLAIN, columns, inner, outer, 1.0, right, n, source, n, 0.0, spare, columns
        )
        source, stride = spare, columns
    left = at(L, i * m + k)
    lapack.gemm(
        PLAIN, PLAIN, columns, rows, inner, -weight, source, stride, left, m, 1.0, target, n
    )
