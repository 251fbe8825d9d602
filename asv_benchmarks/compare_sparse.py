"""Time sparsylv beside pyMOR's ADI on the sparse Lyapunov models, in one run."""

import argparse
import os
from functools import partial

from benchmarks import problems
from pymor.core.logger import set_log_levels
from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
from pymor.solvers.matrix_equations.equations import LyapunovEquation
from timing import header, row, timed

import sparsylv as sv


def ours(A, E, B):
    return sv.solve(sv.Lyapunov(A, sv.LowRank(B), E=E), tol=1e-10).X.factor()


def pymor(A, E, B, **options):
    return LyapunovEquation.from_matrices(A, E, B).solve_lr(ADILyapunovSolver(**options)).to_numpy()


PEERS = {"default": pymor, "wachspress": partial(pymor, adi_shifts="wachspress_shifts")}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", help=f"any of {', '.join(problems.MODELS)}")
    parser.add_argument("--data", help="the folder that holds rail_5177.mat")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    arguments = parser.parse_args()
    if unknown := set(arguments.models) - set(problems.MODELS):
        parser.error(f"unknown models: {', '.join(unknown)}")
    if arguments.data:
        os.environ["SPARSYLV_DATA"] = arguments.data
    set_log_levels({"pymor": "ERROR"})
    header("model", "n", "solver", "seconds", "rank", "residual", "sparsylv is faster by")
    for name in arguments.models or problems.MODELS:
        try:
            model = problems.MODELS[name]()
        except NotImplementedError as reason:
            row(name, "", f"skipped: {reason}", "", "", "", "")
            continue
        ours(*model)
        base, Z = timed(partial(ours, *model))
        n = f"{len(Z):,}"
        row(name, n, "sparsylv", base, Z.shape[1], problems.gramian_residual(*model, Z), "")
        for peer in arguments.peers:
            try:
                seconds, Z = timed(partial(PEERS[peer], *model))
            except Exception as error:  # Wachspress shifts need a spectrum near the real axis
                row(name, n, f"pyMOR, {peer}", f"fails: {type(error).__name__}", "", "", "")
                continue
            facts = seconds, Z.shape[1], problems.gramian_residual(*model, Z)
            row(name, n, f"pyMOR, {peer}", *facts, f"{seconds / base:.1f}×")


if __name__ == "__main__":
    main()
