"""From an equation and a `linear_solver` argument to its pencils."""

from typing import Any

from .._equations import TwoTerm
from .._structure import Side, structure_of
from .._tall import Space
from .direct import Direct, DirectBackend
from .pencil import Pencil


def check_linear_solver(linear_solver: Any) -> None:
    """Refuse a `linear_solver` argument that names no back end."""
    if isinstance(linear_solver, str):
        if linear_solver not in ("auto", "direct"):
            raise ValueError(f'linear_solver must be "auto" or "direct", not {linear_solver!r}')
    elif not isinstance(linear_solver, Direct):
        raise TypeError(
            f"linear_solver must be a name or a Direct, not {type(linear_solver).__name__}"
        )


def _pencil(side: Side, space: Space, linear_solver: Any) -> Pencil:
    options = linear_solver if isinstance(linear_solver, Direct) else Direct()
    return Pencil(side, space, DirectBackend(side, options))


def continuous_pencils(equation: TwoTerm, linear_solver: Any) -> tuple[Pencil, Pencil]:
    """Pencils (A, E) and (B, F) for which the equation's terms add up to A X Fᴴ + E X Bᴴ."""
    side = structure_of(equation).left
    weight = equation._terms.terms[0].weight
    assert weight == 1
    pencil = _pencil(side, equation._spaces[0], linear_solver)
    return pencil, pencil
