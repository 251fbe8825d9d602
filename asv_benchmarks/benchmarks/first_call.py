"""Import plus the first solve in a new process, with an empty and with a filled kernel cache."""

import os
import subprocess
import sys
import tempfile
from time import perf_counter

CALLS = {
    "sparse": "A, E, B = sv.gallery.heat2d(40); sv.solve(sv.Lyapunov(A, sv.LowRank(B), E=E))",
    "dense": "sv.solve(sv.Lyapunov([[-2, 1], [-3, -1]], [[1, 0], [0, 1]]))",
    "linalg": "sv.linalg.solve_continuous_lyapunov([[-2, 1], [-3, -1]], [[1, 0], [0, 1]])",
}


def cold_and_warm(call):
    """Seconds for two processes that share a new cache folder."""
    seconds = []
    with tempfile.TemporaryDirectory() as cache:
        for _ in range(2):
            start = perf_counter()
            subprocess.run(
                [sys.executable, "-c", f"import sparsylv as sv; {CALLS[call]}"],
                env={**os.environ, "NUMBA_CACHE_DIR": cache},
                check=True,
            )
            seconds.append(perf_counter() - start)
    return seconds


class FirstCall:
    params = list(CALLS)  # noqa: RUF012
    param_names = ("call",)
    unit, timeout = "seconds", 600

    def setup_cache(self):
        return {call: cold_and_warm(call) for call in CALLS}

    def track_cold(self, seconds, call):
        return seconds[call][0]

    def track_warm(self, seconds, call):
        return seconds[call][1]


if __name__ == "__main__":
    for name in CALLS:
        print("{}: cold {:.1f} s, warm {:.2f} s".format(name, *cold_and_warm(name)))
