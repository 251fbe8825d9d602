"""Time the large Sylvester and discrete solvers beside their yardsticks, in one run."""

from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from benchmarks import family
from pymor.core.logger import set_log_levels
from pymor.solvers.matrix_equations.equations import SylvesterEquation
from timing import header, row, timed

import sparsylv as sv
from sparsylv import gallery


def ours(build, *data, **options):
    """Seconds to state and solve an equation."""
    sv.solve(build(*data), **options)
    return timed(lambda: sv.solve(build(*data), **options))[0]


def compare(case, seconds, yardstick, theirs):
    row(case, seconds, yardstick, theirs, f"{theirs / seconds:.2f}×")


def beside_lyapunov():
    left, right = gallery.heat2d(316), gallery.heat2d(317)
    yardstick = "our continuous Lyapunov", ours(family.lyapunov, left)
    compare("discrete Lyapunov, n = 99,856", ours(family.discrete_lyapunov, left), *yardstick)
    compare("Sylvester, 99,856 × 100,489", ours(family.sylvester, left, right), *yardstick)


def beside_scipy():
    """SciPy gets E⁻¹A ready-made, outside its time."""
    left, right = gallery.heat2d(50), gallery.convection2d(50, 20)
    A, E, B = family.crank_nicolson(left)
    M, U = np.linalg.solve(E.toarray(), A.toarray()), np.linalg.solve(E.toarray(), B)
    theirs = timed(partial(scipy.linalg.solve_discrete_lyapunov, M, U @ U.T))[0]
    compare("discrete Lyapunov, n = 2,500", ours(family.discrete_lyapunov, left), "SciPy", theirs)
    (A, E, U), (B, F, V) = ([M.toarray(), N.toarray(), W] for M, N, W in (left, right))
    M, N = np.linalg.solve(E, A), np.linalg.solve(F.T, B.T).T
    C = np.linalg.solve(E, U) @ np.linalg.solve(F.T, V).T
    theirs = timed(partial(scipy.linalg.solve_sylvester, M, N, C))[0]
    compare("Sylvester, 2,500 × 2,500", ours(family.sylvester, left, right), "SciPy", theirs)


def beside_pymor():
    set_log_levels({"pymor": "ERROR"})
    model = A, E, B = gallery.heat2d(316)
    small_A, small_E, small_B = family.reduced_model(20)
    peer = SylvesterEquation.from_matrices(A.tocsc(), small_A, E.tocsc(), small_E, B, small_B)
    theirs, V = timed(peer.solve)
    assert family.sparse_dense(model, 20).residual(V.to_numpy()) < 1e-8
    seconds = ours(family.sparse_dense, model, 20, method="sparse-dense")
    compare("sparse-dense, 99,856 × 20", seconds, "pyMOR", theirs)


def beside_gmres():
    equation = family.tensor_grid(500, 100)
    K, c = sp.kronsum(equation.A, equation.B.T, format="csr"), equation.C.ravel(order="F")
    theirs, (_, failed) = timed(partial(sp.linalg.gmres, K, c, rtol=1e-10))
    assert not failed
    compare("gmres, 500 × 500", ours(family.tensor_grid, 500, 100, method="gmres"), "SciPy", theirs)


if __name__ == "__main__":
    header("case", "seconds", "yardstick", "its seconds", "its time over ours")
    for part in (beside_lyapunov, beside_scipy, beside_pymor, beside_gmres):
        part()
