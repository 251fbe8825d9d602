"""Fast, verified solvers for linear matrix equations: state an equation, then `solve` it."""

from . import gallery, methods
from ._choice import explain
from ._equations import Lyapunov
from ._errors import AccuracyWarning, ConvergenceError, SingularEquationError
from ._lowrank import LowRank
from ._registry import available_methods, register_method
from ._solution import Solution
from ._solve import prepare, solve

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "ConvergenceError",
    "LowRank",
    "Lyapunov",
    "SingularEquationError",
    "Solution",
    "available_methods",
    "explain",
    "gallery",
    "methods",
    "prepare",
    "register_method",
    "solve",
]
