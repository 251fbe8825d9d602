"""Method objects, which carry their own options, and the types that a plugin works with."""

from .._pencils.direct import Direct
from .._registry import Method, Options, register_method
from .._structure import Structure
from ._adi import ADI
from ._bartels_stewart import BartelsStewart
from ._hammarling import Hammarling
from ._rational_krylov import RationalKrylov
from ._spectral import Spectral

__all__ = [
    "ADI",
    "BartelsStewart",
    "Direct",
    "Hammarling",
    "Method",
    "Options",
    "RationalKrylov",
    "Spectral",
    "Structure",
]

for _method in (BartelsStewart, Spectral, Hammarling, ADI, RationalKrylov):
    register_method(_method)
