"""Time Riccati equations beside pyMOR's RADI, SciPy and Slycot."""

import argparse
import os
from functools import partial

import numpy as np
import scipy.linalg
import slycot
from benchmarks import riccati
from pymor.core.logger import set_log_levels
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.solvers.matrix_equations.equations import RiccatiEquation
from pymor.solvers.matrix_equations.radi import RADIRiccatiSolver
from timing import header, row, timed

import sparsylv as sv


def by_pymor(A, E, B, C):
    A, E = (NumpyMatrixOperator(M.tocsc()) for M in (A, E))
    equation = RiccatiEquation(A, E, A.source.from_numpy(B), A.source.from_numpy(C.T), trans=True)
    return equation.solve_lr(RADIRiccatiSolver()).to_numpy()


def by_slycot(discrete, A, B, Q, R):
    if discrete:
        return slycot.sb02od(*B.shape, A, B, Q, R, "D")[0]
    return slycot.sb02md(len(A), A.copy(), B @ np.linalg.solve(R, B.T), Q.copy(), "C")[0]


def repeated(function, matrices, calls):
    return [function(*matrices) for _ in range(calls)]


def sparse(names):
    header("model", "n", "seconds", "rank", "residual", "pyMOR's seconds", "its residual", "ratio")
    riccati.regulator(*riccati.convection2d(40))
    for name in names:
        model = riccati.MODELS[name]()
        ours, found = timed(partial(riccati.regulator, *model))
        theirs, Z = timed(partial(by_pymor, *model), runs=3, patience=5)
        first, second = (riccati.residual(*model, M) for M in (found.X.factor(), Z))
        row(name, f"{len(Z):,}", ours, found.X.rank, first, theirs, second, f"{theirs / ours:.1f}×")


def dense(sizes):
    header("equation", "n", "seconds", "SciPy's", "ratio", "Slycot's", "ratio")
    for time in ("continuous", "discrete"):
        ours, theirs = (
            getattr(module, f"solve_{time}_are") for module in (sv.linalg, scipy.linalg)
        )
        ours(*riccati.random(12)), ours(*riccati.random(140))
        for label, calls, batch in ("1,000 calls", 1000, ()), ("batch of 10,000", 1, (10_000,)):
            matrices = riccati.random(12, *batch)
            jobs = (partial(repeated, f, matrices, calls) for f in (ours, theirs))
            first, second = (timed(job, patience=4)[0] for job in jobs)
            row(f"{time}, {label}", 12, first, second, f"{second / first:.1f}×", "", "")
        for n in sizes:
            matrices = riccati.random(n)
            solvers = ours, theirs, partial(by_slycot, time == "discrete")
            times, results = zip(
                *(timed(partial(f, *matrices), patience=4) for f in solvers), strict=True
            )
            assert all(np.allclose(X, results[0], 0, 1e-7 * abs(X).max()) for X in results)
            ratios = [f"{seconds / times[0]:.1f}×" for seconds in times]
            row(time, n, times[0], times[1], ratios[1], times[2], ratios[2])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="the folder that holds rail_5177.mat")
    parser.add_argument("--sizes", type=int, nargs="*", default=[500, 1000], help="the dense ones")
    parser.add_argument("--only", choices=["sparse", "dense"])
    arguments = parser.parse_args()
    os.environ["SPARSYLV_DATA"] = arguments.data or ""
    set_log_levels({"pymor": "ERROR"})
    if arguments.only != "dense":
        sparse([name for name in riccati.MODELS if name != "rail" or arguments.data])
    if arguments.only != "sparse":
        dense(arguments.sizes)
