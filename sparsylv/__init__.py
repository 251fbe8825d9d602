"""Fast, verified solvers for linear matrix equations: state an equation, then `solve` it."""

from . import control, gallery, io, linalg, methods
from ._choice import explain
from ._diagnostics import diagnose
from ._equations import (
    DiscreteLyapunov,
    DiscreteSylvester,
    LinearEquation,
    Lyapunov,
    MultiTerm,
    Sylvester,
    Unknown,
    integral,
    unvec,
    vec,
)
from ._errors import AccuracyWarning, ConvergenceError, SingularEquationError
from ._general import solve_general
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
    "LinearEquation",
    "LowRank",
    "Lyapunov",
    "MultiTerm",
    "SingularEquationError",
    "Solution",
    "Sylvester",
    "Unknown",
    "available_methods",
    "control",
    "diagnose",
    "explain",
    "gallery",
    "integral",
    "io",
    "linalg",
    "methods",
    "prepare",
    "register_method",
    "solve",
    "solve_general",
    "spectral_terms",
    "unvec",
    "vec",
]
