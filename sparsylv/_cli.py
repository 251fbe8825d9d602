"""The `sparsylv` command."""

import argparse
import sys
from collections.abc import Sequence

from . import __version__, gallery
from ._equations import Lyapunov
from ._lowrank import LowRank
from ._solve import solve


def _grid_size(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a positive integer, not {text!r}")
    return int(text)


def _demo(arguments: argparse.Namespace) -> None:
    k = arguments.grid
    print("Warming up (the first run compiles the kernels; later runs load them) ...", flush=True)
    A, E, B = gallery.heat2d(20)
    solve(Lyapunov(A, LowRank(B), E=E), method="adi")
    A, E, B = gallery.heat2d(k)
    print(f"Heat equation, linear finite elements: {k * k:,} unknowns, {B.shape[1]} inputs")
    print("A X Eᵀ + E X Aᵀ + B Bᵀ = 0", flush=True)
    solution = solve(Lyapunov(A, LowRank(B), E=E), progress=sys.stderr.isatty())
    print(f"method    {solution.method}")
    print(f"rank      {solution.X.rank}")
    print(f"residual  {solution.residual:.2e}")
    print(f"time      {solution.timings['total']:.2f} s")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code."""
    for stream in (sys.stdout, sys.stderr):  # formulas must not crash a legacy console
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    parser = argparse.ArgumentParser(prog="sparsylv", description="Solve linear matrix equations.")
    parser.add_argument("--version", action="version", version=f"sparsylv {__version__}")
    commands = parser.add_subparsers(required=True, metavar="command")
    demo = commands.add_parser("demo", help="solve a finite-element problem of 100,000 unknowns")
    demo.add_argument(
        "--grid", type=_grid_size, default=316, metavar="K", help="use K × K nodes (default 316)"
    )
    demo.set_defaults(run=_demo)
    arguments = parser.parse_args(argv)
    arguments.run(arguments)
    return 0
