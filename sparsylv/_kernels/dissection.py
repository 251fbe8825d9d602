"""Levels of a breadth-first search: their width, and dissection along them, after George and Liu.

A part of the graph is a stretch of `order`. Its nodes carry a mark of their own while it is cut,
which keeps a search inside it.
"""

from .jit import Array, helper, lean_kernel

_LEAF = 8  # nodes in a part that is cut no further
_PASSES = 40  # over all nodes, at most; graphs that allow only lopsided cuts would take far more

# Each part has a fresh `stamp`. A node's mark is that stamp, plus 1 for each of the two searches
# that has reached it, or plus `_FAR_SIDE` once it is known to lie beyond the separator.
_FAR_SIDE = 3
_MARKS_PER_PART = 4


@lean_kernel
def dissect(indptr: Array, indices: Array, order: Array, work: Array) -> None:
    """Rearrange `order`, which starts as 0 … n − 1, into a nested dissection order.

    `work` is 5 × n zeros. Its rows hold each node's mark and level, the search's queue, and the
    starts and ends of the stack of parts that are yet to be cut.
    """
    mark, level, queue, starts, ends = work[0], work[1], work[2], work[3], work[4]
    graph = indptr, indices, mark, level, queue
    ends[0] = len(order)
    parts = 1
    stamp = 0
    budget = _PASSES * len(order)
    while parts and budget > 0:
        parts -= 1
        stamp += _MARKS_PER_PART
        low, high = starts[parts], ends[parts]
        if high - low <= _LEAF:
            continue
        budget -= high - low
        for k in range(low, high):
            mark[order[k]] = stamp
        end = low
        components = 0
        for k in range(low, high):
            if mark[order[k]] == stamp:
                starts[parts + components] = end
                end = ends[parts + components] = _search(graph, order[k], stamp, end)
                components += 1
        _copy(queue, order, low, high)
        if components > 1:
            parts += components
            continue

        # Search again from where the first search ended, and keep the better of the two cuts.
        price, begin, end = _best_level(level, order, low, high)
        _search(graph, order[high - 1], stamp + 1, low)
        other = _best_level(level, queue, low, high)
        if other[0] < price:
            price, begin, end = other
        else:
            _copy(order, queue, low, high)
        if begin == end:
            continue

        # A node of the level with no neighbour beyond it separates nothing, and joins the near
        # side. The far side is reversed, so that it too starts from an extreme node.
        _copy(queue, order, low, begin)
        for k in range(end, high):
            mark[queue[k]] = stamp + _FAR_SIDE
        near, far = begin, high
        for k in range(begin, end):
            node = queue[k]
            separates = False
            for entry in range(indptr[node], indptr[node + 1]):
                separates |= mark[indices[entry]] == stamp + _FAR_SIDE
            if separates:
                far -= 1
                order[far] = node
            else:
                order[near] = node
                near += 1
        for k in range(end, high):
            order[near + high - 1 - k] = queue[k]
        starts[parts], ends[parts] = low, near
        starts[parts + 1], ends[parts + 1] = near, far
        parts += 2


@helper
def _search(graph: tuple[Array, ...], root: int, stamp: int, begin: int) -> int:
    """Queue the nodes marked `stamp` by their distance from `root`, and return the queue's end."""
    indptr, indices, mark, level, queue = graph
    queue[begin] = root
    mark[root] = stamp + 1
    level[root] = 0
    end = begin + 1
    while begin < end:
        node = queue[begin]
        begin += 1
        for entry in range(indptr[node], indptr[node + 1]):
            other = indices[entry]
            if mark[other] == stamp:
                queue[end] = other
                mark[other] = stamp + 1
                level[other] = level[node] + 1
                end += 1
    return end


@helper
def _best_level(level: Array, queue: Array, low: int, high: int) -> tuple[float, int, int]:
    """The level in queue[low:high] that separates best, as (price, begin, end).

    A level's price is its size over the product of the sizes of its two sides. If no level has two
    sides, the range is empty.
    """
    least = 2.0 * (high - low)  # above any price
    best_begin = best_end = begin = low
    for end in range(low + 1, high):
        if level[queue[end]] != level[queue[begin]]:
            if begin > low:
                price = (end - begin) / (float(begin - low) * float(high - end))
                if price < least:
                    least, best_begin, best_end = price, begin, end
            begin = end
    return least, best_begin, best_end


@helper
def _copy(source: Array, target: Array, low: int, high: int) -> None:
    for k in range(low, high):
        target[k] = source[k]


@lean_kernel
def list_levels(
    indptr: Array, indices: Array, visits: Array, queue: Array, widths: Array, depths: Array
) -> int:
    """List the levels of each component, which are its nodes at one distance from a far end.

    A level has so many nodes as its entry of `widths`, and `depths` counts the levels up to it.
    Returns the number of levels. `visits` starts as zeros. Each component is searched twice, the
    second time from where the first search ended.
    """
    count = 0
    for seed in range(len(visits)):
        root = seed
        while visits[seed] < 2:
            earlier_searches = visits[root]
            visits[root] += 1
            queue[0] = root
            begin, end, depth = 0, 1, 0
            while begin < end:
                if earlier_searches:
                    depth += 1
                    widths[count], depths[count] = end - begin, depth
                    count += 1
                level_end = end
                for k in range(begin, level_end):
                    for entry in range(indptr[queue[k]], indptr[queue[k] + 1]):
                        if visits[indices[entry]] == earlier_searches:
                            visits[indices[entry]] += 1
                            queue[end] = indices[entry]
                            end += 1
                begin = level_end
            root = queue[end - 1]
    return count
