"""Keeps pickles loading: each names the module of a class, and private modules may move."""

import sys
from types import SimpleNamespace

from ._analysis import diagnosis, general, general_solution, spectral_terms
from ._base import errors, memory, options
from ._driver import choice, registry, solution, solve
from ._equations import structure
from ._lowrank import tall
from ._pencils.backends import amg, direct

# The names under which a release has written the classes of these modules.
_FORMERLY: dict = {
    "_choice": choice,
    "_diagnostics": diagnosis,
    "_errors": errors,
    "_general": general,
    "_general_solution": general_solution,
    "_pencils.amg": amg,
    "_pencils.direct": direct,
    "_registry": SimpleNamespace(**vars(options) | vars(memory) | vars(registry)),
    "_solution": solution,
    "_solve": solve,
    "_spectral_terms": spectral_terms,
    "_structure": structure,
    "_tall": tall,
}


def publish(exported: list[object]) -> None:
    """Let old names load, and have new pickles name what is exported by their public path."""
    sys.modules.update({f"sparsylv.{name}": module for name, module in _FORMERLY.items()})
    for item in exported:
        if callable(item):
            item.__module__ = "sparsylv"
