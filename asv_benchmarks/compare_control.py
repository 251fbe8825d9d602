"""Time both Gramians beside one, and pyMOR's balanced truncation with and without the adapter."""

import argparse
from functools import partial
from pathlib import Path

from benchmarks import problems
from pymor.core.logger import set_log_levels
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BTReductor
from timing import header, row, timed

import sparsylv as sv
from sparsylv.pymor import solvers


def gramians(name, A, B, C, E=None, **_):
    def one():
        return sv.solve(sv.Lyapunov(A, sv.LowRank(B), E=E))

    both = partial(sv.control.gramians, A, B, C, E=E)
    one(), both()
    single, double = timed(one, runs=9)[0], timed(both, runs=9)[0]
    row(f"both Gramians, {name}", double, "one Gramian", single, f"{double / single:.2f}")


def truncation(A, E, B):
    def reduce(**options):
        model = LTIModel.from_matrices(A, B, B.T, E=E, **options)
        BTReductor(model).reduce(20)
        return model.hsv()[:20]

    ours, values = timed(partial(reduce, matrix_equation_solvers=solvers()))
    theirs, expected = timed(reduce)
    case = f"pyMOR's truncation through the adapter, n = {len(B):,}"
    row(case, ours, "pyMOR alone", theirs, f"1/{theirs / ours:.1f}")
    print(
        f"\nThe 20 Hankel singular values differ by at most {abs(values / expected - 1).max():.1e}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="the folder that holds rail_5177.mat and iss.mat")
    folder = parser.parse_args().data
    set_log_levels({"pymor": "ERROR"})
    header("case", "seconds", "yardstick", "its seconds", "ratio")
    for name in ("rail_5177", "iss") if folder else ():
        gramians(name, **sv.io.read_model(Path(folder, f"{name}.mat")))
    A, E, B = problems.convection2d(100)
    gramians("convection2d(100)", A, B, B.T, E)
    truncation(*problems.heat2d(200))
