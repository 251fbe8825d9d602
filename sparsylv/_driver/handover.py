"""What happens when a method fails: whether `auto` goes on, and which error the user sees."""

import numpy as np
from numpy.linalg import LinAlgError

from .._base.errors import (
    ConvergenceError,
    InnerSolveError,
    MaxiterError,
    NotLowRankError,
    SingularEquationError,
    UnstableError,
    WrongSignError,
    warn,
)
from .._equations import Equation
from ..methods._protocol import Method
from .monitor import Monitor
from .solution import Solution
from .verify import Checked, check, zero

FATAL_TO_ITERATIONS = UnstableError, NotLowRankError, InnerSolveError


def hands_over(error: Exception, method: Method) -> bool:
    """Whether `auto` goes on to the next method after this error."""
    if isinstance(error, SingularEquationError | WrongSignError | MaxiterError):
        return False
    if isinstance(error, LinAlgError | MemoryError):
        return True
    if isinstance(error, Warning) or type(method).__module__.startswith("sparsylv."):
        return False
    warn(RuntimeWarning(f"method {method.name!r} failed: {error!r}"))
    return True


def attach_best(error: ConvergenceError, equation: Equation, tol: float, monitor: Monitor) -> None:
    """Give the error a checked `Solution`, and a message that names the method and residual."""
    if not isinstance(error.solution, Solution):
        try:
            result = check(equation, error.solution, tol)
        except (ConvergenceError, TypeError, ValueError):
            result = Checked(zero(equation), 1.0)
        error.solution = monitor.solution(*result)
    residual = error.solution.residual
    if residual > tol:
        error.args = (f"{error} ({monitor.method}: residual {residual:.2e}, tol {tol:.2e})",)


def notes(failures: dict[str, Exception]) -> tuple[str, ...]:
    return tuple(f"{name} gave up: {error}" for name, error in failures.items())


def most_telling(failures: dict[str, Exception]) -> Exception:
    """The failure that came closest, with the others as notes."""

    def distance(name: str) -> float:
        error = failures[name]
        return error.solution.residual if isinstance(error, ConvergenceError) else np.inf

    error = failures.pop(min(failures, key=distance))
    for note in notes(failures):
        error.add_note(note)
    return error
