"""Time `solve_general` on singular equations beside a regular solve of the same size."""

from functools import partial

import numpy as np
import scipy.sparse as sp
from timing import header, row, timed

import sparsylv as sv


def commutator(rng, n=200):
    A, B, X = rng.standard_normal((3, n, n))
    C = A @ X - X @ A
    return partial(sv.Sylvester, A, -A, C), partial(sv.Sylvester, A, B, C)


def graph_laplacian(rng, n=1000):
    weights = sp.csr_array(rng.random((n, n)) * (rng.random((n, n)) < 0.01))
    L, X = sp.csgraph.laplacian(weights + weights.T), rng.standard_normal((n, n))
    Q = L @ (X + X.T) @ L
    return partial(sv.Lyapunov, -L, Q), partial(sv.Lyapunov, (-L - sp.eye_array(n)).toarray(), Q)


def everything(build):
    found = sv.solve_general(build())
    assert found.solvable
    return found.null_space


def compare(name, singular, regular):
    everything(singular)
    seconds, basis = timed(partial(everything, singular))
    plain = timed(lambda: sv.solve(regular()))[0]
    writing = timed(lambda: np.ones((len(basis), *basis[0].shape)))[0]
    row(name, len(basis), seconds, plain, writing, f"{(seconds - writing) / plain:.1f}×")


if __name__ == "__main__":
    header("equation", "nullity", "seconds", "regular solve", "writing the basis", "ratio")
    rng = np.random.default_rng(0)
    compare("A X − X A = C, n = 200", *commutator(rng))
    compare("graph Laplacian, n = 1,000", *graph_laplacian(rng))
