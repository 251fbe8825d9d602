"""The command's arguments and help."""

import argparse
from typing import Any, NoReturn

from .. import __version__

FORMULAS = {
    "lyapunov": ("A X Eᴴ + E X Aᴴ + B Bᴴ = 0", "Aᴴ X E + Eᴴ X A + Cᴴ C = 0"),
    "discrete-lyapunov": ("A X Aᴴ − E X Eᴴ + B Bᴴ = 0", "Aᴴ X A − Eᴴ X E + Cᴴ C = 0"),
    "sylvester": ("A X F + E X B = C", None),
    "discrete-sylvester": ("A X B − E X F + C = 0", None),
    "riccati": (
        "Aᴴ X E + Eᴴ X A − (Eᴴ X B + S) R⁻¹ (Eᴴ X B + S)ᴴ + Cᴴ C = 0",
        "A X Eᴴ + E X Aᴴ − (E X Cᴴ + S) R⁻¹ (E X Cᴴ + S)ᴴ + B Bᴴ = 0",
    ),
    "discrete-riccati": (
        "Aᴴ X A − Eᴴ X E − (Aᴴ X B + S)(R + Bᴴ X B)⁻¹(Aᴴ X B + S)ᴴ + Cᴴ C = 0",
        "A X Aᴴ − E X Eᴴ − (A X Cᴴ + S)(R + C X Cᴴ)⁻¹(A X Cᴴ + S)ᴴ + B Bᴴ = 0",
    ),
}
_LYAPUNOV_MATRICES = {
    "A": "square; minus the stiffness matrix",
    "E": "the mass matrix (default: the identity)",
    "B": "the inputs, as columns",
    "C": "the outputs, as rows, for --dual",
    "Q": "a full right-hand side, in place of B Bᴴ or Cᴴ C",
}
_RICCATI_MATRICES = _LYAPUNOV_MATRICES | {
    "C": "the outputs, as rows",
    "Q": "a full weight of the states, in place of Cᴴ C or B Bᴴ",
    "R": "the weight of the inputs (default: the identity)",
    "S": "the cross term (default: zero)",
}
_SYLVESTER_MATRICES = {
    "A": "square, on the left of X",
    "B": "square, on the right of X",
    "C": "the right-hand side",
    "E": "the size of A (default: the identity)",
    "F": "the size of B (default: the identity)",
    "U": "with V, a low-rank right-hand side U Vᴴ in place of C",
    "V": "see U",
}
_EXIT_CODES = """exit codes:
  0 solved (a warning may be printed)   4 no unique solution   7 output not written
  2 wrong arguments                     5 no convergence       130 interrupted
  3 unreadable or unsuitable input      6 not enough memory"""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        layout = argparse.RawDescriptionHelpFormatter
        super().__init__(formatter_class=layout, allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a positive integer, not {text!r}")
    return int(text)


def _tolerance(text: str) -> float:
    try:
        if 0 <= float(text) < float("inf"):
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a number such as 1e-8, not {text!r}")


def matrices_of(kind: str) -> dict[str, str]:
    """The letters that an equation takes, with their help."""
    if kind.endswith("riccati"):
        return _RICCATI_MATRICES
    return _LYAPUNOV_MATRICES if kind.endswith("lyapunov") else _SYLVESTER_MATRICES


def build_parser() -> argparse.ArgumentParser:
    formulas = "\n".join(f"  {kind:20}{both[0]}" for kind, both in FORMULAS.items())
    description = f"Solve matrix equations:\n{formulas}"
    parser = _Parser(prog="sparsylv", description=description, epilog=_EXIT_CODES)
    parser.add_argument("--version", action="version", version=f"sparsylv {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="command")
    for name, purpose in [
        ("solve", "solve an equation whose matrices are in files"),
        ("explain", "show an equation's structure, and which method would solve it"),
    ]:
        command = commands.add_parser(name, help=purpose, description=purpose, epilog=_EXIT_CODES)
        kinds = command.add_subparsers(dest="kind", required=True, metavar="equation")
        for kind, (formula, dual) in FORMULAS.items():
            text = f"{formula}\nwith --dual: {dual}" if dual else formula
            equation = kinds.add_parser(kind, help=formula, description=text, epilog=_EXIT_CODES)
            _add_inputs(equation, kind)
            if name == "solve":
                _add_solving(equation)
    demo = commands.add_parser("demo", help="solve a finite-element problem of 100,000 unknowns")
    grid = "use K × K nodes (default 316)"
    demo.add_argument("--grid", type=_positive, default=316, metavar="K", help=grid)
    return parser


def _add_inputs(parser: argparse.ArgumentParser, kind: str) -> None:
    parser.add_argument("model", nargs="?", help="a .mat or .npz file, or a folder, with A, B, ...")
    group = parser.add_argument_group(
        "matrices",
        "Each is a Matrix Market, .mat, .npz, .npy or text file, or FILE:NAME for one variable\n"
        "of a file. It takes the place of the model's matrix.",
    )
    for letter, meaning in matrices_of(kind).items():
        group.add_argument(f"--{letter}", metavar="FILE", help=meaning)
    group.add_argument("--negate-A", action="store_true", help="the file holds +K, and A is -K")
    group.add_argument("--delimiter", metavar="CHAR", help="of text files (default: detected)")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="likewise: . or ,")
    if FORMULAS[kind][1]:
        dual = "the Kalman filter's" if kind.endswith("riccati") else "the observability"
        parser.add_argument("--dual", action="store_true", help=f"{dual} equation")
    if FORMULAS[kind][1] and kind != "discrete-riccati":
        finite = "for a singular E: solve on the finite eigenvalues"
        parser.add_argument("--projected", action="store_true", help=finite)
    parser.add_argument("--json", action="store_true", help="print the report as JSON")


def _add_solving(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", metavar="FILE", help="save X, and any gain K, as .npz, .mat or .mtx"
    )
    parser.add_argument("--plot", metavar="FILE", help="draw the solve as .png, .pdf or .svg")
    method = "a name that `explain` lists (default: auto)"
    parser.add_argument("--method", default="auto", help=method)
    parser.add_argument("--tol", type=_tolerance, help="the relative residual (default: 1e-10)")
    parser.add_argument("--maxiter", type=_positive, metavar="N", help="the most steps to take")
    parser.add_argument("--linear-solver", choices=["auto", "direct", "amg"], default="auto")
