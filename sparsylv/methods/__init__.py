"""Method objects, which carry their own options, and the types that a plugin works with."""

from .._pencils.direct import Direct
from .._registry import Method, Options, register_method
from .._structure import Structure
from ._adi import ADI
from ._bartels_stewart import BartelsStewart
from ._rational_krylov import RationalKrylov

__all__ = ["ADI", "BartelsStewart", "Direct", "Method", "Options", "RationalKrylov", "Structure"]

for _method in (BartelsStewart, ADI, RationalKrylov):
    register_method(_method)
