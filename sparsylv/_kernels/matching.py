"""A largest matching of a pattern's rows with its columns (Pothen and Fan, 1990).

SciPy's search can take exponential time on a mesh whose rows are shuffled.
"""

from .jit import Array, kernel


@kernel
def take_greedily(rows: Array, columns: Array, partner: Array, owner: Array) -> None:
    """Match each entry in turn, if its row and its column are free."""
    for k in range(len(rows)):
        if partner[rows[k]] < 0 and owner[columns[k]] < 0:
            partner[rows[k]], owner[columns[k]] = columns[k], rows[k]


@kernel
def augment(indptr: Array, indices: Array, partner: Array, owner: Array, work: Array) -> None:
    """Complete a matching. `partner` has each row's column or −1, and `owner` each column's row.

    `work` is 4 × max(rows, columns) zeros.
    """
    seen, ahead, cursor, path = work[0], work[1], work[2], work[3]
    phase, gained = 0, True
    while gained:
        phase, gained = phase + 1, False
        for start in range(len(partner)):
            depth = 0 if partner[start] < 0 else -1
            path[0], cursor[0] = start, 0
            while depth >= 0:
                row, free = path[depth], -1
                first, count = indptr[row], indptr[row + 1] - indptr[row]
                while free < 0 and ahead[row] < count:
                    if owner[indices[first + ahead[row]]] < 0:
                        free = indices[first + ahead[row]]
                    ahead[row] += 1
                if free >= 0:
                    for step in range(depth, -1, -1):
                        owner[free], before = path[step], partner[path[step]]
                        partner[path[step]], free = free, before
                    depth, gained = -1, True
                elif cursor[depth] < count:  # phases scan in opposite directions
                    place = cursor[depth] if phase % 2 else count - 1 - cursor[depth]
                    column = indices[first + place]
                    cursor[depth] += 1
                    if seen[column] != phase:
                        seen[column] = phase
                        depth += 1
                        path[depth], cursor[depth] = owner[column], 0
                else:
                    depth -= 1
