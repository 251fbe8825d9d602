"""Time the Gramians of structured models, each beside a yardstick."""

import sys
from functools import partial

from benchmarks.structured import MODELS, gramian
from scipy.sparse.linalg import splu
from timing import header, row, timed

import sparsylv as sv

if __name__ == "__main__":
    header("model", "n", "seconds", "steps", "rank", "yardstick", "its seconds", "ratio")
    for name in sys.argv[1:] or MODELS:
        gramian(name, *MODELS[name](12))
        A, E, B = MODELS[name]()
        seconds, found = timed(partial(gramian, name, A, E, B))
        if name == "closed_loop":
            label, job = "the open loop", partial(gramian, name, *sv.gallery.heat2d())
        else:
            label, job = "one `splu` of A − 10 E", partial(splu, (A - 10 * E).tocsc())
        theirs = timed(job)[0]
        facts = name, f"{len(B):,}", seconds, found.iterations, found.X.rank
        row(*facts, label, theirs, f"{seconds / theirs:,.1f}")
