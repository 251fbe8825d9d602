"""From an equation and a `linear_solver` argument to its pencils."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.inputs import Distributed
from .._base.machine import memory
from .._base.matrices import combine, equal
from .._equations import TwoTerm
from .._equations.structure import Side, diagonal_sign, structure_of
from .._equations.two_term import cayley, pencils_of
from .backends.amg import AMG, TYPICAL_STEPS, AMGBackend
from .backends.direct import Direct, DirectBackend
from .backends.iterative import OperatorBackend
from .backends.supplied import SuppliedBackend
from .costs import Costs, Fill, iterative_costs
from .pencil import Backend, Pencil

_NAMES = ("auto", "direct", "amg", "petsc")
_GOOD_MULTIGRID = 14  # steps for eight digits


@dataclass(frozen=True)
class Workload:
    """What a method will ask of a pencil, for the choice between back ends."""

    factorizations: float = 7.0
    solves: float = 40.0
    columns: int = 4
    definite: bool = True  # whether its shifts keep a definite pencil definite

    def seconds(self, costs: Costs) -> float:
        return self.factorizations * costs.factor + self.solves * costs.solve(self.columns)


@dataclass(frozen=True)
class KSP:
    """(A + σE)⁻¹ by PETSc's KSP: ``linear_solver="petsc"``, with its options.

    Parameters
    ----------
    prefix : str, optional
        Of the PETSc options that configure the solves, as in ``-sparsylv_pc_type hypre``.
    """

    prefix: str = "sparsylv_"

    def __post_init__(self) -> None:
        if not isinstance(self.prefix, str) or not self.prefix[:1].isalpha():
            raise ValueError(f"prefix must be text that starts with a letter, not {self.prefix!r}")


def check_linear_solver(linear_solver: Any) -> None:
    """Refuse a `linear_solver` argument that names no back end."""
    pair = isinstance(linear_solver, tuple | list) and len(linear_solver) == 2
    for choice in linear_solver if pair else [linear_solver]:
        if isinstance(choice, str) and choice not in _NAMES:
            raise ValueError(f"linear_solver must be one of {', '.join(_NAMES)}, not {choice!r}")
        if isinstance(choice, type) or not (
            isinstance(choice, str | Direct | AMG | KSP) or callable(choice)
        ):
            raise TypeError(
                "linear_solver must be a name, a Direct, AMG or KSP object, a function of "
                f"(alpha, beta), or a pair of those for the two sides, not {choice!r}"
            )


def needs_entries_only(linear_solver: Any) -> bool:
    """Whether a `linear_solver` argument would serve other matrices just as well."""
    choices = linear_solver if isinstance(linear_solver, tuple | list) else [linear_solver]
    return all(isinstance(choice, str | Direct) for choice in choices)


def predicted_seconds(side: Side, work: Workload) -> tuple[float, float]:
    """Guesses for the direct back end and for the iterative one, before anything is set up."""
    if side.storage == "operator":
        return math.inf, work.seconds(iterative_costs(side, 0.0, math.sqrt(side.size)))
    costs = Fill.predicted(side).costs(side.definite)
    direct = work.seconds(costs) + (1.5e-6 * side.size if side.storage == "sparse" else 0)
    if side.storage == "dense" or not diagonal_sign(side._matrices[0]):
        return direct, math.inf
    fits = costs.memory < memory() / 4
    if fits and not (side.definite and work.definite):
        return direct, math.inf
    steps = TYPICAL_STEPS * (1 if work.solves > work.factorizations else 2)
    multigrid = 0.1 + 3e-7 * side.nonzeros + work.seconds(iterative_costs(side, 1.0, steps))
    return direct if fits else math.inf, multigrid


def _automatic(side: Side, work: Workload) -> Backend:
    """Multigrid where it should be faster, provided that a trial solve bears that out."""
    if side.storage == "operator":
        return OperatorBackend(side)
    direct, multigrid = predicted_seconds(side, work)
    if multigrid >= direct:
        return DirectBackend(side, Direct())
    backend = AMGBackend(side, AMG())
    affordable = int(_GOOD_MULTIGRID * min(1.5 * direct / multigrid, 15))
    if backend.steps_for_a_probe(affordable) <= affordable:
        return backend
    try:
        return DirectBackend(side, Direct())
    except MemoryError:
        return backend


def _backend(side: Side, choice: Any, recipe: np.ndarray, work: Workload) -> Backend:
    by_petsc = isinstance(choice, KSP) or choice == "petsc"
    if isinstance(side._matrices[0], Distributed):
        if not (by_petsc or choice == "auto"):
            raise ValueError('PETSc coefficients need linear_solver="petsc", or a KSP object')
        from .backends.ksp import KSPBackend

        return KSPBackend(side, (choice if isinstance(choice, KSP) else KSP()).prefix)
    if by_petsc:
        raise ValueError('linear_solver="petsc" needs coefficients that are PETSc matrices')
    if isinstance(choice, str):
        if choice == "auto":
            return _automatic(side, work)
        choice = Direct() if choice == "direct" else AMG()
    if isinstance(choice, Direct):
        return DirectBackend(side, choice)
    if isinstance(choice, AMG):
        return AMGBackend(side, choice)
    return SuppliedBackend(side, choice, recipe)


def pencil_for(
    equation: TwoTerm,
    index: int,
    linear_solver: Any,
    work: Workload,
    recipe: np.ndarray | None = None,
) -> Pencil:
    """The left (0) or right (1) pencil of the equation's terms, or two combinations of it.

    The rows of `recipe` hold the weights of A and E in each of those.
    """
    structure = structure_of(equation)
    side = (structure.left, structure.right)[index]
    recipe = np.eye(2) if recipe is None else recipe
    A, E = side._matrices
    if recipe[0, 1] or recipe[1, 0]:
        side = side._recombined(tuple(combine(a, A, e, E) for a, e in recipe.tolist()))
    elif recipe[0, 0] != 1:
        side = side._recombined((A * recipe[0, 0], E))
    exponents = np.array(pencils_of(equation._terms.scales, equation._discrete)[index])
    choice = linear_solver[index] if isinstance(linear_solver, tuple | list) else linear_solver
    backend = _backend(side, choice, np.ldexp(recipe, -exponents), work)
    return Pencil(side, equation._spaces[index], backend)


def both_pencils(
    equation: TwoTerm, linear_solver: Any, work: Workload, recipes: tuple[Any, Any] = (None, None)
) -> tuple[Pencil, Pencil]:
    """The two pencils; one object if they are equal, as in every Lyapunov equation."""
    structure = structure_of(equation)
    same = all(map(equal, structure.left._matrices, structure.right._matrices))
    if same and np.array_equal(*recipes):
        return (pencil_for(equation, 0, linear_solver, work, recipes[0]),) * 2
    if callable(linear_solver):
        raise ValueError(
            "the two sides of this equation differ, so linear_solver must be a pair: one solver "
            "for alpha·A + beta·E, and one for alpha·Bᴴ + beta·Fᴴ"
        )
    left, right = (pencil_for(equation, i, linear_solver, work, recipes[i]) for i in (0, 1))
    return left, right


def continuous_recipes(equation: TwoTerm, balance: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """Recipes for pencils (A, E) and (B, F) with A X Fᴴ + E X Bᴴ equal to the equation's terms.

    A discrete equation takes the Cayley transform of its pencils. Before that, A is multiplied
    and B divided by `balance`.
    """
    u, v = (abs(term.weight) for term in equation._terms.terms)
    if not equation._discrete:
        return np.diag([u, 1.0]), np.diag([v, 1.0])
    return cayley(u * balance**2, v), cayley(u / balance**2, v)
