"""Running the commands, and turning every failure into one line and an exit code."""

import argparse
import codecs
import json
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from .. import gallery
from .._base.errors import ConvergenceError, SingularEquationError
from .._base.matrices import adjoint
from .._driver.choice import explain, resolve
from .._driver.solution import Solution
from .._driver.solve import solve
from .._equations import Lyapunov, Quadratic
from .._lowrank import LowRank
from .inputs import Inputs, UsageError
from .outputs import OutputError, Outputs
from .parser import FORMULAS, build_parser

_EXIT_CODES: list[tuple[Any, int]] = [
    (UsageError, 2),
    (SingularEquationError, 4),
    (ConvergenceError, 5),
    (MemoryError, 6),
    (OutputError, 7),
    (KeyboardInterrupt, 130),
    (ValueError | TypeError | OSError, 3),
]
# Python's words for the way out, in the command's own.
_REWORDED = {
    "pass -K": "pass --negate-A",
    "pass projected=True": "pass --projected",
    "give the decimal mark": "give --decimal",
    "pass LowRank(B)": "pass it as --B",
    "; name one": "; name one, as FILE:NAME",
    'linear_solver="direct"': "--linear-solver direct",
    'linear_solver="amg"': "--linear-solver amg",
}
_ASCII = {
    "ᴴ": "^H",
    "ᵀ": "^T",
    "−": "-",
    "×": "x",
    "σ": "s",
    "λ": "l",
    "μ": "m",
    "⁻": "^-",
    "¹": "1",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code."""
    codecs.register_error("sparsylv", _in_ascii)
    for stream in (sys.stdout, sys.stderr):  # formulas must not crash a legacy console
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="sparsylv")
    arguments = build_parser().parse_args(argv)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            command = {"demo": _demo, "solve": _solve, "explain": _explain}[arguments.command]
            report = command(arguments)
    except BaseException as error:
        code = next((code for kind, code in _EXIT_CODES if isinstance(error, kind)), None)
        if code is None:
            raise
        message = _one_line(error)
        print(f"sparsylv: error: {message}", file=sys.stderr)
        if getattr(arguments, "json", False):
            print(json.dumps({"error": message, "exit_code": code}))
        return code
    report["warnings"] = [str(warning.message) for warning in caught]
    for message in report["warnings"]:
        print(f"sparsylv: warning: {message}", file=sys.stderr)
    text = report.pop("text")
    print(json.dumps(report) if getattr(arguments, "json", False) else text)
    return 0


def _in_ascii(error: Any) -> tuple[str, int]:
    return "".join(_ASCII.get(c, "?") for c in error.object[error.start : error.end]), error.end


def _one_line(error: BaseException) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"cannot read {error.filename}: {error.strerror}"
    return _reworded("; ".join(line.strip() for line in str(error).splitlines()) or "interrupted")


def _reworded(message: str) -> str:
    for words, others in _REWORDED.items():
        message = message.replace(words, others)
    return message


def _table(rows: dict[str, Any]) -> str:
    return "\n".join(f"{name:10}{value}" for name, value in rows.items() if value not in (None, ""))


def _summary(solution: Solution) -> dict[str, Any]:
    return {
        "method": solution.method,
        "rank": solution.X.rank if isinstance(solution.X, LowRank) else None,
        "residual": f"{solution.residual:.2e}",
        "time": f"{solution.timings['total']:.2f} s",
    }


def _demo(arguments: argparse.Namespace) -> dict[str, Any]:
    k = arguments.grid
    print("Warming up (the first run compiles the kernels; later runs load them) ...", flush=True)
    A, E, B = gallery.heat2d(20)
    solve(Lyapunov(A, LowRank(B), E=E), method="adi")
    A, E, B = gallery.heat2d(k)
    print(f"Heat equation, linear finite elements: {k * k:,} unknowns, {B.shape[1]} inputs")
    print(FORMULAS["lyapunov"][0], flush=True)
    solution = solve(Lyapunov(A, LowRank(B), E=E), progress=sys.stderr.isatty())
    return {"text": _table(_summary(solution))}


def _solve(arguments: argparse.Namespace) -> dict[str, Any]:
    try:
        resolve(arguments.method)
    except ValueError as error:
        raise UsageError(str(error)) from None
    inputs = Inputs(arguments)
    outputs = Outputs(arguments.output, arguments.plot, inputs.paths)
    equation = inputs.equation()
    names = "method", "tol", "maxiter", "linear_solver"
    options = {name: getattr(arguments, name) for name in names}
    solution = solve(equation, **options, progress=sys.stderr.isatty())
    gain = equation.gain(solution.X) if isinstance(equation, Quadratic) else None
    gain = adjoint(gain) if getattr(arguments, "dual", False) else gain
    files = [str(path) for path in outputs.write(equation, solution, gain)]
    formula = FORMULAS[arguments.kind][getattr(arguments, "dual", False)] or ""
    formula = formula.replace("B Bᴴ", "Q").replace("Cᴴ C", "Q") if "Q" in inputs.used else formula
    formula += ", projected" * getattr(arguments, "projected", False)
    identities = [f"{M} = I" for M in "EFR" if M in inputs.letters and M not in inputs.used]
    identities += ["S = 0"] * ("S" in inputs.letters and "S" not in inputs.used)
    rows = {
        "equation": ", ".join([formula, *identities]),
        "X": " × ".join(f"{size:,}" for size in equation.shape),
        "gain K": None if gain is None else " × ".join(f"{size:,}" for size in gain.shape),
        "not used": ", ".join(inputs.unused),
        **_summary(solution),
        "note": _reworded("; ".join(solution.notes)),
        "written": ", ".join(files) or "nothing (give -o FILE to save X)",
    }
    facts = "method", "residual", "iterations", "history", "timings", "notes"
    return {
        "equation": arguments.kind,
        "shape": equation.shape,
        "rank": rows["rank"],
        **{name: getattr(solution, name) for name in facts},
        "unused": inputs.unused,
        "files": files,
        "text": _table(rows),
    }


def _explain(arguments: argparse.Namespace) -> dict[str, Any]:
    found = explain(Inputs(arguments).equation())
    report = {"equation": arguments.kind, "shape": found.structure.shape, "method": found.method}
    return report | {"verdicts": found.verdicts, "text": str(found)}
