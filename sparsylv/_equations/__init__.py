"""The equations: validated data, the operator, and the residual."""

from .base import Equation
from .multi_term import MultiTerm
from .two_term import DiscreteLyapunov, DiscreteSylvester, Lyapunov, Sylvester, TwoTerm

__all__ = [
    "DiscreteLyapunov",
    "DiscreteSylvester",
    "Equation",
    "Lyapunov",
    "MultiTerm",
    "Sylvester",
    "TwoTerm",
]
