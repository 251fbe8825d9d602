"""Measurements of a sparsity pattern."""

from .jit import Array, kernel


@kernel
def widest_level(indptr: Array, indices: Array, visits: Array, queue: Array) -> int:
    """The most nodes at one distance from a far end of the graph. `visits` starts as zeros.

    Each component is searched twice, the second time from where the first search ended.
    """
    widest = 0
    for seed in range(len(visits)):
        root = seed
        while visits[seed] < 2:
            before = visits[root]
            visits[root] += 1
            queue[0] = root
            begin, end = 0, 1
            while begin < end:
                if before:
                    widest = max(widest, end - begin)
                level_end = end
                for k in range(begin, level_end):
                    for entry in range(indptr[queue[k]], indptr[queue[k] + 1]):
                        if visits[indices[entry]] == before:
                            visits[indices[entry]] += 1
                            queue[end] = indices[entry]
                            end += 1
                begin = level_end
            root = queue[end - 1]
    return widest
