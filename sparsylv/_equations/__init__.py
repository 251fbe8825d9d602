"""The equations: validated data, the operator, and the residual."""

from .base import Equation
from .expressions import Unknown
from .integral import integral
from .linear import LinearEquation
from .multi_term import MultiTerm
from .quadratic import Quadratic
from .riccati import DiscreteRiccati, Riccati
from .sums import TermSum
from .two_pencils import TwoTerm
from .two_term import DiscreteLyapunov, DiscreteSylvester, Lyapunov, Sylvester
from .vectors import unvec, vec
