"""The equations: validated data, the operator, and the residual."""

from .base import Equation
from .two_term import Lyapunov, TwoTerm

__all__ = ["Equation", "Lyapunov", "TwoTerm"]
