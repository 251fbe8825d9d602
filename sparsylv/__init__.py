"""Fast, verified solvers for linear matrix equations: state an equation, then `solve` it."""

from . import gallery, linalg, methods
from ._choice import explain
from ._equations import DiscreteLyapunov, DiscreteSylvester, Lyapunov, MultiTerm, Sylvester
from ._errors import AccuracyWarning, ConvergenceError, SingularEquationError
from ._lowrank import LowRank
from ._registry import available_methods, register_method
from ._solution import Solution
from ._solve import prepare, solve
from ._spectral_terms import spectral_terms

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "ConvergenceError",
    "DiscreteLyapunov",
    "DiscreteSylvester",
    "LowRank",
    "Lyapunov",
    "MultiTerm",
    "SingularEquationError",
    "Solution",
    "Sylvester",
    "available_methods",
    "explain",
    "gallery",
    "linalg",
    "methods",
    "prepare",
    "register_method",
    "solve",
    "spectral_terms",
]
